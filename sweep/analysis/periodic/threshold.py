"""The threshold of a model of period T (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

It is the number R by which the new infections must be divided for a small infection to have no
growth over a period of the disease-free cycle. So there are two searches, each of which integrates
a `Cycle` at every step: one for that cycle, and then one for s = 1/R.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.periodic import steps
from sweep.analysis.periodic.cycle import Cycle
from sweep.analysis.periodic.forced import ForcedModel
from sweep.arrays import Array, Row, Rows, Shared
from sweep.engines.base import Arguments, Backend
from sweep.errors import SweepError
from sweep.expression import Expr
from sweep.numerics.step_control import Limits
from sweep.status import Status
from sweep.system.request import Request
from sweep.system.sensitivities import Sensitivities

# From rows that end in z and s: the `CycleResults` as (runs, blocks, results), and the status.
Integration = Callable[[Rows, Arguments], tuple[Array, Array]]

# Beyond this many states with their sensitivities, one kernel serves the directions in turn.
_MOST_STATES = 400
# The searches end at `rtol`, or at this if it is less. They integrate this much more accurately.
_LOOSEST, _FINER = 1e-6, 100.0
# A derivative exists only if the model keeps its period when the value changes by this share.
_TRIAL = 0.0137
# The widest matrix for which unrolled code pays.
_MOST_UNROLLED = 10


class PeriodicThreshold:
    """From rows to the threshold, with its derivatives by the request's addresses, and a status.

    The result is (runs, 1 + addresses). `states` are the places of the infected that it is for.
    """

    def __init__(
        self,
        request: Request,
        model: ForcedModel,
        period: Expr,
        states: np.ndarray,
        backend: Backend,
        precision: str,
    ) -> None:
        self._request, self._model, self._period, self._backend = request, model, period, backend
        self._eps = float(np.finfo(precision).eps)
        n, count, plain = len(model.unknown), len(request.addresses), replace(request, addresses=())
        results = 2 * n + 4
        self._repeats = backend.map(self._is_periodic, (request.sizes[0], request.sizes[1] + count))
        if n:
            self._move = self._integration(Cycle(plain, model, period, states[:0]), 0, n)
            self._towards_cycle = self._mapped(
                lambda x, *rest: steps.towards_cycle(model, x, *rest), (2 + n,), (1 + n, results)
            )
        self._grow = self._integration(Cycle(plain, model, period, states), 0, 0)
        self._towards_threshold = self._mapped(
            steps.towards_threshold, steps.FIRST_SCALE.shape, (results,)
        )
        if count:
            cycle, directions = Cycle(request, model, period, states), count + n + 1
            if cycle.smoothness.jumps:
                raise SweepError(
                    "Derivatives of periodic_R0() are refused, because the rates jump with the "
                    "states at moments that are not located, as with floor(S). Use a comparison."
                )
            self._differentiate = self._integration(cycle, count, directions)
            self._slopes = self._mapped(
                lambda *given: steps.threshold_slopes(model, *given), (), (directions, results)
            )

    def __call__(self, rows: Rows, arguments: Arguments) -> tuple[Array, Array]:
        xp, n, count = self._backend.xp, len(self._model.unknown), len(self._request.addresses)
        rows, limits = rows[:, : self._request.sizes[0]], Limits(*arguments.limits)
        tolerance = xp.clip(limits.rtol, 1e4 * self._eps, max(_LOOSEST, 1e4 * self._eps))
        finer = limits._replace(rtol=tolerance / _FINER, atol=limits.atol / _FINER)
        solving = arguments._replace(times=np.zeros(0), limits=xp.array(finer))
        stepping = arguments._replace(shared=xp.reshape(tolerance, 1))

        def is_periodic(units: np.ndarray) -> Array:
            shared = xp.append(arguments.shared, units)
            return self._repeats(rows, arguments._replace(shared=shared)) > 0

        def towards_cycle(rows: Rows, search: Array) -> tuple[Array, Array]:
            blocks, status = self._move(xp.hstack([rows, search[:, 2:], search[:, :1]]), solving)
            return self._towards_cycle(search, blocks, stepping), status

        def towards_threshold(rows: Rows, search: Array) -> tuple[Array, Array]:
            blocks, status = self._grow(xp.hstack([rows, search[:, 2:3]]), solving)
            return self._towards_threshold(search, blocks, stepping), status

        status = xp.where(is_periodic(np.zeros(count)), 0.0, float(Status.UNDEFINED_OUTPUT))
        if n:
            first = np.array([steps.GOING, 0.0, *[np.nan] * n])
            status, z = self._searched(towards_cycle, rows, status, first)
            whole = xp.hstack([rows, z])
        else:
            whole = rows
        status, found = self._searched(towards_threshold, whole, status, steps.FIRST_SCALE)
        scale = xp.where(status == 0, found[:, 0], np.nan)[:, None]
        if not count:
            return 1 / scale, status.astype("int32")
        blocks, failure = self._differentiate(xp.hstack([whole, scale]), solving)
        # At a threshold of 0 there is no cycle to differentiate, which fails only the derivatives.
        status = xp.where((status == 0) & (scale[:, 0] < np.inf), failure, status)
        exists = xp.stack([is_periodic(unit) for unit in np.eye(count)], axis=1) & (scale < np.inf)
        slopes = xp.where(exists, self._slopes(scale, blocks[:, 1:], stepping), np.nan)
        return xp.hstack([1 / scale, slopes]), status.astype("int32")

    def _is_periodic(self, row: Row, shared: Shared) -> jax.Array:
        """1 or 0. The shared vector ends in a mark for each address whose value is to change."""
        request, change = self._request, None
        if request.addresses:
            change = _TRIAL * shared[request.sizes[1] :] * _sizes(request.addressed(row, shared))
        p, y0 = request.start(row, shared, change)
        period = request.inputs.flat.value(self._period, shared[0], y0, p, y0)
        return jnp.where(self._model.repeats((shared[0], shared[1]), period, p, y0), 1.0, 0.0)

    def _searched(
        self,
        step: Callable[[Rows, Array], tuple[Array, Array]],
        rows: Rows,
        status: Array,
        first: np.ndarray,
    ) -> tuple[Array, Array]:
        """The status and the numbers of a search from `first`, for the runs that are still good."""
        xp = self._backend.xp

        def advance(rows: Rows, search: Array) -> Array:
            new, failure = step(rows, search)
            return xp.column_stack([xp.where(failure != 0, failure, new[:, 0]), new[:, 1:]])

        codes = xp.where(status == 0, steps.GOING, status)
        search = xp.column_stack([codes, np.tile(first[1:], (len(rows), 1))])
        if xp is np:
            while (going := search[:, 0] == steps.GOING).any():
                search[going] = advance(rows[going], search[going])
        else:
            search = jax.lax.while_loop(
                lambda x: jnp.any(x[:, 0] == steps.GOING),
                lambda x: jnp.where(x[:, :1] == steps.GOING, advance(rows, x), x),
                search,
            )
        return search[:, 0], search[:, 2:]

    def _mapped(
        self, function: Callable[..., Array], first: tuple[int, ...], second: tuple[int, ...]
    ) -> Callable[[Array, Array, Arguments], Array]:
        """`function(a, b, tolerance)` for many runs, where `a` and `b` have these shapes."""
        cut, size = int(np.prod(first)), int(np.prod(first) + np.prod(second))

        def one(row: Row, shared: Shared) -> Array:
            return function(row[:cut].reshape(first), row[cut:].reshape(second), shared[0])

        unroll = self._model.coupling.sum(axis=1).max(initial=0) <= _MOST_UNROLLED
        mapped, xp = self._backend.map(one, (size, 1), unroll), self._backend.xp
        return lambda a, b, arguments: mapped(xp.hstack([a, b.reshape(len(b), -1)]), arguments)

    def _integration(self, cycle: Cycle, addresses: int, count: int) -> Integration:
        """A cycle with its derivatives by the first `count` of its `addresses`, z and s."""
        request, model, xp = self._request, self._model, self._backend.xp
        (row_size, shared_size), n = request.sizes, len(model.unknown)
        fits = cycle.size * (count + 1) <= _MOST_STATES
        group = count if fits or not count else max(_MOST_STATES // 2 // cycle.size, 1)
        width = addresses + n + 1

        def directions(row: Row, shared: Shared) -> tuple[jax.Array, jax.Array]:
            p, y0 = request.start(row, shared)
            typical = jnp.append(jnp.full_like(y0, abs(y0).max()), p)[model.unknown]
            own = request.addressed(row, shared) if addresses else jnp.zeros(0)
            units = shared[shared_size:].reshape(group, width)
            sizes = _sizes(units @ _sizes(jnp.concatenate([own, typical, row[-1:]])))
            return sizes[:, None] * units, sizes

        system = Sensitivities(cycle, directions, group) if count else cycle
        solve = self._backend.solve(system, (row_size + n + 1, shared_size + group * width))

        def results(row: Row, _: Shared) -> jax.Array:
            first, *others = row.reshape(1 + group, -1)
            if not others:
                return cycle.results(first)[None]
            push = jax.vmap(lambda x: jax.jvp(cycle.results, (first,), (x,)), out_axes=(None, 0))
            return jnp.vstack(push(jnp.stack(others)))

        sizes = (1 + group) * (2 * n + cycle.size), shared_size
        reduce = self._backend.map(results, sizes, cycle.widest <= _MOST_UNROLLED)

        def integrate(rows: Rows, arguments: Arguments) -> tuple[Array, Array]:
            blocks, status = [], xp.zeros(len(rows), "int32")
            for first in range(0, count or 1, group or 1):
                shared = xp.append(arguments.shared, np.eye(group, width, first))
                solution = solve(rows, arguments._replace(shared=shared))
                blocks.append(reduce(solution.values, arguments)[:, min(first, 1) :])
                status = xp.where(status == 0, solution.status, status)
            return xp.concatenate(blocks, axis=1)[:, : 1 + count], status

        return integrate


def _sizes(values: Array) -> jax.Array:
    """The sizes of values, with 1 for any that has none."""
    return jnp.where(jnp.isfinite(values) & (values != 0), jnp.abs(values), 1.0)
