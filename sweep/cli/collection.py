"""Keeping Python from spending a short command's time on freeing memory."""

import atexit
import gc
import sys
import threading

_OBJECTS_BETWEEN_COLLECTIONS, _SECONDS_WITHOUT_COLLECTION = 100_000, 8.0
# Large packages with nothing to write or close at the end. A user's modules may have.
_LEFT_WHOLE = {"sweep", "jax", "jaxlib", "numpy", "scipy", "llvmlite", "sympy", "matplotlib"}


def postpone() -> None:
    """Imports make many lasting objects, which the collector would go through again and again.

    That is a tenth of a short command's time, so it waits for the command to prove long.
    """
    gc.set_threshold(0)
    timer = threading.Timer(
        _SECONDS_WITHOUT_COLLECTION, gc.set_threshold, [_OBJECTS_BETWEEN_COLLECTIONS]
    )
    timer.daemon = True
    timer.start()
    atexit.register(_leave_to_the_system)


def _leave_to_the_system() -> None:
    """The system takes all memory back at once. What a frozen cycle holds, Python never frees."""
    cycle: list[object] = [
        dict(getattr(module, "__dict__", ()))
        for name, module in sys.modules.copy().items()
        if name.partition(".")[0] in _LEFT_WHOLE
    ]
    cycle.append(cycle)
    gc.freeze()
