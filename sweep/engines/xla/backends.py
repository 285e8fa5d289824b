"""The back ends of the diffrax engine: one that drives batches, and one that is pure JAX."""

import itertools
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Rows
from sweep.engines import devices
from sweep.engines.base import Arguments, Mapped, RowFunction, Sizes, Solution, Solve
from sweep.engines.xla.executables import Executable, executable
from sweep.system.base import System
from sweep.task import Stop

# Runs are regrouped after this many steps: few while there are several batches of them.
_FEW_STEPS, _MANY_STEPS = 32, 256
_TURNS = itertools.count()
# Batched LAPACK calls wait on XLA's thread pool, and deadlock if they fill it: so they take turns.
_LAPACK = threading.Lock()
_local = threading.local()


class BatchBackend:
    """A `Backend` that computes in batches of a fixed size, on threads and `devices`.

    Without `devices` it uses the CPU, and starts JAX only when it first computes.
    """

    xp = np

    def __init__(
        self, method: str, batch: int, devices: list[jax.Device] | None = None, float64: bool = True
    ) -> None:
        self._method, self._batch, self._devices, self._float64 = method, batch, devices, float64

    def map(self, function: RowFunction, sizes: Sizes, unroll: bool = True) -> Mapped:
        mapped = self._batched(jax.vmap(function, (0, None)))
        return lambda rows, arguments: mapped(rows, arguments.stop, arguments.shared)

    def solve(self, system: System, sizes: Sizes) -> Solve:
        # diffrax takes half a second to import.
        from sweep.engines.xla import stepping

        packing = stepping.Packing(system)

        def advancing(method: str) -> Callable[..., Any]:
            def advance(state: tuple[Array, Array], *rest: Array) -> tuple[Array, Array]:
                return packing.pack(*stepping.advance(system, method, *packing.open(*state), *rest))

            return self._batched(advance)

        begin = self._batched(lambda *given: packing.pack(*stepping.begin(system, *given)))
        finish = self._batched(
            lambda runs, *rest: stepping.finish(system, *packing.open(*runs[0]), runs[1], *rest)
        )
        advances = [advancing(self._method), advancing("stiff")]

        def solve(rows: Rows, arguments: Arguments) -> Solution:
            shared, times, limits, stop, *_ = arguments
            state = table, samples = begin(rows, stop, shared, times)
            ahead, stiffness = table[:, packing.AHEAD], table[:, packing.STIFFNESS]

            def compile_finish() -> None:
                finish(((table[:1], samples[:1]), rows[:1]), stop, shared, times, limits)

            for stiff, advance in enumerate(advances):
                while len(chosen := np.flatnonzero((ahead >= 0) & ((stiffness >= 1) == stiff))):
                    # A batch waits for its slowest run, so put runs with as far to go together.
                    chosen = chosen[np.argsort(ahead[chosen], kind="stable")]
                    steps = _FEW_STEPS if len(chosen) > self._batch else _MANY_STEPS
                    part = table[chosen], samples[chosen]
                    part = advance(part, stop, times, limits, steps, meanwhile=compile_finish)
                    table[chosen], samples[chosen] = part
            return finish((state, rows), stop, shared, times, limits)

        return solve

    def _batched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(batch, *common)` on any number of runs, padded to whole batches.

        If a call has to compile, its `meanwhile` runs beside that, for the same device.
        """
        compiled: dict[tuple, Executable] = {}
        compiling = threading.Lock()

        def launch(arguments: tuple, meanwhile: Callable[[], None]) -> Any:
            device, turn = self._device(), dict(vars(_local))

            def beside() -> None:
                vars(_local).update(turn)
                meanwhile()

            key = device, *map(np.shape, jax.tree.leaves(arguments))
            with jax.enable_x64(self._float64), jax.default_device(device):
                # One thread compiles, and the others wait rather than repeat it.
                with compiling:
                    if key not in compiled:
                        compiled[key] = executable(
                            lambda: function, arguments, device, meanwhile=beside
                        )
                with _LAPACK if compiled[key].uses_lapack else nullcontext():
                    return jax.block_until_ready(compiled[key].call(*arguments))

        def run(
            runs: Any, stop: Stop, *common: Array, meanwhile: Callable[[], None] = lambda: None
        ) -> Any:
            count, size = len(jax.tree.leaves(runs)[0]), self._batch
            padding = np.minimum(np.arange(-(-count // size) * size), count - 1)
            runs = jax.tree.map(lambda leaf: leaf[padding], runs) if count % size else runs
            parts = []
            for first in range(0, count, size):
                stop.check()
                batch = jax.tree.map(lambda leaf, first=first: leaf[first : first + size], runs)
                parts.append(launch((batch, *common), meanwhile))
            return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

        return run

    def _device(self) -> jax.Device:
        """Each thread keeps to one device."""
        if self._devices is None:
            return devices.cpu()
        if not hasattr(_local, "turn"):
            _local.turn = next(_TURNS)
        return self._devices[_local.turn % len(self._devices)]


class PureBackend:
    """A `Backend` that users' own `jax.jit`, `jax.vmap` and `jax.grad` can see through."""

    xp = jnp

    def __init__(self, method: str) -> None:
        self._methods = ("auto", "stiff") if method == "auto" else (method,)

    def map(self, function: RowFunction, sizes: Sizes, unroll: bool = True) -> Mapped:
        return lambda rows, arguments: jax.vmap(function, (0, None))(rows, arguments.shared)

    def solve(self, system: System, sizes: Sizes) -> Solve:
        from sweep.engines.xla import stepping

        def solve(rows: Rows, arguments: Arguments) -> Solution:
            times, limits = jnp.asarray(arguments.times), jnp.asarray(arguments.limits)
            state = stepping.begin(system, rows, arguments.shared, times)
            for method in self._methods:
                state = stepping.advance(system, method, *state, times, limits, jnp.inf)
            return stepping.finish(system, *state, rows, arguments.shared, times, limits)

        return solve
