"""The solver loop of the diffrax engine, as pure JAX functions of a batch of runs.

The loop is ours rather than `diffeqsolve`'s so that it can pause. Between pauses, finished runs
leave the batch, stiff ones change method, and Ctrl-C is seen. Outside the loop the runs are on the
first axis, and the `samples` of their series are (runs, times, quantities).
"""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from sweep.arrays import Array, Row, Rows, Scalar, Shared
from sweep.engines.base import Solution
from sweep.engines.xla import lanes
from sweep.engines.xla.stepper import BatchStepper, Dense, Runs
from sweep.numerics.peaks import no_peaks
from sweep.system.base import DONE, START, STOP, System


def begin(system: System, rows: Rows, shared: Shared, times: Array) -> tuple[Runs, jax.Array]:
    """The runs at their start, and room for their samples."""

    def one(row: Row) -> tuple[Runs, jax.Array]:
        y, aux = system.begin(row, shared)
        t, zero, none = aux[START], jnp.zeros(()), jnp.int32(0)
        found = jnp.asarray(no_peaks(len(system.peak_quantities(t, y, aux))), float)
        samples = jnp.zeros((len(times), len(system.series_quantities(t, y, aux))))
        lowest = y[system.watch.positions]
        counts = zero, zero, none, none, zero, none
        return Runs(t, y, aux, found, lowest, *counts, y[system.tallies]), samples

    return jax.vmap(one)(rows)


def advance(
    system: System,
    method: str,
    runs: Runs,
    samples: jax.Array,
    times: Array,
    limits: Array,
    most_steps: Scalar,
) -> tuple[Runs, jax.Array]:
    """Up to `most_steps` steps. The `method` "auto" is Tsit5 that lets go of stiff runs."""
    stepper = BatchStepper(system, method, limits)

    def active(runs: Runs) -> jax.Array:
        going = _is_going(system, runs._replace(aux=runs.aux.T))
        return going & ((runs.stiffness < 1) | (method != "auto"))

    def iterate(carry: tuple) -> tuple:
        count, runs, state, stale, samples = carry
        if system.is_segmented:
            arrived = active(runs) & (runs.t >= runs.aux[STOP])
            runs = jax.lax.cond(arrived.any(), stepper.next_segment, lambda r, _: r, runs, arrived)
            stale |= arrived
        moving = active(runs) & (runs.t < runs.aux[STOP])
        new, state, accepted, dense = stepper.step(runs, state, moving, (stale & moving).any())
        if samples.size:
            new, samples = _sampled(stepper, runs, new, dense, samples, times)
        return count + 1, new, state, stale & ~accepted, samples

    runs = stepper.with_first_step(lanes.runs_last(runs))
    # The slope in the solver's state is stale until the run has taken a step in its segment.
    carry = (0, runs, stepper.solver_state(runs), jnp.ones_like(runs.t, bool), samples)
    _, runs, *_, samples = jax.lax.while_loop(
        lambda carry: (carry[0] < most_steps) & active(carry[1]).any(), iterate, carry
    )
    return lanes.runs_first(runs), samples


def finish(
    system: System,
    runs: Runs,
    samples: jax.Array,
    rows: Rows,
    shared: Shared,
    times: Array,
    limits: Array,
) -> Solution:
    def flags(row: Row, run: Runs) -> jax.Array:
        return system.watch.verdict(run.lowest, run.y, system.begin(row, shared)[0], limits[:2])

    values = jax.vmap(system.finish)(runs.y, runs.aux, runs.peaks)
    if samples.size:
        y = runs.y.at[:, system.tallies].add(runs.subtotals)
        last = jax.vmap(system.series_quantities)(runs.aux[:, STOP], y, runs.aux)
        samples = samples.at[:, -1].set(jnp.where(times[-1] >= shared[1], last, samples[:, -1]))
    negative = jax.vmap(flags)(rows, runs)
    return Solution(values, samples.swapaxes(1, 2), runs.status, runs.steps, negative)


class Packing:
    """Paused runs as one table, since each array that leaves or enters a device costs a call."""

    # The first columns: about how many steps lie ahead (-1 once the run is over), and stiffness.
    AHEAD, STIFFNESS = range(2)

    def __init__(self, system: System) -> None:
        self._system = system

    def pack(self, runs: Runs, samples: jax.Array) -> tuple[jax.Array, jax.Array]:
        def row(run: Runs) -> jax.Array:
            ahead = jnp.fmax((run.aux[STOP] - run.t) / (run.h + 1e-30), 0)
            flat, self._unravel = ravel_pytree(run)
            first = jnp.stack([jnp.where(_is_going(self._system, run), ahead, -1), run.stiffness])
            return jnp.concatenate([first, flat])

        return jax.vmap(row)(runs), samples

    def open(self, table: Array, samples: Array) -> tuple[Runs, jax.Array]:
        return jax.vmap(self._unravel)(jnp.asarray(table)[:, 2:]), jnp.asarray(samples)


def _is_going(system: System, runs: Runs) -> jax.Array:
    more_segments = system.is_segmented & (runs.aux[..., DONE] == 0)
    return ((runs.t < runs.aux[..., STOP]) | more_segments) & (runs.status == 0)


def _sampled(
    stepper: BatchStepper, before: Runs, runs: Runs, dense: Dense, samples: jax.Array, times: Array
) -> tuple[Runs, jax.Array]:
    """Store the series at each of `times` that the step from `before` has passed."""
    t0, padded, tallies = before.t, jnp.append(times, jnp.inf), stepper.system.tallies

    def value(t: Scalar, t0: Scalar, run: Runs, dense: Dense, taken: Array) -> tuple[Array, Array]:
        """The series at `t`, and the tallies there, of which earlier times have `taken` a part."""
        y = stepper.path(dense, (t - t0) / (run.t - t0))
        return stepper.system.series_quantities(t, y.at[tallies].add(-taken), run.aux), y[tallies]

    def store(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        cursor, samples, taken = carry
        due = padded[cursor] < runs.t
        values, totals = jax.vmap(value, -1, (0, -1))(padded[cursor], t0, runs, dense, taken)
        where = (jnp.arange(len(cursor)), jnp.where(due, cursor, len(times)))
        return (
            cursor + due,
            samples.at[where].set(values, mode="drop"),
            jnp.where(due, totals, taken),
        )

    carry: tuple[jax.Array, ...] = (runs.cursor, samples, -runs.subtotals)
    cursor, samples, taken = jax.lax.while_loop(
        lambda c: (padded[c[0]] < runs.t).any(), store, carry
    )
    is_sampled, moved = cursor > runs.cursor, jnp.where(runs.t > t0, before.y[tallies], 0.0)
    y = runs.y.at[tallies].add(-jnp.where(is_sampled, taken, moved))
    subtotals = jnp.where(is_sampled, 0.0, runs.subtotals + moved)
    return runs._replace(cursor=cursor, y=y, subtotals=subtotals), samples
