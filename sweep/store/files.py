"""The files of one result: their names, their lock, and putting one in another's place safely."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sweep.errors import SweepError, warn

PARTIAL = ".partial"
_OTHER_KINDS = (".csv", ".tsv", ".xlsx", ".json", ".toml", ".xml", ".py", ".png", ".svg", ".pdf")


class Files:
    """Only a finished result ever has the name that the user gave."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
            raise SweepError(f'path is {path!r}. Give the name of a file, such as "result.h5".')
        self.given = Path(path).expanduser()
        # Follow links, so that two names for one file share a lock and the link survives.
        self.finished = Path(os.path.realpath(self.given))
        self.partial, self.draft, self.journal, self.lock = (
            Path(f"{self.finished}{suffix}") for suffix in (PARTIAL, ".draft", ".journal", ".lock")
        )

    @classmethod
    def of_result(cls, path: Any) -> "Files":
        """For a result that is to be written, under a name that does not mislead."""
        files = cls(path)
        if files.given.suffix.lower() in _OTHER_KINDS:
            raise SweepError(
                f'path is "{files.given}", but a result is an HDF5 file. End the name in .h5; '
                '"sweep export" and "sweep plot" make tables and figures from it.'
            )
        return files

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only writer. The system drops the lock if this process dies."""
        with self.explained():
            if self.finished.exists() and not self.finished.is_file():
                raise SweepError(f"{self.given} is not a file. Give a name such as result.h5.")
            self.finished.parent.mkdir(parents=True, exist_ok=True)
            descriptor = self._acquire()
        try:
            yield
        finally:
            # Removed while still held: see `_acquire`.
            for path in (self.draft, self.lock):
                with suppress(OSError):
                    path.unlink()
            os.close(descriptor)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn the system's errors into messages."""
        try:
            yield
        except OSError as error:
            cure = "Choose another place for it."
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                cure = "Free some space, and run the same command again to resume."
            raise SweepError(
                f"{self.given} cannot be written: {error.strerror or error}. {cure}"
            ) from error

    def _acquire(self) -> int:
        while True:
            descriptor = os.open(self.lock, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                _lock(descriptor)
            except (BlockingIOError, PermissionError):
                os.close(descriptor)
                raise SweepError(
                    f"{self.given} is being written by another run. Wait for it to end, stop it, "
                    "or choose another file."
                ) from None
            except OSError:
                warn(f"The file system cannot lock {self.given}. Do not start a second run on it.")
            # The last holder may have removed the file between our opening and locking it.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), self.lock.stat()):
                    return descriptor
            os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def move(source: Path, target: Path) -> None:
    """Rename a synced file, so that the new name outlasts a power cut."""
    os.replace(source, target)
    with suppress(OSError):  # not every system can sync a directory
        descriptor = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
