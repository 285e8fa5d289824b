"""What a measurement was made on."""

import contextlib
import ctypes
import platform
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sweep import _installed
from sweep._version import __version__
from sweep.engines.options import Solver

PACKAGES = ("jax", "jaxlib", "diffrax", "llvmlite", "numpy", "scipy")


def hardware() -> dict[str, Any]:
    cores = Solver().cores
    return {"processor": _processor(), "cores": cores, "system": platform.platform(terse=True)}


def versions(more: Iterable[str] = ()) -> dict[str, str]:
    """Python's version, and those of the packages that are installed."""
    found = {name: number for name in (*PACKAGES, *more) if (number := _installed.version(name))}
    return {"python": platform.python_version(), "episweep": __version__, **found}


def peak_memory() -> int | None:
    """The most bytes that this process has held, where the system says."""
    if sys.platform == "win32":
        # PROCESS_MEMORY_COUNTERS is two 32-bit fields, then eight sizes, the peak first.
        counters, this_process = (ctypes.c_uint64 * 9)(), ctypes.c_void_p(-1)
        ask = ctypes.windll.kernel32.K32GetProcessMemoryInfo
        return counters[1] if ask(this_process, counters, ctypes.sizeof(counters)) else None
    # Linux's `ru_maxrss` starts at the parent's size, so it would hide a small child's.
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text("utf-8", "replace").splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return None


def _processor() -> str:
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text("utf-8", "replace").partition("\n\n")[0]
        pairs = (line.partition(":") for line in first.splitlines())
        info = {key.strip(): value.strip() for key, _, value in pairs}
        if "model name" in info and "cpu family" in info:
            return f"{info['model name']} (family {info['cpu family']}, model {info['model']})"
    return platform.processor() or platform.machine()
