"""Driving the kernels of a system over a chunk of runs, segment by segment."""

import threading

import numpy as np

from sweep.arrays import Rows
from sweep.compiler import Node, Unsupported, order
from sweep.compiler.kernels import PADDING, Kernel, workspace
from sweep.engines.base import Arguments, Solution
from sweep.engines.simd.program import Program
from sweep.engines.simd.stepper import HANDED_ON, Role, StepLoop
from sweep.numerics.methods import METHODS
from sweep.numerics.step_control import Limits
from sweep.status import Status
from sweep.system.base import DONE, System

# With rates of fewer nodes, being ready to test for stiffness costs up to a tenth of a step, and a
# second kernel compiles at once.
_TINY = 80


class CompiledSolve:
    """A system's kernels. With the method "auto", a run moves from one loop to another."""

    def __init__(self, system: System, row_size: int, shared_size: int, method: str) -> None:
        p = self._program = Program(system, row_size, shared_size)
        self._is_auto, role = method == "auto", Role.ALL
        if self._is_auto:
            role = Role.SHORT if len(order(p.rates(p.t, p.y))) < _TINY else Role.NONSTIFF
        self.first = StepLoop(p, METHODS["tsit5" if self._is_auto else method], role)
        self._begin = p.begin_kernel()
        self._next_segment = p.next_segment_kernel() if system.is_segmented else None
        self._finish, self._values = p.finish_kernel()
        self._results = slice(len(p.columns), len(p.columns) + self._values + len(p.series))
        self._loops: dict[Role, StepLoop | None] = {role: self.first}
        self._lock = threading.Lock()

    def __call__(self, rows: Rows, arguments: Arguments) -> Solution:
        p, max_steps = self._program, Limits(*arguments.limits).max_steps
        heights = [len(loop.columns) for loop in list(self._loops.values()) if loop]
        table = _Table(p, np.asarray(rows), max(*heights, self._results.stop), arguments)
        table.apply(self._begin)
        while True:
            self._to_segment_end(table)
            if self._next_segment is None:
                break
            table.apply(self._next_segment)
            going = (table[p.aux[DONE]] == 0) & (table[p.status] == 0)
            table[p.status][going & (table[p.steps] >= max_steps)] = Status.STEP_LIMIT
            if not going.any():
                break
        table.apply(self._finish)
        results = table.cells[self._results, : len(rows)].copy().T
        samples = table.samples.swapaxes(0, 1)
        if samples.size and arguments.times[-1] >= arguments.shared[1]:
            samples[:, :, -1] = results[:, self._values :]
        status, steps = table[p.status].astype(np.int32), table[p.steps].copy()
        return Solution(results[:, : self._values], samples, status, steps)

    def _to_segment_end(self, table: "_Table") -> None:
        p = self._program
        table.advance(self.first)
        if not self._is_auto:
            return
        if (handed_on := table[p.status] == HANDED_ON).any():
            table[p.status][handed_on] = 0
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


class _Table:
    """The working memory of one call. `table[node]` is that input's value in each run."""

    def __init__(
        self, program: Program, rows: np.ndarray, height: int, arguments: Arguments
    ) -> None:
        self._program, self._count, self._stop = program, len(rows), arguments.stop
        self._shared = np.concatenate([arguments.shared, arguments.limits])
        self._times = np.append(arguments.times, np.full(PADDING, np.inf))
        self.cells = workspace(height, rows)
        # Each quantity lies in one block, which is how it is written to a file.
        self.samples = np.empty((len(program.series), len(rows), len(arguments.times)))

    def __getitem__(self, node: Node) -> np.ndarray:
        return self.cells[self._program.columns[node], : self._count]

    def apply(self, kernel: Kernel) -> None:
        kernel(self.cells, self._count, self._shared, self._stop.flag, (self._times, self.samples))
        self._stop.check()

    def advance(self, loop: StepLoop) -> None:
        """Take the runs that are this loop's as far as it goes."""
        if (missing := len(loop.columns) - len(self.cells)) > 0:
            self.cells = np.pad(self.cells, ((0, missing), (0, 0)))
        self.apply(loop.prepare)
        if self.samples.size:
            cursor = np.searchsorted(self._times[:-PADDING], self[self._program.t])
            self.cells[loop.columns[loop.cursor], : self._count] = cursor
            self.cells[loop.columns[loop.upcoming], : self._count] = self._times[cursor]
        self.apply(loop.loop)
