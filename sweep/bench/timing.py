"""Timing a call."""

import time
from collections.abc import Callable


def timed[T](call: Callable[[], T]) -> tuple[float, T]:
    """The seconds that `call` takes, and its result."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def fastest(call: Callable[[], object], repeats: int = 3) -> float:
    """The least of several times: noise from the rest of the machine only ever adds."""
    return min(timed(call)[0] for _ in range(repeats))
