"""The contract of a method: one step, with its error estimate and its dense output.

All else is shared: the loop, the step control, and the search for peaks. A step is built on the
compiler's graph, so a vector here is an object array with a node for each state.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sweep.compiler import Node
from sweep.numerics.arithmetic import Number
from sweep.numerics.step_control import Controller

# The right-hand side f(t, y) of y' = f(t, y).
RightSide = Callable[[Node, np.ndarray], np.ndarray]


class ErrorTerm(NamedTuple):
    """The error of a step of length h, which is `coefficient` times h to this `power`."""

    coefficient: np.ndarray
    power: int


# Gives the length of the step. A method that knows its error beforehand passes it, and the length
# then keeps it within the tolerance.
Length = Callable[[ErrorTerm | None], Node]


class Step(NamedTuple):
    """An attempt at a step, which the step control then accepts or rejects."""

    h: Node
    y: np.ndarray
    # The error estimate is `error * error_factor`.
    error: np.ndarray
    error_factor: Node | float
    # The dense output: a fraction x into the step, the solution is the sum of polynomial[i] x^i.
    polynomial: list[np.ndarray]
    # What the next step takes over, should this one be accepted.
    carried: np.ndarray
    # For the test of stiffness: the differences in slope and in state of two stages at one time.
    stage_gaps: tuple[np.ndarray, np.ndarray] | None = None
    # False rejects the step whatever its error, as for a matrix that is nearly singular.
    is_sound: Node | bool = True
    # The value of that test's ratio at which a run is stiff, if it is not the limits' own.
    stiff_product: float | None = None


class Method(Protocol):
    """A one-step method."""

    @property
    def controller(self) -> Controller: ...

    @property
    def is_explicit(self) -> bool: ...

    @property
    def chooses_step(self) -> bool:
        """Whether it passes its error to `length`, and so needs no first step."""

    def carried(self, field: RightSide, t: Node, y: np.ndarray) -> np.ndarray:
        """What the first step of a segment takes over."""

    def step(
        self,
        field: RightSide,
        t: Node,
        y: np.ndarray,
        length: Length,
        carried: np.ndarray,
        dense: bool,
    ) -> Step:
        """A step from the inputs `t` and `y`. `dense`: its dense output is used."""


def combine(weights: Sequence[float], vectors: Sequence[Number], start: Number = 0.0) -> Number:
    """`start` plus a weighted sum, oldest first, so that little waits for the newest stage."""
    for weight, vector in zip(weights, vectors, strict=False):
        start = start + vector * float(weight)
    return start


def horner(polynomial: Sequence[Number], x: Number) -> Number:
    """The sum of polynomial[i] x^i."""
    total = polynomial[-1]
    for term in polynomial[-2::-1]:
        total = total * x + term
    return total
