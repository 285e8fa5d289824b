"""Settings that JAX must have before it makes its first array, applied without importing it."""

import os
import sys

_SMALL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"


def apply() -> None:
    """Make float64 the default, so that a user's own constants are not rounded to float32."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ.setdefault("JAX_ENABLE_X64", "1")


def fuse_loops(jax_version: tuple[int, ...]) -> None:
    """Have XLA compile a whole loop as one kernel, which jax 0.12 does by itself."""
    flags = os.environ.get("XLA_FLAGS", "")
    if jax_version < (0, 12) and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_SMALL_LOOPS}".strip()
