"""`extinction_probability()` as an output of a sweep. Like R0, it needs no trajectory."""

from collections.abc import Hashable

from sweep.analysis.r0.extinction import BranchingProcess, check_counts
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.arrays import Array, Parameters, Scalar, State
from sweep.engines.base import Backend
from sweep.model import Inputs
from sweep.outputs import pointwise
from sweep.outputs.pipeline import Source
from sweep.system.request import Request, joined


class ExtinctionOutput:
    """The chance of extinction, at the disease-free state of `r0`."""

    def __init__(self, r0: ReproductionNumber, inputs: Inputs) -> None:
        check_counts(inputs)
        self._is_small, self._process = r0.is_small, BranchingProcess(r0)
        self.key: Hashable = r0.method.key, self._process.hash

    def source(self, request: Request, backend: Backend, reverse: bool = False) -> Source:
        def values(t: Scalar, p: Parameters, y0: State) -> tuple[Array, Array]:
            chance, status = self._process(t, p, y0)
            return joined([chance]), status

        backwards = len(request.addresses) > 1
        return pointwise.source(request, values, backend, backwards, self._is_small)
