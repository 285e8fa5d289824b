"""Grids: every combination of the values of some axes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.design import reading
from sweep.design.base import Design
from sweep.errors import SweepError


class Axis:
    """The values of one name. A range is never held whole, since it may be very long."""

    def __init__(self, spec: object, place: str) -> None:
        self.listed: np.ndarray | None = None
        if not isinstance(spec, Mapping):
            spec = {"values": spec}
        if "distribution" in spec:
            raise SweepError(
                f"{place} is a distribution, which a grid cannot take. Use a random, lhs or sobol "
                'design, or give "from", "to" and "count".'
            )
        if "values" in spec:
            reading.check_keys(spec, place, ["values"], ["by"])
            self.listed = reading.values(spec["values"], place)
            self.count, self.scale = len(self.listed), "listed"
            self.first, self.last = float(self.listed[0]), float(self.listed[-1])
            return
        reading.check_keys(spec, place, ["from", "to", "count"], ["scale", "by"])
        self.first, self.last, self.scale = reading.span(spec, place)
        self.count = reading.whole(spec["count"], f"{place}.count", 1)
        if (self.count == 1) != (self.first == self.last):
            raise SweepError(
                f"{place} has a count of {self.count} from {self.first:g} to {self.last:g}. Give "
                "two different ends and a count of 2 or more, or a list of one value."
            )

    def values(self, start: int, stop: int) -> np.ndarray:
        if self.listed is not None:
            return np.asarray(self.listed[start:stop], np.float64)
        ends = np.array([self.first, self.last])
        first, last = np.log10(ends) if self.scale == "log" else ends
        values = np.arange(start, stop, dtype=np.float64)
        values *= (last - first) / max(self.count - 1, 1)
        values += first
        if self.scale == "log":
            values = 10.0**values
        if start < stop and start == 0:
            values[0] = self.first
        if start < stop and stop == self.count:
            values[-1] = self.last
        return values

    def cycle(self, start: int, length: int) -> np.ndarray:
        """`length` values from position `start`, going round again after the last."""
        start %= self.count
        if start + length <= self.count:
            return self.values(start, start + length)
        head = self.values(start, self.count)
        rest = length - len(head)
        tail = np.tile(self.values(0, min(rest, self.count)), -(-rest // self.count))
        return np.concatenate([head, tail[:rest]])

    def describe(self) -> dict[str, Any]:
        return {"from": self.first, "to": self.last, "count": self.count, "scale": self.scale}


class Grid(Design):
    """Every combination of the axes' values. The last varies fastest, as in the result's arrays."""

    def __init__(self, axes: Mapping[str, Axis], by: str | None) -> None:
        self.axes, self.by = dict(axes), by
        self.names = tuple(axes)
        self.size = math.prod(axis.count for axis in axes.values())

    def rows(self, start: int, stop: int) -> np.ndarray:
        rows = np.empty((stop - start, len(self.axes)))
        held = self.size
        for j, axis in enumerate(self.axes.values() if start < stop else ()):
            held //= axis.count  # how many rows in a run share each value
            first, last = start // held, (stop - 1) // held
            values = axis.cycle(first, last - first + 1)
            if held > 1:
                edges = np.arange(first, last + 2) * held
                edges[0], edges[-1] = start, stop
                values = values.repeat(edges[1:] - edges[:-1])
            rows[:, j] = values
        return rows

    def describe(self) -> dict[str, Any]:
        vary = {name: axis.describe() for name, axis in self.axes.items()}
        return {"kind": "grid", "runs": self.size, "vary": vary, "by": self.by}

    def data(self) -> list[np.ndarray]:
        return [axis.listed for axis in self.axes.values() if axis.listed is not None]


def grid(vary: Mapping[str, Any]) -> Design:
    """A design of every combination of values, with a dimension for each name, in order.

    Args:
        vary: for each parameter or initial value, a list of values, or a range such as
            `{"from": 0.1, "to": 10, "count": 50, "scale": "log"}`. The name `R0` with the
            further key `"by": "beta"` solves for `beta` at each value of R0.
    """
    specs, by = reading.solved_for(reading.entries(vary, "vary"))
    return Grid({name: Axis(spec, f"vary.{name}") for name, spec in specs.items()}, by)
