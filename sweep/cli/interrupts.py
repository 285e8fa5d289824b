"""Ctrl-C waits for the end of an import. A compiled library that is cut off then may crash."""

import signal
import threading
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
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib."):
        frame = frame.f_back
    return frame is not None
