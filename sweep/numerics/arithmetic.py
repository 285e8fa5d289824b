"""One array namespace over two kinds of number: nodes of a graph, and JAX arrays.

A routine that takes an `Arithmetic` is written once, and serves both engines. A vector has its
entries on the first axis. Under JAX, a last axis may hold the runs of a batch.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Mask, Scalar
from sweep.compiler import Graph
from sweep.numerics.eager import namespace

# A node, an object array of nodes, a JAX array or a plain number: whatever the namespace takes.
type Number = Any


class Arithmetic(Protocol):
    """What the operators +, -, *, /, abs, & and ~ leave to be named. All is entry by entry."""

    @property
    def precision(self) -> np.finfo: ...

    def where(self, condition: Number, yes: Number, no: Number) -> Number: ...

    def less(self, a: Number, b: Number) -> Number: ...

    def larger(self, a: Number, b: Number) -> Number:
        """The maximum, but `b` where `a` is NaN. That is one instruction."""

    def smaller(self, a: Number, b: Number) -> Number: ...

    def sqrt(self, x: Number) -> Number: ...

    def rough_log2(self, x: Number) -> Number:
        """Like the other rough functions, it is good to a few per cent, as a step size needs."""

    def rough_exp2(self, x: Number) -> Number: ...

    def rough_inverse(self, x: Number) -> Number: ...


class GraphArithmetic:
    """Builds nodes of `graph`."""

    precision = np.finfo(np.float64)

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def _each(self, op: str, *operands: Number) -> Number:
        return np.frompyfunc(lambda *args: self._graph.op(op, *args), len(operands), 1)(*operands)

    def where(self, condition: Number, yes: Number, no: Number) -> Number:
        return self._each("select", condition, yes, no)

    def less(self, a: Number, b: Number) -> Number:
        return self._each("lt", a, b)

    def larger(self, a: Number, b: Number) -> Number:
        return self.where(self.less(b, a), a, b)

    def smaller(self, a: Number, b: Number) -> Number:
        return self.where(self.less(a, b), a, b)

    def sqrt(self, x: Number) -> Number:
        return self._each("sqrt", x)

    def rough_log2(self, x: Number) -> Number:
        return self._each("rough_log2", x)

    def rough_exp2(self, x: Number) -> Number:
        return self._each("rough_exp2", x)

    def rough_inverse(self, x: Number) -> Number:
        return self._each("rough_inverse", x)


class JaxArithmetic:
    """Computes with JAX, in its current precision."""

    @property
    def precision(self) -> np.finfo:
        return np.finfo(jnp.result_type(float))

    def where(self, condition: Number, yes: Number, no: Number) -> Number:
        return jnp.where(condition, yes, no)

    def less(self, a: Number, b: Number) -> Number:
        return a < b

    def larger(self, a: Number, b: Number) -> Number:
        return jnp.where(a > b, a, b)

    def smaller(self, a: Number, b: Number) -> Number:
        return jnp.where(a < b, a, b)

    def sqrt(self, x: Number) -> Number:
        return jnp.sqrt(x)

    def rough_log2(self, x: Number) -> Number:
        # XLA has vector code for logarithms only in single precision.
        return jnp.log(x.astype(jnp.float32)).astype(x.dtype) * (1 / np.log(2)).item()

    def rough_exp2(self, x: Number) -> Number:
        return jnp.exp((x * np.log(2).item()).astype(jnp.float32)).astype(x.dtype)

    def rough_inverse(self, x: Number) -> Number:
        return 1 / x


JAX = JaxArithmetic()


def choose[Tree](condition: Mask, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` for pytrees."""
    if isinstance(condition, np.bool_) and namespace(yes, no) is np:
        return yes if condition else no
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def repeat[Tree](count: Scalar, body: Callable[[jax.Array, Tree], Tree], state: Tree) -> Tree:
    """`lax.fori_loop` from 0, as a loop that the compiler does not unroll."""
    return jax.lax.while_loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + 1, body(*carry)),
        (jnp.zeros(()), state),
    )[1]


def with_slope[Tree](curve: Callable[[jax.Array], Tree], x: Scalar) -> tuple[Tree, Tree]:
    """`curve(x)` and its derivative."""
    return jax.jvp(curve, (x,), (jnp.ones_like(x),))


def variation(x: Scalar) -> jax.Array:
    """0, with the derivative of `x`. Adding it to a value changes only that value's derivative."""
    return jnp.subtract(x, jax.lax.stop_gradient(x))
