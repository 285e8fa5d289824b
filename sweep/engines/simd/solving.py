"""Driving the kernels of a system over a chunk of runs, segment by segment."""

import threading

import numpy as np

from sweep.arrays import Rows
from sweep.compiler import Node, Unsupported, downstream, nodes_of, order
from sweep.compiler.blocks import work
from sweep.compiler.kernels import PADDING, Kernel, workspace
from sweep.compiler.vector_math import expand
from sweep.engines.base import Arguments, Solution
from sweep.engines.simd.program import Program
from sweep.engines.simd.stepper import HANDED_ON, LaneLoop, Role, StepLoop
from sweep.numerics.methods import METHODS
from sweep.numerics.step_control import Limits
from sweep.status import Status
from sweep.system.base import DONE, System

# With rates of fewer nodes, being ready to test for stiffness costs up to a tenth of a step, and a
# second kernel compiles at once.
_TINY = 80
# Taylor's steps are over twice as long as Tsit5's, unless stability limits both.
_TAYLOR_GAIN = 1.8
# Its kernel is the larger, so beyond this many nodes of the rates it takes too long to compile.
_MOST_FOR_TAYLOR = 1500
# The operations of the step control, for each state.
_CONTROL = 12


class SegmentedSolve:
    """A program's kernels, with the `first` loop that takes its runs through a segment."""

    def __init__(self, program: Program, first: LaneLoop) -> None:
        p, self.first = program, first
        self._program, self._begin = p, p.begin_kernel()
        self._next_segment = p.next_segment_kernel() if p.system.is_segmented else None
        self._finish, self._values, flags = p.finish_kernel()
        self._results = slice(
            p.columns.height, p.columns.height + self._values + p.series_parts.length
        )
        self._flags = slice(self._results.stop, self._results.stop + flags)
        # The columns that the loops so far need.
        self._height = max(first.columns.height, self._flags.stop)

    def __call__(self, rows: Rows, arguments: Arguments) -> Solution:
        p, max_steps = self._program, Limits(*arguments.limits).max_steps
        table = Table(p, np.asarray(rows), self._height, arguments)
        table.apply(self._begin)
        while True:
            self._to_segment_end(table)
            self._height = max(self._height, len(table.cells))
            if self._next_segment is None:
                break
            table.apply(self._next_segment)
            going = (table[p.aux[DONE]] == 0) & (table[p.status] == 0)
            table[p.status][going & (table[p.steps] >= max_steps)] = Status.STEP_LIMIT
            if not going.any():
                break
        table.apply(self._finish)
        results = table.cells[self._results, : len(rows)].copy().T
        samples = table.samples[: p.series_parts.length].swapaxes(0, 1)
        if samples.size and arguments.times[-1] >= arguments.shared[1]:
            samples[:, :, -1] = results[:, self._values :]
        if p.tallies.size:
            # Each tally counts from the last time that was the first of its step.
            is_later = table.samples[-1, :, :-1] == 1
            for i in np.flatnonzero(p.system.tallied):
                samples[:, i, 1:] -= np.where(is_later, samples[:, i, :-1], 0.0)
        status, steps = table[p.status].astype(np.int32), table[p.steps].copy()
        flags = table.cells[self._flags, : len(rows)].copy().T
        return Solution(results[:, : self._values], samples, status, steps, flags)

    def _to_segment_end(self, table: "Table") -> None:
        table.advance(self.first)


