"""A time limit on SymPy that works in any thread, as a signal does not.

A second thread keeps the time. A trace function could do so too, but halves SymPy's speed.
"""

import ctypes
import functools
import itertools
import sys
import threading
import time
import traceback
from collections.abc import Callable

# The seconds between two looks at the clock.
_INTERVAL = 0.02


class _Expired(BaseException):
    """Not an `Exception`, which SymPy would catch."""


def within[T](seconds: float, work: Callable[[], T]) -> T | None:
    """`work()`, or None if it uses more processor time than this."""
    if seconds <= 0:
        return None
    worker, clock = threading.get_ident(), _own_clock()
    end, done, raising = clock() + seconds, threading.Event(), threading.Lock()

    def watch() -> None:
        # In a finaliser the exception is lost, so it is raised until the work has ended.
        while not done.wait(_INTERVAL):
            with raising:
                if not done.is_set() and clock() > end and _is_in_sympy(worker):
                    error = ctypes.py_object(_Expired)
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(worker), error)

    threading.Thread(target=watch, daemon=True).start()
    try:
        try:
            return work()
        finally:
            with raising:
                done.set()
    except _Expired:
        return None
    finally:
        done.set()


def _own_clock() -> Callable[[], float]:
    """This thread's processor time as another can read it, or else that of the whole process."""
    if sys.platform != "linux":
        return time.process_time
    return functools.partial(time.clock_gettime, time.pthread_getcpuclockid(threading.get_ident()))


def _is_in_sympy(thread: int) -> bool:
    """Whether a thread is in SymPy's own code, and not importing any, which must not be cut off."""
    frames = [frame for frame, _ in traceback.walk_stack(sys._current_frames()[thread])]
    modules = [frame.f_globals.get("__name__", "") for frame in frames]
    ours = itertools.takewhile(lambda name: name != __name__, modules)
    return modules[0].startswith("sympy.") and not any(x.startswith("importlib") for x in ours)
