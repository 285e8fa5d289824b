"""The outputs that need no trajectory: R0, and values at the equilibrium."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sweep.engines.options import Solver
from sweep.engines.system import Backend
from sweep.engines.system import Call as Batch
from sweep.expression import Call, text
from sweep.outputs.sources import Request, Source, joined, split

# From `(t0, p, y0)`: the items of a request end to end, and a status.
Pointwise = Callable[[Any, Any, Any], tuple[jax.Array, jax.Array]]


def reproduction(request: Request, threshold: Any) -> Pointwise:
    def values(t: Any, p: Any, y0: Any) -> tuple[jax.Array, jax.Array]:
        found = threshold(t, p, y0)
        parts = [
            found.pathogens[text(i.args[0])] if i.args else found.overall for i in request.shapes
        ]
        return joined(parts), found.status

    return values


def equilibrium(request: Request, solver: Solver, reverse: bool = False) -> Pointwise:
    from sweep.analysis.settling import Settling

    flat = request.inputs.flat
    settling = Settling(flat, rtol=solver.rtol, max_steps=solver.max_steps, reverse=reverse)

    def values(t0: Any, p: Any, y0: Any) -> tuple[jax.Array, jax.Array]:
        t, y, p, status = settling(t0, p, y0)
        parts = [
            flat.value(item.args[0], t, y, p, y0)
            if item.args
            else settling.dominant_eigenvalue(t, y, p)
            for item in request.shapes
        ]
        return joined(parts), status

    return values


def source(
    request: Request, function: Pointwise, backend: Backend, reverse: bool = False
) -> Source:
    """`reverse` takes derivatives in reverse mode, which suits few values of many numbers."""

    def one(row: Any, shared: Any) -> tuple[jax.Array, jax.Array]:
        def nudged(nudge: Any) -> Any:
            values, status = function(shared[0], *request.start(row, shared, nudge))
            return values, (values, status.astype(float))

        if not request.addresses:
            return nudged(None)[1]
        jacobian = (jax.jacrev if reverse else jax.jacfwd)(nudged, has_aux=True)
        slopes, (values, status) = jacobian(jnp.zeros(len(request.addresses)))
        return jnp.vstack([values, slopes.T]), status

    mapped = backend.map(one, request.sizes)

    def run(rows: Any, batch: Batch) -> tuple[dict[Call, Any], Any]:
        values, status = mapped(rows, batch)
        return split(values, request.shapes, values.ndim - 1), status.astype("int32")

    return run
