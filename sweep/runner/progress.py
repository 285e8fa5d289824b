"""Progress on standard error: one live line in a terminal or a notebook, plain lines in a log."""

import math
import shutil
import sys
import time
from collections import deque
from contextlib import ExitStack

from sweep.waiting import duration, is_terminal, working

LOG_SECONDS = 30.0
_FIRST_LOG_SECONDS = 5.0
_LIVE_SECONDS = 0.1
_QUIET_SECONDS = 0.5
_BAR = 20


class Progress:
    """`show` is True, False, or None to show progress once several runs have taken a while.

    On a terminal, the line of `working` stands in for it while there are no runs to count.
    """

    def __init__(self, total: int, show: bool | None) -> None:
        self.total, self.show = total, show
        self.waiting = ExitStack()
        if show is not False:
            self.waiting.enter_context(working("computing"))
        self.stream, self.terminal = sys.stderr, is_terminal(sys.stderr)
        self.notebook = type(self.stream).__module__.startswith(("ipykernel", "google.colab"))
        self.live = self.notebook or self.terminal
        wait = (0.0 if show else _QUIET_SECONDS) if self.live else _FIRST_LOG_SECONDS
        self.due = time.monotonic() + (wait if show or total > 1 else math.inf)
        self.phase = "compiling"
        self.done = self.failed = self.width = 0
        self.shown = False
        self.history: deque[tuple[float, int]] = deque(maxlen=50)

    def begin(self, done: int, failed: int) -> None:
        self.phase, self.done, self.failed = "", done, failed
        self.began = time.monotonic(), done
        self.history.append(self.began)

    def update(self, done: int, failed: int) -> None:
        self.done, self.failed = done, failed
        # The rate is that of the last while, since runs may get dearer along a grid.
        if (now := time.monotonic()) - self.history[-1][0] > 0.5:
            self.history.append((now, done))
        self.tick()

    def tick(self) -> None:
        if self.terminal and (self.phase == "compiling" or (self.total == 1 and not self.phase)):
            return
        if self.show is not False and time.monotonic() >= self.due:
            self.due = time.monotonic() + (_LIVE_SECONDS if self.live else LOG_SECONDS)
            self._draw(self.phase or self._line(self.history[0]))

    def note(self, message: str) -> None:
        """Something that the user should hear of at once, on a line of its own."""
        if self.show is not False:
            self._write(f"\r{message:{self.width}}\n" if self.width else f"{message}\n")
            self.width = 0

    def close(self) -> None:
        if not self.phase and (self.show or self.shown):
            self._draw(self._line(self.began, last=True))
        if self.width:
            self._write("\n")
        self.width, self.show, self.shown = 0, self.show and None, False
        self.waiting.close()

    def _line(self, since: tuple[float, int], last: bool = False) -> str:
        seconds = max(time.monotonic() - since[0], 1e-9)
        rate = (self.done - since[1]) / seconds
        parts = [f"{100 * self.done // self.total}% {self.done:,}/{self.total:,}"]
        if rate:
            parts.append(f"{rate:,.0f} runs/s" if rate >= 10 else f"{rate:.2g} runs/s")
            left = (self.total - self.done) / rate
            parts.append(f"took {duration(seconds)}" if last else f"{duration(left)} left")
        return ", ".join([*parts, f"{self.failed:,} failed"])

    def _draw(self, line: str) -> None:
        self.shown = True
        if not self.live:
            self._write(f"{line}\n")
            return
        # A line that wraps cannot be drawn over.
        columns = 120 if self.notebook else shutil.get_terminal_size().columns - 1
        if not self.phase and (bar := min(_BAR, columns - len(line) - 3)) >= 5:
            line = f"[{'#' * (bar * self.done // self.total):{bar}}] {line}"
        self._write("\r" + line.ljust(self.width)[:columns])
        self.width = len(line)

    def _write(self, text: str) -> None:
        try:
            self.stream.write(text)
            self.stream.flush()
        except OSError, ValueError, AttributeError:  # a closed log must not end a long job
            self.show = False
