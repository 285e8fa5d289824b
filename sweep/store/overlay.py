"""Changing a file's structure so that no crash can leave it half changed.

HDF5 is not safe against a crash or a full disk while its metadata change. So the library never
writes to the disk: its writes are held in an `Overlay`, saved as a journal, and only then applied.
Applying them again after a crash does no harm.
"""

import io
import os
import struct
from pathlib import Path
from typing import Any, BinaryIO

from sweep.store.files import Files

_PAIR = struct.Struct("<QQ")


class Overlay(io.RawIOBase):
    """A file that reads like `base` with its own writes on top, and leaves `base` alone."""

    def __init__(self, base: BinaryIO | None = None) -> None:
        self.base, self.position = base, 0
        self.size = base.seek(0, os.SEEK_END) if base else 0
        self.patches: list[tuple[int, bytes]] = []

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def tell(self) -> int:
        return self.position

    def truncate(self, size: int | None = None) -> int:
        self.size = self.position if size is None else size
        return self.size

    def write(self, data: Any) -> int:
        patch = bytes(data)
        self.patches.append((self.position, patch))
        self.position += len(patch)
        self.size = max(self.size, self.position)
        return len(patch)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start, stop = self.position, self.position + len(view)
        old = b""
        if self.base:
            self.base.seek(start)
            old = self.base.read(len(view))
        view[:] = old.ljust(len(view), b"\0")
        for offset, patch in self.patches:
            first, last = max(start, offset), min(stop, offset + len(patch))
            if first < last:
                view[first - start : last - start] = patch[first - offset : last - offset]
        self.position = stop
        return len(view)

    def apply(self, file: BinaryIO) -> None:
        for offset, patch in self.patches:
            write_at(file, offset, patch)
        file.truncate(self.size)

    def save(self, path: Path) -> None:
        with open(path, "wb") as file:
            file.write(_PAIR.pack(self.size, len(self.patches)))
            for offset, patch in self.patches:
                file.write(_PAIR.pack(offset, len(patch)) + patch)
            file.flush()
            os.fsync(file.fileno())

    def load(self, path: Path) -> None:
        with open(path, "rb") as file:
            self.size, count = _PAIR.unpack(file.read(_PAIR.size))
            for _ in range(count):
                offset, length = _PAIR.unpack(file.read(_PAIR.size))
                self.patches.append((offset, file.read(length)))


def write_at(file: BinaryIO, offset: int, data: Any) -> None:
    """Write all of `data` to an unbuffered file, which may take only a part at a time."""
    view = memoryview(data).cast("B")
    file.seek(offset)
    while view:
        view = view[file.write(view) :]


def recover(files: Files) -> None:
    """Complete a change of structure that a crash cut short."""
    if files.journal.exists():
        if files.partial.exists():
            overlay = Overlay()
            overlay.load(files.journal)
            with open(files.partial, "r+b", buffering=0) as file:
                overlay.apply(file)
                os.fsync(file.fileno())
        files.journal.unlink()
