"""The functions and operators of the language. Each takes `xp`: NumPy, or jax.numpy."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
from jax import lax

from sweep.arrays import Scalar

Operation = Callable[..., Scalar]


def _named(name: str) -> Operation:
    return lambda xp, *args: getattr(xp, name)(*args)


def _extreme(reduce: str, pair: str) -> Operation:
    def extreme(xp: ModuleType, *args: Scalar) -> Scalar:
        if len(args) == 1:
            return getattr(xp, reduce)(args[0])
        return functools.reduce(getattr(xp, pair), args)

    return extreme


def remainder(xp: ModuleType, a: Scalar, b: Scalar) -> Scalar:
    """`a % b`, with the sign of `b` as in Python. Unlike `a - b*floor(a/b)`, it is exact."""
    signed_like_a = xp.fmod(a, b)
    return signed_like_a + xp.where(signed_like_a * b < 0, b, 0.0)


def _stack(xp: ModuleType, *args: Scalar) -> Scalar:
    return xp.stack([xp.asarray(arg) for arg in args])


def _all_named(names: str) -> dict[str, Operation]:
    return {name: _named(name) for name in names.split()}


CALLS = _all_named("exp log log10 sqrt sin cos tan tanh abs floor ceil sum transpose") | {
    "ln": _named("log"),
    "min": _extreme("min", "minimum"),
    "max": _extreme("max", "maximum"),
}
FUNCTIONS: dict[str, Operation] = {name: functools.partial(f, jnp) for name, f in CALLS.items()}

# These give truth values, and the logical ones take them too.
LOGIC = {op: _named(f"logical_{op}") for op in ("and", "or", "not")}
TESTS = LOGIC | {
    "<": _named("less"),
    "<=": _named("less_equal"),
    ">": _named("greater"),
    ">=": _named("greater_equal"),
    "==": _named("equal"),
    "!=": _named("not_equal"),
}

OPERATORS: dict[str, Operation] = {
    **TESTS,
    "+": _named("add"),
    "-": _named("subtract"),
    "*": _named("multiply"),
    "/": _named("divide"),
    "%": remainder,
    "^": _named("power"),
    "@": _named("matmul"),
    "neg": _named("negative"),
    "if": _named("where"),
    # Imported mathematics needs these; a typed formula has no word for them.
    **_all_named("sinh cosh arcsin arccos arctan arcsinh arccosh arctanh"),
    "stack": _stack,
    "factorial": lambda xp, n: jnp.round(jnp.exp(lax.lgamma(n + 1.0))),
}
