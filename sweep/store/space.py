"""Refusing a result that cannot fit, before any work is spent on it."""

import ctypes
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

from sweep.errors import SweepError

_FEWER = "fewer runs, outputs or time points"
_UNKNOWN = 2**46


def amount(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def check_memory(needed: int) -> None:
    if needed > 2**26 and needed > 0.9 * (free := free_memory()):
        raise too_large(needed, f", and {amount(free)} is free")


def too_large(needed: int, beside: str = "") -> SweepError:
    return SweepError(
        f"The result needs {amount(needed)} of memory{beside}. Give a path, so that it streams "
        f"to disk, or ask for {_FEWER}."
    )


def check_disk(path: Path, needed: int) -> None:
    """`path` may be partly written already."""
    if path.exists():
        stat = path.stat()
        needed -= getattr(stat, "st_blocks", stat.st_size // 512) * 512
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise SweepError(
            f"The result needs {amount(needed)} of disk, and {path.parent} has {amount(free)} "
            f"free. Free some space, choose another place, or ask for {_FEWER}."
        )


def free_memory() -> int:
    """The least of what the machine has and what a container or a batch job allows."""
    if sys.platform == "win32":
        return _free_memory_on_windows()
    limits = [_UNKNOWN]
    with suppress(ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        available = Path("/proc/meminfo").read_text("utf-8").split("MemAvailable:")[1]
        limits.append(int(available.split()[0]) * 1024)
    with suppress(OSError, IndexError, ValueError):
        group = Path(Path("/proc/self/cgroup").read_text("utf-8").split("0::/")[1].split("\n")[0])
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int(("/sys/fs/cgroup" / folder / "memory.max").read_text("utf-8")))
    return min(limit for limit in limits if limit > 0)


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX. `commit` is memory and page file together."""

    _fields_ = [
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("free_physical", ctypes.c_uint64),
        ("total_commit", ctypes.c_uint64),
        ("free_commit", ctypes.c_uint64),
        ("virtual", ctypes.c_uint64 * 3),
    ]


def _free_memory_on_windows() -> int:
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    if sys.platform == "win32" and ctypes.windll.kernel32.GlobalMemoryStatusEx(
        ctypes.byref(status)
    ):
        return min(status.free_physical, status.free_commit)
    return _UNKNOWN
