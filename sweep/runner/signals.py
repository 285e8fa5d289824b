"""Saving the work in hand when a batch system or a closed terminal ends the process."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Each system has some of these. SIGBREAK is Ctrl-Break on Windows.
_ENDING = ("SIGTERM", "SIGHUP", "SIGBREAK")


class Terminated(BaseException):
    """A signal that would have ended the process at once."""


@contextmanager
def orderly_termination() -> Iterator[None]:
    """Unwind on a signal to end, then die of it as usual, unless the user has a handler."""
    numbers = [getattr(signal, name) for name in _ENDING if hasattr(signal, name)]
    main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if main and signal.getsignal(number) == signal.SIG_DFL]
    received: list[int] = []

    def unwind(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) == 1:
            raise Terminated

    for number in taken:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
            # The first process of a container ignores signals that it has no handler for.
            raise SystemExit(128 + received[0])
