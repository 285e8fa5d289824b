"""Which engine computes: `simd` where it can, and else `diffrax`, with a warning that says why."""

from collections.abc import Callable, Hashable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sweep.arrays import Array, Row, Rows
from sweep.cache import cached
from sweep.compiler import Unsupported
from sweep.compiler.machine import NoMachineCode
from sweep.engines import devices, sizing
from sweep.engines.base import Arguments, Backend, Mapped, RowFunction, Sizes
from sweep.engines.options import Solver
from sweep.engines.simd.backend import SimdBackend
from sweep.engines.xla.backends import BatchBackend
from sweep.errors import warn
from sweep.status import Status
from sweep.task import Choice, Stop
from sweep.waiting import stage

# From rows to the outputs by name, and each run's status.
Computation = Callable[[Rows, Arguments], tuple[dict[str, Array], Array]]

_FLOAT32_TOLERANCE = 1e-5
_SPARE_BATCH = 32


class Compilable(Protocol):
    """A computation that can be compiled for any back end."""

    @property
    def solver(self) -> Solver: ...

    @property
    def workload(self) -> sizing.Workload: ...

    @property
    def typical_row(self) -> np.ndarray:
        """The model's own values of what is varied."""

    @property
    def is_one_run(self) -> bool:
        """Whether every design of it has a single run. Its `signature` decides this."""

    def signature(self) -> tuple[Hashable, ...]:
        """All that compiled code depends on."""

    def arguments(self, stop: Stop) -> Arguments: ...

    def pipeline(self, backend: Backend) -> Computation: ...


@dataclass(frozen=True)
class Evaluator:
    """A computation that is prepared once, and then called on any rows. It is a `Worker`."""

    pipeline: Computation
    arguments: Arguments
    backend: Backend
    choice: Choice
    device: str
    chunk: int
    threads: int
    divisible: bool

    def __call__(self, rows: np.ndarray, stop: Stop | None = None) -> tuple[dict[str, Any], Any]:
        # A number that goes wrong gets a status, which says more than NumPy's warning would.
        with np.errstate(all="ignore"):
            return self.pipeline(rows, self.arguments._replace(stop=stop or Stop()))


def prepare(plan: Compilable, runs: int, earlier: Choice | None = None) -> Evaluator:
    """Compile `plan` for about so many `runs`, unless an earlier plan has computed the same."""
    solver = plan.solver
    engine, is_float64 = earlier.engine if earlier else solver.engine, solver.precision == "float64"
    if not is_float64 and solver.rtol < _FLOAT32_TOLERANCE:
        warn(f"float32 cannot reach rtol = {solver.rtol:g}. Use {_FLOAT32_TOLERANCE:g} or float64.")
    on_cpu = engine == "simd" or devices.is_cpu(solver)
    if engine != "diffrax" and on_cpu and is_float64:
        try:
            taylor = not earlier or earlier.first_method == "taylor"
            return on_simd(plan, taylor)
        except Unsupported as reason:
            warn(f"Running on the diffrax engine, because the model {reason}.")
    return _on_diffrax(plan, runs)


def on_simd(plan: Compilable, taylor: bool) -> Evaluator:
    """`prepare` with no other engine to fall back on. It raises `Unsupported`."""
    method, work = plan.solver.method, plan.workload
    spare = BatchBackend(method, sizing.batch(work, _SPARE_BATCH))
    backend = SimdBackend(method, spare, taylor, plan.is_one_run)
    pipeline, backend = _compiled(plan, backend, "simd", taylor)
    uses_taylor = any(solve.method == "taylor" for solve in backend.solves)
    choice = Choice("simd", "taylor" if uses_taylor else _first_method(plan.solver))
    chunk, threads = sizing.simd_chunk(work, backend.uses_spare), plan.solver.cores
    arguments, divisible = plan.arguments(Stop()), not backend.uses_spare
    return Evaluator(pipeline, arguments, backend, choice, "cpu", chunk, threads, divisible)


def _on_diffrax(plan: Compilable, runs: int) -> Evaluator:
    solver, found, arguments = plan.solver, devices.choose(plan.solver), plan.arguments(Stop())
    batch = sizing.batch(plan.workload, runs, found[0])
    backend = BatchBackend(solver.method, batch, found, solver.precision == "float64")
    pipeline, backend = _compiled(plan, backend, "diffrax", batch, *found)

    def ends_within(steps: float) -> bool:
        # Kept from changing method, a stiff run counts as a long one.
        limits = np.array(solver.limits._replace(max_steps=steps, stiff_product=np.inf))
        _, status = pipeline(plan.typical_row[None], arguments._replace(limits=limits))
        return not status[0] & Status.STEP_LIMIT

    if found[0].platform == "cpu":
        chunk = sizing.diffrax_chunk(plan.workload, batch, runs, ends_within)
        threads = max(solver.cores, len(found))
    else:
        # A second thread moves one chunk while the other's is computed.
        chunk, threads = batch, 2 * len(found)
    choice, device = Choice("diffrax", _first_method(solver)), found[0].device_kind
    return Evaluator(pipeline, arguments, backend, choice, device, chunk, threads, False)


def _first_method(solver: Solver) -> str:
    return "tsit5" if solver.method == "auto" else solver.method


def _compiled(plan: Compilable, backend: Backend, *key: Hashable) -> tuple[Computation, Any]:
    """A pipeline and its back end, which are an earlier plan's if that computes the same."""
    key = (*key, type(plan).__qualname__, *plan.signature())

    def build() -> tuple[Computation, Backend]:
        storing = backend.storing(key) if isinstance(backend, SimdBackend) else nullcontext()
        with stage("compiling"), storing:
            return plan.pipeline(backend), backend

    return cached(key, build)


def map_on_cpu(
    function: RowFunction, sizes: Sizes, batch: int, unroll: bool
) -> tuple[Mapped, bool]:
    """`function` for many rows, by LLVM if it can and else by XLA; and whether it is by LLVM."""
    backend = SimdBackend("auto", BatchBackend("auto", batch))
    try:
        mapped = backend.map(function, sizes, unroll)
    except NoMachineCode:
        mapped = backend.map(function, sizes, unroll=False)
    return mapped, not backend.uses_spare


def batched(
    function: Callable[[Row], Any], size: int, *, unroll: bool = True
) -> Callable[[np.ndarray], Any]:
    """`function` of a vector, for each of a few rows. LLVM compiles it far sooner than XLA.

    Without `unroll` it goes to XLA, one row at a time, as suits large matrices.
    """
    mapped, _ = map_on_cpu(lambda row, _: function(row), (size, 0), 16 if unroll else 1, unroll)
    return lambda rows: mapped(rows, Arguments(np.zeros(0), np.zeros(0), np.zeros(0), Stop()))
