"""Making a plan ready on this machine: the engine, the size of chunks, and compiled code."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.compiler import Unsupported
from sweep.engines import devices
from sweep.engines.memory import remembered
from sweep.engines.xla.batches import BatchBackend
from sweep.errors import warn
from sweep.outputs.pipeline import Computation
from sweep.status import Status
from sweep.task import Stop

if TYPE_CHECKING:
    from sweep.outputs.plan import Plan

# A field of more nodes than this takes seconds to compile, which only this many runs repay.
_LARGE, _MANY_RUNS = 10_000, 3000
_FLOAT32_TOLERANCE = 1e-5
_SPARE_BATCH = 32
_CHUNK, _CHUNK_BYTES, _CACHE_BYTES = 16_384, 2**25, 2**18
# On diffrax: the seconds that a chunk should take, and the fewest chunks that make a sweep.
_CHUNK_SECONDS, _SHARES = 2.0, 8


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
    batch = _batch(plan, runs, found[0])
    key = ("diffrax", batch, *found)
    pipeline, backend = _kept(plan, key, lambda: BatchBackend(solver.method, batch, found, plain))
    # On a GPU, a second thread moves one chunk while the other's is computed.
    threads = max(solver.cores, len(found)) if on_cpu else 2 * len(found)
    most = min(_chunk(plan, 32 * batch), runs // _SHARES) // batch if on_cpu else 1
    chunk = batch * _batches(plan, pipeline, batch, most)
    return Started(plan, pipeline, backend, "diffrax", found[0].device_kind, chunk, threads, False)


def _batches(plan: "Plan", pipeline: Computation, batch: int, most: int) -> int:
    """How many batches make a chunk: more regroup better, but a kill loses a whole chunk.

    The last bits may depend on the chunk, so it depends on neither the clock nor the threads. It is
    the largest that leaves time for the steps of a run at the model's own values.
    """
    kinds = {kind for kind, _ in plan.requests}
    if most <= 1 or "equilibrium" in kinds:
        return 1
    if "run" not in kinds:
        return most
    inputs, states = plan.base.inputs, plan.flat.y0.size + 4
    row = inputs.fixed[[inputs.position(address) for address in inputs.varied]]
    # Roughly, the seconds for one step of one run.
    step = 1e-8 * (plan.traced.size + 6 * states) * _bytes(plan)[0] / (8 * states)
    step *= 30 if plan.solver.method == "stiff" else 1
    call = plan.batch(Stop())
    rtol, atol, _, longest, _ = call.limits
    while most > 1:
        # Kept from changing method, a stiff run counts as a long one.
        limits = np.array([rtol, atol, _CHUNK_SECONDS // (most * batch * step), longest, np.inf])
        _, status = pipeline(row[None], call._replace(limits=limits))
        if not status[0] & Status.STEP_LIMIT:
            return most
        most //= 4
    return 1


def _on_simd(plan: "Plan", worthwhile: bool) -> Started:
    from sweep.engines.simd.backend import SimdBackend

    if plan.traced.obstacle:
        raise Unsupported(plan.traced.obstacle)
    if plan.traced.size > _LARGE and not worthwhile:
        raise Unsupported("is too large for so few runs to repay compiling it")
    method = plan.solver.method
    spare = BatchBackend(method, min(_batch(plan, _SPARE_BATCH, None), _SPARE_BATCH), [None])
    pipeline, backend = _kept(plan, ("simd",), lambda: SimdBackend(method, spare))
    chunk = _chunk(plan, 1024 if backend.uses_spare else _CHUNK)
    if all(kind == "R0" for kind, _ in plan.requests):
        # The arithmetic is so quick that copies decide: keep them in the cache, and out of step.
        chunk = min(chunk, 16 * _CACHE_BYTES // _bytes(plan)[1] // 64 * 64 + 32)
    threads = plan.solver.cores
    return Started(plan, pipeline, backend, "simd", "cpu", chunk, threads, not backend.uses_spare)


def _bytes(plan: "Plan") -> tuple[int, int]:
    """Roughly, the memory for one run's state, and for its results."""
    integrated = plan.requests.get(("run", True))
    copies = 1 + (len(integrated.addresses) if integrated else 0)
    state = 8 * (plan.flat.y0.size + 4) * copies
    items = sum(
        math.prod(shape)
        * (1 + len(request.addresses))
        * (len(plan.times) if item.name == "series" else 1)
        for request in plan.requests.values()
        for item, shape in request.shapes.items()
    )
    return state, 8 * (items + sum(math.prod(field.shape) for field in plan.fields.values()))


def _power_of_two(limit: float) -> int:
    return 1 << max(int(limit).bit_length() - 1, 0)


def _chunk(plan: "Plan", most: int) -> int:
    state, results = _bytes(plan)
    return min(most, _power_of_two(_CHUNK_BYTES / (3 * state + results)))


def _batch(plan: "Plan", runs: int, device: Any) -> int:
    """Runs under one vmap: what fits a CPU's cache, or a share of a GPU's memory."""
    state, results = _bytes(plan)
    memory = (device.memory_stats() or {}).get("bytes_limit") if device else None
    if memory and device.platform != "cpu":
        most = min(_power_of_two(memory / 8 / (30 * state + 3 * results)), 2**20)
    else:
        most = _chunk(plan, max(_power_of_two(_CACHE_BYTES / 8 / state), 32))
    # Few sizes, so that a design of another length seldom compiles again.
    return min(most, 32 ** math.ceil(math.log(max(runs, 1), 32) - 1e-9))


def _kept(plan: "Plan", key: tuple[Any, ...], make: Callable[[], Any]) -> tuple[Computation, Any]:
    """A pipeline and its back end, from an earlier plan that computes the same if there was one."""

    def build() -> tuple[Computation, Any]:
        backend = make()
        return plan.pipeline(backend), backend

    return remembered((*key, *plan.signature()), build)
