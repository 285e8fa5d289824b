"""What a formula means, as JAX operations."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp

from sweep.errors import SweepError, suggest
from sweep.expression.tree import Apply, Call, Expr, Index, Initial, Name, Number, text, walk


def _extreme(reduce: Callable[..., Any], pair: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: reduce(args[0]) if len(args) == 1 else functools.reduce(pair, args)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: jnp.where(test(*args), 1.0, 0.0)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(jnp, name)
    for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor", "sum")
} | {"min": _extreme(jnp.min, jnp.minimum), "max": _extreme(jnp.max, jnp.maximum)}

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": jnp.add,
    "-": jnp.subtract,
    "*": jnp.multiply,
    "/": jnp.divide,
    "^": jnp.power,
    "@": jnp.matmul,
    "neg": jnp.negative,
    "if": lambda condition, yes, no: jnp.where(condition != 0, yes, no),
    "<": _truth(jnp.less),
    "<=": _truth(jnp.less_equal),
    ">": _truth(jnp.greater),
    ">=": _truth(jnp.greater_equal),
    "==": _truth(jnp.equal),
    "!=": _truth(jnp.not_equal),
    "and": _truth(jnp.logical_and),
    "or": _truth(jnp.logical_or),
    "not": _truth(jnp.logical_not),
}


def check(tree: Expr, names: Collection[str], place: str, *, timed: bool = True) -> None:
    """Refuse anything undefined. `names` spells an initial value as `I(0)`."""
    known = {*names, "pi", *(["t"] if timed else [])}
    for node in walk(tree):
        if isinstance(node, Name | Initial) and text(node) not in known:
            raise SweepError(
                f'{place} uses "{text(node)}", which is not defined. {suggest(text(node), names)}'
            )
        if isinstance(node, Call) and node.name not in FUNCTIONS and node != Call("time", ()):
            raise SweepError(
                f'{place} calls "{node.name}", which is not a function. '
                + suggest(node.name, FUNCTIONS)
            )


def evaluate(
    tree: Expr, scope: Any, t: Any = None, given: Mapping[Expr, Any] | None = None
) -> Any:
    """The value of a checked formula.

    `scope` answers `in` and `[]` for names, with initial values as `I(0)`. `given` holds the
    values of whole subtrees, such as `peak(I)`.
    """

    def value(node: Expr) -> Any:
        if given and node in given:
            return given[node]
        match node:
            case Number(number):
                return number
            case Name(name):
                return scope[name] if name in scope else {"t": t, "pi": math.pi}[name]
            case Initial():
                return scope[text(node)]
            case Index(base, index):
                return jnp.asarray(value(base))[index]
            case Call("time", ()):
                return t
            case Call(name, args):
                return FUNCTIONS[name](*map(value, args))
            case Apply("^", (base, Number(power))) if power.is_integer() and power <= 64:
                return jnp.power(value(base), int(power))
        return _OPERATORS[node.op](*map(value, node.args))

    return value(tree)
