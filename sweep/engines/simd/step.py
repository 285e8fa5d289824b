"""What a method makes of one step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sweep.compiler import Node

Field = Callable[[Node, np.ndarray], np.ndarray]


class Step(NamedTuple):
    y: np.ndarray
    # The error estimate is `error * error_factor`.
    error: np.ndarray
    error_factor: Any
    # The solution a fraction x into the step is the sum of `polynomial[i] * x**i`.
    polynomial: list[np.ndarray]
    # For an explicit method: its stages, of which the last is the slope at the end, and how far
    # apart the states of the last two are.
    stages: Sequence[np.ndarray] = ()
    gap: Any = None
    # For a stiff method: whether its linear algebra was sound.
    sound: Any = True


def combine(weights: Sequence[float], vectors: Sequence[Any], start: Any = 0.0) -> Any:
    """`start` plus a weighted sum, oldest first, so that little waits for the newest stage."""
    for weight, vector in zip(weights, vectors, strict=False):
        start = start + vector * float(weight)
    return start


def horner(polynomial: Sequence[Any], x: Any) -> Any:
    total = polynomial[-1]
    for term in polynomial[-2::-1]:
        total = total * x + term
    return total
