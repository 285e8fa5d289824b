"""Settings that JAX must have before it makes its first array, applied without importing it."""

import os
import sys


def apply() -> None:
    """Make float64 the default, so that a user's own constants are not rounded to float32."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ.setdefault("JAX_ENABLE_X64", "1")
