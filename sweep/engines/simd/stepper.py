"""The solver loop of the SIMD engine: it takes runs to the end of their segment, by any method."""

import enum

import numpy as np

from sweep.compiler import Node, Unsupported, downstream, nodes_of, order, substitute
from sweep.compiler.graph import integer_power
from sweep.compiler.lanes import Sampling, loop_kernel
from sweep.compiler.shapes import Structure
from sweep.compiler.transforms import frontier
from sweep.engines.simd.program import Program
from sweep.engines.simd.unrolling import Unrolled
from sweep.numerics.methods.base import ErrorTerm, Method, Step, horner
from sweep.numerics.step_control import STEPS_AHEAD, STEPS_BETWEEN_TESTS, STIFF_TESTS, squares
from sweep.system.base import CROSSED, DONE

# About half a minute of compiling.
_MOST_OPERATIONS = 200_000
# The loop itself goes from one segment to the next, if that takes no more operations than this.
_MOST_BETWEEN_STEPS = 4000
# The status with which a run is handed on to another loop.
HANDED_ON = -1.0
# A run is long once its steps so far, times those ahead, exceed this.
_LONG = 4.0 * STEPS_BETWEEN_TESTS * STEPS_AHEAD


class Role(enum.Enum):
    """Which runs a loop takes."""

    ALL = enum.auto()
    # Those not known to be stiff. It tests them, and lets go of any that turn out so.
    NONSTIFF = enum.auto()
    # The same runs, but with no test: it hands on any that is long enough to need one.
    SHORT = enum.auto()
    STIFF = enum.auto()


class LaneLoop:
    """Two kernels: `prepare` fills the loop's own `columns`, and `loop` then takes the steps.

    It takes the good runs that are `mine` and have not reached the end of their segment.

    Attributes:
        cursor, upcoming: the inputs for the index of a run's next series time, and that time.
    """

    def __init__(self, program: Program, mine: Node) -> None:
        p, g = self._program, self._graph = program, program.graph
        self.columns = p.columns.extended()
        self._wanted, self.cursor, self.upcoming = self._scratch([0] * 3)
        # What `prepare` writes.
        self._first = {self._wanted: mine & g.op("eq", p.status, 0.0) & (p.t < p.stop)}

    def _compile(
        self,
        new: dict[Node, Node],
        done: Node,
        series: tuple[Node, Node, np.ndarray],
        structure: Structure,
    ) -> None:
        """A step gives the inputs their `new` values. `series` is (until, time, values at time)."""
        p, g, (until, time, samples) = self._program, self._graph, series
        g.guard, new = g.const(True), {node: x for node, x in new.items() if x is not node}
        outputs = nodes_of(list(new.values()), done, until, samples)
        if len(order(outputs)) > _MOST_OPERATIONS:
            raise Unsupported("is too large to gain from unrolling")
        outputs = self._hoisted(outputs, [*new, self._wanted, self.upcoming, time])
        done, until, *values = outputs[len(new) :]
        sizes = p.series_parts.sizes + [1] * bool(p.tallies.size)
        places = self.cursor, self.upcoming
        sampling = Sampling(self.upcoming < until, until, time, values, sizes, *places)
        self.loop = loop_kernel(
            self.columns,
            p.shared,
            wanted=self._wanted,
            updates=dict(zip(new, outputs, strict=False)),
            done=done,
            saved=[node for node in new if node in p.columns],
            sampling=sampling if values else None,
            structure=structure,
            one_run=p.one_run,
        )
        self.prepare = p.kernel(self._first, self.columns)

    def _scratch(self, sizes: list[int]) -> np.ndarray:
        inputs = [self._graph.input("scratch", size) for size in sizes]
        return self.columns.add(self._graph.array(inputs))

    def _hoisted(self, outputs: list[Node], moving: list[Node]) -> list[Node]:
        """`outputs`, with a column for what differs among runs but not among steps."""
        own = downstream(order(outputs), list(self.columns))
        fixed = [n for n in frontier(outputs, moving) if n in own and n.op not in ("input", "loop")]
        # Multiples of one number, as the weights of a series are, share its column.
        parts = {node: _without_factor(node) for node in fixed}
        bases = list(dict.fromkeys(base for base, _ in parts.values() if base not in self.columns))
        columns = dict(zip(bases, self._scratch([node.size for node in bases]), strict=True))
        self._first |= {column: base for base, column in columns.items()}
        loaded = {}
        for node, (base, factor) in parts.items():
            column = columns.get(base, base)
            column = column if base is node else self.columns.multiple(column, factor)
            loaded[node] = column > 0.0 if node.truth else column
        return list(substitute(outputs, loaded))


def _without_factor(node: Node) -> tuple[Node, float]:
    """A node and a constant whose product is `node`."""
    if node.op == "mul" and not node.size:
        for base, factor in node.args, node.args[::-1]:
            if factor.op == "const":
                return base, factor.value
    return node, 1.0


