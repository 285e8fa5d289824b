"""How many runs go into one call of a worker, and into one batch under vmap."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.outputs.pipeline import Computation
from sweep.status import Status
from sweep.task import Stop

if TYPE_CHECKING:
    from sweep.outputs.plan import Plan

_CHUNK, _CHUNK_BYTES, _CACHE_BYTES = 16_384, 2**25, 2**18
# On diffrax: the seconds that a chunk should take, and the fewest chunks that make a sweep.
_CHUNK_SECONDS, _SHARES = 2.0, 8


def simd_chunk(plan: "Plan", uses_xla: bool) -> int:
    chunk = _chunk(plan, 1024 if uses_xla else _CHUNK)
    if all(kind == "R0" for kind, _ in plan.requests):
        # The arithmetic is so quick that copies decide: keep them in the cache, and out of step.
        return min(chunk, 16 * _CACHE_BYTES // _bytes(plan)[1] // 64 * 64 + 32)
    return chunk


def diffrax_chunk(plan: "Plan", pipeline: Computation, batch: int, runs: int) -> int:
    """A whole number of batches: more regroup better, but a kill loses a whole chunk.

    The last bits may depend on the chunk, so it depends on neither the clock nor the threads. It is
    the largest that leaves time for the steps of a run at the model's own values.
    """
    most = min(_chunk(plan, 32 * batch), runs // _SHARES) // batch
    kinds = {kind for kind, _ in plan.requests}
    if most <= 1 or "equilibrium" in kinds:
        return batch
    if "run" not in kinds:
        return most * batch
    inputs, states = plan.base.inputs, plan.flat.y0.size + 4
    row = inputs.fixed[[inputs.position(address) for address in inputs.varied]]
    # Roughly, the seconds for one step of one run.
    step = 3e-9 * (plan.traced.size + 6 * states) * _bytes(plan)[0] / (8 * states)
    step *= 100 if plan.solver.method == "stiff" else 1
    call = plan.batch(Stop())
    rtol, atol, _, longest, _ = call.limits
    while most > 1:
        # Kept from changing method, a stiff run counts as a long one.
        limits = np.array([rtol, atol, _CHUNK_SECONDS // (most * batch * step), longest, np.inf])
        _, status = pipeline(row[None], call._replace(limits=limits))
        if not status[0] & Status.STEP_LIMIT:
            return most * batch
        most //= 4
    return batch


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


def batch(plan: "Plan", runs: int, device: Any) -> int:
    """Runs under one vmap: what fits a CPU's cache, or a share of a GPU's memory."""
    state, results = _bytes(plan)
    memory = (device.memory_stats() or {}).get("bytes_limit") if device else None
    # Few sizes, so that a design of another length seldom compiles again.
    enough = 32 ** math.ceil(math.log(max(runs, 1), 32) - 1e-9)
    if memory and device.platform != "cpu":
        return min(_power_of_two(memory / 8 / (30 * state + 3 * results)), 2**20, enough)
    size = min(_chunk(plan, max(_power_of_two(_CACHE_BYTES / 8 / state), 32)), enough)
    # At a power of two, the states all fall into one set of the cache, and a step takes double.
    return size + 8 if size >= 64 else size
