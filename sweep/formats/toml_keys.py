"""The keys and values of a model file's tables, checked one at a time."""

import datetime
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from sweep.errors import SweepError, suggest
from sweep.expression import Apply, Expr, Number, canonical, parse
from sweep.model.values import numbers

_MAX_AXES = 8
_DERIVATIVE = re.compile(r"[d∂] ?\(?(.+?)\)?(?: ?\(t\))? ?/ ?[d∂] ?t|d/dt ?\(?(.+?)\)?")

# Numbers, or a formula.
Value = np.ndarray | Expr


def table(value: object, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise SweepError(f"{place} must be a table. Write [{place}], then name = value lines.")
    return value


def texts(values: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    for key, value in values.items():
        if not isinstance(value, str):
            raise SweepError(f"{prefix}{key} is {value!r}. Write it as text, in quotes.")
    return dict(values)


def state_of_equation(key: str) -> str:
    """`S`, from `S`, `S'` or `dS/dt`."""
    if found := _DERIVATIVE.fullmatch(key):
        return found[1] or found[2]
    return re.sub(r" ?['′’´](\(t\))?$", "", key)


def without_time(key: str) -> str:
    return key.removesuffix("(t)")


def state_of_start(key: str) -> str:
    return key.removesuffix("(0)")


def entries(
    values: object, place: str, name_of: Callable[[str], str] = str
) -> dict[str, tuple[Any, str]]:
    """Each value of a table and its place, by name."""
    found: dict[str, tuple[Any, str]] = {}
    for key, value in table(values, place).items():
        name = canonical(name_of(key.strip()).strip())
        if not name.isidentifier():
            whole = " Give an array as a whole, under its name." if "[" in key else ""
            raise SweepError(
                f'{place} has the key "{key}". A name is letters, digits and underscores, and '
                f"starts with a letter.{whole}"
            )
        if name in found:
            raise SweepError(f'{found[name][1]} and {place}.{key} are both "{name}". Keep one.')
        found[name] = (value, f"{place}.{key}")
    return found


def value_of(value: object, place: str, axes: int = 0) -> Value:
    """A number, a formula, or an array of either."""
    if isinstance(value, str):
        return parse(value, place)
    if type(value) in (int, float):
        return numbers(value, place, infinite=place.startswith(("parameters.", "presets.")))
    if not isinstance(value, list) or not value or axes == _MAX_AXES:
        if isinstance(value, datetime.date):
            raise SweepError(
                f"{place} is a date. Give a number; the date of t = 0 goes at the top, above the "
                f"first [table], as start = {value}."
            )
        shown = "a table" if isinstance(value, dict) else str(value)[:60].lower()
        raise SweepError(f"{place} is {shown}. Give a number, a formula in quotes, or an array.")
    if all(type(item) is float and math.isfinite(item) for item in value):
        return np.array(value)
    items = [value_of(item, f"{place}[{i}]", axes + 1) for i, item in enumerate(value)]
    if not all(isinstance(item, np.ndarray) for item in items):
        return Apply("stack", tuple(map(tree_of, items)))
    if len({np.shape(item) for item in items}) > 1:  # type: ignore[arg-type]
        raise SweepError(f"{place} has rows of different lengths. Give every row the same.")
    return np.array(items)


def tree_of(value: Value) -> Expr:
    if not isinstance(value, np.ndarray):
        return value
    if not value.shape:
        return Number(float(value))
    return Apply("stack", tuple(tree_of(np.asarray(row)) for row in value))


def check_names(
    document: Mapping[str, Any],
    places: Mapping[str, Mapping[str, str]],
    names: Collection[str],
    flowing: Collection[str],
) -> None:
    """Each name has one role, and each state a starting value and an equation, or is `flowing`."""
    states = places["initial"]
    for key in ("parameters", "initial", "definitions", "equations"):
        for name in ("infected", "time_unit"):
            value = document.get(key, {}).get(name)
            if _is_misplaced(value, names, name):
                raise SweepError(f"{key}.{name} belongs at the top, above the first [table].")
    if not (places["equations"] or flowing) and (states or not places["definitions"]):
        raise SweepError('it has no equations. Add [equations], with lines like S = "-b*S*I".')
    owners: dict[str, str] = {}
    for key in ("parameters", "initial", "definitions", "inputs"):
        for name, place in places[key].items():
            if owners.setdefault(name, place) != place:
                raise SweepError(f'{owners[name]} and {place} are both "{name}". Rename one.')
    lacking = [name for name in states if name not in places["equations"] and name not in flowing]
    for name, place in places["equations"].items():
        if name not in states:
            for other in [f"{name}0", f"{name}_0"]:
                if other in lacking:
                    raise SweepError(
                        f"{places['initial'][other]} is for no state. For the starting value of "
                        f'{name}, write the key as "{name}".'
                    )
            if name.startswith("d") and name[1:].removesuffix("dt").rstrip("_") in lacking:
                state = name[1:].removesuffix("dt").rstrip("_")
                raise SweepError(
                    f'{place} is for no state. Write the key as {state} or "d{state}/dt".'
                )
            if name == "time":
                raise SweepError(f"{place} belongs at the top, above the first [table].")
            near = suggest(name, lacking)
            other = "If it is a formula and not a rate of change, move it to [definitions]."
            raise SweepError(
                f"{place} is for a state with no starting value. Add {name} = 0, or another "
                f"value, under [initial]. {near if near.endswith('?') else other}"
            )
    for name in lacking:
        raise SweepError(
            f'{places["initial"][name]} is for a state with no equation. Add {name} = "..." '
            f"under [equations]{' or a flow' * bool(flowing)}, or move it to [parameters] if it is "
            "constant."
        )
    for key in ("new_infections", "disease_free"):
        for name, place in places[key].items():
            if name not in states:
                raise SweepError(f"{place} is not for a state. {suggest(name, states)}")


def _is_misplaced(value: object, names: Collection[str], key: str) -> bool:
    """Whether this is a top-level key that TOML took for part of the table above it."""
    if key == "time_unit":
        return isinstance(value, str) and value.isalpha() and value not in names
    return isinstance(value, list) and all(isinstance(v, str) and v in names for v in value)
