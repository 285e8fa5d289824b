"""A line on the terminal that says what is being done, once that has taken a while.

`working` surrounds a command or a public function, and `stage` names a step inside one. The line is
drawn only where standard error is a terminal, and is erased before anything else is written.
"""

import contextlib
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, TextIO

# The silence after which the line is first drawn, and that after which it is drawn again.
FIRST_SECONDS, AGAIN_SECONDS = 1.5, 0.25
_stages: list[str] = []
_drawing = threading.Lock()


@contextlib.contextmanager
def stage(name: str) -> Iterator[None]:
    """Name what is being done, such as "compiling", for any line that is shown."""
    _stages.append(name)
    try:
        yield
    finally:
        _stages.remove(name)


@contextlib.contextmanager
def working(name: str) -> Iterator[None]:
    """A `stage` that shows the line, unless an outer one does. It also serves as a decorator."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(stage(name))
        if is_terminal(sys.stderr) and _drawing.acquire(blocking=False):
            stack.callback(_drawing.release)
            line = stack.enter_context(contextlib.closing(_Line(sys.stderr)))
            stack.enter_context(contextlib.redirect_stderr(_Sharing(sys.stderr, line)))  # type: ignore[type-var]
            if is_terminal(sys.stdout):
                stack.enter_context(contextlib.redirect_stdout(_Sharing(sys.stdout, line)))  # type: ignore[type-var]
        yield


def is_terminal(stream: TextIO | None) -> bool:
    try:
        return stream is not None and stream.isatty()
    except ValueError, AttributeError:
        return False


def duration(seconds: float) -> str:
    if seconds < 59.5:
        return f"{seconds:.2g} s" if seconds < 9.95 else f"{seconds:.0f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


class _Line:
    """The stages and the time so far, drawn by a thread whenever the terminal is silent."""

    def __init__(self, terminal: TextIO) -> None:
        self._terminal, self._process, self._began = terminal, os.getpid(), time.monotonic()
        self._due, self._width = self._began + FIRST_SECONDS, 0
        # Whether others have left the cursor within a line, as the bar of a sweep does.
        self._is_taken = False
        self._lock, self._ended = threading.RLock(), threading.Event()
        threading.Thread(target=self._keep_drawn, name="sweep-waiting", daemon=True).start()

    def write(self, stream: TextIO, text: str) -> int:
        """Write others' `text` in place of the line."""
        if os.getpid() != self._process or not text:  # a forked process may find the lock held
            return stream.write(text)
        with self._lock:
            self._draw("")
            count = stream.write(text)
            stream.flush()
            self._is_taken = not text.endswith("\n")
            self._due = max(self._due, time.monotonic() + AGAIN_SECONDS)
        return count

    def close(self) -> None:
        with self._lock:
            self._ended.set()
            self._draw("")

    def _keep_drawn(self) -> None:
        while not self._ended.wait(AGAIN_SECONDS):
            with self._lock:
                now = time.monotonic()
                if now >= self._due and not (self._is_taken or self._ended.is_set()):
                    names = ": ".join(dict.fromkeys(_stages[:]))
                    self._draw(f"{names} ({duration(int(now - self._began))})")

    def _draw(self, text: str) -> None:
        if text or self._width:
            # A line that wraps cannot be drawn over.
            text = text[1 - shutil.get_terminal_size().columns :]
            with contextlib.suppress(OSError, ValueError):
                self._terminal.write(f"\r{text:{self._width}}\r")
                self._terminal.flush()
            self._width = len(text)


class _Sharing:
    """A stream that shares its terminal with the line."""

    def __init__(self, stream: TextIO, line: _Line) -> None:
        self._stream, self._line = stream, line

    def write(self, text: str) -> int:
        return self._line.write(self._stream, text)

    def __getattr__(self, name: str) -> Any:
        if name == "buffer" and sys.platform == "win32":
            raise AttributeError(name)  # with it, Click would write past this, to the console
        return getattr(self._stream, name)
