"""Settings that JAX reads once, when its back end starts. They are applied without importing it.

A setting that the user has made is never changed.
"""

import os
import re
import sys

from sweep import _installed

# Has XLA compile a whole loop as one kernel, which jax 0.12 does by itself.
_FUSE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
_GPU_MEMORY_SETTINGS = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
)


def apply() -> None:
    """Make float64 the default, take a GPU's memory only as needed, and fuse loops on a CPU."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
        if _has_started():
            return
    else:
        os.environ.setdefault("JAX_ENABLE_X64", "1")
    if not any(name in os.environ for name in _GPU_MEMORY_SETTINGS):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags and _jaxlib_version() < (0, 12):
        os.environ["XLA_FLAGS"] = f"{flags} {_FUSE_LOOPS}".strip()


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


def _jaxlib_version() -> tuple[int, int]:
    match = re.match(r"(\d+)\.(\d+)", _installed.version("jaxlib") or "")
    return (int(match[1]), int(match[2])) if match else (0, 0)
