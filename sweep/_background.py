"""LLVM on a thread of its own, so that one kernel compiles while the next is traced."""

import contextlib
import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

# Each of the many calls into LLVM waits this long for the interpreter lock, and not for 5 ms.
_SWITCH_SECONDS = 2e-4
_local = threading.local()
_wanted_modules: set[str] = set()


def import_meanwhile(module: str) -> None:
    """Have a `module` that is soon needed imported by the next thread that waits for a compiler."""
    _wanted_modules.add(module)


def import_wanted() -> None:
    # Whoever needs a module imports it again, and then hears of any error.
    with contextlib.suppress(Exception):
        while _wanted_modules:
            importlib.import_module(_wanted_modules.pop())


def soon[T](work: Callable[[], T]) -> Future[T]:
    """Do `work` now, or queue it if this thread is within `compiling`."""
    if pool := getattr(_local, "pool", None):
        _local.queued.append(future := pool.submit(work))
    else:
        future = Future()
        future.set_result(work())
    return future


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """At its end, all the work that was queued inside is done, or its first error is raised."""
    if getattr(_local, "pool", None):
        yield
        return
    _local.pool, _local.queued = ThreadPoolExecutor(1, "sweep-llvm"), []
    usual = sys.getswitchinterval()
    sys.setswitchinterval(min(usual, _SWITCH_SECONDS))
    try:
        yield
        import_wanted()
        for future in _local.queued:
            future.result()
    finally:
        sys.setswitchinterval(usual)
        _local.pool.shutdown(wait=False, cancel_futures=True)
        _local.pool = _local.queued = None
