"""How many runs go into one call of an evaluator (a chunk), and under one vmap (a batch)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax

_CHUNK, _CHUNK_BYTES, _CACHE_BYTES = 16_384, 2**25, 2**18
# On diffrax: the seconds that a chunk should take, and the fewest chunks that make a sweep.
_CHUNK_SECONDS, _FEWEST_CHUNKS = 2.0, 8


@dataclass(frozen=True)
class Workload:
    """Roughly, what one run costs."""

    # The memory for its state with any sensitivities, and for its results.
    state_bytes: int
    result_bytes: int
    # The operations in one step.
    step_operations: int
    integrates: bool
    # Whether it approaches an equilibrium, whose steps cannot be counted beforehand.
    settles: bool


def simd_chunk(work: Workload, uses_xla: bool) -> int:
    chunk = _chunk(work, 1024 if uses_xla else _CHUNK)
    if not (work.integrates or work.settles):
        # The arithmetic is so quick that copies decide: keep them in the cache, and out of step.
        return min(chunk, 16 * _CACHE_BYTES // work.result_bytes // 64 * 64 + 32)
    return chunk


def diffrax_chunk(
    work: Workload, batch: int, runs: int, ends_within: Callable[[float], bool]
) -> int:
    """A whole number of batches: more regroup better, but a kill loses a whole chunk.

    The last bits may depend on the chunk, so it depends on neither the clock nor the threads. It is
    the largest that leaves time for a run at the model's own values, which `ends_within(steps)`
    tries out.
    """
    most = min(_chunk(work, 32 * batch), runs // _FEWEST_CHUNKS) // batch
    if most <= 1 or work.settles:
        return batch
    seconds_a_step = 3e-9 * work.step_operations
    while most > 1:
        if not work.integrates or ends_within(_CHUNK_SECONDS // (most * batch * seconds_a_step)):
            return most * batch
        most //= 4
    return batch


def batch(work: Workload, runs: int, device: jax.Device | None = None) -> int:
    """Runs under one vmap: what fits a CPU's cache, or a share of a GPU's memory."""
    state, results = work.state_bytes, work.result_bytes
    if device and device.platform != "cpu":
        memory = (device.memory_stats() or {}).get("bytes_limit")
        if memory:
            return min(_power_of_two(memory / 8 / (30 * state + 3 * results)), 2**20, enough(runs))
    size = min(_chunk(work, max(_power_of_two(_CACHE_BYTES / 8 / state), 32)), enough(runs))
    # At a power of two, the states all fall into one set of the cache, and a step takes double.
    return size + 8 if size >= 64 else size


def enough(runs: int) -> int:
    """A batch that holds all `runs`. Sizes are few, so that other designs seldom recompile."""
    return 32 ** math.ceil(math.log(max(runs, 1), 32) - 1e-9)


def _power_of_two(limit: float) -> int:
    return 1 << max(int(limit).bit_length() - 1, 0)


def _chunk(work: Workload, most: int) -> int:
    return min(most, _power_of_two(_CHUNK_BYTES / (3 * work.state_bytes + work.result_bytes)))
