"""The outputs that need no trajectory: R0, and values at the equilibrium."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sweep.arrays import Array, Row, Rows, Shared
from sweep.engines.base import Arguments, Backend
from sweep.outputs.pipeline import Items, Source
from sweep.system.request import Request, split

# From `(t0, p, y0)`: the items of a request end to end, and a status.
Pointwise = Callable[..., tuple[Array, ...]]


def source(
    request: Request,
    function: Pointwise,
    backend: Backend,
    reverse: bool = False,
    unroll: bool = True,
    extra: int = 0,
) -> Source:
    """`reverse` takes derivatives in reverse mode, which suits few values of many numbers.

    The shared vector ends in `extra` numbers, which `function` takes after `y0`.
    """
    row_size, shared_size = request.sizes

    def one(row: Row, shared: Shared) -> tuple[jax.Array, jax.Array]:
        def perturbed(perturbation: Array | None) -> tuple:
            start = request.start(row, shared, perturbation)
            values, status = function(shared[0], *start, *shared[shared_size:])
            return values, (values, status.astype(float))

        if not request.addresses:
            return perturbed(None)[1]
        jacobian = (jax.jacrev if reverse else jax.jacfwd)(perturbed, has_aux=True)
        slopes, (values, status) = jacobian(jnp.zeros(len(request.addresses)))
        return jnp.vstack([values, slopes.T]), status

    mapped = backend.map(one, (row_size, shared_size + extra), unroll)

    def run(rows: Rows, arguments: Arguments) -> tuple[Items, Array]:
        values, status = mapped(rows, arguments)
        return split(values, request.shapes, values.ndim - 1), status.astype("int32")

    return run
