"""A batch of runs under diffrax's solvers, as pure JAX functions.

The loop is ours rather than `diffeqsolve`'s so that it can pause. Between pauses, finished runs
leave the batch, stiff ones change method, and Ctrl-C is seen.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from sweep.engines import peaks, tsit5, tuning
from sweep.engines.system import DONE, START, STOP, Solution, System, no_peaks
from sweep.engines.xla import linear
from sweep.status import Status


class Run(NamedTuple):
    t: Any
    y: Any
    m: Any
    peaks: Any
    h: Any
    last_error: Any
    steps: Any
    status: Any
    # It reaches 1 when the run is found to be stiff.
    stiff: Any
    cursor: Any


def is_going(system: System, runs: Run) -> Any:
    """For NumPy or JAX arrays."""
    unfinished = (runs.t < runs.m[..., STOP]) | (system.breaks & (runs.m[..., DONE] == 0))
    return unfinished & (runs.status == 0)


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
    stepper = _Stepper(system, method, limits)

    def mine(runs: Run) -> jax.Array:
        return is_going(system, runs) & ((runs.stiff < 1) | (method != "auto"))

    def iterate(state: Any) -> Any:
        count, runs, memory, samples = state
        arrived = mine(runs) & (runs.t >= runs.m[:, STOP])
        if system.breaks:
            cross = jax.vmap(stepper.cross)
            runs = jax.lax.cond(arrived.any(), cross, lambda runs, _: runs, runs, arrived)
        moving = mine(runs) & (runs.t < runs.m[:, STOP])
        jumped = arrived if system.breaks else False
        step = jax.vmap(stepper.step, (0, 0, 0, 0 if system.breaks else None))
        new, memory, dense = step(runs, memory, moving, jumped)
        if samples.size:
            new, samples = _sampled(stepper, runs.t, new, dense, samples, times)
        return count + 1, new, memory, samples

    runs = jax.vmap(stepper.with_first_step)(runs)
    state = (0, runs, jax.vmap(stepper.memory)(runs), samples)
    _, runs, _, samples = jax.lax.while_loop(
        lambda state: (state[0] < budget) & mine(state[1]).any(), iterate, state
    )
    return runs, samples


def _sampled(stepper: "_Stepper", t0: Any, runs: Run, dense: Any, samples: Any, times: Any) -> Any:
    padded = jnp.append(times, jnp.inf)

    def value(t: Any, t0: Any, run: Run, dense: Any) -> jax.Array:
        return stepper.system.sampled(t, stepper.path(dense, (t - t0) / (run.t - t0)), run.m)

    def store(state: Any) -> Any:
        cursor, samples = state
        due = padded[cursor] < runs.t
        values = jax.vmap(value)(padded[cursor], t0, runs, dense)
        where = (jnp.arange(len(cursor)), jnp.where(due, cursor, len(times)))
        return cursor + due, samples.at[where].set(values, mode="drop")

    state = (runs.cursor, samples)
    cursor, samples = jax.lax.while_loop(lambda s: (padded[s[0]] < runs.t).any(), store, state)
    return runs._replace(cursor=cursor), samples


def _either(test: Any, yes: Any, no: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, test), yes, no)


class _Stepper:
    """Functions of one run."""

    def __init__(self, system: System, method: str, limits: Any) -> None:
        self.system, self.method = system, method
        self.rtol, self.atol, self.max_steps, self.max_step, self.stiff_product = limits
        self.term = diffrax.ODETerm(system.field)
        self.solver = self._solver(self.atol)

    def _solver(self, accuracy: Any) -> Any:
        """`accuracy` is how well an implicit stage must find each slope."""
        if self.method != "stiff":
            return diffrax.Tsit5(scan_kind="lax")
        newton = diffrax.VeryChord(0.0, accuracy, linear_solver=linear.Inverse())
        # At equal error it took a quarter of Kvaerno5's steps on stiff epidemics.
        return diffrax.Kvaerno4(root_finder=newton, scan_kind="lax")

    def memory(self, run: Run) -> Any:
        return self.solver.init(self.term, run.t, run.t, run.y, run.m)

    def path(self, dense: Any, x: Any) -> jax.Array:
        return self.solver.interpolation_cls(t0=0.0, t1=1.0, **dense).evaluate(x)

    def cross(self, run: Run, due: Any) -> Run:
        y, m = self.system.cross(run.y, run.m)
        tired = (run.steps >= self.max_steps) & (m[DONE] == 0)
        status = jnp.where(tired, jnp.int32(Status.STEP_LIMIT), run.status)
        new = run._replace(y=y, m=m, steps=run.steps + 1, status=status)
        return _either(due, self.with_first_step(new), run)

    def with_first_step(self, run: Run) -> Run:
        t, y, m = jax.lax.stop_gradient((run.t, run.y, run.m))
        weights, span = self._weights(run, y), m[STOP] - t
        speed = _norm(self.system.field(t, y, m) * weights)
        guess = jnp.fmin(0.01 * (_norm(y * weights) + 1) / speed, 0.001 * span)
        # After a segment of almost no length, the step must still move the time.
        least = 16 * jnp.finfo(t.dtype).eps * abs(t) + 1e-20 * span
        h = jnp.maximum(jnp.where(run.h > 0, run.h, guess), least)
        return run._replace(h=jnp.minimum(h, self.max_step))

    def step(self, run: Run, memory: Any, moving: Any, jumped: Any) -> tuple[Run, Any, Any]:
        stop = run.m[STOP]
        last = run.h * 1.01 >= stop - run.t
        t = jnp.where(last, stop, run.t + run.h)
        # Judged by its own size, a slope near equilibrium would never count as found.
        solver = self._solver(jax.lax.stop_gradient(1 / (self._weights(run, run.y) * run.h)))
        y, estimate, dense, new_memory, _ = solver.step(
            self.term, run.t, t, run.y, run.m, memory, jumped
        )
        if self.method == "stiff" and (run.peaks.size or self.system.sampled(t, y, run.m).size):
            estimate = abs(estimate) + abs(self._miss(run, t - run.t, dense))
        weights = self._weights(run, y)
        error = jax.lax.stop_gradient(_norm(estimate * weights))
        error = jnp.where(jnp.isfinite(y).all(), error, jnp.nan)
        good = moving & (error <= 1)
        # An infinite mark spares the search for runs that do not count.
        marks = jnp.where(good, run.peaks, jnp.inf)
        path, tolerances = functools.partial(self.path, dense), (self.rtol, self.atol)
        explicit = self.method != "stiff"
        found = peaks.over_step(self.system, marks, path, (run.t, t), run.m, tolerances, explicit)
        new = run._replace(t=t, y=y, peaks=found, last_error=jnp.maximum(error, 1e-4))
        if self.method == "auto":
            # Steps already taken count too, since each segment may be short.
            steps = run.steps + (stop - t) / run.h
            far = steps > jnp.minimum(tuning.STEPS_AHEAD_FOR_KVAERNO, self.max_steps / 2)
            stiff = far & self._is_stiff(dense["k"], weights)
            new = new._replace(stiff=jnp.where(stiff, run.stiff + 1.001 / tuning.STIFF_TESTS, 0))
        new = _either(good, new, run)
        h = jnp.where(good & last, run.h, self._next_step(t - run.t, error, run.last_error))
        status = jnp.where(good & last, 0, self._status(run, h, error))
        counted = new._replace(h=h, steps=run.steps + 1, status=status.astype(jnp.int32))
        if self.system.breaks:
            # A slope from before the jump must not outlive a rejected step.
            memory = _either(jumped, self.memory(run), memory)
        return _either(moving, counted, run), _either(good, new_memory, memory), dense

    def _miss(self, run: Run, h: Any, dense: Any) -> jax.Array:
        """The interpolant's error, from its residual."""
        x = jnp.full_like(h, tuning.PROBE)
        y, slope = peaks.with_slope(functools.partial(self.path, dense), x)
        field = functools.partial(self.system.field, run.t + x * h, m=run.m)
        matrix = 3 * jnp.eye(len(y)) - h * jnp.nan_to_num(jax.jacfwd(field)(y), posinf=0, neginf=0)
        return linear.inverse(matrix) @ (h * field(y) - slope)

    def _weights(self, run: Run, after: Any) -> jax.Array:
        """The inverse of each state's tolerance."""
        sizes = jnp.maximum(abs(run.y), abs(after)).reshape(self.system.copies, -1)
        y = abs(run.y[: sizes.shape[1]])
        applies = np.isin(range(len(y)), self.system.faint) & (y > 0)
        floors = y * (self.rtol * tuning.FAINT) + jnp.finfo(y.dtype).tiny ** 0.94
        applies &= (run.h > abs(run.t) * tuning.BRIEF) & (floors < self.atol)
        floors = jnp.where(applies, floors, self.atol)
        scales = floors + self.rtol * jnp.maximum(sizes, sizes[0])
        return jax.lax.stop_gradient(1 / scales.reshape(-1))

    def _next_step(self, h: Any, error: Any, last_error: Any) -> jax.Array:
        rule = tuning.STIFF if self.method == "stiff" else tuning.EXPLICIT
        growth = rule.safety * jnp.exp(
            rule.before * jnp.log(last_error) - rule.now * jnp.log(error)
        )
        growth = jnp.minimum(jnp.fmax(growth, tuning.SHRINK), tuning.GROW)
        return jax.lax.stop_gradient(jnp.minimum(h * growth, self.max_step))

    def _status(self, run: Run, h: Any, error: Any) -> jax.Array:
        stuck = ~(h > 2 * jnp.finfo(h.dtype).eps * abs(run.t) + 1e-30 * abs(run.m[STOP]))
        why = jnp.where(jnp.isfinite(error), int(Status.STEP_TOO_SMALL), int(Status.NOT_FINITE))
        return jnp.where(stuck, why, (run.steps + 1 >= self.max_steps) * int(Status.STEP_LIMIT))

    def _is_stiff(self, stages: Any, weights: Any) -> jax.Array:
        gap = (np.array([*tsit5.LAST_GAP, 0.0])[:, None] * stages).sum(0)
        return _norm((stages[6] - stages[5]) * weights) > self.stiff_product * _norm(gap * weights)


def _norm(vector: Any) -> jax.Array:
    return jnp.sqrt(jnp.mean(vector * vector))
