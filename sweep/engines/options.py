"""How to integrate: the `[solver]` table, and the matching keywords and flags.

`sweep --help` reads this, so it loads no numerics.
"""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from sweep.errors import SweepError, one_of, suggest

if TYPE_CHECKING:
    from sweep.numerics.step_control import Limits

CHOICES = {
    "engine": ("auto", "simd", "diffrax"),
    "method": ("auto", "tsit5", "stiff"),
    "device": ("auto", "cpu", "gpu"),
    "precision": ("float64", "float32"),
}


class SolverKey(NamedTuple):
    """How a user gives one field of `Solver`: the type of its value, and the help of its flag."""

    type: type
    help: str
    # The least whole number, for a count that may be written as 1e6.
    least: int | None = None


def _option(default: object, kind: type, text: str, least: int | None = None) -> Any:
    return dataclasses.field(default=default, metadata={"key": SolverKey(kind, text, least)})


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The checked options. This is the one list of them, and of their defaults."""

    engine: str = _option("auto", str, "auto, simd or diffrax.")
    method: str = _option("auto", str, "auto, tsit5 or stiff.")
    rtol: float = _option(1e-6, float, "Relative tolerance.  [default: 1e-6]")
    atol: float = _option(1e-9, float, "Absolute tolerance.  [default: 1e-9]")
    max_steps: int = _option(100_000, int, "The most steps that one run may take.", least=1)
    max_step: float | None = _option(None, float, "The longest step, in the model's time.")
    device: str = _option("auto", str, "auto, cpu or gpu.")
    precision: str = _option("float64", str, "float64 or float32.")
    threads: int | None = _option(None, int, "How many cores to use.  [default: all]")

    def __post_init__(self) -> None:
        for option, choices in CHOICES.items():
            one_of(option, getattr(self, option), choices)
        for option in ("rtol", "atol", "max_steps", "max_step", "threads"):
            value = getattr(self, option)
            if value is not None or option not in ("max_step", "threads"):
                object.__setattr__(self, option, _positive(option, value))
        if not 1e-15 <= self.rtol < 1:
            raise SweepError(f"rtol is {self.rtol:g}. Give a value from 1e-15 to below 1.")
        if self.engine == "simd" and (self.device == "gpu" or self.precision != "float64"):
            raise SweepError(
                'The "simd" engine runs in float64 on the CPU. For a GPU or float32, use the '
                'engine "diffrax".'
            )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Solver:
        for key in options:
            if key not in SOLVER_KEYS:
                raise SweepError(f'"{key}" is not an option. {suggest(key, SOLVER_KEYS)}')
        return cls(**options)

    @property
    def cores(self) -> int:
        """`threads`, or else the cores that this process may use."""
        if hasattr(os, "sched_getaffinity"):
            return self.threads or len(os.sched_getaffinity(0))
        return self.threads or os.cpu_count() or 1

    @property
    def limits(self) -> "Limits":
        from sweep.numerics.step_control import Limits

        # Tsit5 is stable up to 3.5. For a rate that it follows, the product is near 4 rtol^0.2.
        stiff_product = min(2.0, 32 * self.rtol**0.2)
        longest = self.max_step or math.inf
        return Limits(self.rtol, self.atol, self.max_steps, longest, stiff_product)

    def describe(self) -> dict[str, Any]:
        """The options that decide the numbers, wherever they are computed."""
        names = ("method", "rtol", "atol", "max_steps", "max_step", "precision")
        return {name: getattr(self, name) for name in names}


# The keys of [solver], which are also flags and keywords.
SOLVER_KEYS: dict[str, SolverKey] = {
    field.name: field.metadata["key"] for field in dataclasses.fields(Solver)
}


def _positive(option: str, value: Any) -> float:
    whole = option in ("max_steps", "threads")
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and 0 < value < math.inf) or (whole and value != int(value)):
        raise SweepError(f"{option} is {value!r}. Give a positive {'whole ' * whole}number.")
    return int(value) if whole else float(value)
