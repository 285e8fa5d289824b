"""A task in NumPy, so that the runner can be tested without compiling anything."""

import time
from dataclasses import dataclass, field

import numpy as np

import sweep
from sweep.status import Status
from sweep.task import Choice, Field

UNIT = {"from": 0, "to": 1}


@dataclass
class Toy:
    """`total` is the sum of a row, times `gain`; a row whose sum is over `limit` fails."""

    varied: tuple[str, ...] = ("a", "b")
    gain: float = 1.0
    limit: float = 1e300
    chunk: int = 16
    threads: int = 2
    divisible: bool = False
    pause: float = 0.0
    compiling: float = 0.0
    # Raise KeyboardInterrupt once this many rows have been asked for.
    interrupt_after: int | None = None
    choice: Choice = Choice("numpy", "none")
    device: str = "cpu"
    changes: dict = field(default_factory=dict)
    fields: dict = field(
        default_factory=lambda: {
            "total": Field(attrs={"formula": "a + b", "units": "people"}),
            "growth": Field((3,), ("time",)),
            "large": Field(dtype="bool"),
            "place": Field(dtype="int32"),
        }
    )
    coords: dict = field(default_factory=lambda: {"time": np.array([0.0, 1.0, 2.5])})
    calls: list = field(default_factory=list)
    started: list = field(default_factory=list)

    def describe(self):
        return {
            "model": {"name": "toy", "units": {"a": "1/day"}, "time_unit": "days"},
            "model_hash": "0123",
            "fixed": {"gain": self.gain, "limit": self.limit},
            "outputs": {name: name for name in self.fields},
            "time": [0, 2.5],
            "solver": {"rtol": 1e-6, "threads": self.threads},
        } | self.changes

    def start(self, runs, earlier=None):
        self.started.append(earlier and earlier.engine)
        time.sleep(self.compiling)
        return self

    def __call__(self, rows, stop):
        if self.interrupt_after is not None and sum(self.calls) >= self.interrupt_after:
            raise KeyboardInterrupt
        self.calls.append(len(rows))
        time.sleep(self.pause)
        failed = rows.sum(axis=1) > self.limit
        total = np.where(failed, np.nan, self.gain * rows.sum(axis=1))
        values = {
            "total": total,
            "growth": total[:, None] * self.coords.get("time", 1),
            "large": total > 1,
            # It shows where the chunks were cut, as the last bits of a real engine may.
            "place": np.arange(len(rows)) * (not self.divisible),
        }
        fields = {name: values.get(name, total) for name in self.fields}
        return fields, np.where(failed, int(Status.STEP_LIMIT), 0)


def square(runs, seed=0):
    return sweep.sample({"a": UNIT, "b": UNIT}, runs, seed=seed)


def with_mean(dataset):
    """A `finish` that adds variables, as a sensitivity study does."""
    import xarray as xr

    means = [float(dataset[name].mean()) for name in ("a", "b")]
    return xr.Dataset({"means": ("parameter", means)}, {"parameter": ["a", "b"]}, {"how": "mean"})
