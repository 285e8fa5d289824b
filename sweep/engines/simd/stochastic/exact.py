"""Gillespie's direct method (J. Phys. Chem. 81, 1977), with thinning where rates change in time.

With the rates a_j and their sum A, the next jump comes after E/A, where E is exponential. It is of
the first flow at which a_1 + ... + a_j exceeds U A, where U is uniform.

Where a rate depends on the time, a bound B on A over a window of time takes the place of A, and the
rates are read at the time that is drawn. If U B exceeds their sum, nothing happens (Lewis and
Shedler, Naval Res. Logist. Q. 26, 1979). Interval arithmetic gives B, so no pulse is missed.
"""

import functools
import itertools
import math

from sweep.compiler import Node, order
from sweep.compiler.intervals import enclose
from sweep.engines.simd.stochastic.program import JUMP, RESTART, JumpProgram, Proposal, total
from sweep.numerics.random import exponential
from sweep.status import Status

# A window is meant to hold so many candidates, and grows or shrinks by this factor.
_CANDIDATES, _GROWTH = 4.0, 4.0
_FIRST_WINDOWS = 1024.0


class DirectMethod:
    """A `JumpMethod`. A run keeps its E and U, and the uniform number for the E after that.

    So the generator, the logarithm and the jump do not wait for each other within a step.
    `pauses` says whether a run's time may be other than that of its last jump.
    """

    limit, is_on_grid = Status.TOO_MANY_JUMPS, False

    def __init__(self, program: JumpProgram, pauses: bool) -> None:
        p = self._program = program
        self._since = p.keep() if pauses else p.t
        self._wait, self._pick, self._spare = p.keep(), p.keep(), p.keep()
        self._rates = p.flow_rates(p.t)
        self._window = p.keep() if p.t in order(self._rates) else None

    def restart(self, t: Node, draws: Node) -> dict[Node, Node]:
        p = self._program
        first = self._drawn(t, draws, p.uniforms(draws, RESTART)[0])
        if self._window is not None:
            first[self._window] = (p.end - p.start) / _FIRST_WINDOWS
        return first

    def propose(self) -> Proposal:
        if self._window is not None:
            return self._thinned(self._window)
        p, sums = self._program, list(itertools.accumulate(self._rates))
        time = self._since + self._wait / p.xp.larger(sums[-1], 0.0)
        updates = self._jumped(sums, self._pick * sums[-1]) | self._next(time)
        return Proposal(time, time < p.stop, updates, p.fault(self._rates, sums[-1] < math.inf))

    def _thinned(self, window: Node) -> Proposal:
        p, xp, since = self._program, self._program.xp, self._since
        end = xp.smaller(since + window, p.end)
        highs = [bounds.high for bounds in enclose(self._rates, p.t, since, end)]
        bound = total([p.graph.op("max", high, 0.0) for high in highs])
        is_bounded, drawn = abs(bound) < math.inf, since + self._wait / abs(bound)
        is_candidate = is_bounded & (drawn < end)
        time = xp.where(is_candidate, drawn, xp.where(is_bounded, end, since))
        rates = p.flow_rates(time)
        sums = list(itertools.accumulate(rates))
        updates = self._jumped(sums, xp.where(is_candidate, self._pick * bound, math.inf))
        fitting = xp.larger(xp.smaller(window * _GROWTH, _CANDIDATES / abs(bound)), p.tiny)
        updates[window] = xp.where(is_bounded, fitting, window / _GROWTH)
        is_finite = (sums[-1] < math.inf) & (is_bounded | (window > p.tiny))
        # Past the segment's end, an event may yet change the rates.
        is_within = time < p.stop
        fault = xp.where(is_within, p.fault(rates, is_finite), 0.0)
        return Proposal(time, is_within, updates | self._next(time), fault)

    def _jumped(self, sums: list[Node], target: Node) -> dict[Node, Node]:
        """The counts after the first flow whose running sum exceeds `target`, if one does."""
        p, passed = self._program, [target < running for running in sums]
        chosen = [passed[0], *(now & ~before for before, now in itertools.pairwise(passed))]
        return p.moved(functools.partial(p.graph.select, x, no=0.0) for x in chosen)

    def _next(self, t: Node) -> dict[Node, Node]:
        draws = self._program.draws + 1.0
        return self._drawn(t, draws, self._spare) | {self._program.draws: draws}

    def _drawn(self, t: Node, draws: Node, uniform: Node) -> dict[Node, Node]:
        spare, pick = self._program.uniforms(draws, JUMP)
        wait = exponential(uniform)
        return {self._since: t, self._wait: wait, self._pick: pick, self._spare: spare}
