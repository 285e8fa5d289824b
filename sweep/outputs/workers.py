"""Making a plan ready on this machine: the choice of engine, and compiled code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.compiler import Unsupported
from sweep.engines import devices
from sweep.engines.memory import remembered
from sweep.engines.xla.batches import BatchBackend
from sweep.errors import warn
from sweep.outputs import sizing
from sweep.outputs.pipeline import Computation
from sweep.task import Stop

if TYPE_CHECKING:
    from sweep.outputs.plan import Plan

# A field of more nodes than this takes seconds to compile, which only this many runs repay.
_LARGE, _MANY_RUNS = 10_000, 3000
_FLOAT32_TOLERANCE = 1e-5
_SPARE_BATCH = 32


@dataclass(frozen=True)
class Started:
    """A `Worker`."""

    plan: "Plan"
    pipeline: Computation
    backend: Any
    engine: str
    device: str
    chunk: int
    threads: int
    divisible: bool

    def __call__(self, rows: np.ndarray, stop: Stop) -> tuple[dict[str, np.ndarray], np.ndarray]:
        return self.pipeline(rows, self.plan.batch(stop))


def start(plan: "Plan", runs: int, engine: str | None) -> Started:
    solver = plan.solver
    engine = engine or solver.engine
    plain = solver.precision == "float64"
    if not plain and solver.rtol < _FLOAT32_TOLERANCE:
        warn(f"float32 cannot reach rtol = {solver.rtol:g}. Use {_FLOAT32_TOLERANCE:g} or float64.")
    found = devices.choose(solver) if engine != "simd" else None
    on_cpu = found is None or found[0].platform == "cpu"
    if engine != "diffrax" and on_cpu and plain:
        try:
            return _on_simd(plan, worthwhile=engine == "simd" or runs >= _MANY_RUNS)
        except Unsupported as reason:
            warn(f"Running on the diffrax engine, because the model {reason}.")
    found = found or devices.choose(solver)
    batch = sizing.batch(plan, runs, found[0])
    key = ("diffrax", batch, *found)
    pipeline, backend = _kept(plan, key, lambda: BatchBackend(solver.method, batch, found, plain))
    # On a GPU, a second thread moves one chunk while the other's is computed.
    threads = max(solver.cores, len(found)) if on_cpu else 2 * len(found)
    chunk = sizing.diffrax_chunk(plan, pipeline, batch, runs) if on_cpu else batch
    return Started(plan, pipeline, backend, "diffrax", found[0].device_kind, chunk, threads, False)


def _on_simd(plan: "Plan", worthwhile: bool) -> Started:
    from sweep.engines.simd.backend import SimdBackend

    if plan.traced.obstacle:
        raise Unsupported(plan.traced.obstacle)
    if plan.traced.size > _LARGE and not worthwhile:
        raise Unsupported("is too large for so few runs to repay compiling it")
    method = plan.solver.method
    spare = BatchBackend(method, sizing.batch(plan, _SPARE_BATCH, None))
    pipeline, backend = _kept(plan, ("simd",), lambda: SimdBackend(method, spare))
    chunk, threads = sizing.simd_chunk(plan, backend.uses_spare), plan.solver.cores
    return Started(plan, pipeline, backend, "simd", "cpu", chunk, threads, not backend.uses_spare)


def _kept(plan: "Plan", key: tuple[Any, ...], make: Callable[[], Any]) -> tuple[Computation, Any]:
    """A pipeline and its back end, from an earlier plan that computes the same if there was one."""

    def build() -> tuple[Computation, Any]:
        backend = make()
        return plan.pipeline(backend), backend

    return remembered((*key, *plan.signature()), build)
