"""One step of a diffrax solver for every run of a batch, under the shared step control."""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
from jax.lax import stop_gradient

from sweep.arrays import Array, Aux, Mask, Scalar
from sweep.engines.xla import lanes
from sweep.engines.xla.lanes import each, either
from sweep.numerics.arithmetic import JAX, with_slope
from sweep.numerics.elimination import pivoted_inverse
from sweep.numerics.methods import METHODS, rodas5p, tsit5
from sweep.numerics.step_control import STIFF_TESTS, Limits, StepControl, squares
from sweep.status import Status
from sweep.system.base import CROSSED, DONE, STOP, System, locate_crossing, track_peaks

# A step of Kvaerno4 costs some thirty of Tsit5's, so only a run of this many repays a change.
_STEPS_FOR_KVAERNO = 20_000
# Of the dense output of either solver, at most.
_DEGREE = 4

# What a diffrax solver keeps between steps, and what it gives for its dense output. Where a
# crossing cuts a step short, that also has the "share" of the step that counts.
SolverState = Any
Dense = dict[str, jax.Array]


class Runs(NamedTuple):
    """The state of each run of a batch."""

    t: jax.Array
    y: jax.Array
    aux: jax.Array
    peaks: jax.Array
    # The lowest values so far of the states that are watched.
    lowest: jax.Array
    # The next step, and the controller's memory of the last error.
    h: jax.Array
    history: jax.Array
    steps: jax.Array
    status: jax.Array
    # A score that reaches 1 when the run is found to be stiff.
    stiffness: jax.Array
    # The index of the next time of the series.
    cursor: jax.Array
    # What has been moved out of the tallies since the last time of the series.
    subtotals: jax.Array


