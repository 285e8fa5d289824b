"""Finding damage that would make HDF5 loop for ever, before the library meets it.

Texts are kept in "global heaps", which have no checksum. The library walks a heap from object to
object by their sizes. A wrong size can land it on zeros, which it takes for free space of size 0,
and there it stays. So the same walk is made here first.
"""

import struct
from collections.abc import Iterator
from pathlib import Path

import h5py

_SIGNATURE = b"GCOL\x01"
# The header of an object has its number and its size; that of a heap has its size in that place.
_HEADER = struct.Struct("<H6xQ")


def check(file: h5py.File, path: Path) -> None:
    """Raise ValueError if a heap of the file has no end."""
    for part in _between_values(file, path):
        start = part.find(_SIGNATURE)
        while 0 <= start <= len(part) - _HEADER.size:
            start = part.find(_SIGNATURE, _walk(part, start))


def _walk(part: bytes, start: int) -> int:
    """Where to look for the next heap. The library itself refuses an object that overruns."""
    end = min(start + _HEADER.unpack_from(part, start)[1], len(part))
    at = start + _HEADER.size
    while at + _HEADER.size <= end:
        number, size = _HEADER.unpack_from(part, at)
        if not (number or size):
            raise ValueError("a list of its texts has no end")
        at += _HEADER.size + -(-size // 8) * 8 if number else size
    return at if at <= end else start + _HEADER.size


def _between_values(file: h5py.File, path: Path) -> Iterator[bytes]:
    """The parts of the file outside its variables; none if it is not laid out as we write it."""
    extents = []
    for name in file:
        is_own = isinstance(file.get(name, getlink=True), h5py.HardLink)
        if is_own and isinstance(dataset := file[name], h5py.Dataset):
            if dataset.chunks:
                return
            if (offset := dataset.id.get_offset()) is not None:
                extents.append((offset, offset + dataset.id.get_storage_size()))
    at, size = 0, path.stat().st_size
    with open(path, "rb") as raw:
        for start, stop in [*sorted(extents), (size, size)]:
            if at < min(start, size):
                raw.seek(at)
                yield raw.read(min(start, size) - at)
            at = max(at, stop)
