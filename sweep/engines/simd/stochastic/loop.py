"""The loop that takes replicates to the end of their segment, by either method."""

import math
from collections.abc import Callable

import numpy as np

from sweep.compiler import Node
from sweep.compiler.shapes import Structure
from sweep.engines.simd.solving import SegmentedSolve
from sweep.engines.simd.stepper import LaneLoop
from sweep.engines.simd.stochastic.exact import DirectMethod
from sweep.engines.simd.stochastic.leap import BinomialLeap
from sweep.engines.simd.stochastic.observer import Observer
from sweep.engines.simd.stochastic.program import JumpMethod, JumpProgram
from sweep.system.base import CROSSED
from sweep.system.jumps import JumpProcess

JUMP_METHODS: dict[str, Callable[[JumpProgram, bool], JumpMethod]] = {
    "exact": DirectMethod,
    "leap": BinomialLeap,
}


class JumpSolve(SegmentedSolve):
    """The kernels of a jump process. See `JumpProgram` for what its rows end in."""

    def __init__(self, process: JumpProcess, row_size: int, shared_size: int, method: str) -> None:
        program = JumpProgram(process, row_size, shared_size)
        super().__init__(program, JumpLoop(program, method))


class JumpLoop(LaneLoop):
    """Each step follows the outputs up to the next jump, and makes it; or else pauses before it.

    A run pauses at the end of a segment, at the end of a stride, and to empty its tallies.
    """

    def __init__(self, program: JumpProgram, name: str) -> None:
        p, g = program, program.graph
        self._jumps, self._observer = p, Observer(p)
        self._pauses = p.system.is_segmented or self._observer.is_timed or bool(p.tallies.size)
        self._method = JUMP_METHODS[name](p, self._pauses)
        self._stride = p.keep(g.const(math.inf)) if self._observer.is_timed else None
        p.adopt(self._method)
        super().__init__(p, g.const(True))
        g.guard, time = self._wanted > 0.0, g.input("time")
        new, done, until = self._step()
        samples = p.series_at(time, p.y)
        # No step holds two times of a series with tallies.
        samples = np.append(samples, [g.const(0.0)] * bool(p.tallies.size))
        self._compile(new, done, (until, time, samples), Structure.CHAIN)

    def _step(self) -> tuple[dict[Node, Node], Node, Node]:
        """Each input's new value, whether the run leaves, and the time up to which series hold."""
        p, g, xp = self._jumps, self._graph, self._jumps.xp
        proposal, crossed = self._method.propose(), self._observer.crossed
        is_crossed = crossed > 0.0
        # A time of the series that is a leap's end but for rounding reads the counts after it.
        rounding = p.tiny if self._method.is_on_grid else 0.0
        target = xp.where(proposal.is_within, proposal.time, p.stop)
        t, is_due = target, g.const(False)
        if p.tallies.size:
            is_due = (self.upcoming <= p.t) & (self.upcoming < p.stop) & ~is_crossed
            t = xp.where(is_due, p.t, xp.where(self.upcoming < t - rounding, self.upcoming, t))
        if self._stride is not None:
            t = xp.smaller(p.t + self._stride, t)
        t = xp.where(is_crossed, p.t, t)
        new, is_trusted = self._observer.until(t)
        if self._stride is not None:
            length = t - p.t
            is_trusted |= length <= 2.0 * p.tiny
            new = {old: xp.where(is_trusted, value, old) for old, value in new.items()}
            longer, shorter = xp.larger(2.0 * length, self._stride), xp.larger(length / 4, p.tiny)
            new[self._stride], t = xp.where(is_trusted, [longer, t], [shorter, p.t])
        new |= {tally: xp.where(is_due, 0.0, new[tally]) for tally in p.y[p.tallies]}

        jumps, states = proposal.is_within, set(p.states)
        if self._pauses:
            jumps &= ~((t < target) | is_crossed | is_due)
        for old, value in proposal.updates.items():
            # A run that cannot pause is over unless it jumps, and only its counts matter then.
            is_kept = self._pauses or old in states
            new[old] = xp.where(jumps, value, old) if is_kept else value
        new |= {p.t: t, p.steps: p.steps + 1.0}
        if p.system.has_margins:
            new |= {p.stop: xp.where(is_crossed, t, p.stop), p.aux[CROSSED]: crossed}

        arrived = ~jumps & ~(t < p.stop) if self._pauses else ~jumps
        is_spent = ~arrived & (p.steps >= p.control.limits.max_steps)
        status = xp.where(is_spent, float(self._method.limit), proposal.fault)
        new[p.status] = status = xp.where(is_crossed, 0.0, status)
        until = xp.where(jumps, t - rounding, t)
        if p.tallies.size:
            just_after = self.upcoming + (abs(self.upcoming) * 2.0**-52 + 1e-300)
            until = xp.where(is_due, just_after, -math.inf)
        return new, arrived | is_crossed | (status > 0.0), until
