"""The span of a run, and the times of its series."""

import numbers
from typing import Any

import numpy as np

from sweep.errors import SweepError
from sweep.model import Flat, values

DEFAULT_POINTS = 101
_MOST_POINTS = 10_000_000


def sample_times(
    flat: Flat, time: Any, points: Any, times: Any
) -> tuple[tuple[float, float], np.ndarray]:
    start, end = flat.span(time)
    if times is None:
        points = DEFAULT_POINTS if points is None else points
        real = isinstance(points, numbers.Real)
        if not (real and 2 <= points <= _MOST_POINTS) or points % 1:
            raise SweepError(
                f"points is {points!r}. Give a whole number from 2 to {_MOST_POINTS:,}."
            )
        return (start, end), np.linspace(start, end, int(points))
    if points is not None:
        raise SweepError("Both points and times are given. Keep one of them.")
    times = np.atleast_1d(values.numbers(times, "times"))
    if times.ndim > 1 or (np.diff(times) <= 0).any():
        raise SweepError("times must be a list in which each is later than the one before.")
    # With no time given, the run lasts as long as the list needs.
    end = max(end, float(times[-1])) if time is None else end
    if times[0] < start or times[-1] > end:
        raise SweepError(
            f"times go from {times[0]:g} to {times[-1]:g}, but the run is from {start:g} to "
            f"{end:g}. Change one of them."
        )
    return (start, end), times
