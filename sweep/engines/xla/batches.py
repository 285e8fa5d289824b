"""The diffrax engine's back end: batches of a fixed size, on threads and devices."""

import itertools
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from sweep.engines import devices
from sweep.engines.system import Call, Mapped, RowFunction, Sizes, Solution, Solve, System

# Runs are regrouped after this many steps, while there are several batches of them.
_SHORT, _LONG = 32, 256
_TURNS = itertools.count()
# Batched LAPACK calls wait on XLA's thread pool, and deadlock if they fill it: so they take turns.
_LAPACK = threading.Lock()
_local = threading.local()


class BatchBackend:
    xp = np

    def __init__(
        self, method: str, batch: int, devices: list[Any] | None = None, float64: bool = True
    ) -> None:
        """Without `devices` it uses the CPU, and starts JAX only when it first computes."""
        self._method, self._batch, self._devices, self._float64 = method, batch, devices, float64

    def map(self, function: RowFunction, sizes: Sizes, unroll: bool = True) -> Mapped:
        mapped = self._batched(jax.vmap(function, (0, None)))
        return lambda rows, call: mapped(rows, call, call.shared)

    def solve(self, system: System, sizes: Sizes) -> Solve:
        from sweep.engines.xla import stepping

        packing = stepping.Packing(system)

        def advancing(method: str) -> Callable[..., Any]:
            def advance(state: Any, *rest: Any) -> Any:
                return packing.pack(*stepping.advance(system, method, *packing.open(*state), *rest))

            return self._batched(advance)

        begin = self._batched(lambda *given: packing.pack(*stepping.begin(system, *given)))
        finish = self._batched(
            lambda state, *rest: stepping.finish(system, *packing.open(*state), *rest)
        )
        advances = [advancing(self._method), advancing("stiff")]

        def solve(rows: np.ndarray, call: Call) -> Solution:
            state = table, samples = begin(rows, call, call.shared, call.times)
            ahead, stiffness = table[:, packing.AHEAD], table[:, packing.STIFF]
            for stiff, advance in enumerate(advances):
                while len(chosen := np.flatnonzero((ahead >= 0) & ((stiffness >= 1) == stiff))):
                    # A batch waits for its slowest run, so put runs with as far to go together.
                    chosen = chosen[np.argsort(ahead[chosen], kind="stable")]
                    budget = _SHORT if len(chosen) > self._batch else _LONG
                    table[chosen], samples[chosen] = advance(
                        (table[chosen], samples[chosen]), call, call.times, call.limits, budget
                    )
            return finish(state, call, call.shared, call.times)

        return solve

    def _batched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(batch, *common)` on any number of runs, padded to whole batches."""
        jitted, compiling = jax.jit(function), threading.Lock()
        locks: dict[Any, Any] = {}

        def launch(batch: Any, common: Any) -> Any:
            device = self._device()
            with jax.enable_x64(self._float64), jax.default_device(device):
                # One thread compiles, and the others wait rather than repeat it.
                with compiling:
                    if device not in locks:
                        lowered = jitted.lower(batch, *common)
                        locks[device] = _LAPACK if "@lapack" in lowered.as_text() else nullcontext()
                        lowered.compile()
                with locks[device]:
                    return jax.block_until_ready(jitted(batch, *common))

        def run(runs: Any, call: Call, *common: Any) -> Any:
            count, size = len(jax.tree.leaves(runs)[0]), self._batch
            padding = np.minimum(np.arange(-(-count // size) * size), count - 1)
            runs = jax.tree.map(lambda leaf: leaf[padding], runs) if count % size else runs
            parts: list[Any] = []
            for first in range(0, count, size):
                call.stop.check()
                batch = jax.tree.map(lambda leaf, first=first: leaf[first : first + size], runs)
                parts.append(launch(batch, common))
            return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

        return run

    def _device(self) -> Any:
        """Each thread keeps to one device."""
        if self._devices is None:
            return devices.cpu()
        if not hasattr(_local, "turn"):
            _local.turn = next(_TURNS)
        return self._devices[_local.turn % len(self._devices)]
