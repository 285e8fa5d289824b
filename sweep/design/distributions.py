"""Distributions, each as its quantile function: from the unit interval to a parameter's values."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from sweep.design import reading
from sweep.errors import SweepError, one_of


def _special() -> ModuleType:
    import scipy.special  # a quarter of a second that uniform ranges need not wait for

    return scipy.special


@dataclass(frozen=True)
class _Family:
    """`forms` are the ways to give it; each maps its keys to the two functions' arguments."""

    forms: Mapping[tuple[str, ...], Callable[..., tuple[float, ...]]]
    quantile: Callable[..., np.ndarray]
    cdf: Callable[..., float]
    # Up to a constant.
    log_density: Callable[..., np.ndarray]
    support: tuple[float, float] = (0.0, math.inf)
    signed: str = ""  # the one key that need not be positive


def _as_given(*arguments: float) -> tuple[float, ...]:
    return arguments


def _lognormal_moments(mean: float, sd: float) -> tuple[float, ...]:
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def _beta_moments(mean: float, sd: float) -> tuple[float, ...]:
    if sd**2 >= mean * (1 - mean):
        raise SweepError("needs a mean below 1, and an sd below sqrt(mean*(1 - mean)).")
    total = mean * (1 - mean) / sd**2 - 1
    return mean * total, (1 - mean) * total


_FAMILIES = {
    "normal": _Family(
        {("mean", "sd"): _as_given},
        lambda u, mean, sd: mean + sd * _special().ndtri(u),
        lambda x, mean, sd: _special().ndtr((x - mean) / sd),
        lambda x, mean, sd: -0.5 * ((x - mean) / sd) ** 2,
        support=(-math.inf, math.inf),
        signed="mean",
    ),
    "lognormal": _Family(
        {("meanlog", "sdlog"): _as_given, ("mean", "sd"): _lognormal_moments},
        lambda u, mean, sd: np.exp(mean + sd * _special().ndtri(u)),
        lambda x, mean, sd: _special().ndtr((math.log(x) - mean) / sd),
        lambda x, mean, sd: -0.5 * ((np.log(x) - mean) / sd) ** 2 - np.log(x),
        signed="meanlog",
    ),
    "gamma": _Family(
        {
            ("shape", "scale"): _as_given,
            ("shape", "rate"): lambda shape, rate: (shape, 1 / rate),
            ("mean", "sd"): lambda mean, sd: ((mean / sd) ** 2, sd**2 / mean),
        },
        lambda u, shape, scale: scale * _special().gammaincinv(shape, u),
        lambda x, shape, scale: _special().gammainc(shape, x / scale),
        lambda x, shape, scale: (shape - 1) * np.log(x) - x / scale,
    ),
    "beta": _Family(
        {("a", "b"): _as_given, ("mean", "sd"): _beta_moments},
        lambda u, a, b: _special().betaincinv(a, b, u),
        lambda x, a, b: _special().betainc(a, b, x),
        lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x),
        support=(0.0, 1.0),
    ),
    "exponential": _Family(
        {("mean",): _as_given, ("rate",): lambda rate: (1 / rate,)},
        lambda u, mean: -mean * np.log1p(-u),
        lambda x, mean: -math.expm1(-x / mean),
        lambda x, mean: -x / mean,
    ),
    "weibull": _Family(
        {("shape", "scale"): _as_given},
        lambda u, shape, scale: scale * (-np.log1p(-u)) ** (1 / shape),
        lambda x, shape, scale: -math.expm1(-((x / scale) ** shape)),
        lambda x, shape, scale: (shape - 1) * np.log(x) - (x / scale) ** shape,
    ),
}
NAMES = ("uniform", "loguniform", "triangular", "pert", *_FAMILIES)


