"""Looking values up in a table of constants, as one operation however long the table is.

`Entry(table)(i)` and `Interval(table)(x)` are JAX functions of each element of their argument,
with the derivative 0. The compiler keeps each as one node, whose operation is that same object.
"""

import functools
import hashlib
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir

from sweep.arrays import Scalar


class Lookup(str):
    """The name of an operation on `table`. It holds a digest, so equal tables give equal names."""

    table: np.ndarray

    def __new__(cls, table: np.ndarray) -> Self:
        table = np.array(table, dtype="<f8")
        table.flags.writeable = False
        digest = hashlib.sha256(table.tobytes()).hexdigest()[:32]
        lookup = super().__new__(cls, f"{cls.__name__.lower()}_{digest}")
        lookup.table = table
        return lookup

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return type(self), (self.table,)

    def __call__(self, x: Scalar) -> jax.Array:
        return _primitive().bind(jnp.asarray(x, dtype=float), lookup=self)

    def of_number(self, x: float) -> float:
        """The same without JAX."""
        raise NotImplementedError

    def _of_array(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError


class Entry(Lookup):
    """`table[i]`, for a whole number `i`. One that is out of range reads the nearer end."""

    def of_number(self, x: float) -> float:
        return float(self.table[int(np.clip(np.nan_to_num(x), 0, len(self.table) - 1))])

    def _of_array(self, x: jax.Array) -> jax.Array:
        return jnp.take(jnp.asarray(self.table, x.dtype), x.astype("int32"), mode="clip")


class Interval(Lookup):
    """How many entries of the increasing `table` are at most `x`."""

    @property
    def ends(self) -> Entry:
        """Where each interval ends. The last never does; infinity would spoil derivatives."""
        return Entry(np.append(self.table, 1e30))

    def of_number(self, x: float) -> float:
        return float(np.count_nonzero(self.table <= x))

    def _of_array(self, x: jax.Array) -> jax.Array:
        table = jnp.asarray(self.table, x.dtype)
        return jnp.searchsorted(table, x, side="right", method="scan_unrolled").astype(x.dtype)


def _computed(x: jax.Array, *, lookup: Lookup) -> jax.Array:
    return lookup._of_array(jnp.asarray(x))


@functools.cache
def _primitive() -> Any:
    # Few models have a table, and `jax.extend` is slow to import.
    from jax.extend.core import Primitive

    primitive = Primitive("lookup")
    primitive.def_impl(_computed)
    primitive.def_abstract_eval(lambda x, *, lookup: x)
    mlir.register_lowering(primitive, mlir.lower_fun(_computed, multiple_results=False))
    batching.defvectorized(primitive)
    ad.defjvp(primitive, None)
    return primitive
