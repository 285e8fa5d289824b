"""A solve that reverse mode can go through, by diffrax's checkpointed adjoint."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from sweep.engines.options import Solver
from sweep.engines.system import DONE, START, STOP, Call, Solution, System, no_peaks
from sweep.status import Status


def solve(system: System, segments: int, solver: Solver, row: Any, call: Call) -> Solution:
    """One run of at most `segments` segments, with no peaks to find."""
    times = jnp.asarray(call.times)

    def segment(state: Any, _: Any) -> Any:
        y, m, samples, failed = state
        if system.breaks:
            crossed = system.cross(y, m)
            y, m = jax.tree.map(lambda a, b: jnp.where(m[DONE] == 0, a, b), crossed, (y, m))
        start, stop = stop_gradient((m[START], m[STOP]))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(system.field),
            diffrax.Kvaerno4() if solver.method == "stiff" else diffrax.Tsit5(),
            start,
            stop,
            None,
            y,
            m,
            saveat=diffrax.SaveAt(ts=jnp.append(jnp.clip(times, start, stop), stop)),
            stepsize_controller=diffrax.PIDController(
                solver.rtol, solver.atol, dtmax=solver.max_step
            ),
            max_steps=solver.max_steps,
            throw=False,
        )
        values = jax.vmap(system.sampled, (0, 0, None))(times, solution.ys[:-1], m)
        samples = jnp.where(((times >= start) & (times <= stop))[:, None], values, samples)
        failed |= solution.result != diffrax.RESULTS.successful
        return (solution.ys[-1], m, samples, failed), None

    y, m = system.begin(row, call.shared)
    samples = jnp.zeros((len(times), len(system.sampled(m[START], y, m))))
    (y, m, samples, failed), _ = jax.lax.scan(segment, (y, m, samples, False), length=segments)
    status = jnp.where(failed, int(Status.STEP_LIMIT), 0)
    return Solution(system.finish(y, m, no_peaks(0)), samples.T, status, jnp.zeros(()))
