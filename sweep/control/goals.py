"""Objectives, constraints and costs: formulas in integrals and final values, and caps on peaks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import jax
import jax.numpy as jnp

from sweep.arrays import Parameters, Scalar, State
from sweep.errors import SweepError, one_of
from sweep.expression import FUNCTIONS, Apply, Call, Expr, Name, check, parse, text, walk
from sweep.expression.tree import children
from sweep.model import Flat

# What is integrated, or read at the end: a formula, or a user's `g(t, y, p)`.
Term = Expr | Callable[..., Scalar]
_OTHER_OUTPUTS = (
    "peak",
    "peak_time",
    "at",
    "series",
    "per_interval",
    "first_time",
    "equilibrium",
    "elasticity",
    "derivative",
)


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


@dataclass(frozen=True)
class Cap:
    """`peak(quantity) <= limit`, element by element. The limit is known before the run."""

    place: str
    source: str
    quantity: Expr
    limit: Expr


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
        name = str(getattr(function, "__name__", kind)).strip("<>")
        terms[kind][Call("integral" if kind == "running" else "final", (Name(name),))] = function
    calls = (*terms["running"], *terms["terminal"])
    tree = calls[0] if len(calls) == 1 else Apply("+", calls)
    return Goal(place, text(tree), tree, terms["running"], terms["terminal"])


def read_constraints(given: object, flat: Flat) -> tuple[Constraint | Cap, ...]:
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


def _comparisons(tree: Expr, flat: Flat, i: int, source: str) -> list[Constraint | Cap]:
    place = f"subject_to[{i}]"
    match tree:
        case Apply("and", parts):
            return [c for part in parts for c in _comparisons(part, flat, i, source)]
        case Apply("<=" | "<" | ">=" | ">" | "==" as op, sides):
            if any(map(_is_peak, walk(tree))):
                return [_cap(op, sides, flat, place, source)]
            left, right = (_from_tree(side, flat, place, source) for side in sides)
            if left.is_limit and right.is_limit:
                raise SweepError(
                    f'{place} is "{source}", which no control can change. Constrain an '
                    "integral(...), a final(...) or a peak(...)."
                )
            lesser, greater = (right, left) if op.startswith(">") else (left, right)
            return [Constraint(source, lesser, greater, op == "==")]
    raise SweepError(
        f'{place} is "{source}". Compare two sides by <=, >= or ==, as in "integral(u) <= 10".'
    )


def _is_peak(node: Expr) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.name == "peak"


def _is_output(node: Expr) -> bool:
    return isinstance(node, Call) and node.name in ("integral", "final", *_OTHER_OUTPUTS)


def _cap(op: str, sides: Sequence[Expr], flat: Flat, place: str, source: str) -> Cap:
    """The cap that a comparison with a peak in it states."""
    peak, limit = reversed(sides) if op.startswith(">") else sides
    start = f'{place} is "{source}"'
    if op == "==" or (_is_peak(limit) and not any(map(_is_peak, walk(peak)))):
        raise SweepError(
            f"{start}, but a peak can only be held down, as in peak(I) <= 100. To keep S above "
            "100 at all times, write peak(-S) <= -100; to reach it at the end, final(S) >= 100."
        )
    if not _is_peak(peak) or any(map(_is_output, walk(limit))):
        raise SweepError(
            f"{start}, but a peak must stand alone, against a formula in the parameters. Move the "
            "rest inside it, as in peak(I/N) <= 0.1 or peak(I + H) <= 100. A cap on an array "
            "holds for each element."
        )
    if len(peak.args) != 1:
        raise SweepError(f"{place}: peak takes one formula, as in peak(I).")
    if any(map(_is_output, walk(peak.args[0]))):
        raise SweepError(f"{place}: {text(peak)} has another output inside it. Take that out.")
    check(peak.args[0], flat.names, place)
    check(limit, flat.names, place)
    cap = Cap(place, source, peak.args[0], limit)
    if any(_changes_in_time(node, flat) for node in walk(limit)):
        raise moving_limit(cap)
    return cap


def moving_limit(cap: Cap) -> SweepError:
    """The refusal of a cap whose limit is not one value for the whole run."""
    return SweepError(
        f'{cap.place} is "{cap.source}", but {text(cap.limit)} may change during the run. To '
        f"keep below it at every moment, write peak({text(Apply('-', (cap.quantity, cap.limit)))})"
        " <= 0."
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
                'here. To hold a peak down, cap it with subject_to = ["peak(I) <= 100"], and vary '
                "the cap; to see it, ask for it in outputs."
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
