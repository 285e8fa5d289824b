"""The graph's operations, each by the name of the array function that defines it."""

from collections.abc import Callable
from typing import Any

import numpy as np

_SAME_NAME = "abs floor ceil rint trunc sqrt exp expm1 log log1p sin cos tan sinh cosh tanh"
ARRAY_NAMES = {name: name for name in _SAME_NAME.split()} | {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "neg": "negative",
    "pow": "power",
    "rem": "fmod",
    "min": "minimum",
    "max": "maximum",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "atan2": "arctan2",
    "lt": "less",
    "le": "less_equal",
    "eq": "equal",
    "and": "logical_and",
    "or": "logical_or",
    "not": "logical_not",
    "select": "where",
    # The identity, with no derivative.
    "hold": "positive",
}
TRUTHS = frozenset({"lt", "le", "eq", "and", "or", "not"})
COMMUTATIVE = frozenset({"add", "mul", "min", "max", "eq", "and", "or"})

FOLD: dict[str, Callable[..., Any]] = {op: getattr(np, name) for op, name in ARRAY_NAMES.items()}
FOLD["bit_or"] = lambda a, b: int(a) | int(b)
FOLD["select"] = lambda condition, yes, no: yes if condition else no
