"""How a control problem is solved."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeGuard

from sweep.arrays import Array
from sweep.errors import SweepError, one_of

METHODS = ("fbs", "shooting", "both")
UPDATES = ("adaptive", "textbook")


@dataclass(frozen=True)
class ControlSettings:
    """The checked options of `optimal_control` that say how to solve."""

    method: str
    steps: int
    update: str
    tolerance: float
    max_iterations: int
    optimizer: Any = None

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("update", self.update, UPDATES)
        for name, least in (("steps", 2), ("max_iterations", 1)):
            value = getattr(self, name)
            if not (is_number(value) and least <= value <= 1_000_000 and value == int(value)):
                raise SweepError(
                    f"{name} is {value!r}. Give a whole number from {least} to 1000000."
                )
            object.__setattr__(self, name, int(value))
        if not (is_number(self.tolerance) and 0 < self.tolerance < 1):
            raise SweepError(f"tolerance is {self.tolerance!r}. Give a number between 0 and 1.")
        if self.update == "textbook" and self.method == "shooting":
            raise SweepError('update = "textbook" is a kind of sweep. Use method = "fbs" with it.')
        if self.optimizer is None:
            return
        if self.method == "fbs":
            raise SweepError('fbs has no optimizer. Use method = "shooting" with it.')
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise SweepError(
                f"optimizer is {self.optimizer!r}. Give an optax optimiser, such as "
                "optax.adam(0.05)."
            )


class Accuracy(NamedTuple):
    """The optimiser's tolerance and the adaptive solve's limits, as arguments of compiled code."""

    tolerance: Array
    rtol: Array
    atol: Array
    max_steps: Array


def is_number(value: object) -> TypeGuard[float]:
    """Whether a user's value is a real number, other than NaN and a truth value."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)
