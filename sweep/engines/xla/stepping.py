"""A batch of runs under diffrax's solvers, as pure JAX functions.

The loop is ours rather than `diffeqsolve`'s so that it can pause. Between pauses, finished runs
leave the batch, stiff ones change method, and Ctrl-C is seen.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from sweep.engines.system import DONE, START, STOP, Solution, System, no_peaks
from sweep.engines.xla import lanes
from sweep.engines.xla.stepper import Run, Stepper


def is_going(system: System, runs: Run) -> Any:
    unfinished = (runs.t < runs.m[..., STOP]) | (system.breaks & (runs.m[..., DONE] == 0))
    return unfinished & (runs.status == 0)


class Packing:
    """Paused runs as one table, since each array that leaves or enters a device costs a call."""

    # Its first columns: about how many steps lie ahead (-1 once the run is over), and `Run.stiff`.
    AHEAD, STIFF = range(2)

    def __init__(self, system: System) -> None:
        self._system = system

    def pack(self, runs: Run, samples: Any) -> tuple[jax.Array, jax.Array]:
        def row(run: Run) -> jax.Array:
            ahead = jnp.fmax((run.m[STOP] - run.t) / (run.h + 1e-30), 0)
            flat, self._unravel = ravel_pytree(run)
            first = jnp.stack([jnp.where(is_going(self._system, run), ahead, -1), run.stiff])
            return jnp.concatenate([first, flat])

        return jax.vmap(row)(runs), samples

    def open(self, table: Any, samples: Any) -> tuple[Run, jax.Array]:
        return jax.vmap(self._unravel)(table[:, 2:]), samples


def begin(system: System, rows: Any, shared: Any, times: Any) -> tuple[Run, jax.Array]:
    """The runs, and room for their samples, as `(runs, times, quantities)`."""

    def one(row: Any) -> tuple[Run, jax.Array]:
        y, m = system.begin(row, shared)
        t, zero, none = m[START], jnp.zeros(()), jnp.int32(0)
        found = jnp.asarray(no_peaks(len(system.watched(t, y, m))), float)
        samples = jnp.zeros((len(times), len(system.sampled(t, y, m))))
        return Run(t, y, m, found, zero, zero + 1, none, none, zero, none), samples

    return jax.vmap(one)(rows)


def finish(system: System, runs: Run, samples: Any, shared: Any, times: Any) -> Solution:
    values = jax.vmap(system.finish)(runs.y, runs.m, runs.peaks)
    if samples.size:
        last = jax.vmap(system.sampled)(runs.m[:, STOP], runs.y, runs.m)
        samples = samples.at[:, -1].set(jnp.where(times[-1] >= shared[1], last, samples[:, -1]))
    return Solution(values, samples.swapaxes(1, 2), runs.status, runs.steps)


def advance(
    system: System, method: str, runs: Run, samples: Any, times: Any, limits: Any, budget: Any
) -> tuple[Run, jax.Array]:
    """Up to `budget` steps. The `method` "auto" is Tsit5 that leaves stiff runs be."""
    stepper = Stepper(system, method, limits)

    def mine(runs: Run) -> jax.Array:
        going = is_going(system, runs._replace(m=runs.m.T))
        return going & ((runs.stiff < 1) | (method != "auto"))

    def iterate(state: Any) -> Any:
        count, runs, memory, stale, samples = state
        if system.breaks:
            arrived = mine(runs) & (runs.t >= runs.m[STOP])
            runs = jax.lax.cond(arrived.any(), stepper.cross, lambda runs, _: runs, runs, arrived)
            stale |= arrived
        moving = mine(runs) & (runs.t < runs.m[STOP])
        new, memory, good, dense = stepper.step(runs, memory, moving, (stale & moving).any())
        if samples.size:
            new, samples = _sampled(stepper, runs.t, new, dense, samples, times)
        return count + 1, new, memory, stale & ~good, samples

    runs = stepper.with_first_step(lanes.runs_last(runs))
    # A run's remembered slope is stale until it has taken a step in its segment.
    state = (0, runs, stepper.memory(runs), jnp.ones_like(runs.t, bool), samples)
    _, runs, *_, samples = jax.lax.while_loop(
        lambda state: (state[0] < budget) & mine(state[1]).any(), iterate, state
    )
    return lanes.runs_first(runs), samples


def _sampled(stepper: Stepper, t0: Any, runs: Run, dense: Any, samples: Any, times: Any) -> Any:
    padded = jnp.append(times, jnp.inf)

    def value(t: Any, t0: Any, run: Run, dense: Any) -> jax.Array:
        return stepper.system.sampled(t, stepper.path(dense, (t - t0) / (run.t - t0)), run.m)

    def store(state: Any) -> Any:
        cursor, samples = state
        due = padded[cursor] < runs.t
        values = jax.vmap(value, -1)(padded[cursor], t0, runs, dense)
        where = (jnp.arange(len(cursor)), jnp.where(due, cursor, len(times)))
        return cursor + due, samples.at[where].set(values, mode="drop")

    state = (runs.cursor, samples)
    cursor, samples = jax.lax.while_loop(lambda s: (padded[s[0]] < runs.t).any(), store, state)
    return runs._replace(cursor=cursor), samples
