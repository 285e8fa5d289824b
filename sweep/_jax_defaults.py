"""Settings that JAX reads once, when its back end starts. They are applied without importing it.

A setting that the user has made is never changed.
"""

import os
import sys

_GPU_MEMORY_SETTINGS = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
)


def apply() -> None:
    """Make float64 the default, and take a GPU's memory only as needed."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
        if _has_started():
            return
    else:
        os.environ.setdefault("JAX_ENABLE_X64", "1")
    if not any(name in os.environ for name in _GPU_MEMORY_SETTINGS):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


def _has_started() -> bool:
    """Whether JAX's back end is running, in which case it refuses another number of devices."""
    config = sys.modules["jax"].config
    count = config.jax_num_cpu_devices
    try:
        config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        return True
    config.update("jax_num_cpu_devices", count)
    return False
