"""Driving the kernels of a system over a chunk of runs, segment by segment."""

import functools
import threading
from typing import NamedTuple

import numpy as np

from sweep.arrays import Rows
from sweep.compiler import Unsupported, downstream, nodes_of, order
from sweep.compiler.blocks import work
from sweep.compiler.kernels import PADDING, Kernel, workspace
from sweep.compiler.stored import stored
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


class _Frame(NamedTuple):
    """The kernels of a run outside its steps, and the table's layout: all that driving them takes.

    Attributes:
        columns: of the numbers that steer a run, by the names that `Program` has for them.
        height: the first of the columns that `finish` writes.
        values, series, flags: how many of each it writes, in that order.
    """

    begin: Kernel
    next_segment: Kernel | None
    finish: Kernel
    columns: dict[str, int]
    height: int
    values: int
    series: int
    flags: int

    @classmethod
    def of(cls, p: Program, begin: Kernel) -> _Frame:
        next_segment = p.next_segment_kernel() if p.system.is_segmented else None
        finish, values, flags = p.finish_kernel()
        nodes = {name: getattr(p, name) for name in ("t", "h", "status", "steps", "stiffness")}
        nodes |= {"done": p.aux[DONE]} if next_segment else {}
        columns = {name: int(p.columns[node]) for name, node in nodes.items()}
        counts = map(int, (p.columns.height, values, p.series_parts.length, flags))
        return cls(begin, next_segment, finish, columns, *counts)


class _Steps(NamedTuple):
    """The kernels of a `LaneLoop`, with its table's height and the columns of its series' times."""

    prepare: Kernel
    loop: Kernel
    height: int
    cursor: int
    upcoming: int

    @classmethod
    def of(cls, steps: LaneLoop) -> _Steps:
        places = steps.columns.height, steps.columns[steps.cursor], steps.columns[steps.upcoming]
        return cls(steps.prepare, steps.loop, *map(int, places))


class _FirstLoop(NamedTuple):
    """The names of the method and the `Role` with which runs begin."""

    method: str
    role: str


class _Driver:
    """Takes runs from segment to segment, and through each by the `first` loop."""

    def __init__(self, system: System, frame: _Frame, first: _Steps) -> None:
        self._system, self._frame, self.first = system, frame, first
        # The columns that the loops so far need.
        self._height = first.height

    def __call__(self, rows: Rows, arguments: Arguments) -> Solution:
        frame, max_steps = self._frame, Limits(*arguments.limits).max_steps
        ends = np.cumsum([frame.height, frame.values + frame.series, frame.flags]).tolist()
        has_tallies = bool(self._system.tallies.size)
        table = _Table(
            frame.columns,
            np.asarray(rows),
            max(self._height, ends[2]),
            frame.series + has_tallies,
            arguments,
        )
        table.apply(frame.begin)
        while True:
            self._to_segment_end(table)
            self._height = max(self._height, len(table.cells))
            if frame.next_segment is None:
                break
            table.apply(frame.next_segment)
            going = (table["done"] == 0) & (table["status"] == 0)
            table["status"][going & (table["steps"] >= max_steps)] = Status.STEP_LIMIT
            if not going.any():
                break
        table.apply(frame.finish)
        results = table.cells[ends[0] : ends[1], : len(rows)].copy().T
        samples = table.samples[: frame.series].swapaxes(0, 1)
        if samples.size and arguments.times[-1] >= arguments.shared[1]:
            samples[:, :, -1] = results[:, frame.values :]
        if has_tallies:
            # Each tally counts from the last time that was the first of its step.
            is_later = table.samples[-1, :, :-1] == 1
            for i in np.flatnonzero(self._system.tallied):
                samples[:, i, 1:] -= np.where(is_later, samples[:, i, :-1], 0.0)
        status, steps = table["status"].astype(np.int32), table["steps"].copy()
        flags = table.cells[ends[1] : ends[2], : len(rows)].copy().T
        return Solution(results[:, : frame.values], samples, status, steps, flags)

    def _to_segment_end(self, table: _Table) -> None:
        table.advance(self.first)


class SegmentedSolve(_Driver):
    """A program's kernels, with the `first` loop that takes its runs through a segment."""

    def __init__(self, program: Program, first: LaneLoop) -> None:
        super().__init__(
            program.system, _Frame.of(program, program.begin_kernel()), _Steps.of(first)
        )


