"""The kernels that take runs to the end of their segment by one method, under error control."""

import math

import numpy as np

from sweep.compiler import Node, Unsupported, downstream, nodes_of, order, substitute
from sweep.compiler.kernels import Sampling, loop_kernel
from sweep.compiler.transforms import frontier
from sweep.engines import tuning
from sweep.engines.simd import explicit, rosenbrock
from sweep.engines.simd.program import Program
from sweep.engines.simd.step import Step, horner
from sweep.status import Status

# About half a minute of compiling.
_MOST_OPERATIONS = 200_000
LEFT = -1.0
# A run is long once its steps so far, times those ahead, exceed this.
_LONG = 4.0 * tuning.STEPS_BETWEEN_TESTS * tuning.STEPS_AHEAD


class Stepper:
    """`prepare` fills the columns that `loop` needs, from `first_column` to `height`.

    `role` is which runs it takes: "all", the "easy" ones, or those found to be "stiff". "short"
    takes the easy ones too, but tests none for stiffness: it leaves a long one with status `LEFT`.
    """

    def __init__(self, program: Program, stiff: bool, role: str) -> None:
        p, g = program, program.graph
        self._p, self._g = p, g
        self.columns = dict(p.columns)
        wanted, history, self.cursor, self.upcoming = self._scratch(4)
        mine = {"all": g.const(True), "stiff": p.stiff >= 1.0}.get(role, p.stiff < 1.0)
        mine &= g.op("eq", p.status, 0.0) & (p.t < p.stop)
        slope = p.field(p.t, p.y)
        first = {wanted: mine, history: g.const(0.0), p.h: self._first_step(slope)}

        g.guard = wanted > 0.0
        left = p.stop - p.t
        last = p.h * 1.01 >= left
        h = g.select(last, left, p.h)
        if stiff:
            interpolated = bool(p.peaks.size or p.sampled.size)
            step, slopes = rosenbrock.step(p.field, p.t, p.y, h, interpolated), np.zeros(0)
        else:
            slopes = self._scratch(len(p.y))
            first |= zip(slopes, slope, strict=True)
            step = explicit.step(p.field, p.t, p.y, h, slopes)
        weights = self._weights(p.y, step.y)
        error = _squares(step.error * weights) * (step.error_factor * step.error_factor)
        error = g.select(g.const(True) & step.sound, error * (1 / max(len(p.y), 1)), 1e6)
        good = error <= 1.0
        t = g.select(good, g.select(last, p.stop, p.t + h), p.t)
        new = {p.t: t, p.steps: p.steps + 1.0}
        new |= self._control(error, h, history, last, tuning.STIFF if stiff else tuning.EXPLICIT)
        after = nodes_of(step.y, step.stages[-1:])
        new |= {a: g.select(good, b, a) for a, b in zip([*p.y, *slopes], after, strict=True)}
        new |= zip(
            p.peaks.flat, p.peaks_after(step.polynomial, t, good, not stiff).flat, strict=True
        )
        ahead, going = p.end - p.t, g.const(0.0)
        if role == "short":
            begun = p.steps >= float(tuning.STEPS_BETWEEN_TESTS)
            going = g.select(begun & (ahead * p.steps > h * _LONG), LEFT, 0.0)
        new[p.status] = self._status(good & last, error, new, going)
        done = (good & last) | ~g.op("eq", new[p.status], 0.0)
        if role == "easy":
            (test_at,) = self._scratch(1)
            first[test_at] = p.steps + float(tuning.STEPS_BETWEEN_TESTS)
            suspect = good & (p.steps >= test_at) & (ahead > h * float(tuning.STEPS_AHEAD))
            new[p.stiff], new[test_at] = self._stiffness(suspect, step, h, weights, test_at)
            done |= new[p.stiff] >= 1.0
        time = g.input("time")
        x = (time - p.t) * (1.0 / h)
        values = p.samples(time, horner(step.polynomial, x))
        g.guard = g.const(True)

        outputs = nodes_of(list(new.values()), [done], values)
        if len(order(outputs)) > _MOST_OPERATIONS:
            raise Unsupported("is too large to gain from unrolling")
        outputs = self._hoisted(outputs, [*new, wanted, time], first)
        updates = dict(zip(new, outputs, strict=False))
        done, *samples = outputs[len(new) :]
        t = updates[p.t]
        sampling = Sampling(self.upcoming < t, t, time, samples, self.cursor, self.upcoming)
        self.wanted, self.height = self.columns[wanted], len(self.columns)
        self.prepare = p.kernel(first, self.columns)
        self.loop = loop_kernel(
            self.columns,
            p.shared,
            wanted=wanted,
            updates=updates,
            done=done,
            saved=[node for node in new if node in p.columns],
            sampling=sampling if samples else None,
            chained=stiff,
        )

    def _scratch(self, count: int) -> np.ndarray:
        nodes = self._g.inputs("scratch", count)
        self.columns.update({node: i for i, node in enumerate(nodes, len(self.columns))})
        return nodes

    def _hoisted(self, outputs: list[Node], moving: list[Node], first: dict) -> list[Node]:
        """Give a column to what differs among runs but not among steps."""
        own = downstream(order(outputs), list(self.columns))
        fixed = [n for n in frontier(outputs, moving) if n in own and n.op not in ("input", "loop")]
        columns = self._scratch(len(fixed))
        first.update(zip(columns, fixed, strict=True))
        loaded = {n: c > 0.0 if n.truth else c for n, c in zip(fixed, columns, strict=True)}
        return list(substitute(outputs, loaded))

    def _weights(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Roughly, the inverse of each state's tolerance."""
        p = self._p
        sizes = [_larger(abs(a), abs(b)) for a, b in zip(before, after, strict=True)]
        block = len(sizes) // p.system.copies
        sizes = [_larger(size, sizes[i % block]) for i, size in enumerate(sizes)]
        floors = [p.atol] * block
        for i in p.system.faint:
            applies = (abs(before[i]) > 0.0) & (p.h > abs(p.t) * tuning.BRIEF)
            floor = _smaller(abs(before[i]) * (p.rtol * tuning.FAINT) + 1e-290, p.atol)
            floors[i] = self._g.select(applies, floor, p.atol)
        scales = [size * p.rtol + floors[i % block] for i, size in enumerate(sizes)]
        return self._g.array([self._g.op("rough_inverse", scale) for scale in scales])

    def _first_step(self, slope: np.ndarray) -> Node:
        """Hairer, Norsett and Wanner's guess (Solving ODEs I, II.4), unless a step is known."""
        p, g = self._p, self._g
        span, weights = p.stop - p.t, self._weights(p.y, p.y)
        size, speed = _squares(p.y * weights), _squares(slope * weights)
        trial = g.op("sqrt", (size + 1.0) / speed) * 0.01
        trial = _smaller(trial, span * 0.01)
        change = (p.field(p.t + trial, p.y + slope * trial) - slope) * weights
        # The fastest rate seen, and the fifth derivative that it implies.
        least = 1.0 / (trial * trial)
        rate = _larger(_squares(change) / (speed + least), 1e-4) * least
        log = g.op("rough_log2", speed + least) + g.op("rough_log2", rate) * 4.0
        guess = g.op("rough_exp2", log * -0.1 + 0.5)
        guess = _smaller(_larger(guess, trial * 1e-3), trial * 100.0)
        # After a segment of almost no length, the step must still move the time.
        h = _larger(g.select(p.h > 0.0, p.h, guess), abs(p.t) * 2.0**-48 + span * 1e-20)
        return _smaller(h, p.max_step)

    def _control(
        self, error: Node, h: Node, history: Node, last: Node, rule: tuning.Controller
    ) -> dict[Node, Node]:
        """The next step, worked out in logarithms. `error` is a square, and may be NaN."""
        g, p, good = self._g, self._p, error <= 1.0
        log = g.op("rough_log2", _larger(_smaller(error, 1e30), 1e-30))
        growth = log * (-rule.now / 2) + (history * (rule.before / 2) + math.log2(rule.safety))
        growth = _larger(_smaller(growth, math.log2(tuning.GROW)), math.log2(tuning.SHRINK))
        step = h * g.op("rough_exp2", growth)
        # A step cut short by the segment's end says little about the next segment.
        step = g.select(good & last, p.h, _smaller(step, p.max_step))
        return {p.h: step, history: g.select(good, _larger(log, -26.0), history)}

    def _status(self, finished: Node, error: Node, new: dict[Node, Node], going: Node) -> Node:
        g, p = self._g, self._p
        stuck = ~(new[p.h] > abs(p.t) * 2.0**-51 + abs(p.stop) * 1e-40)
        why = g.select(error < math.inf, float(Status.STEP_TOO_SMALL), float(Status.NOT_FINITE))
        tired = g.select(new[p.steps] >= p.max_steps, float(Status.STEP_LIMIT), going)
        return g.select(finished, 0.0, g.select(stuck, why, tired))

    def _stiffness(
        self, suspect: Node, step: Step, h: Node, weights: np.ndarray, test_at: Node
    ) -> list[Node]:
        """Two stages at one time give the step times the fastest rate (Hairer and Wanner)."""
        g, p, n = self._g, self._p, len(self._p.y) // self._p.system.copies

        def test(operands: list[Node]) -> list[Node]:
            score, steps, h, rise, run = operands
            stiff = rise * (h * h) > run * (p.stiff_product * p.stiff_product)
            return [
                g.select(stiff, score + 1.001 / tuning.STIFF_TESTS, _smaller(score, 0.0)),
                g.select(stiff, steps, steps + float(tuning.STEPS_BETWEEN_TESTS)),
            ]

        # Summing at every step costs less than keeping the stages for the rare test.
        sums = [_squares((x * weights)[:n]) for x in (step.stages[-1] - step.stages[-2], step.gap)]
        return g.when(suspect, test, [p.stiff, p.steps, h, *sums], [p.stiff, test_at])


def _squares(vector: np.ndarray) -> Node:
    return sum(x * x for x in vector)  # type: ignore[return-value]


def _larger(a: Node, b: Node | float) -> Node:
    """`b` if `a` is NaN, which makes it one instruction."""
    return a.graph.select(a > b, a, b)


def _smaller(a: Node, b: Node | float) -> Node:
    return a.graph.select(a < b, a, b)
