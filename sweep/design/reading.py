"""Checking the names, numbers and ranges that users give for a design."""

import math
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sweep.errors import SweepError, one_of


def entries(vary: Any, place: str) -> dict[str, Any]:
    """`vary` with each name in its one spelling."""
    if not hasattr(vary, "items"):
        raise SweepError(
            f'{place} must map names to values, such as {{"beta": [0.1, 0.2]}}, '
            f"not be a {type(vary).__name__}."
        )
    result: dict[str, Any] = {}
    for key, value in vary.items():
        name = _spelling(key, place)
        if name in result:
            raise SweepError(f'{place} has "{name}" twice, once as "{key}". Keep one of them.')
        result[name] = value
    return result


def solved_for(vary: dict[str, Any]) -> tuple[dict[str, Any], str | None]:
    """`vary` without the key `by`, and the parameter that it names."""
    by = None
    for name, spec in vary.items():
        if isinstance(spec, Mapping) and "by" in spec:
            if name != "R0":
                raise SweepError(f'vary.{name} has "by", which only an axis named R0 takes.')
            by = _spelling(spec["by"], "vary.R0.by")
    if by is None:
        return vary, None
    if by in vary:
        raise SweepError(f'"{by}" is solved for at each R0, so it cannot be varied as well.')
    return vary | {"R0": {key: value for key, value in vary["R0"].items() if key != "by"}}, by


def check_keys(
    spec: Mapping[str, Any], place: str, needed: Iterable[str], optional: Iterable[str] = ()
) -> None:
    for key in spec:
        one_of(f"A key of {place}", key, [*needed, *optional])
    if missing := [f'"{key}"' for key in needed if key not in spec]:
        raise SweepError(f"{place} needs {' and '.join(missing)} as well.")


def number(value: Any, place: str) -> float:
    array = values(value, place)
    if np.ndim(value):
        raise SweepError(f"{place} is {reprlib.repr(value)}. Give one number.")
    return float(array[0])


def whole(value: Any, place: str, least: int) -> int:
    """A whole number, which may be written as 1e6."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not (real and least <= value < 2.0**65 and value % 1 == 0):
        raise SweepError(f"{place} is {reprlib.repr(value)}. Give a whole number, {least} or more.")
    return int(value)


def values(given: Any, place: str) -> np.ndarray:
    """A list of finite numbers, as a read-only array that later changes to `given` cannot reach."""
    items = given if isinstance(given, list | tuple) else [given]
    if {str, bool} & set(map(type, items)):
        given = [_from_text(item, place) for item in items]
    try:
        array = np.atleast_1d(np.asarray(given))
        if array.dtype.kind not in "iufO" or np.ma.is_masked(given):
            raise ValueError
        # A mapped file may be larger than memory, so it stays where it is.
        array = array.view() if isinstance(given, np.memmap) else array.astype(np.float64)
    except TypeError, ValueError, OverflowError:
        raise SweepError(f"{place} is {reprlib.repr(given)}. Give numbers.") from None
    if array.ndim != 1 or not array.size:
        raise SweepError(
            f"{place} has the shape {array.shape}. Give a flat list of at least one number."
        )
    if not (math.isfinite(array.min()) and math.isfinite(array.max())):
        first = int(np.argmin(np.isfinite(array)))
        where = f" at position {first}, counted from 0" if array.size > 1 else ""
        raise SweepError(f"{place} is {array[first]}{where}. Give finite numbers.")
    array.flags.writeable = False
    return array


def span(spec: Mapping[str, Any], place: str) -> tuple[float, float, str]:
    """The checked `from`, `to` and `scale` of a range."""
    first, last = number(spec["from"], f"{place}.from"), number(spec["to"], f"{place}.to")
    scale = one_of(f"{place}.scale", spec.get("scale", "linear"), ("linear", "log"))
    if scale == "log" and min(first, last) <= 0:
        raise SweepError(
            f"{place} runs from {first:g} to {last:g} on a log scale. Make both ends positive."
        )
    if not math.isfinite(last - first):
        raise SweepError(f"{place} runs from {first:g} to {last:g}, which is too wide. Narrow it.")
    return first, last, scale


def _from_text(item: object, place: str) -> object:
    """The number that text such as "1/14" stands for; anything else as it is."""
    from sweep.files import text  # it brings JAX with it

    if isinstance(item, bool):
        raise SweepError(f"{place} has {item}. Give numbers.")
    return text.number(item, place) if isinstance(item, str) else item


def _spelling(key: object, place: str) -> str:
    if not isinstance(key, str) or not key.strip():
        raise SweepError(f"{place} has {key!r} for a name. Name a parameter, or I(0) for a state.")
    name = "".join(key.split())
    if name.isascii():
        return name
    from sweep.expression import canonical  # it brings JAX with it

    return canonical(name)