class CompiledSolve(SegmentedSolve):
    """A system's kernels. With the method "auto", a run moves from one loop to another."""

    def __init__(
        self, system: System, row_size: int, shared_size: int, method: str, taylor: bool = True
    ) -> None:
        """`taylor` says whether "auto" may start with the Taylor method."""
        p = Program(system, row_size, shared_size)
        self._is_auto, role = method == "auto", Role.ALL
        if self._is_auto:
            method = "taylor" if taylor and _suits_taylor(p) else "tsit5"
            is_tiny = method == "tsit5" and sum(map(work, order(p.rates(p.t, p.y)))) < _TINY
            role = Role.SHORT if is_tiny else Role.NONSTIFF
        self.method, first = method, StepLoop(p, METHODS[method], role)
        super().__init__(p, first)
        self._loops: dict[Role, StepLoop | None] = {role: first} if method != "taylor" else {}
        self._lock = threading.Lock()

    def _to_segment_end(self, table: "Table") -> None:
        p = self._program
        table.advance(self.first)
        if not self._is_auto:
            return
        if (handed_on := table[p.status] == HANDED_ON).any():
            table[p.status][handed_on] = 0
            if self.method == "taylor":
                table[p.h][handed_on] = 0
            table.advance(self._nonstiff())
        if table[p.stiffness].max() >= 1:
            if not (stiff := self._stiff()):
                table[p.stiffness][table[p.stiffness] >= 1] = -np.inf
            table.advance(stiff or self._nonstiff())

    def _nonstiff(self) -> StepLoop:
        """Like the stiff loop, it is compiled when a run first needs it."""
        with self._lock:
            loop = self._loops.get(Role.NONSTIFF)
            loop = loop or StepLoop(self._program, METHODS["tsit5"], Role.NONSTIFF)
            self._loops[Role.NONSTIFF] = loop
        return loop

    def _stiff(self) -> StepLoop | None:
        """None if the stiff method is too large to compile."""
        with self._lock:
            if Role.STIFF not in self._loops:
                try:
                    self._loops[Role.STIFF] = StepLoop(self._program, METHODS["stiff"], Role.STIFF)
                except Unsupported:
                    self._loops[Role.STIFF] = None
        return self._loops[Role.STIFF]


def _suits_taylor(p: Program) -> bool:
    """Whether the rates have a series, and one whose step costs few enough of Tsit5's."""
    rates = p.rates(p.t, p.y)
    if len(order(rates)) > _MOST_FOR_TAYLOR:
        return False

    def cost(name: str) -> int:
        method = METHODS[name]
        carried = p.parts.inputs(p.graph, "carried")[: len(method.carried(p.rates, p.t, p.y))]
        step = method.step(p.rates, p.t, p.y, lambda terms: p.h, carried, False)
        nodes = order(expand(nodes_of(step.y, step.error)))
        moving = downstream(nodes, nodes_of(p.t, p.y, p.h, carried))
        return sum(map(work, moving)) + _CONTROL * p.parts.length

    try:
        return cost("taylor") <= _TAYLOR_GAIN * cost("tsit5")
    except Unsupported:
        return False


class Table:
    """The working memory of one call. `table[node]` is that input's value in each run."""

    def __init__(
        self, program: Program, rows: np.ndarray, height: int, arguments: Arguments
    ) -> None:
        self._program, self._count, self._stop = program, len(rows), arguments.stop
        self._shared = np.concatenate([arguments.shared, arguments.limits])
        self._times = np.append(arguments.times, np.full(PADDING, np.inf))
        self.cells = workspace(height, rows)
        # Each quantity lies in one block, which is how it is written to a file.
        count = program.series_parts.length + bool(program.tallies.size)
        self.samples = np.empty((count, len(rows), len(arguments.times)))

    def __getitem__(self, node: Node) -> np.ndarray:
        return self.cells[self._program.columns[node], : self._count]

    def apply(self, kernel: Kernel) -> None:
        kernel(self.cells, self._count, self._shared, self._stop.flag, (self._times, self.samples))
        self._stop.check()

    def advance(self, loop: LaneLoop) -> None:
        """Take the runs that are this loop's as far as it goes."""
        if (missing := loop.columns.height - len(self.cells)) > 0:
            self.cells = np.pad(self.cells, ((0, missing), (0, 0)))
        self.apply(loop.prepare)
        if self.samples.size:
            cursor = np.searchsorted(self._times[:-PADDING], self[self._program.t])
            self.cells[loop.columns[loop.cursor], : self._count] = cursor
            self.cells[loop.columns[loop.upcoming], : self._count] = self._times[cursor]
        self.apply(loop.loop)
