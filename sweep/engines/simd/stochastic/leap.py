"""Binomial leaps of a fixed length h (Tian and Burrage, J. Chem. Phys. 121, 2004).

Each of the n individuals in a state leaves by a flow of the rate a with the chance h a/n, so the
numbers are multinomial, and nobody leaves twice. Chances that add up to more than 1 are scaled
down. The usual 1 - exp(-h a/n) would lengthen every stay by h/2, and so move R0 and the equilibria.
A flow that takes nobody happens a Poisson number of times. So does one that takes several at once,
as far as those who are left allow.

The rates are read at the middle of a leap, and its jumps all come at its end. A leap is cut short
at the end of a segment. The error in means is of the order of h.
"""

import functools
import itertools
import operator

from sweep.compiler import Node, order
from sweep.engines.simd.stochastic.program import LEAP, JumpProgram, Proposal, total
from sweep.numerics.random import ENDLESS, MOST_ATTEMPTS, binomial
from sweep.status import Status


class BinomialLeap:
    """A `JumpMethod`. `pauses` says whether a run's time may be other than a leap's end."""

    limit, is_on_grid = Status.STEP_LIMIT, True

    def __init__(self, program: JumpProgram, pauses: bool) -> None:
        self._program = program
        self._since = program.keep() if pauses else program.t

    def restart(self, t: Node, draws: Node) -> dict[Node, Node]:
        return {self._since: t}

    def propose(self) -> Proposal:
        p, g, since = self._program, self._program.graph, self._since
        time = p.start + (g.op("floor", (since - p.start + p.tiny) / p.step) + 1.0) * p.step
        # A run in which nothing can happen goes straight on, and draws nothing.
        now = p.flow_rates(p.t)
        is_idle = g.const(False) if p.t in order(now) else g.op("eq", total(now), 0.0)
        time = g.select((time < p.stop - p.tiny) & ~is_idle, time, p.stop)
        length = time - since
        rates = p.flow_rates(since + 0.5 * length)
        means = [p.xp.larger(rate, 0.0) * length for rate in rates]
        updates = p.moved(functools.partial(operator.mul, x) for x in self._numbers(means))
        # Beyond this, counts are no longer exact.
        is_finite = (total(rates) * length < ENDLESS / 8) & (total([*updates.values()]) < ENDLESS)
        is_within = since < p.stop
        fault = g.select(is_within, p.fault(rates, is_finite), 0.0)
        updates |= {since: time, p.draws: p.draws + g.select(is_idle, 0.0, 1.0)}
        return Proposal(time, is_within, updates, fault)

    def _numbers(self, means: list[Node]) -> list[Node]:
        """How often each flow happens, given its rate times the length of the leap."""
        p, g = self._program, self._program.graph
        taken = [{i: -x for i, x in each.items() if x < 0} for each in p.process.jumps.changes]
        left, numbers = list(p.counts), {}
        for i, count in enumerate(p.counts):
            if not (exits := [j for j, needs in enumerate(taken) if needs == {i: 1}]):
                continue
            # For each exit, its own mean and those of the exits after it.
            onward = list(itertools.accumulate(means[j] for j in reversed(exits)))[::-1]
            staying = p.xp.larger(count - onward[0], 0.0)
            for j, rest in zip(exits, onward, strict=True):
                numbers[j] = self._binomial(j, left[i], means[j] / (staying + rest))
                left[i] -= numbers[j]
        for j in (j for j in range(len(means)) if j not in numbers):
            number = self._binomial(j, g.const(ENDLESS), means[j] / ENDLESS)
            for i, needed in taken[j].items():
                number = p.xp.smaller(number, g.op("floor", left[i] / float(needed)))
            for i, needed in taken[j].items():
                left[i] -= number * float(needed)
            numbers[j] = number
        return [numbers[j] for j in range(len(means))]

    def _binomial(self, flow: int, trials: Node, chance: Node) -> Node:
        p, first = self._program, LEAP + flow * MOST_ATTEMPTS
        return binomial(trials, chance, lambda attempt: p.uniforms(p.draws, attempt + first))
