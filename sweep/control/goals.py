"""Objectives, constraints and costs: formulas in integrals and final values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from sweep.arrays import Parameters, Scalar, State
from sweep.errors import SweepError, one_of
from sweep.expression import FUNCTIONS, Apply, Call, Expr, Name, check, parse, text, walk
from sweep.expression.tree import children
from sweep.model import Flat

# What is integrated, or read at the end: a formula, or a user's `g(t, y, p)`.
Term = Expr | Callable[..., Scalar]
_OTHER_OUTPUTS = ("peak", "peak_time", "at", "series", "equilibrium", "elasticity", "derivative")


@dataclass(frozen=True)
class Goal:
    """One number for a whole run: `tree`, with the values of `running` and `terminal` put in."""

    place: str
    source: str
    tree: Expr
    running: dict[Expr, Term]
    terminal: dict[Expr, Term]

    @property
    def is_limit(self) -> bool:
        """Whether it is known before the run."""
        return not (self.running or self.terminal)


@dataclass(frozen=True)
class Constraint:
    """`lesser <= greater`, or `lesser == greater`."""

    source: str
    lesser: Goal
    greater: Goal
    equality: bool


def read_goal(given: object, flat: Flat, place: str) -> Goal:
    """The goal of a formula, a running cost `g(t, y, p)`, or `{"running": g, "terminal": h}`."""
    if isinstance(given, str):
        return _from_tree(parse(given, place), flat, place, given)
    parts = {"running": given} if callable(given) else given
    if not (isinstance(parts, Mapping) and parts and all(map(callable, parts.values()))):
        raise SweepError(
            f'{place} is {given!r}. Give a formula, such as "integral(I + 50*u^2)", or from '
            'Python {"running": g, "terminal": h}, each a function of (t, y, p).'
        )
    terms: dict[str, dict[Expr, Term]] = {"running": {}, "terminal": {}}
    for kind, function in parts.items():
        one_of(f"A key of {place}", kind, terms)
        name = getattr(function, "__name__", kind).strip("<>")
        terms[kind][Call("integral" if kind == "running" else "final", (Name(name),))] = function
    calls = (*terms["running"], *terms["terminal"])
    tree = calls[0] if len(calls) == 1 else Apply("+", calls)
    return Goal(place, text(tree), tree, terms["running"], terms["terminal"])


def read_constraints(given: object, flat: Flat) -> tuple[Constraint, ...]:
    """The constraints of `subject_to`. A chain such as `1 <= x <= 2` gives one for each link."""
    sources = [given] if isinstance(given, str) else [] if given is None else given
    if not (isinstance(sources, list | tuple) and all(isinstance(s, str) for s in sources)):
        raise SweepError(f'subject_to is {given!r}. Give a list, such as ["integral(u) <= 10"].')
    return tuple(
        constraint
        for i, source in enumerate(sources)
        for constraint in _comparisons(parse(source, f"subject_to[{i}]"), flat, i, source)
    )


def term_value(term: Term, flat: Flat, t: Scalar, y: State, p: Parameters, y0: State) -> jax.Array:
    """A term at one moment of a run that started from `y0`."""
    if callable(term):
        return jnp.asarray(term(t, *flat._values(y, p)), dtype=float)
    return flat.value(term, t, y, p, y0)


def _comparisons(tree: Expr, flat: Flat, i: int, source: str) -> list[Constraint]:
    place = f"subject_to[{i}]"
    match tree:
        case Apply("and", parts):
            return [c for part in parts for c in _comparisons(part, flat, i, source)]
        case Apply("<=" | "<" | ">=" | ">" | "==" as op, sides):
            left, right = (_from_tree(side, flat, place, source) for side in sides)
            if left.is_limit and right.is_limit:
                raise SweepError(
                    f'{place} is "{source}", which no control can change. Constrain an '
                    "integral(...) or a final(...)."
                )
            lesser, greater = (right, left) if op.startswith(">") else (left, right)
            return [Constraint(source, lesser, greater, op == "==")]
    raise SweepError(
        f'{place} is "{source}". Compare two sides by <=, >= or ==, as in "integral(u) <= 10".'
    )


def _from_tree(tree: Expr, flat: Flat, place: str, source: str) -> Goal:
    terms: dict[str, dict[Expr, Term]] = {"integral": {}, "final": {}}

    def visit(node: Expr) -> None:
        if isinstance(node, Call) and node.name in terms:
            if len(node.args) != 1:
                raise SweepError(f"{place}: {node.name} takes one formula, as in {node.name}(I).")
            if any(isinstance(n, Call) and n.name in terms for n in walk(node.args[0])):
                raise SweepError(
                    f"{place}: {text(node)} has an integral or a final inside it. Take that out."
                )
            check(node.args[0], flat.names, place)
            terms[node.name][node] = node.args[0]
        elif isinstance(node, Call) and node.name in _OTHER_OUTPUTS:
            raise SweepError(
                f"{place} uses {node.name}(...), but only integral(...) and final(...) can stand "
                "here. To hold a peak down, penalise it, as in integral(max(I - 100, 0)^2)."
            )
        elif _changes_in_time(node, flat):
            name = text(node)
            raise SweepError(
                f'{place} uses "{name}", which changes in time, on its own. '
                f"Write integral({name}) or final({name})."
            )
        elif isinstance(node, Call) and node.name not in FUNCTIONS:
            one_of(f"A function in {place}", node.name, [*terms, *FUNCTIONS])
        elif not children(node):
            check(node, flat.shapes, place)
        else:
            for child in children(node):
                visit(child)

    visit(tree)
    return Goal(place, source, tree, terms["integral"], terms["final"])


def _changes_in_time(node: Expr, flat: Flat) -> bool:
    if isinstance(node, Name):
        return node.name not in flat.shapes and (node.name in flat.names or node.name == "t")
    return node == Call("time", ())
