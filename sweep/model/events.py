"""Changes to parameters or states at a given time."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.errors import SweepError, one_of, suggest
from sweep.expression import Apply, Expr, check, parse
from sweep.expression.operations import TESTS
from sweep.model.layout import Address
from sweep.model.values import Start, numbers, start


@dataclass(frozen=True)
class Event:
    """A time, and the new values then. All are worked out from the values just before it."""

    at: Start
    changes: Mapping[Address, Expr | Callable[..., Any]]


def read_event(
    event: object, shapes: Mapping[str, tuple[int, ...]], names: Collection[str], place: str
) -> Event:
    """An event from `{"at": 30, "set": {"beta": "0.4*beta"}}`."""
    for key in event if isinstance(event, Mapping) else ():
        one_of(f"A key of {place}", key, ("at", "set"))
    if not (isinstance(event, Mapping) and len(event) == 2 and isinstance(event["set"], Mapping)):
        raise SweepError(f'{place} needs "at", a time, and "set", a table of new values.')
    targets = {key.removesuffix("(0)"): shape for key, shape in shapes.items()}
    changes: dict[Address, Any] = {}
    for key, value in event["set"].items():
        address, where = Address.parse(key), f"{place}.set.{key}"
        if address.key not in targets:
            raise SweepError(f"{where} is not a state or a parameter. {suggest(key, targets)}")
        address.shape_in(targets)
        if isinstance(value, str):
            changes[address] = parse(value, where)
            check(changes[address], names, where)
        else:
            changes[address] = value if callable(value) else _constant(numbers(value, where))
    if isinstance(event["at"], str):
        check_moment(parse(event["at"], f"{place}.at"), f"{place}.at")
    at = start(event["at"], shapes, f"{place}.at")
    return Event(at, changes)


def check_moment(at: object, place: str) -> None:
    """Refuse a condition, which would otherwise stand for the time 1 or 0."""
    if isinstance(at, Apply) and at.op in TESTS:
        raise SweepError(
            f"{place} is a condition, but an event happens at a given time, such as 30. For a rate "
            "that switches with a state, write a if condition else b in its formula."
        )


def _constant(value: np.ndarray) -> Callable[..., Any]:
    return lambda t, y, p: value
