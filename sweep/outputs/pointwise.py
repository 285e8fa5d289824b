"""The outputs that need no trajectory: R0, and values at the equilibrium."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp

from sweep.arrays import Array, Parameters, Row, Rows, Scalar, Shared, State
from sweep.compiler import Graph, fingerprint, flatten, nodes_of
from sweep.engines.base import Arguments, Backend
from sweep.expression import text
from sweep.model import Flat
from sweep.outputs.pipeline import Items, Source
from sweep.system.request import Request, joined, split

# From `(t0, p, y0)`: the items of a request end to end, and a status.
Pointwise = Callable[..., tuple[jax.Array, ...]]


class Reproduction:
    """R0 of one model, for runs that start at `t0`."""

    def __init__(self, flat: Flat, t0: float) -> None:
        from sweep.analysis.r0.threshold import Threshold

        self._flat, self.threshold = flat, Threshold(flat)
        derivation = self.threshold.derivation
        in_doubt = flat.declares_disease_free or (derivation and derivation.doubtful())
        self.cautions = self.threshold.cautions(t0) if in_doubt else []

    @functools.cached_property
    def identity(self) -> Hashable:
        """Equal for two that compute the same."""
        if not self.threshold.is_small or self.threshold.derivation is None:
            return self
        graph, flat = Graph(), self._flat
        args = graph.input("t"), graph.inputs("p", flat.p.size), graph.inputs("y", flat.y0.size)
        return fingerprint(nodes_of(*jax.tree.leaves(flatten(graph, self.threshold, *args))))

    def source(self, request: Request, backend: Backend) -> Source:
        def values(t: Scalar, p: Parameters, y0: State) -> tuple[jax.Array, jax.Array]:
            found = self.threshold(t, p, y0)
            parts = [
                found.pathogens[text(i.args[0])] if i.args else found.overall
                for i in request.shapes
            ]
            return joined(parts), found.status

        reverse = len(request.addresses) > len(request.shapes)
        return source(request, values, backend, reverse, self.threshold.is_small)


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