class CompiledSolve(_Driver):
    """A system's kernels. With the method "auto", a run moves from one loop to another.

    `taylor` says whether "auto" may start with the Taylor method. With a `key`, which holds all
    that the system depends on, it is traced only if its kernels are not on disk.
    """

    def __init__(
        self,
        system: System,
        row_size: int,
        shared_size: int,
        method: str,
        taylor: bool = True,
        key: tuple | None = None,
        one_run: bool = False,
    ) -> None:
        self._system, self._sizes = system, (row_size, shared_size)
        self._asked, self._may_use_taylor, self._one_run = method, taylor, one_run
        watch = system.watch.positions.tolist(), system.watch.closely.tolist()
        self._key = key and (*key, type(system).__name__, self._sizes, method, taylor, watch)
        self.method, role = stored(self._key, _FirstLoop, lambda: self._built[1])
        first = stored(self._key, _Steps, lambda: self._built[2])
        super().__init__(system, stored(self._key, _Frame, lambda: self._built[3]), first)
        self._loops: dict[tuple[str, Role], _Steps] = {(self.method, Role[role]): first}
        # The methods whose loops take in turn the runs that the loop before has handed on.
        self._heirs = [self.method] * (Role[role] is Role.SHORT)
        self._heirs += ["tsit5"] * (self.method == "taylor")
        self._lock, self._may_be_stiff = threading.RLock(), True

    @functools.cached_property
    def _built(self) -> tuple[Program, _FirstLoop, _Steps, _Frame]:
        """Always in one go, so that a later loop finds the same graph whatever was on disk."""
        p = Program(self._system, *self._sizes, one_run=self._one_run)
        method, role = self._asked, Role.ALL
        # LLVM starts up on this one, while the step is being traced.
        begin = p.begin_kernel()
        if method == "auto":
            method = "taylor" if self._may_use_taylor and _suits_taylor(p) else "tsit5"
            is_tiny = sum(map(work, order(p.rates(p.t, p.y)))) < _TINY
            role = Role.SHORT if is_tiny else Role.NONSTIFF
        first = _Steps.of(StepLoop(p, METHODS[method], role))
        return p, _FirstLoop(method, role.name), first, _Frame.of(p, begin)

    def _to_segment_end(self, table: _Table) -> None:
        table.advance(self.first)
        if self._asked != "auto":
            return
        for method in self._heirs:
            if not (handed_on := table["status"] == HANDED_ON).any():
                break
            table["status"][handed_on] = 0
            if method != self.method:
                table["h"][handed_on] = 0
            table.advance(self._later(method, Role.NONSTIFF))
        if table["stiffness"].max() >= 1:
            if not (stiff := self._stiff()):
                table["stiffness"][table["stiffness"] >= 1] = -np.inf
            table.advance(stiff or self._later("tsit5", Role.NONSTIFF))

    def _stiff(self) -> _Steps | None:
        """None if the stiff method is too large to compile."""
        with self._lock:
            if self._may_be_stiff:
                try:
                    return self._later("stiff", Role.STIFF)
                except Unsupported:
                    self._may_be_stiff = False
        return None

    def _later(self, method: str, role: Role) -> _Steps:
        """A loop that is compiled when a run first needs it."""
        with self._lock:
            if (method, role) not in self._loops:
                self._loops[method, role] = stored(
                    self._key and (*self._key, method, role.name),
                    _Steps,
                    lambda: _Steps.of(StepLoop(self._built[0], METHODS[method], role)),
                )
        return self._loops[method, role]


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


class _Table:
    """The working memory of one call. `table[name]` is that column's value in each run."""

    def __init__(
        self,
        columns: dict[str, int],
        rows: np.ndarray,
        height: int,
        series: int,
        arguments: Arguments,
    ) -> None:
        self._columns, self._count, self._stop = columns, len(rows), arguments.stop
        self._shared = np.concatenate([arguments.shared, arguments.limits])
        self._times = np.append(arguments.times, np.full(PADDING, np.inf))
        self.cells = workspace(height, rows)
        # Each quantity lies in one block, which is how it is written to a file.
        self.samples = np.empty((series, len(rows), len(arguments.times)))

    def __getitem__(self, name: str) -> np.ndarray:
        return self.cells[self._columns[name], : self._count]

    def apply(self, kernel: Kernel) -> None:
        kernel(self.cells, self._count, self._shared, self._stop.flag, (self._times, self.samples))
        self._stop.check()

    def advance(self, loop: _Steps) -> None:
        """Take the runs that are this loop's as far as it goes."""
        if (missing := loop.height - len(self.cells)) > 0:
            self.cells = np.pad(self.cells, ((0, missing), (0, 0)))
        self.apply(loop.prepare)
        if self.samples.size:
            cursor = np.searchsorted(self._times[:-PADDING], self["t"])
            self.cells[loop.cursor, : self._count] = cursor
            self.cells[loop.upcoming, : self._count] = self._times[cursor]
        self.apply(loop.loop)