class Distribution:
    """A checked entry of `vary` in a sampled design. Calling it gives quantiles."""

    def __init__(self, spec: object, place: str) -> None:
        self.choices: np.ndarray | None = None
        self.spec: dict[str, Any]
        if isinstance(spec, tuple | list) and len(spec) == 2:
            raise SweepError(
                f"{place} is {spec}, which may be a range or two values. Write "
                f'{{"from": {spec[0]}, "to": {spec[1]}}} for a range, '
                f'or {{"values": {list(spec)}}}.'
            )
        if hasattr(spec, "ppf"):
            raise SweepError(
                f"{place} is a SciPy distribution, which a result cannot record. Give it by name, "
                'such as {"distribution": "normal", "mean": 1, "sd": 0.1}, or draw a table from it.'
            )
        if not isinstance(spec, Mapping):
            spec = {"values": spec}
        if "count" in spec:
            raise SweepError(
                f'{place} has a count, which only a grid takes. Leave it out: "runs" sets the '
                "size of a sample."
            )
        if "values" in spec:
            reading.check_keys(spec, place, ["values"], ["by"])
            self.choices = reading.values(spec["values"], place)
            self.spec = {"distribution": "choice", "count": len(self.choices)}
            return
        if "distribution" not in spec and spec.keys() & {"mean", "sd", "mode", "shape", "rate"}:
            raise SweepError(f'{place} needs "distribution" as well, one of: {", ".join(NAMES)}.')
        name = one_of(f"{place}.distribution", spec.get("distribution", "uniform"), NAMES)
        spec = {key: value for key, value in spec.items() if key != "distribution"}
        if name in _FAMILIES:
            try:
                self._read_family(name, spec, place)
            except OverflowError, ZeroDivisionError:
                raise SweepError(_too_extreme(place)) from None
        else:
            self._read_range(name, spec, place)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        if self.choices is not None:
            return self.choices.take((u * len(self.choices)).astype(np.int64), mode="clip")
        name, low, high = self.spec["distribution"], self.low, self.high
        if name in _FAMILIES:
            below, inside = self.window
            u = np.clip(below + inside * u, 2.0**-90, 1 - 2.0**-53)
            x = _FAMILIES[name].quantile(u, *self.arguments)
        elif self.spec["scale"] == "log":
            x = np.exp(math.log(low) + (math.log(high) - math.log(low)) * u)
        else:
            if name != "uniform":
                u = _peaked(name, u, (self.spec["mode"] - low) / (high - low))
            x = u * (high - low)
            x += low
        return np.clip(x, low, high, out=x)

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that it can give."""
        family = _FAMILIES.get(self.spec["distribution"])
        least, most = family.support if family else (self.low, self.high)
        return max(self.low, least), min(self.high, most)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The logarithm of the density, up to a constant, at `x` inside the support."""
        name = self.spec["distribution"]
        if name in _FAMILIES:
            return _FAMILIES[name].log_density(x, *self.arguments)
        if name == "uniform":
            return -np.log(x) if self.spec["scale"] == "log" else np.zeros_like(x)
        u, mode = ((v - self.low) / (self.high - self.low) for v in (x, self.spec["mode"]))
        if name == "pert":
            return 4 * mode * np.log(u) + 4 * (1 - mode) * np.log1p(-u)
        return np.log(np.where(u < mode, u, 1 - u) / np.where(u < mode, mode, 1 - mode))

    def _read_range(self, name: str, spec: dict[str, Any], place: str) -> None:
        peaked = name in ("triangular", "pert")
        needed = ["from", "to", "mode"] if peaked else ["from", "to"]
        reading.check_keys(spec, place, needed, ["scale", "by"] if name == "uniform" else ["by"])
        if name == "loguniform":
            name, spec = "uniform", spec | {"scale": "log"}
        self.low, self.high, scale = reading.span(spec, place)
        self._check_order(place)
        self.spec = {"distribution": name, "from": self.low, "to": self.high, "scale": scale}
        if peaked:
            mode = self.spec["mode"] = reading.number(spec["mode"], f"{place}.mode")
            if not self.low <= mode <= self.high:
                raise SweepError(f'{place}.mode is {mode:g}. Put it between "from" and "to".')

    def _read_family(self, name: str, spec: dict[str, Any], place: str) -> None:
        family = _FAMILIES[name]
        known = dict.fromkeys(key for form in family.forms for key in form)
        reading.check_keys(spec, place, [], [*known, "from", "to", "by"])
        given = {key: reading.number(value, f"{place}.{key}") for key, value in spec.items()}
        form = next((f for f in family.forms if set(f) == given.keys() - {"from", "to"}), None)
        if form is None:
            ways = ", or ".join(" and ".join(keys) for keys in family.forms)
            raise SweepError(f"{place} is a {name} distribution, which takes {ways}.")
        for key in form:
            if key != family.signed and given[key] <= 0:
                raise SweepError(f"{place}.{key} is {given[key]:g}. Give a positive number.")
        try:
            self.arguments = family.forms[form](*(given[key] for key in form))
        except SweepError as error:
            raise SweepError(f"{place} {error}") from None
        self.spec = {"distribution": name, **given}

        # `from` and `to` cut the distribution off.
        least, most = family.support
        self.low, self.high = given.get("from", least), given.get("to", most)
        self._check_order(place)
        below, above = (
            0.0 if x <= least else 1.0 if x >= most else float(family.cdf(x, *self.arguments))
            for x in (self.low, self.high)
        )
        self.window = below, above - below
        if not above - below > 1e-9:
            raise SweepError(
                f"{place}: almost none of this {name} distribution lies between {self.low:g} and "
                f'{self.high:g}. Move "from" and "to", which cut it off.'
            )
        with np.errstate(all="ignore"):
            if not np.isfinite(self(np.array([0.0, 1.0]))).all():
                raise SweepError(_too_extreme(place))

    def _check_order(self, place: str) -> None:
        if self.low >= self.high:
            raise SweepError(
                f'{place} runs from {self.low:g} to {self.high:g}. Make "from" less than "to".'
            )


def _peaked(name: str, u: np.ndarray, mode: float) -> np.ndarray:
    """Quantiles of a triangular or PERT distribution on the unit interval."""
    if name == "pert":
        return _special().betaincinv(1 + 4 * mode, 5 - 4 * mode, u)
    return np.where(u < mode, np.sqrt(u * mode), 1 - np.sqrt((1 - u) * (1 - mode)))


def _too_extreme(place: str) -> str:
    return f"{place} would give values that are not finite. Make its numbers less extreme."