class StepLoop(LaneLoop):
    """The loop of a method for differential equations."""

    def __init__(self, program: Program, method: Method, role: Role) -> None:
        p, g = program, program.graph
        if p.parts.has_blocks and not method.is_explicit:
            method = Unrolled(method, p.parts)
        mine = {Role.ALL: g.const(True), Role.STIFF: p.stiffness >= 1.0}
        super().__init__(p, mine.get(role, p.stiffness < 1.0))
        (self._history,) = self._scratch([0])
        self._first |= {
            self._history: g.const(0.0),
            p.h: p.xp.smaller(p.stop - p.t, p.control.limits.max_step)
            if method.chooses_step
            else p.control.first_step((p.t, p.stop), p.h, p.y, p.rates(p.t, p.y), p.rates),
        }
        carried = method.carried(p.rates, p.t, p.y)
        self._carried = self._scratch([part.size for part in p.y[: len(carried)]])
        self._first |= zip(self._carried, carried, strict=True)

        g.guard, time = self._wanted > 0.0, g.input("time")
        new, done, samples = self._step(method, role, time)
        structure = Structure.OTHER if method.is_explicit else Structure.CHAIN
        if method.chooses_step and not (p.peaks.size or p.system.has_margins):
            structure = Structure.SERIES
        self._compile(new, done, (new[p.t], time, samples), structure)

    def _step(
        self, method: Method, role: Role, time: Node
    ) -> tuple[dict[Node, Node], Node, np.ndarray]:
        """One attempt: each input's new value, whether the run leaves, and its series at `time`."""
        p, g, xp, control = self._program, self._graph, self._program.xp, self._program.control
        span = p.t, p.stop
        at_start = control.weights(p.t, p.h, p.y, p.y)

        def length(error: ErrorTerm | None) -> Node:
            h = xp.smaller(control.longest_step(*error, at_start), p.h) if error else p.h
            return control.attempt(span, h)[0]

        dense = bool(p.peaks.size or p.series.size or p.system.has_margins)
        step = method.step(p.rates, p.t, p.y, length, self._carried, dense)
        h, is_last = step.h, step.h >= p.stop - p.t
        weights = at_start if method.chooses_step else control.weights(p.t, p.h, p.y, step.y)
        is_sound = step.is_sound
        if method.chooses_step and step.stage_gaps:
            # Terms that overflow say nothing about the step.
            is_sound = squares(step.stage_gaps[0] * weights) < np.inf
        error = squares(step.error * weights) * (step.error_factor * step.error_factor)
        error = xp.where(is_sound, error * (1 / p.parts.length), 1e6)
        accepted = error <= 1.0
        arrived = accepted & is_last
        t = xp.where(accepted, xp.where(is_last, p.stop, p.t + h), p.t)
        y, polynomial, ends = step.y, step.polynomial, {}
        if p.system.has_margins:
            share, which = p.crossing(polynomial, t, accepted)
            crossed = which > 0.0
            t = xp.where(crossed, xp.smaller(p.t + share * h, t), t)
            y, arrived = xp.where(crossed, horner(polynomial, share), y), arrived | crossed
            polynomial = [term * integer_power(share, i) for i, term in enumerate(polynomial)]
            ends = {p.stop: xp.where(crossed, t, p.stop), p.aux[CROSSED]: which}
        factor, history = method.controller.factor(xp, error, self._history)
        # A step cut short by the segment's end says little about the next segment.
        next_h = xp.where(arrived, p.h, xp.smaller(h * factor, control.limits.max_step))
        new = {p.t: t, p.steps: p.steps + 1.0, p.h: next_h} | ends
        before = nodes_of(self._history, p.y, self._carried, p.lowest)
        # Unless it is controlled, the dense output of a stiff method may be far off.
        trusted = polynomial if dense or method.is_explicit else [p.y, y - p.y]
        after = nodes_of(history, y, step.carried, p.lowest_after(trusted, y))
        new |= zip(before, xp.where(accepted, after, before), strict=True)
        peaks = p.peaks_after(polynomial, t, accepted, method.is_explicit)
        new |= zip(p.peaks.flat, peaks.flat, strict=True)

        ahead, is_long = p.end - p.t, g.const(False)
        if role is Role.SHORT:
            is_long = (p.steps >= float(STEPS_BETWEEN_TESTS)) & (ahead * p.steps > h * _LONG)
        if method.chooses_step:
            # A series may fail where the solution is still smooth enough for another method.
            fails = control.is_stuck(span, next_h) | (new[p.steps] >= control.limits.max_steps)
            done = is_long | fails | arrived
            new[p.status] = xp.where(done & ~arrived, HANDED_ON, 0.0)
        else:
            going = xp.where(is_long, HANDED_ON, 0.0)
            failure = control.failure(span, next_h, error, new[p.steps], going)
            new[p.status] = xp.where(arrived, 0.0, failure)
            done = arrived | ~g.op("eq", new[p.status], 0.0)
        if role is Role.NONSTIFF:
            new |= self._stiffness(accepted & (ahead > h * float(STEPS_AHEAD)), step, h, weights)
            done |= new[p.stiffness] >= 1.0
        samples = self._samples(step, time, new)
        if self._goes_on(method):
            new |= self._next_segment(method, arrived, new)
            is_over = (new[p.aux[DONE]] > 0.0) | (new[p.steps] >= control.limits.max_steps)
            # A segment of no length, as between events at one time, is left to the driver.
            done = xp.where(arrived, is_over | ~(t < new[p.stop]), done)
        return new, done, samples

    def _goes_on(self, method: Method) -> bool:
        """Whether a run stays in its lane from one segment to the next, which spares it a pass."""
        p = self._program
        is_suited = p.system.has_many_segments and method.is_explicit and not p.parts.has_blocks
        return is_suited and 0 < len(order(list(p.next_segment.values()))) <= _MOST_BETWEEN_STEPS

    def _next_segment(self, method: Method, arrived: Node, new: dict[Node, Node]) -> dict:
        """The inputs' new values once a run that has `arrived` is ready for its next segment."""
        p, xp = self._program, self._program.xp
        given = list(dict.fromkeys([*p.next_segment, p.t, p.h, p.steps]))
        changed = [*p.next_segment, *self._carried, self._history, p.h, p.steps, p.status]

        def begin(operands: list[Node]) -> list[Node]:
            now = dict(zip(given, operands, strict=True))
            after = substitute(list(p.next_segment.values()), now)
            now |= zip(p.next_segment, after, strict=True)
            h = self._first[p.h] if method.chooses_step else p.h
            status = xp.where(p.aux[DONE] > 1.0, p.aux[DONE], 0.0)
            fresh = [*(self._first[x] for x in (*self._carried, self._history)), h, p.steps + 1.0]
            return nodes_of(after, substitute([*fresh, status], now))

        operands, otherwise = ([new.get(x, x) for x in inputs] for inputs in (given, changed))
        after = self._graph.when(arrived, begin, operands, otherwise)
        return dict(zip(changed, after, strict=True))

    def _samples(self, step: Step, time: Node, new: dict[Node, Node]) -> np.ndarray:
        """The series at a `time` within `step`. It also empties the tallies in `new`.

        A step knows only the first of its times, so the tallies are emptied there. One more series
        is 1 at the step's later times, whose samples hold the total since that first one.
        """
        p, xp, tallies = self._program, self._program.xp, self._program.tallies
        y = horner(step.polynomial, (time - p.t) * (1.0 / step.h))
        if not tallies.size:
            return p.series_at(time, y)
        first, is_later = self.upcoming, self.upcoming < time
        taken = horner([x[tallies] for x in step.polynomial], (first - p.t) * (1.0 / step.h))
        is_sampled, has_moved = first < new[p.t], p.t < new[p.t]
        for tally, subtotal, total in zip(p.y[tallies], p.subtotals, taken, strict=True):
            moved = xp.where(has_moved, tally, 0.0)
            new[tally] -= xp.where(is_sampled, total, moved)
            new[subtotal] = xp.where(is_sampled, 0.0, subtotal + moved)
        y[tallies] += xp.where(is_later, -taken, p.subtotals)
        return np.append(p.series_at(time, y), xp.where(is_later, 1.0, 0.0))

    def _stiffness(self, worthwhile: Node, step: Step, h: Node, weights: np.ndarray) -> dict:
        """The run's new score, and the step at which it is next tested."""
        p, xp, (test_at,) = self._program, self._program.xp, self._scratch([0])
        self._first[test_at] = p.steps + float(STEPS_BETWEEN_TESTS)

        def test(operands: list[Node]) -> list[Node]:
            score, steps, h, rise, run = operands
            stiff = p.control.is_stiff(rise * (h * h), run, step.stiff_product)
            return [
                xp.where(stiff, score + 1.001 / STIFF_TESTS, xp.smaller(score, 0.0)),
                xp.where(stiff, steps, steps + float(STEPS_BETWEEN_TESTS)),
            ]

        # Summing at every step costs less than keeping the stages for the rare test.
        assert step.stage_gaps is not None
        sums = [squares((gap * weights)[: len(p.y) // p.system.blocks]) for gap in step.stage_gaps]
        old, due = [p.stiffness, test_at], worthwhile & (p.steps >= test_at)
        new = self._graph.when(due, test, [p.stiffness, p.steps, h, *sums], old)
        return dict(zip(old, new, strict=True))
