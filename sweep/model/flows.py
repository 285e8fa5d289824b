"""The flows that a model declares, such as `"S -> I" = "beta*S*I/N"`."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Scalar
from sweep.errors import SweepError, suggest
from sweep.expression import Apply, Call, Expr, Index, Initial, Name, Number, check, parse
from sweep.expression.tree import check_tree_size
from sweep.model.layout import Address, Layout, Values
from sweep.model.values import numbers

Rate = Expr | Callable[[Scalar, Values, Values], Scalar]
_ARROW = re.compile("-+>|→|⟶")
_FORM = 'Write it as "S -> I", as "-> S" for an inflow, or as "I ->" for an outflow.'


class DeclaredFlow(NamedTuple):
    """A rate, and the change that each unit of it makes to each of the states at its ends.

    Between arrays it stands for one flow for each element.
    """

    place: str
    rate: Rate
    changes: Mapping[Address, Expr]

    def shape(self, states: Layout) -> tuple[int, ...]:
        """The shape of the arrays that it joins."""
        return max((end.shape_in(states.shapes) for end in self.changes), key=len, default=())

    def positions(self, states: Layout) -> Iterator[tuple[int, ...]]:
        """For each element, the place of each end in the state vector."""
        size = int(np.prod(self.shape(states)))
        ends = (np.broadcast_to(states.positions(x.name, x.index), size) for x in self.changes)
        return zip(*(end.tolist() for end in ends), strict=True)


def each_flow(flows: object) -> Iterator[tuple[str, object, str]]:
    """The key, the rate and the place of each flow in a table, where a list holds several."""
    if not isinstance(flows, Mapping):
        raise SweepError('flows must be a table, with entries such as "S -> I" = "beta*S*I".')
    for key, given in flows.items():
        place = f'flows."{key}"'
        if not isinstance(given, list | tuple):
            yield str(key), given, place
        elif not given:
            raise SweepError(f"{place} is an empty list. Give a rate, or remove the flow.")
        else:
            yield from ((str(key), rate, f"{place}[{i}]") for i, rate in enumerate(given))


def read_ends(key: str, states: Collection[str], place: str) -> dict[Address, float]:
    """The net change of each state, from `S -> I`, `S[0] -> S[1]` or `S -> I + cases`."""
    sides = _ARROW.split(key)
    if len(sides) != 2 or "<" in key:
        fault = "has no arrow" if len(sides) == 1 else "stands for more than one flow"
        raise SweepError(f"{place} {fault}. {_FORM}")
    changes: dict[Address, float] = defaultdict(float)
    for sign, side in zip((-1, 1), sides, strict=True):
        for part in side.split("+") if side.strip() else ():
            found = re.fullmatch(r"\s*(?:([0-9]{1,9})\s*\*?\s*)?(\w+(?:\[[0-9, ]+\])?)\s*", part)
            if not found or found[2][0].isdigit():
                raise SweepError(f'{place} has "{part.strip()}" where a state belongs. {_FORM}')
            end = Address.parse(found[2])
            if end.name not in states:
                raise SweepError(
                    f'{place} names "{end.name}", which is not a state. '
                    f"{suggest(end.name, states)} A new state needs a value under [initial]."
                )
            changes[end] += sign * int(found[1] or 1)
    if not any(changes.values()):
        raise SweepError(f"{place} changes no state. {_FORM}")
    return {end: change for end, change in changes.items() if change}


def read_flows(flows: object, states: Layout, names: Collection[str]) -> tuple[DeclaredFlow, ...]:
    """From a table whose rates are numbers, formulas in `names`, or functions `g(t, y, p)`."""
    found = []
    for key, given, place in each_flow(flows):
        ends = read_ends(key, states.shapes, place)
        try:
            shapes = {end.shape_in(states.shapes) for end in ends} - {()}
        except SweepError as error:
            raise SweepError(f"{place}: {error}") from None
        if len(shapes) > 1:
            raise SweepError(
                f"{place} joins arrays of the shapes {' and '.join(map(str, sorted(shapes)))}. "
                'Make them agree, or name their parts, as in "S[0] -> I[0]".'
            )
        changes = {end: Number(change) for end, change in ends.items()}
        found.append(DeclaredFlow(place, _rate(given, names, place), changes))
    return tuple(found)


def _rate(given: object, names: Collection[str], place: str) -> Rate:
    if callable(given):
        return given
    tree = parse(given, place) if isinstance(given, str) else given
    if not isinstance(tree, Number | Name | Initial | Index | Call | Apply):
        if (value := numbers(given, place)).shape:
            raise SweepError(f"{place} is an array. Make it a parameter, and give its name here.")
        return Number(float(value))
    check_tree_size(tree, place)
    check(tree, names, place)
    return tree


def checked_rate(flow: DeclaredFlow, rate: Scalar, states: Layout) -> jax.Array:
    """The value of a flow's rate, with an entry for each of its elements."""
    shape = flow.shape(states)
    if np.shape(rate) not in ((), shape):
        ends = f"arrays of the shape {shape}" if shape else "single states"
        raise SweepError(
            f"{flow.place} has a rate of the shape {np.shape(rate)}, but joins {ends}. "
            "Make them agree, or use sum() or an index."
        )
    return jnp.broadcast_to(jnp.asarray(rate, dtype=float), shape)


def net_change(
    flows: Sequence[DeclaredFlow], values: Sequence[Sequence[jax.Array]], states: Layout
) -> dict[str, jax.Array]:
    """What flows add to dy/dt, by state. `values` has the rate and then the changes of each."""
    totals: dict[str, jax.Array] = {}
    for flow, (rate, *changes) in zip(flows, values, strict=True):
        for end, change in zip(flow.changes, changes, strict=True):
            amount = change * (rate if end.shape_in(states.shapes) else rate.sum())
            if end.index:
                shape, first = states.shapes[end.name], states.slices[end.name].start
                before = int(states.positions(end.name, end.index)[0]) - first
                after = int(np.prod(shape)) - before - amount.size
                parts = [jnp.zeros(before), amount.reshape(-1), jnp.zeros(after)]
                amount = jnp.concatenate(parts).reshape(shape)
            totals[end.name] = totals[end.name] + amount if end.name in totals else amount
    return totals
