"""Standard output and standard error, made to take any letter and to fail in plain words."""

import errno
import io
import os
import sys
from typing import TYPE_CHECKING, TextIO

import click

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class OutputLost(click.ClickException):
    """Standard output is full or closed."""

    exit_code = 2


class _Redirected(io.RawIOBase):
    """A file or a pipe; with no descriptor, a stream that was closed before the program began.

    After one failure it drops what it is given, or Python would complain again as it exits.
    """

    def __init__(self, descriptor: int | None, essential: bool) -> None:
        self.descriptor, self.essential, self.failed = descriptor, essential, False

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return super().fileno() if self.descriptor is None else self.descriptor

    def write(self, data: "ReadableBuffer") -> int:
        if not self.failed:
            try:
                if self.descriptor is None:
                    raise OSError(errno.EBADF, "it is closed")
                return os.write(self.descriptor, data)
            except OSError as error:
                self.failed = True
                if self.essential:
                    raise _explained(error) from None
        return memoryview(data).nbytes


def _explained(error: OSError) -> Exception:
    # A reader such as `head` has all that it wants. Windows calls that an invalid argument.
    if error.errno == errno.EPIPE or (sys.platform == "win32" and error.errno == errno.EINVAL):
        return BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))  # click ends quietly
    return OutputLost(
        f"Standard output cannot be written: {error.strerror}. What it holds is incomplete. "
        "Free some space, or send it to another place."
    )


def prepare() -> None:
    """Files and pipes get UTF-8 and plain line feeds on every system, as written files do.

    A terminal keeps its encoding, and shows a letter that it lacks as an escape.
    """
    if sys.stdout is sys.__stdout__:
        sys.stdout = _prepared(sys.stdout, essential=True)
    if sys.stderr is sys.__stderr__:
        sys.stderr = _prepared(sys.stderr, essential=False)  # a lost log must not end a long job


def _is_console(stream: TextIO) -> bool:
    # Windows calls any device a terminal, such as NUL or a printer, but only a console has a size.
    if sys.platform == "win32" and stream.isatty():
        try:
            os.get_terminal_size(stream.fileno())
        except OSError, ValueError:
            return False
    return stream.isatty()


def _prepared(stream: TextIO | None, essential: bool) -> TextIO:
    if isinstance(stream, io.TextIOWrapper) and _is_console(stream):
        stream.reconfigure(errors="backslashreplace")
        return stream
    raw = _Redirected(None if stream is None else stream.fileno(), essential)
    return io.TextIOWrapper(
        io.BufferedWriter(raw), "utf-8", "backslashreplace", newline="\n", line_buffering=True
    )
