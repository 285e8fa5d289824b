"""From computed items to outputs: the arithmetic on them, and elasticities by the chain rule."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Row, Rows, Shared
from sweep.engines.base import Arguments, Backend
from sweep.expression import Call, Expr, evaluate
from sweep.model import Address, Layout
from sweep.outputs.formulas import Derivative, Output
from sweep.system.request import SERIES, Request

# An item, and whether it comes with derivatives.
Need = tuple[Call, bool]


def needs(output: Output) -> list[Need]:
    plain = [(item, False) for item in output.items.values()]
    return plain + [(i, True) for slope in output.slopes.values() for i in slope.items.values()]


def combiner(
    outputs: Sequence[Output],
    requests: Mapping[Need, Request],
    base: Request,
    backend: Backend,
    points: int,
) -> Callable[[Rows, Mapping[Need, Array], Arguments], dict[str, Array]]:
    """`outputs` from rows and items. Either all of them are series, of `points` times, or none."""
    wanted = list(dict.fromkeys(need for output in outputs for need in needs(output)))
    timed = [item.name in SERIES for item, _ in wanted]
    shapes: dict[str, tuple[int, ...]] = {"row": (base.sizes[0],)}
    for i, (item, derived) in enumerate(wanted):
        request = requests[item, derived]
        blocks = (1 + len(request.addresses),) * derived
        shapes[str(i)] = blocks + request.shapes[item] + (points,) * timed[i]
    layout = Layout(shapes)

    def one(numbers: Row, shared: Shared) -> dict[str, Array]:
        row, *parts = layout.unpack(numbers).values()

        def moment(*parts: Array) -> dict[str, Array]:
            run = _RunItems(base, requests, row, shared, dict(zip(wanted, parts, strict=True)))
            return {output.name: run.output(output) for output in outputs}

        if any(timed):
            return jax.vmap(moment, [-1 if has else None for has in timed], -1)(*parts)
        return moment(*parts)

    mapped = backend.map(one, (layout.size, base.sizes[1]), unroll=not any(timed))

    def combine(rows: Rows, found: Mapping[Need, Array], arguments: Arguments) -> dict[str, Array]:
        parts = [
            found[need].reshape(len(rows), math.prod(found[need].shape[1:])) for need in wanted
        ]
        return mapped(backend.xp.vstack([part.T for part in (rows, *parts)]).T, arguments)

    return combine


class _RunItems:
    """The items `found` for one run, at one time of its series."""

    def __init__(
        self,
        base: Request,
        requests: Mapping[Need, Request],
        row: Row,
        shared: Shared,
        found: Mapping[Need, Array],
    ) -> None:
        self._base, self._requests, self._found = base, requests, found
        self._row, self._shared = row, shared

    def output(self, output: Output) -> jax.Array:
        given = {node: self._found[item, False] for node, item in output.items.items()}
        for node, slope in output.slopes.items():
            given[node] = self._slope(slope, getattr(node, "name", "") == "elasticity")
        return self._value(output.tree, given, self._base, None)

    def _value(
        self, tree: Expr, given: Mapping[Expr, Array], request: Request, perturbation: Array | None
    ) -> jax.Array:
        t, (p, y0) = self._shared[0], request.start(self._row, self._shared, perturbation)
        return jnp.asarray(evaluate(tree, request.inputs.flat.scope(t, y0, p, y0), t, given), float)

    def _slope(self, slope: Derivative, relative: bool) -> jax.Array:
        request, count = replace(self._base, addresses=slope.addresses), len(slope.addresses)

        def of(perturbation: Array, *parts: Array) -> jax.Array:
            return self._value(
                slope.of, dict(zip(slope.items, parts, strict=True)), request, perturbation
            )

        values = (jnp.zeros(count), *(self._found[i, True][0] for i in slope.items.values()))
        slopes = [self._derivatives(item, slope.addresses) for item in slope.items.values()]
        push = jax.vmap(lambda *tangents: jax.jvp(of, values, tangents), out_axes=(None, -1))
        value, result = push(np.eye(count), *slopes)
        if relative:
            # What is 0, or has no effect, has the elasticity 0, even if the output is 0 too.
            sizes = request.addressed(self._row, self._shared)
            none = ((sizes == 0) | (result == 0)) & jnp.isfinite(value)[..., None]
            result = jnp.where(none, 0.0, result * sizes / value[..., None])
        return result.reshape(value.shape + slope.shape)

    def _derivatives(self, item: Call, addresses: Sequence[Address]) -> Array:
        positions = {a: i for i, a in enumerate(self._requests[item, True].addresses, 1)}
        return self._found[item, True][np.array([positions[a] for a in addresses])]