class BatchStepper:
    """Every array has the runs last, except in functions that say they are of one run."""

    def __init__(self, system: System, method: str, limits: Array) -> None:
        self.system, self._is_auto, self._is_explicit = system, method == "auto", method != "stiff"
        self._limits, self._term = Limits(*limits), diffrax.ODETerm(system.rates)
        self._control = StepControl(JAX, self._limits, system.blocks, system.relative)
        self._controller = METHODS["tsit5" if self._is_explicit else "stiff"].controller
        explicit = diffrax.Tsit5(scan_kind="lax")
        self._solver = explicit if self._is_explicit else _implicit(self._limits.atol)

    def solver_state(self, runs: Runs) -> SolverState:
        if self._is_explicit and lanes.is_small(runs.y, runs.aux):
            term = lanes.BatchTerm(self.system.rates, runs.t, runs.t)
            return self._solver.init(term, 0.0, 1.0, runs.y, runs.aux)
        init = each(lambda t, y, aux: self._solver.init(self._term, t, t, y, aux))
        return init(runs.t, runs.y, runs.aux)

    def path(self, dense: Dense, x: Scalar) -> jax.Array:
        """Of one run: the state a fraction `x` into the step."""
        own = {key: value for key, value in dense.items() if key != "share"}
        x = x * dense["share"] if "share" in dense else x
        return self._solver.interpolation_cls(t0=0.0, t1=1.0, **own).evaluate(x)

    def next_segment(self, runs: Runs, due: Mask) -> Runs:
        y, aux = each(self.system.next_segment)(runs.y, runs.aux)
        limited = (runs.steps >= self._limits.max_steps) & (aux[DONE] == 0)
        status = jnp.where(limited, jnp.int32(Status.STEP_LIMIT), runs.status)
        status = jnp.where(aux[DONE] > 1, aux[DONE].astype(jnp.int32), status)
        new = runs._replace(y=y, aux=aux, steps=runs.steps + 1, status=status)
        return either(due, self.with_first_step(new), runs)

    def with_first_step(self, runs: Runs) -> Runs:
        t, y, aux = stop_gradient((runs.t, runs.y, runs.aux))
        slope = each(self.system.rates)(t, y, aux)
        return runs._replace(h=self._control.first_step((t, aux[STOP]), runs.h, y, slope))

    def step(
        self, runs: Runs, state: SolverState, moving: Mask, afresh: Mask
    ) -> tuple[Runs, SolverState, jax.Array, Dense]:
        """The runs, the solver's state, which steps were accepted, and their dense output."""
        control, span = self._control, (runs.t, runs.aux[STOP])
        _, is_last = control.attempt(span, runs.h)
        t = jnp.where(is_last, span[1], runs.t + runs.h)
        y, estimate, dense, new_state = self._attempt(runs, t, state, afresh)
        weights = self._weights(runs, y)
        error = stop_gradient(squares(estimate * weights) / len(y))
        error = jnp.where(jnp.isfinite(y).all(axis=0), error, jnp.nan)
        accepted = (error <= 1) & moving
        factor, history = self._controller.factor(JAX, error, runs.history)
        new, aux = runs._replace(t=t, y=y, history=history), runs.aux
        if self.system.has_margins:
            share, which = each(self._crossing)(*stop_gradient((dense, runs.t, t, aux)), accepted)
            crossed, dense = which > 0, dense | {"share": share}
            end = jnp.minimum(runs.t + share * (t - runs.t), t), each(self.path)(dense, t * 0 + 1)
            end = either(crossed, end, (t, y))
            new, is_last = new._replace(t=end[0], y=end[1]), is_last | crossed
            aux = either(crossed, aux.at[STOP].set(end[0]).at[CROSSED].set(which), aux)
        if runs.lowest.size:
            new = new._replace(lowest=each(self._lowest)(runs, dense, new.y))
        if runs.peaks.size:
            # An infinite peak spares the search for runs that do not count.
            found = jnp.where(accepted, runs.peaks, jnp.inf)
            new = new._replace(peaks=each(self._peaks)(found, dense, runs.t, new.t, runs.aux))
        if self._is_auto:
            new = new._replace(stiffness=self._stiffness(runs, t, accepted, dense["k"], weights))
        new, arrived = either(accepted, new, runs), accepted & is_last
        h = stop_gradient(jnp.minimum((t - runs.t) * factor, self._limits.max_step))
        h = jnp.where(arrived, runs.h, h)
        failure = control.failure(span, h, error, runs.steps + 1, 0.0)
        status = jnp.where(arrived, 0, failure).astype(jnp.int32)
        h, steps, status = either(
            moving, (h, runs.steps + 1, status), (runs.h, runs.steps, runs.status)
        )
        new = new._replace(h=h, steps=steps, status=status, aux=aux)
        return new, either(accepted, new_state, state), accepted, dense

    def _attempt(self, runs: Runs, t: jax.Array, state: SolverState, afresh: Mask) -> tuple:
        """The state at `t`, its error, the dense output, and the solver's next state."""
        if self._is_explicit and lanes.is_small(runs.y, runs.aux):
            term = lanes.BatchTerm(self.system.rates, runs.t, t)
            zero, one = jnp.zeros((), t.dtype), jnp.ones((), t.dtype)
            return self._solver.step(term, zero, one, runs.y, runs.aux, state, afresh)[:4]

        def one_run(run: Runs, t: jax.Array, state: SolverState, accuracy: jax.Array) -> tuple:
            solver = self._solver if self._is_explicit else _implicit(accuracy)
            y, estimate, dense, state, _ = solver.step(
                self._term, run.t, t, run.y, run.aux, state, afresh
            )
            is_dense = run.peaks.size or self.system.series_quantities(t, y, run.aux).size
            if (is_dense or self.system.has_margins) and not self._is_explicit:
                estimate = abs(estimate) + abs(self._dense_error(run, t - run.t, dense))
            return y, estimate, dense, state

        # Judged by its own size, a slope near equilibrium would never count as found.
        accuracy = stop_gradient(1 / (self._weights(runs, runs.y) * runs.h))
        return lanes.runs_last(jax.vmap(one_run)(*lanes.runs_first((runs, t, state, accuracy))))

    def _weights(self, runs: Runs, after: jax.Array) -> jax.Array:
        return self._control.weights(*stop_gradient((runs.t, runs.h, runs.y, after)))

    def _crossing(self, dense: Dense, t0: Scalar, t1: Scalar, aux: Aux, wanted: Mask) -> tuple:
        """Of one run."""
        path = functools.partial(self.path, dense)
        return locate_crossing(self.system, path, _DEGREE, (t0, t1), aux, wanted)

    def _lowest(self, run: Runs, dense: Dense, y: jax.Array) -> jax.Array:
        """Of one run. The dense output of a stiff step may be far off, so a line stands in."""

        def path(x: jax.Array) -> jax.Array:
            return self.path(dense, x) if self._is_explicit else run.y + x * (y - run.y)

        return self.system.watch.after_step(run.lowest, path, _DEGREE, y)

    def _peaks(self, found: Array, dense: Dense, t0: Scalar, t1: Scalar, aux: Aux) -> jax.Array:
        """Of one run."""
        path, tolerances = functools.partial(self.path, dense), self._limits[:2]
        return track_peaks(self.system, found, path, (t0, t1), aux, tolerances, self._is_explicit)

    def _dense_error(self, run: Runs, h: jax.Array, dense: Dense) -> jax.Array:
        """Of one run: the error of the dense output, from its residual."""
        x = jnp.full_like(h, rodas5p.PROBE)
        y, slope = with_slope(functools.partial(self.path, dense), x)
        rates = functools.partial(self.system.rates, run.t + x * h, aux=run.aux)
        matrix = 3 * jnp.eye(len(y)) - h * jnp.nan_to_num(jax.jacfwd(rates)(y), posinf=0, neginf=0)
        return pivoted_inverse(matrix) @ (h * rates(y) - slope)

    def _stiffness(
        self, runs: Runs, t: jax.Array, accepted: jax.Array, stages: jax.Array, weights: jax.Array
    ) -> jax.Array:
        """The runs' new scores. Only a run with many steps to take is worth the test."""
        # Steps already taken count too, since each segment may be short.
        steps = runs.steps + (runs.aux[STOP] - t) / runs.h
        far = accepted & (steps > jnp.minimum(_STEPS_FOR_KVAERNO, self._limits.max_steps / 2))

        def test() -> jax.Array:
            gap = sum(float(w) * k for w, k in zip(tsit5.LAST_GAP, stages, strict=False))
            rise, run = squares((stages[6] - stages[5]) * weights), squares(gap * weights)
            return far & self._control.is_stiff(rise, run)

        stiff = jax.lax.cond(far.any(), test, lambda: far)
        return jnp.where(stiff, runs.stiffness + 1.001 / STIFF_TESTS, 0)


def _implicit(accuracy: Scalar) -> Any:
    """diffrax's stiff solver. `accuracy` is how well a stage must find each slope."""
    newton = diffrax.VeryChord(0.0, accuracy, linear_solver=_ExplicitInverse())  # type: ignore[arg-type]
    # At equal error it took a quarter of Kvaerno5's steps on stiff epidemics.
    return diffrax.Kvaerno4(root_finder=newton, scan_kind="lax")


class _ExplicitInverse(lineax.AbstractLinearSolver):
    """Plain array operations batch far better than LAPACK. Newton's method undoes the rounding."""

    def init(self, operator: lineax.AbstractLinearOperator, options: dict) -> jax.Array:
        return pivoted_inverse(operator.as_matrix())

    def compute(self, state: jax.Array, vector: jax.Array, options: dict) -> tuple:
        return (state * vector).sum(axis=1), lineax.RESULTS.successful, {}

    def transpose(self, state: jax.Array, options: dict) -> tuple[jax.Array, dict]:
        return state.T, options

    def conj(self, state: jax.Array, options: dict) -> tuple[jax.Array, dict]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True
