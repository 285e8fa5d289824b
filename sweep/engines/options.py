"""How to integrate: the `[solver]` table, and the matching keywords and flags."""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sweep.errors import SweepError, one_of, suggest
from sweep.numerics.step_control import Limits

CHOICES = {
    "engine": ("auto", "simd", "diffrax"),
    "method": ("auto", "tsit5", "stiff"),
    "device": ("auto", "cpu", "gpu"),
    "precision": ("float64", "float32"),
}


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The checked options. This is the one list of them, and of their defaults."""

    engine: str = "auto"
    method: str = "auto"
    rtol: float = 1e-6
    atol: float = 1e-9
    max_steps: int = 100_000
    max_step: float | None = None
    device: str = "auto"
    precision: str = "float64"
    threads: int | None = None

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
    def of(cls, options: Mapping[str, Any]) -> "Solver":
        known = [field.name for field in dataclasses.fields(cls)]
        for key in options:
            if key not in known:
                raise SweepError(f'"{key}" is not an option. {suggest(key, known)}')
        return cls(**options)

    @property
    def cores(self) -> int:
        """`threads`, or else the cores that this process may use."""
        if hasattr(os, "sched_getaffinity"):
            return self.threads or len(os.sched_getaffinity(0))
        return self.threads or os.cpu_count() or 1

    @property
    def limits(self) -> Limits:
        # Tsit5 is stable up to 3.5. For a rate that it follows, the product is near 4 rtol^0.2.
        stiff_product = min(2.0, 32 * self.rtol**0.2)
        longest = self.max_step or math.inf
        return Limits(self.rtol, self.atol, self.max_steps, longest, stiff_product)

    def describe(self) -> dict[str, Any]:
        """The options that decide the numbers, wherever they are computed."""
        names = ("method", "rtol", "atol", "max_steps", "max_step", "precision")
        return {name: getattr(self, name) for name in names}


def _positive(option: str, value: Any) -> float:
    whole = option in ("max_steps", "threads")
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and 0 < value < math.inf) or (whole and value != int(value)):
        raise SweepError(f"{option} is {value!r}. Give a positive {'whole ' * whole}number.")
    return int(value) if whole else float(value)
