"""Following the outputs between two jumps, while the counts stand still.

A formula of the counts alone is constant there. One that reads the time is followed in strides, and
a stride is tried again, shorter, unless interval arithmetic shows that it has missed nothing.
"""

import functools
import math
import operator
from collections.abc import Sequence

from sweep.compiler import Node, downstream, jacobian, nodes_of, order, substitute
from sweep.compiler.intervals import enclose
from sweep.engines.simd.stochastic.program import JumpProgram

_STEPWISE = ("lt", "le", "floor", "ceil", "trunc", "rint")
# The nodes of Gauss's rule of three points, as shares of a stride.
_GAUSS = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
# The rules of quadrature are trusted where an integrand varies by less than this share of its size.
_CALM = 0.25


class Observer:
    """The integrals, the peaks and the margins of a run.

    Attributes:
        is_timed: whether any of them reads the time.
        crossed: 1 + the index of the first margin that is negative, or 0.
    """

    def __init__(self, program: JumpProgram) -> None:
        p, g = self._program, self._graph = program, program.graph
        first = len(p.states)
        self._integrands = dict(zip(p.y[first:], p.rates(p.t, p.y)[first:], strict=True))
        self._heights = p.of_run(p.system.peak_quantities)
        self._margins = p.of_run(p.system.margins) if p.system.has_margins else []
        watched = nodes_of(list(self._integrands.values()), self._heights, self._margins)
        self._timed = downstream(order(watched), [p.t])
        self.is_timed = not self._timed.isdisjoint(watched)
        self.crossed = g.const(0.0)
        for i, margin in reversed(list(enumerate(self._margins, 1))):
            self.crossed = g.select(margin < 0.0, float(i), self.crossed)

    def until(self, t1: Node) -> tuple[dict[Node, Node], Node]:
        """The integrals and the peaks at `t1`, and whether they can be trusted."""
        p, new, checks = self._program, {}, []
        for integral, integrand in self._integrands.items():
            if integrand in self._timed:
                new[integral], is_accurate = self._quadrature(integral, integrand, t1)
                checks.append(is_accurate)
            else:
                new[integral] = integral + integrand * (t1 - p.t)
        for row, height in zip(p.peaks, self._heights, strict=True):
            new |= self._peak(row, height, t1)
            if height in self._timed:
                checks.append(self._hides_no_peak(height, new[row[0]], t1))
        margins = [margin for margin in self._margins if margin in self._timed]
        checks += [~(bounds.low < 0.0) for bounds in enclose(margins, p.t, p.t, t1)]
        smooth = order(nodes_of(list(self._integrands.values()), self._heights))
        stepwise = [node for node in smooth if node.op in _STEPWISE and node in self._timed]
        for low, high in enclose(stepwise, p.t, p.t, t1):
            checks.append(low | ~high if low.truth else ~(low < high))
        return new, functools.reduce(operator.and_, checks, self._graph.const(True))

    def _at(self, node: Node, t: Node) -> Node:
        return substitute([node], {self._program.t: t})[0]

    def _tolerance(self, size: Node) -> Node:
        limits = self._program.control.limits
        return limits.atol + limits.rtol * abs(size)

    def _quadrature(self, integral: Node, integrand: Node, t1: Node) -> tuple[Node, Node]:
        """Gauss's rule, whose error is far below its gap to Simpson's."""
        t0 = self._program.t
        h = t1 - t0
        before, middle, after = (self._at(integrand, t0 + h * x) for x in _GAUSS)
        gauss = h * ((before + after) * (5 / 18) + middle * (8 / 18))
        simpson = h * ((integrand + self._at(integrand, t1)) * (1 / 6) + middle * (4 / 6))
        ((low, high),), allowed = enclose([integrand], t0, t0, t1), self._tolerance(gauss)
        is_calm = (high - low <= _CALM * abs(middle)) & (abs(gauss - simpson) <= allowed)
        is_slight = h * (high - low) <= self._tolerance(0.01 * integral)
        # An integrand with no value gives an output with none, however short the stride.
        return integral + gauss, is_calm | is_slight | ~(abs(gauss) < math.inf)

    def _peak(self, row: Sequence[Node], height: Node, t1: Node) -> dict[Node, Node]:
        """A row of `numerics.peaks`. The first time at the highest value is the peak's."""
        p, g = self._program, self._graph
        highest, _, time = row
        for t in (p.t, t1) if height in self._timed else (p.t,):
            value = self._at(height, t)
            highest, time = g.op("max", highest, value), g.select(highest < value, t, time)
        return {row[0]: highest} | ({row[2]: time} if p.system.needs_peak_times else {})

    def _hides_no_peak(self, height: Node, highest: Node, t1: Node) -> Node:
        t0 = self._program.t
        (_, high), slope = enclose([height, jacobian([height], [t0])[0, 0]], t0, t0, t1)
        is_monotone = (slope.low >= 0.0) | (slope.high <= 0.0)
        is_lower = high <= highest + self._tolerance(0.01 * highest)
        return is_monotone | is_lower | ~(abs(highest) < math.inf)
