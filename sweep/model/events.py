"""Changes to parameters or states, at given times or when a condition turns true."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweep.arrays import Scalar
from sweep.errors import SweepError, one_of, suggest
from sweep.expression import Apply, Expr, Number, check, parse, text, walk
from sweep.expression.operations import TESTS
from sweep.model.layout import Address
from sweep.model.values import Start, numbers, start

KEYS = ("at", "every", "until", "when", "once", "set")
# A value during a run: a formula, or `g(t, y, p)`.
Formula = Expr | Callable[..., Scalar]


@dataclass(frozen=True)
class Condition:
    """What sets off an event, each time that it turns true. The last three options are SBML's."""

    formula: Formula
    once: bool = False
    # Whether it counts as true before the start, so that it does not turn true there.
    holds_before: bool = False
    # Whether the event still happens if another, at the same time, has made it false again.
    is_persistent: bool = True
    # Whether the new values are worked out as it turns true, before other events at that time.
    fixes_values: bool = False


@dataclass(frozen=True)
class Event:
    """New values, all worked out from those just before; and either its times or its condition."""

    changes: Mapping[Address, Formula]
    # One time, or a vector. With `every`, each of them repeats, up to `until`.
    at: Start = field(default_factory=lambda: np.zeros(0))
    every: Start | None = None
    until: Start | None = None
    when: Condition | None = None


def read_event(
    event: object, shapes: Mapping[str, tuple[int, ...]], names: Collection[str], place: str
) -> Event:
    """An event from `{"at": 30, "set": {"beta": "0.4*beta"}}`, or with `"when": "I > 100"`."""
    for key in event if isinstance(event, Mapping) else ():
        one_of(f"A key of {place}", key, KEYS)
    is_whole = isinstance(event, Mapping) and event.keys() & {"at", "when"}
    if not (isinstance(event, Mapping) and is_whole and isinstance(event.get("set"), Mapping)):
        raise SweepError(
            f'{place} needs "at", a time, and "set", a table of new values. In place of "at" it '
            'may have "when", a condition.'
        )
    changes = _changes(event["set"], shapes, names, f"{place}.set")
    if "when" in event:
        return Event(changes, when=_condition(event, names, place))
    if "once" in event:
        raise SweepError(f'{place} has "once", which goes with "when". Take it out.')
    if "until" in event and "every" not in event:
        raise SweepError(
            f'{place} has "until", which ends the repeats of "every". Add "every"; or to end a '
            "measure, write a second event that sets the values back."
        )
    times = {key: _times(event[key], shapes, f"{place}.{key}") for key in KEYS[:3] if key in event}
    if isinstance(every := times.get("every"), np.ndarray) and (every <= 0).any():
        raise SweepError(f"{place}.every is {every}. Give a positive time between the repeats.")
    return Event(changes, times["at"], every, times.get("until"))


def check_moment(at: object, place: str) -> None:
    """Refuse a condition, which would otherwise stand for the time 1 or 0."""
    if isinstance(at, Apply) and at.op in TESTS:
        raise SweepError(
            f"{place} is a condition, but it must be a time, such as 30. For an event that happens "
            'when a condition turns true, write when = "I > 100" in place of at.'
        )


def check_condition(tree: Expr, names: Collection[str], place: str) -> None:
    """Refuse plain arithmetic, which would count as true wherever it is not 0."""
    check(tree, names, place)
    is_arithmetic = isinstance(tree, Apply) and not any(
        isinstance(node, Apply) and node.op in TESTS for node in walk(tree)
    )
    if is_arithmetic or isinstance(tree, Number):
        raise SweepError(
            f'{place} has "{text(tree)}" for a condition. Write a comparison, such as I > 100.'
        )


def _changes(
    given: Mapping[str, Any], shapes: Mapping[str, tuple], names: Collection[str], place: str
) -> dict[Address, Formula]:
    targets = {key.removesuffix("(0)"): shape for key, shape in shapes.items()}
    changes: dict[Address, Formula] = {}
    for key, value in given.items():
        address, where = Address.parse(key), f"{place}.{key}"
        if address.key not in targets:
            raise SweepError(f"{where} is not a state or a parameter. {suggest(key, targets)}")
        address.shape_in(targets)
        if isinstance(value, str):
            changes[address] = tree = parse(value, where)
            check(tree, names, where)
        else:
            changes[address] = value if callable(value) else _constant(numbers(value, where))
    return changes


def _condition(event: Mapping[str, Any], names: Collection[str], place: str) -> Condition:
    for key in (key for key in KEYS[:3] if key in event):
        raise SweepError(
            f'{place} has both "when" and "{key}". Keep one of them; a condition may use the time, '
            'as in when = "I > 100 and t > 30".'
        )
    when, once = event["when"], event.get("once", False)
    if not isinstance(once, bool | np.bool_):
        raise SweepError(f"{place}.once is {once!r}. Write true or false, without quotes.")
    if isinstance(when, str):
        check_condition(when := parse(when, f"{place}.when"), names, f"{place}.when")
    elif not (callable(when) or isinstance(when, Condition)):
        raise SweepError(
            f'{place}.when is {when!r}. Give a condition in quotes, such as "I > 100"; for a time, '
            "write at in place of when."
        )
    return replace(when if isinstance(when, Condition) else Condition(when), once=bool(once))


def _times(given: object, shapes: Mapping[str, tuple[int, ...]], place: str) -> Start:
    """A time, or a list of them. Any may be a formula in the parameters."""
    if isinstance(given, str):
        check_moment(parse(given, place), place)
    if not (isinstance(given, list | tuple | range) and given):
        return start(given, shapes, place)
    times = [_times(time, shapes, f"{place}[{i}]") for i, time in enumerate(given)]
    if not any(map(callable, times)):
        return numbers(times, place)
    return lambda p: jnp.hstack([time(p) if callable(time) else time for time in times])


def _constant(value: np.ndarray) -> Callable[..., Scalar]:
    return lambda t, y, p: value
