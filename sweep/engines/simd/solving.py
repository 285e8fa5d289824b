"""Driving the kernels of a system over a block of runs, segment by segment."""

import threading

import numpy as np

from sweep.compiler import Unsupported, order
from sweep.compiler.kernels import PADDING
from sweep.engines.simd.program import Program
from sweep.engines.simd.stepper import LEFT, Stepper
from sweep.engines.simd.table import workspace
from sweep.engines.system import DONE, Call, Solution, System
from sweep.status import Status

# In a field of fewer nodes, being ready to test for stiffness costs up to a tenth of a step, and a
# second kernel compiles at once.
_TINY = 80


class CompiledSolve:
    def __init__(self, system: System, row_size: int, shared_size: int, method: str) -> None:
        p = self._program = Program(system, row_size, shared_size)
        tiny = len(order(p.field(p.t, p.y))) < _TINY
        role = "all" if method != "auto" else "short" if tiny else "easy"
        self.first = Stepper(p, method == "stiff", role)
        self._begin = p.beginning()
        self._cross = p.crossing() if system.breaks else None
        self._end, self._values = p.ending()
        self._results = slice(len(p.columns), len(p.columns) + self._values + len(p.sampled))
        self._auto, self._lock = method == "auto", threading.Lock()
        self._steppers, self._has_stiff = {role: self.first}, True

    def __call__(self, rows: np.ndarray, call: Call) -> Solution:
        p, count = self._program, len(rows)
        shared = np.concatenate([call.shared, call.limits])
        heights = [stepper.height for stepper in list(self._steppers.values())]
        table = workspace(max(*heights, self._results.stop), rows)
        # Each quantity lies in one block, which is how it is written to a file.
        blocks = np.empty((len(p.sampled), count, len(call.times)))
        series = np.append(call.times, np.full(PADDING, np.inf)), blocks
        samples = blocks.swapaxes(0, 1)

        def column(node: object) -> np.ndarray:
            return table[p.columns[node], :count]  # type: ignore[index]

        def advance(stepper: Stepper) -> None:
            nonlocal table
            if stepper.height > len(table):
                table = np.pad(table, ((0, stepper.height - len(table)), (0, 0)))
            stepper.prepare(table, count, shared, call.stop.flag)
            if samples.size:
                cursor = np.searchsorted(call.times, column(p.t))
                table[stepper.columns[stepper.cursor], :count] = cursor
                table[stepper.columns[stepper.upcoming], :count] = series[0][cursor]
            call.stop.check()
            stepper.loop(table, count, shared, call.stop.flag, series)
            call.stop.check()

        self._begin(table, count, shared, call.stop.flag)
        while True:
            advance(self.first)
            if self._auto and (left := column(p.status) == LEFT).any():
                column(p.status)[left] = 0
                advance(self._stepper("easy"))
            if self._auto and column(p.stiff).max() >= 1:
                if not (stiff := self._stiff()):
                    column(p.stiff)[column(p.stiff) >= 1] = -np.inf
                advance(stiff or self._stepper("easy"))
            if self._cross is None:
                break
            self._cross(table, count, shared, call.stop.flag)
            going = (column(p.m[DONE]) == 0) & (column(p.status) == 0)
            column(p.status)[going & (column(p.steps) >= call.limits[2])] = Status.STEP_LIMIT
            if not going.any():
                break
        self._end(table, count, shared, call.stop.flag)
        call.stop.check()
        results = table[self._results, :count].copy().T
        if samples.size:
            samples[:, :, -1] = np.where(
                call.times[-1] >= call.shared[1], results[:, self._values :], samples[:, :, -1]
            )
        status = column(p.status).astype(np.int32)
        return Solution(results[:, : self._values], samples, status, column(p.steps).copy())

    def _stepper(self, role: str) -> Stepper:
        """Compiled when a run first needs it."""
        with self._lock:
            if role not in self._steppers:
                self._steppers[role] = Stepper(self._program, role == "stiff", role)
        return self._steppers[role]

    def _stiff(self) -> Stepper | None:
        """None if the stiff method is too large to compile."""
        if self._has_stiff:
            try:
                return self._stepper("stiff")
            except Unsupported:
                self._has_stiff = False
        return None
