"""Driving the kernels of a system over a block of runs, segment by segment."""

import threading

import numpy as np

from sweep.compiler import Unsupported
from sweep.compiler.kernels import PADDING
from sweep.engines.simd.program import Program
from sweep.engines.simd.stepper import Stepper
from sweep.engines.simd.table import workspace
from sweep.engines.system import DONE, Call, Solution, System
from sweep.status import Status


class CompiledSolve:
    def __init__(self, system: System, row_size: int, shared_size: int, method: str) -> None:
        p = self._program = Program(system, row_size, shared_size)
        self.first = Stepper(p, method == "stiff", "easy" if method == "auto" else "all")
        self._begin = p.beginning()
        self._cross = p.crossing() if system.breaks else None
        self._end, self._values = p.ending()
        self._results = slice(len(p.columns), len(p.columns) + self._values + len(p.sampled))
        self._auto, self._lock = method == "auto", threading.Lock()
        self._second: list[Stepper | None] = []

    def __call__(self, rows: np.ndarray, call: Call) -> Solution:
        p, count = self._program, len(rows)
        shared = np.concatenate([call.shared, call.limits])
        heights = [stepper.height for stepper in (self.first, *self._second) if stepper]
        table = workspace(max(*heights, self._results.stop), rows)
        # Each quantity lies in one block, which is how it is written to a file.
        blocks = np.empty((len(p.sampled), count, len(call.times)))
        series = np.append(call.times, np.full(PADDING, np.inf)), blocks
        samples = blocks.swapaxes(0, 1)

        def column(node: object) -> np.ndarray:
            return table[p.columns[node], :count]  # type: ignore[index]

        def advance(stepper: Stepper) -> None:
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
            if self._auto and column(p.stiff).max() >= 1:
                if second := self._stiff():
                    missing = max(second.height - len(table), 0)
                    table = np.pad(table, ((0, missing), (0, 0))) if missing else table
                else:
                    column(p.stiff)[column(p.stiff) >= 1] = -np.inf
                advance(second or self.first)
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

    def _stiff(self) -> Stepper | None:
        """The stiff method, compiled when a run first needs it; None if it cannot be."""
        with self._lock:
            if not self._second:
                try:
                    self._second.append(Stepper(self._program, True, "stiff"))
                except Unsupported:
                    self._second.append(None)
        return self._second[0]
