"""A solve that reverse mode can go through, by diffrax's checkpointed adjoint.

Reverse mode cannot go back through a loop of unknown length, so this is `diffeqsolve`'s own loop,
with its own step control.
"""

import diffrax
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from sweep.arrays import Row
from sweep.engines.base import Arguments, Solution
from sweep.engines.options import Solver
from sweep.numerics.arithmetic import choose
from sweep.numerics.peaks import no_peaks
from sweep.status import Status
from sweep.system.base import DONE, START, STOP
from sweep.system.trajectory import Trajectory

# Steps end at this many centres of pulses in a segment.
_MOST_PULSES = 1024


def solve(
    system: Trajectory, segments: int, solver: Solver, row: Row, arguments: Arguments
) -> Solution:
    """One run of at most `segments` segments, with no peaks to find."""
    times = jnp.asarray(arguments.times)

    def segment(carry: tuple, _: None) -> tuple[tuple, None]:
        y, aux, samples, failed = carry
        if system.is_segmented:
            y, aux = choose(aux[DONE] == 0, system.next_segment(y, aux), (y, aux))
        start, stop = stop_gradient((aux[START], aux[STOP]))
        control: diffrax.AbstractAdaptiveStepSizeController
        control = diffrax.PIDController(solver.rtol, solver.atol, dtmax=solver.max_step)
        if system.smoothness.pulses:
            control = diffrax.ClipStepSizeController(control, system.centres(aux, _MOST_PULSES))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(system.rates),  # type: ignore[arg-type]
            diffrax.Kvaerno4() if solver.method == "stiff" else diffrax.Tsit5(),
            start,
            stop,
            None,
            y,
            aux,
            saveat=diffrax.SaveAt(ts=jnp.append(jnp.clip(times, start, stop), stop)),
            stepsize_controller=control,
            max_steps=solver.max_steps,
            throw=False,
        )
        values = jax.vmap(system.series_quantities, (0, 0, None))(times, solution.ys[:-1], aux)
        samples = jnp.where(((times >= start) & (times <= stop))[:, None], values, samples)
        failed |= solution.result != diffrax.RESULTS.successful
        return (solution.ys[-1], aux, samples, failed), None

    y, aux = system.begin(row, arguments.shared)
    samples = jnp.zeros((len(times), len(system.series_quantities(aux[START], y, aux))))
    (y, aux, samples, failed), _ = jax.lax.scan(segment, (y, aux, samples, False), length=segments)
    status = jnp.where(failed, int(Status.STEP_LIMIT), 0)
    values = system.finish(y, aux, no_peaks(0))
    return Solution(values, samples.T, status, jnp.zeros(()), jnp.zeros(0))
