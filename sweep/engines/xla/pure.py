"""The back end that users' own `jax.jit`, `jax.vmap` and `jax.grad` see."""

from typing import Any

import jax
import jax.numpy as jnp

from sweep.engines.system import Call, Mapped, RowFunction, Sizes, Solution, Solve, System


class PureBackend:
    xp = jnp

    def __init__(self, method: str) -> None:
        self._methods = ("auto", "stiff") if method == "auto" else (method,)

    def map(self, function: RowFunction, sizes: Sizes, unroll: bool = True) -> Mapped:
        return lambda rows, call: jax.vmap(function, (0, None))(rows, call.shared)

    def solve(self, system: System, sizes: Sizes) -> Solve:
        from sweep.engines.xla import stepping

        def solve(rows: Any, call: Call) -> Solution:
            times, limits = jnp.asarray(call.times), jnp.asarray(call.limits)
            state = stepping.begin(system, rows, call.shared, times)
            for method in self._methods:
                state = stepping.advance(system, method, *state, times, limits, jnp.inf)
            return stepping.finish(system, *state, call.shared, times)

        return solve
