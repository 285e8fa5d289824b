"""Ctrl-C waits for the end of an import. A compiled library that is cut off then may crash."""

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_AGAIN_SECONDS = 0.01


@contextmanager
def between_imports() -> Iterator[None]:
    """A second Ctrl-C does not wait. A program that has its own handler keeps that."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    timer: threading.Timer | None = None

    def repeat() -> None:
        nonlocal timer
        timer = None
        signal.raise_signal(signal.SIGINT)

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal timer
        if timer or not _is_importing(frame):
            raise KeyboardInterrupt
        timer = threading.Timer(_AGAIN_SECONDS, repeat)
        timer.start()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        if waiting := timer:
            waiting.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_importing(frame: FrameType | None) -> bool:
    files = (caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame))
    return any(file.startswith("<frozen importlib.") for file in files)
