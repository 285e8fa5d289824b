"""One step of a diffrax solver for every run of a batch, under error control."""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from sweep.engines import peaks, tsit5, tuning
from sweep.engines.system import DONE, STOP, System
from sweep.engines.xla import lanes, linear
from sweep.engines.xla.lanes import each, either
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


class Stepper:
    """Every array has the runs last, except in functions that say they are of one run."""

    def __init__(self, system: System, method: str, limits: Any) -> None:
        self.system, self.method, self.explicit = system, method, method != "stiff"
        self.rtol, self.atol, self.max_steps, self.max_step, self.stiff_product = limits
        self.term = diffrax.ODETerm(system.field)
        self.solver = diffrax.Tsit5(scan_kind="lax") if self.explicit else _implicit(self.atol)

    def memory(self, run: Run) -> Any:
        if self.explicit and lanes.is_small(run.y, run.m):
            term = lanes.Steps(self.system.field, run.t, run.t)
            return self.solver.init(term, 0.0, 1.0, run.y, run.m)
        return each(lambda t, y, m: self.solver.init(self.term, t, t, y, m))(run.t, run.y, run.m)

    def path(self, dense: Any, x: Any) -> jax.Array:
        """Of one run."""
        return self.solver.interpolation_cls(t0=0.0, t1=1.0, **dense).evaluate(x)

    def cross(self, run: Run, due: Any) -> Run:
        y, m = each(self.system.cross)(run.y, run.m)
        tired = (run.steps >= self.max_steps) & (m[DONE] == 0)
        status = jnp.where(tired, jnp.int32(Status.STEP_LIMIT), run.status)
        new = run._replace(y=y, m=m, steps=run.steps + 1, status=status)
        return either(due, self.with_first_step(new), run)

    def with_first_step(self, run: Run) -> Run:
        t, y, m = jax.lax.stop_gradient((run.t, run.y, run.m))
        weights, span = self._weights(run, y), m[STOP] - t
        speed = _norm(each(self.system.field)(t, y, m) * weights)
        guess = jnp.fmin(0.01 * (_norm(y * weights) + 1) / speed, 0.001 * span)
        # After a segment of almost no length, the step must still move the time.
        least = 16 * jnp.finfo(t.dtype).eps * abs(t) + 1e-20 * span
        h = jnp.maximum(jnp.where(run.h > 0, run.h, guess), least)
        return run._replace(h=jnp.minimum(h, self.max_step))

    def step(self, run: Run, memory: Any, moving: Any, afresh: Any) -> tuple[Run, Any, Any, Any]:
        """The runs, the solver's memory, which steps were accepted, and their interpolants."""
        stop = run.m[STOP]
        last = run.h * 1.01 >= stop - run.t
        t = jnp.where(last, stop, run.t + run.h)
        y, estimate, dense, new_memory = self._attempt(run, t, memory, afresh)
        weights = self._weights(run, y)
        error = jax.lax.stop_gradient(_norm(estimate * weights))
        error = jnp.where(jnp.isfinite(y).all(axis=0), error, jnp.nan)
        good = moving & (error <= 1)
        new = run._replace(t=t, y=y, last_error=jnp.maximum(error, 1e-4))
        if run.peaks.size:
            # An infinite mark spares the search for runs that do not count.
            marks = jnp.where(good, run.peaks, jnp.inf)
            new = new._replace(peaks=each(self._peaks)(marks, dense, run.t, t, run.m))
        if self.method == "auto":
            new = new._replace(stiff=self._stiffness(run, t, good, dense["k"], weights))
        new = either(good, new, run)
        h = jnp.where(good & last, run.h, self._next_step(t - run.t, error, run.last_error))
        status = jnp.where(good & last, 0, self._status(run, h, error)).astype(jnp.int32)
        counted = either(moving, (h, run.steps + 1, status), (run.h, run.steps, run.status))
        new = new._replace(h=counted[0], steps=counted[1], status=counted[2], m=run.m)
        return new, either(good, new_memory, memory), good, dense

    def _attempt(self, run: Run, t: Any, memory: Any, afresh: Any) -> Any:
        if self.explicit and lanes.is_small(run.y, run.m):
            term = lanes.Steps(self.system.field, run.t, t)
            zero, one = jnp.zeros((), t.dtype), jnp.ones((), t.dtype)
            return self.solver.step(term, zero, one, run.y, run.m, memory, afresh)[:4]

        def one_run(run: Run, t: Any, memory: Any, accuracy: Any) -> Any:
            solver = self.solver if self.explicit else _implicit(accuracy)
            y, estimate, dense, memory, _ = solver.step(
                self.term, run.t, t, run.y, run.m, memory, afresh
            )
            if not self.explicit and (run.peaks.size or self.system.sampled(t, y, run.m).size):
                estimate = abs(estimate) + abs(self._miss(run, t - run.t, dense))
            return y, estimate, dense, memory

        # Judged by its own size, a slope near equilibrium would never count as found.
        accuracy = jax.lax.stop_gradient(1 / (self._weights(run, run.y) * run.h))
        return lanes.runs_last(jax.vmap(one_run)(*lanes.runs_first((run, t, memory, accuracy))))

    def _peaks(self, marks: Any, dense: Any, t0: Any, t1: Any, m: Any) -> jax.Array:
        """Of one run."""
        path, tolerances = functools.partial(self.path, dense), (self.rtol, self.atol)
        return peaks.over_step(self.system, marks, path, (t0, t1), m, tolerances, self.explicit)

    def _miss(self, run: Run, h: Any, dense: Any) -> jax.Array:
        """Of one run: the interpolant's error, from its residual."""
        x = jnp.full_like(h, tuning.PROBE)
        y, slope = peaks.with_slope(functools.partial(self.path, dense), x)
        field = functools.partial(self.system.field, run.t + x * h, m=run.m)
        matrix = 3 * jnp.eye(len(y)) - h * jnp.nan_to_num(jax.jacfwd(field)(y), posinf=0, neginf=0)
        return linear.inverse(matrix) @ (h * field(y) - slope)

    def _weights(self, run: Run, after: Any) -> jax.Array:
        """The inverse of each state's tolerance."""
        sizes = jnp.maximum(abs(run.y), abs(after)).reshape(self.system.copies, -1, len(run.t))
        floors = self.atol
        if len(self.system.faint):
            y = abs(run.y[: sizes.shape[1]])
            applies = np.isin(range(len(y)), self.system.faint)[:, None] & (y > 0)
            floors = y * (self.rtol * tuning.FAINT) + jnp.finfo(y.dtype).tiny ** 0.94
            applies &= (run.h > abs(run.t) * tuning.BRIEF) & (floors < self.atol)
            floors = jnp.where(applies, floors, self.atol)
        scales = floors + self.rtol * jnp.maximum(sizes, sizes[0])
        return jax.lax.stop_gradient(1 / scales.reshape(after.shape))

    def _next_step(self, h: Any, error: Any, last_error: Any) -> jax.Array:
        rule = tuning.EXPLICIT if self.explicit else tuning.STIFF
        # In single precision, logarithms have vector code.
        now, before = (jnp.log(x.astype(jnp.float32)) for x in (error, last_error))
        growth = rule.safety * jnp.exp(rule.before * before - rule.now * now)
        growth = jnp.minimum(jnp.fmax(growth, tuning.SHRINK), tuning.GROW)
        return jax.lax.stop_gradient(jnp.minimum(h * growth, self.max_step))

    def _status(self, run: Run, h: Any, error: Any) -> jax.Array:
        stuck = ~(h > 2 * jnp.finfo(h.dtype).eps * abs(run.t) + 1e-30 * abs(run.m[STOP]))
        why = jnp.where(jnp.isfinite(error), int(Status.STEP_TOO_SMALL), int(Status.NOT_FINITE))
        return jnp.where(stuck, why, (run.steps + 1 >= self.max_steps) * int(Status.STEP_LIMIT))

    def _stiffness(self, run: Run, t: Any, good: Any, stages: Any, weights: Any) -> jax.Array:
        """The runs' new scores. Only a run with many steps to take is worth the test."""
        # Steps already taken count too, since each segment may be short.
        steps = run.steps + (run.m[STOP] - t) / run.h
        far = good & (steps > jnp.minimum(tuning.STEPS_AHEAD_FOR_KVAERNO, self.max_steps / 2))

        def test() -> jax.Array:
            gap = sum(float(w) * k for w, k in zip(tsit5.LAST_GAP, stages, strict=False))
            rise = _norm((stages[6] - stages[5]) * weights)
            return far & (rise > self.stiff_product * _norm(gap * weights))

        stiff = jax.lax.cond(far.any(), test, lambda: far)
        return jnp.where(stiff, run.stiff + 1.001 / tuning.STIFF_TESTS, 0)


def _implicit(accuracy: Any) -> Any:
    """`accuracy` is how well a stage must find each slope."""
    newton = diffrax.VeryChord(0.0, accuracy, linear_solver=linear.Inverse())
    # At equal error it took a quarter of Kvaerno5's steps on stiff epidemics.
    return diffrax.Kvaerno4(root_finder=newton, scan_kind="lax")


def _norm(vectors: Any) -> jax.Array:
    return jnp.sqrt(jnp.mean(vectors * vectors, axis=0))
