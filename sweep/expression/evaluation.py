"""What a formula means, as JAX operations."""

import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, Protocol, cast

import jax.numpy as jnp
import numpy as np

from sweep.arrays import Scalar
from sweep.errors import SweepError
from sweep.expression.operations import CALLS, LOGIC, OPERATORS, TESTS
from sweep.expression.tree import (
    Apply,
    Call,
    Computed,
    Expr,
    Index,
    Initial,
    Name,
    Number,
    children,
    text,
)


class Scope(Protocol):
    """The values of a formula's names, with initial values under keys such as `I(0)`."""

    def __contains__(self, name: str, /) -> bool: ...

    def __getitem__(self, name: str, /) -> Scalar: ...


def evaluate(
    tree: Expr, scope: Scope, t: Scalar | None = None, given: Mapping[Expr, Any] | None = None
) -> Any:
    """The value of a checked formula at the time `t`.

    `given` holds the values of whole subtrees, such as `peak(I)`.
    """
    # A loop, not recursion: a name may lead to another formula, and that to another.
    value: Any
    values: list[Scalar] = []
    stack: list[tuple[Expr, bool, bool]] = [(tree, False, False)]
    while stack:
        node, as_truth, ready = stack.pop()
        args, is_truth = children(node), False
        if ready:
            value = _applied(node, values[-len(args) :])
            del values[-len(args) :]
            is_truth = isinstance(node, Apply) and node.op in TESTS
        elif given and node in given:
            value = given[node]
        elif args and not _is_initial(node, scope):
            op = node.op if isinstance(node, Apply) else ""
            stack.append((node, as_truth, True))
            for i in reversed(range(len(args))):
                stack.append((args[i], op in LOGIC or (op, i) == ("if", 0), False))
            continue
        else:
            value = _leaf(node, scope, t)
        if as_truth != is_truth:
            value = value != 0 if as_truth else _plain(_library([value]).where(value, 1.0, 0.0))
        values.append(value)
    return values[0]


def _is_initial(node: Expr, scope: Scope) -> bool:
    """Whether this is `I(0)` of a state that is named like a function."""
    return isinstance(node, Call) and node.args == (Number(0.0),) and text(node) in scope


def _leaf(node: Expr, scope: Scope, t: Scalar | None) -> Scalar | None:
    match node:
        case Number(number):
            return number
        case Computed(_, function):
            return cast(Scalar, function(scope, t))
        case Name(name):
            return scope[name] if name in scope else {"t": t, "pi": math.pi}[name]
        case Initial() | Call(_, (_,)):
            return scope[text(node)]
    return t


def _applied(node: Expr, args: list[Scalar]) -> Scalar:
    shapes = [np.shape(arg) for arg in args]
    if any(shapes) or isinstance(node, Index) or getattr(node, "op", "") == "@":
        _check_shapes(node, shapes)
    xp = _library(args)
    match node:
        case Index(_, index):
            return _plain(xp.asarray(args[0])[index])
        case Apply("^", (_, Number(power))) if xp is jnp and power in range(65):
            # A whole power is exact, and has a derivative at 0.
            return jnp.power(args[0], int(power))
        case Apply(op):
            operation = OPERATORS[op]
        case Call(name):
            operation = CALLS[name]
    with np.errstate(all="ignore"):
        return _plain(operation(xp, *args))


def _library(args: list[Scalar]) -> ModuleType:
    """NumPy where every value is known, which spares JAX a compilation for each operation."""
    return (
        np if all(isinstance(arg, float | np.ndarray | np.generic | bool) for arg in args) else jnp
    )


def _plain(value: Scalar) -> Scalar:
    """A NumPy scalar as a Python one, which leaves the precision of what it meets alone."""
    return value.item() if isinstance(value, np.ndarray | np.generic) and not value.shape else value


def _check_shapes(node: Expr, shapes: list[tuple[int, ...]]) -> None:
    if isinstance(node, Index):
        shape = shapes[0]
        # JAX would clamp an index that is out of range.
        if len(node.index) > len(shape) or any(map(int.__ge__, node.index, shape, strict=False)):
            has = f"has the shape {shape}, counted from 0" if shape else "is a single number"
            raise SweepError(f'"{text(node)}" does not exist: {text(node.base)} {has}.')
        return
    op = getattr(node, "op", "")
    if op == "@":
        left, right = shapes
        fits = bool(left and right) and left[-1] == right[-min(2, len(right))]
        cure = '"@" takes two arrays whose inner lengths agree; "*" multiplies by a number.'
    elif op == "stack":
        fits, cure = len(set(shapes)) == 1, "Give every row the same length."
    else:
        axes = zip(*((1,) * (max(map(len, shapes)) - len(s)) + s for s in shapes), strict=True)
        fits = all(len({*lengths} - {1}) < 2 for lengths in axes)
        cure = "Make them agree, or use sum() or an index."
    if not fits:
        found = " and ".join(map(str, shapes))
        raise SweepError(f'"{text(node)[:100]}" combines the shapes {found}. {cure}')
