"""The files of one result: their names, their lock, and putting one in another's place safely."""

import errno
import gc
import os
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from sweep.errors import SweepError, warn
from sweep.store import windows

PARTIAL = ".partial"
_OTHER_KINDS = (".csv", ".tsv", ".xlsx", ".json", ".toml", ".xml", ".py", ".png", ".svg", ".pdf")
# A virus scanner or an indexer opens each new file for a moment. These are the waits, in seconds.
_PAUSES = (0.05, 0.1, 0.25, 0.5, 1.0)


class Files:
    """Only a finished result ever has the name that the user gave."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
            raise SweepError(f'path is {path!r}. Give the name of a file, such as "result.h5".')
        self.given = Path(path).expanduser()
        # Follow links, so that two names for one file share a lock and the link survives.
        try:
            self.finished = Path(os.path.realpath(self.given))
        except OSError:  # Windows cannot follow some names, such as a device's
            self.finished = self.given.absolute()
        self.partial, self.draft, self.journal, self.lock = (
            Path(f"{self.finished}{suffix}") for suffix in (PARTIAL, ".draft", ".journal", ".lock")
        )

    @classmethod
    def of_result(cls, path: str | os.PathLike[str]) -> Files:
        """For a result that is to be written, under a name that does not mislead."""
        files = cls(path)
        if files.given.suffix.lower() in _OTHER_KINDS:
            raise SweepError(
                f'path is "{files.given}", but a result is an HDF5 file. End the name in .h5; '
                '"sweep export" and "sweep plot" make tables and figures from it.'
            )
        check_name(files.given)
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
            with suppress(OSError):
                self.draft.unlink()
            self._release(descriptor)

    def explained(self) -> AbstractContextManager[None]:
        """Turn the system's errors into messages."""
        return explained(self.given, "Free some space, and run the same command again to resume.")

    def check_replaceable(self) -> None:
        """Refuse at once a run whose result could not take its name at the end."""
        check_replaceable(self.finished, self.given)
        check_replaceable(self.partial, self.partial)

    def publish(self, source: Path, target: Path) -> None:
        """Give a complete result its name. If that fails, it is kept for the next run to rename."""
        try:
            move(source, target)
        except PermissionError as error:
            if source != self.partial:
                move(source, self.partial)
            raise SweepError(
                f"{self.given} cannot be replaced: {error.strerror}. The new result is safe in "
                f"{self.partial}. Close any program that has either open, and run the same "
                "command again."
            ) from error

    def _release(self, descriptor: int) -> None:
        # Windows removes only a file that nobody has open, so the next holder's lock is safe there.
        # Elsewhere it is removed while still held: see `_acquire`.
        if sys.platform == "win32":
            os.close(descriptor)
        with suppress(OSError):
            self.lock.unlink()
        if sys.platform != "win32":
            os.close(descriptor)

    def _acquire(self) -> int:
        while True:
            descriptor = os.open(self.lock, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                _lock(descriptor)
            except BlockingIOError, PermissionError:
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


@contextmanager
def explained(shown: Path, when_full: str = "Free some space, and try again.") -> Iterator[None]:
    """Turn the system's errors in writing the file `shown` into messages."""
    try:
        yield
    except OSError as error:
        cure = "Choose another place for it."
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            cure = when_full
        elif isinstance(error, PermissionError) and sys.platform == "win32":
            cure = "Close any program that has it open, or choose another place for it."
        raise SweepError(f"{shown} cannot be written: {error.strerror or error}. {cure}") from error


def check_name(path: Path) -> None:
    """Refuse a name that this system forbids."""
    if sys.platform == "win32":
        for name in path.parts[bool(path.anchor) :]:
            if fault := windows.fault_in(name):
                raise SweepError(f"{path} cannot be written: {fault}. Choose another name.")


def check_replaceable(path: Path, shown: Path) -> None:
    """Refuse a file that Windows will not let another replace: an open or a read-only one."""
    if sys.platform == "win32" and path.exists() and not os.access(path, os.W_OK):
        raise SweepError(f"{shown} is read-only. Allow writing to it, or choose another name.")
    if not _comes_free(path):
        how = " (in Python, with result.close())" * (path.suffix.lower() in (".h5", ".partial"))
        raise SweepError(
            f"{shown} is open in this or another program, and Windows cannot replace an open "
            f"file. Close it{how}, or choose another name."
        )


def _comes_free(path: Path) -> bool:
    """Whether nothing keeps the file from being replaced, after a short wait if need be."""
    for pause in _PAUSES:
        if not windows.is_held(path):
            return True
        gc.collect()  # a result that the user has dropped may not have closed its file yet
        time.sleep(pause)
    return not windows.is_held(path)


def move(source: Path, target: Path) -> None:
    """Rename a synced file, so that the new name outlasts a power cut."""
    try:
        os.replace(source, target)
    except PermissionError:
        if not (sys.platform == "win32" and _comes_free(source) and _comes_free(target)):
            raise
        os.replace(source, target)
    with suppress(OSError):  # not every system can sync a directory
        descriptor = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
