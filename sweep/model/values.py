"""Checking the numbers and formulas that users give, and working out starting values."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweep.arrays import Scalar
from sweep.errors import SweepError
from sweep.expression import Call, Initial, Name, canonical, check, evaluate, parse, text, walk
from sweep.model.layout import Values

# A starting value: numbers, or a function of the other starting values.
Start = np.ndarray | Callable[[Values], Scalar]


def numbers(value: object, place: str, *, infinite: bool = False) -> np.ndarray:
    """`value` as a read-only array of floats. They must be finite, unless `infinite` is set."""
    try:
        if value is None or np.asarray(value).dtype.kind in "USbc":
            raise ValueError
        array = np.array(value, dtype=np.float64)
    except TypeError, ValueError, OverflowError:
        raise SweepError(f"{place} is {value!r}. Give a number or an array of numbers.") from None
    if array.size == 0 or (np.isnan(array) if infinite else ~np.isfinite(array)).any():
        raise SweepError(f"{place} is {value!r}. Give finite numbers.")
    array.flags.writeable = False
    return array


def time_span(time: object, place: str = "time") -> tuple[float, float]:
    """Start and end, from an end time or from `[start, end]`."""
    span = numbers(time, place)
    if span.shape == ():
        span = np.array([0.0, span])
    if span.shape != (2,) or span[1] <= span[0]:
        raise SweepError(f"{place} is {time!r}. Give a positive end time, or [start, end].")
    return float(span[0]), float(span[1])


def named(values: object, place: str) -> dict[str, Any]:
    """A mapping with each name in its one spelling."""
    if not isinstance(values, Mapping):
        raise SweepError(f"{place} must map names to values, not be a {type(values).__name__}.")
    result: dict[str, Any] = {}
    for key, value in values.items():
        name = canonical(str(key))
        if not name.isidentifier():
            raise SweepError(f'{place} has the name "{key}". Use letters, digits and underscores.')
        if name in result:
            raise SweepError(f'{place} has "{name}" twice, once as "{key}". Keep one of them.')
        result[name] = value
    return result


def text_options(given: Mapping[str, object], keys: Collection[str], place: str) -> dict[str, str]:
    """Those of `keys` that are `given`. Each must be text."""
    for key in keys:
        if not isinstance(given.get(key, ""), str):
            raise SweepError(f"{place}.{key} is {given[key]!r}. Write it as text, in quotes.")
    return {key: str(given[key]) for key in keys if key in given}


def start(value: object, names: Collection[str], place: str, *, infinite: bool = False) -> Start:
    """A starting value from numbers, a formula in `names`, or a function of them.

    With `infinite` it may be given as `inf`, though no formula, such as `1/0`, may come to that.
    """
    if infinite and is_infinity(value, names):
        value = -np.inf if str(value).strip().startswith("-") else np.inf
    if isinstance(value, str):
        tree = parse(value, place)
        check(tree, names, place, timed=False)
        if not any(
            text(node) in names for node in walk(tree) if isinstance(node, Name | Initial | Call)
        ):
            return numbers(evaluate(tree, {}), f'{place} = "{value}"')
        return lambda values: evaluate(tree, values)
    return value if callable(value) else numbers(value, place, infinite=infinite)


def is_infinity(value: object, names: Collection[str]) -> bool:
    """Whether `value` is a word for infinity, such as `inf`, that is not one of `names`."""
    found = isinstance(value, str) and re.fullmatch(r"[-+]?(inf|infinity|∞)", value.strip(), re.I)
    return bool(found and found[1] not in names)


def resolve(starts: Mapping[str, Start], adjust: Callable[[str, Scalar], Scalar]) -> Values:
    """All starting values, in any order of dependence; `adjust` may replace each as it is found."""
    pending: list[str] = []

    def read(key: str) -> Scalar:
        if key in pending:
            chain = " -> ".join([*pending[pending.index(key) :], key])
            raise SweepError(f"The starting values are circular: {chain}. Give one as a number.")
        pending.append(key)
        given = starts[key]
        value = jnp.asarray(given(values), dtype=float) if callable(given) else given
        pending.pop()
        return adjust(key, value)

    values = Values("parameter", starts, read)
    return values
