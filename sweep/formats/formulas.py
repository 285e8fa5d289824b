"""Named formulas that use each other, as the JAX functions that a `Model` takes.

These are plain objects that hold trees, so they pickle.
"""

import graphlib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from sweep.arrays import Scalar
from sweep.errors import SweepError, located
from sweep.expression import Call, Expr, Initial, Name, Number, evaluate, text, walk
from sweep.expression.evaluation import Scope
from sweep.expression.tree import check_tree_size

MAX_STATES = 5_000
MAX_PARAMETERS = 1_000_000
MAX_EVENTS = 1_000
MAX_OPERATIONS = 500_000
# Starting values are worked out by recursion.
MAX_CHAIN = 80

TIME = Call("time", ())


def within(count: int, limit: int, what: str) -> None:
    """Refuse a model that has more than `limit` of `what`."""
    if count > limit:
        raise SweepError(f"the model is beyond the limit of {limit:,} {what}. Make it smaller.")


def check_size(trees: Iterable[tuple[str, Expr]]) -> None:
    """Refuse formulas, each with its place, that would take too long to trace."""
    total = 0
    for place, tree in trees:
        total += check_tree_size(tree, place)
        within(total, MAX_OPERATIONS, "operations")


def names_in(tree: Expr) -> list[str]:
    """The names that a formula uses, with initial values as `I(0)` and the time as `time()`."""
    found = (text(n) for n in walk(tree) if isinstance(n, Name | Initial) or n == TIME)
    return list(dict.fromkeys(found))


class Definitions:
    """Formulas by name, in any order; `places` says where each was written."""

    def __init__(self, trees: Mapping[str, Expr], places: Mapping[str, str]) -> None:
        self.trees, self.places = dict(trees), dict(places)
        self.uses = {name: names_in(tree) for name, tree in trees.items()}
        try:
            order = list(graphlib.TopologicalSorter(self.uses).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            raise SweepError(
                f"{places[circle[0]]} is circular: {' -> '.join(circle)}. "
                "Write one of these without the others."
            ) from None
        self.rank = {name: i for i, name in enumerate(order) if name in trees}

    def reached(self, trees: Iterable[Expr]) -> set[str]:
        """Every name that `trees` use, directly or through definitions."""
        pending = [name for tree in trees for name in names_in(tree)]
        seen = set(pending)
        while pending:
            new = set(self.uses.get(pending.pop(), ())) - seen
            seen |= new
            pending += new
        return seen

    def steps(self, trees: Iterable[Expr]) -> list[tuple[str, Expr, str]]:
        """The definitions that `trees` need, with their places, each after those that it uses."""
        needed = sorted(self.reached(trees) & self.rank.keys(), key=self.rank.__getitem__)
        return [(name, self.trees[name], self.places[name]) for name in needed]

    def check_chains(self, starts: Collection[str]) -> None:
        """Refuse too long a chain of starting values, in which each uses the one before."""
        lengths: dict[str, int] = {}
        for name in self.rank:
            longest = max((lengths.get(used, 0) for used in self.uses[name]), default=0)
            lengths[name] = longest + (name in starts)
            within(lengths[name], MAX_CHAIN, "starting values that each follow the one before")


class _Scope(dict[str, Any]):
    """Worked-out definitions, and behind them the states and parameters."""

    def __init__(self, sources: Iterable[Scope], aliases: Mapping[str, str]) -> None:
        self.sources, self.aliases = list(sources), aliases

    def __contains__(self, name: object) -> bool:
        found = super().__contains__(name) or name in self.aliases
        return found or any(str(name) in source for source in self.sources)

    def __missing__(self, name: str) -> Scalar:
        name = self.aliases.get(name, name)
        return next(source for source in self.sources if name in source)[name]


class FormulaFunction:
    """`f(t, y, p)`, giving each formula's value by name. `aliases` maps a name to another."""

    def __init__(
        self,
        trees: Mapping[str, Expr],
        places: Mapping[str, str],
        definitions: Definitions,
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        self.results = [(name, tree, places[name]) for name, tree in trees.items()]
        self.steps = definitions.steps(trees.values())
        self.aliases = dict(aliases or {})

    def __call__(self, t: Scalar, *sources: Scope) -> dict[str, Any]:
        scope = _Scope(sources, self.aliases)
        for name, tree, place in self.steps:
            with located(place):
                scope[name] = evaluate(tree, scope, t)
        values = {}
        for name, tree, place in self.results:
            with located(place):
                values[name] = evaluate(tree, scope, t)
        return values


class EventAssignment:
    """`g(t, y, p)`: the new value that an event gives."""

    def __init__(
        self, tree: Expr, place: str, definitions: Definitions, aliases: Mapping[str, str]
    ) -> None:
        self.formulas = FormulaFunction({"": tree}, {"": place}, definitions, aliases)

    def __call__(self, t: Scalar, y: Scope, p: Scope) -> Scalar:
        return self.formulas(t, y, p)[""]


class StartingValue:
    """`g(p)`: a formula's value at time 0, where a state stands for its initial value."""

    def __init__(
        self, tree: Expr, place: str, definitions: Definitions, states: Collection[str]
    ) -> None:
        aliases = {name: f"{name}(0)" for name in definitions.reached([tree]) if name in states}
        self.formulas = FormulaFunction({"": tree}, {"": place}, definitions, aliases)

    def __call__(self, values: Scope) -> Scalar:
        return self.formulas(0.0, values)[""]


def starting(
    tree: Expr, place: str, definitions: Definitions, states: Collection[str]
) -> StartingValue | Scalar:
    """A starting value. Plain numbers stay numbers, so that compiled code serves any of them."""
    value = StartingValue(tree, place, definitions, states)
    if names_in(tree):
        return value
    numbers = value({})
    if np.isinf(numbers).any() and not {*walk(tree)} & {Number(np.inf), Number(-np.inf)}:
        raise SweepError(f"{place} is {numbers}. Give finite numbers, or write inf without quotes.")
    return numbers
