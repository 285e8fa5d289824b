"""The SIMD engine's back end."""

import numpy as np

from sweep.compiler import Unsupported
from sweep.compiler.machine import NoMachineCode
from sweep.engines.simd.mapping import CompiledMap
from sweep.engines.simd.solving import CompiledSolve
from sweep.engines.system import Backend, Mapped, RowFunction, Sizes, Solve, System


class SimdBackend:
    """What needs no integration but will not compile, such as eigenvalues, goes to `spare`."""

    xp = np

    def __init__(self, method: str, spare: Backend) -> None:
        self._method, self._spare = method, spare
        self.solves: list[CompiledSolve] = []
        self.uses_spare = False

    def map(self, function: RowFunction, sizes: Sizes, unroll: bool = True) -> Mapped:
        try:
            compiled = CompiledMap(function, *sizes) if unroll else None
        except NoMachineCode:
            raise
        except Unsupported:
            compiled = None
        if compiled is None:
            self.uses_spare = True
            return self._spare.map(function, sizes)
        return lambda rows, call: compiled(rows, call.shared, call.stop)

    def solve(self, system: System, sizes: Sizes) -> Solve:
        self.solves.append(CompiledSolve(system, *sizes, self._method))
        return self.solves[-1]
