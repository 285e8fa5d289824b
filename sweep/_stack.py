"""Room for deep calls, as in importing JAX, tracing and algebra.

CPython keeps its frames in chunks of 16 kB. It asks the system for a new one whenever a call goes
past the end of the last, and gives it back when that call returns. A loop that happens to lie at
such an end does so thousands of times, which can be a tenth of a short command's time.
"""

from collections.abc import Callable


def with_room[**P, T](function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """`function(*args, **kwargs)`, with all its frames in one chunk."""
    return function(*args, **kwargs)


# A frame of 256 kB, which is never filled, gets a chunk of twice that size.
with_room.__code__ = with_room.__code__.replace(co_stacksize=2**15)
