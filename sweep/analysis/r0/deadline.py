"""A time limit on SymPy that works in any thread, as a signal does not."""

import inspect
import sys
import time
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

T = TypeVar("T")


class _Expired(BaseException):
    """Not an `Exception`, which SymPy would catch."""


def within(seconds: float, work: Callable[[], T]) -> T | None:
    """`work()`, or None if it uses more processor time than this."""
    end, calls = time.thread_time() + seconds, 0

    def watch(frame: FrameType, event: str, arg: object) -> None:
        nonlocal calls
        calls += 1
        if calls % 499 or time.thread_time() < end:
            return
        # In a finaliser or a closing generator the exception would be lost, and the limit with it.
        is_generator = frame.f_code.co_flags & inspect.CO_GENERATOR
        if not is_generator and frame.f_globals.get("__name__", "").startswith("sympy."):
            raise _Expired

    previous = sys.gettrace()
    sys.settrace(watch)
    try:
        return work()
    except _Expired:
        return None
    finally:
        sys.settrace(previous)
