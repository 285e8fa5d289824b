"""The caches of what is costly to build: one within the process, and one on disk.

On disk, an entry is a file whose name is the hash of all that its content depends on. It holds
machine code or JSON after a checksum. Whatever goes wrong with it, the entry is built again.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import re
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, Literal, get_args

from sweep._version import __version__

# The folders on disk: LLVM's machine code, which kernels a computation has, and XLA's machine code.
Shelf = Literal["kernels", "plans", "xla"]

_MOST_ENTRIES = 128
MOST_BYTES, MOST_FILES = 2**28, 4000
_ENTRY = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]+\.tmp)?")
_PACKAGE, _STARTED = Path(__file__).parent, time.time()

entries: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()
# For each folder, the share of the limits that this process has written since it last looked.
_growth: dict[Path, float] = {}


def cached[T](key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, or what it gave for this `key` before. The least recently used entry goes."""
    with _lock:
        if key not in entries:
            entries[key] = build()
        entries.move_to_end(key)
        if len(entries) > _MOST_ENTRIES:
            entries.popitem(last=False)
        return entries[key]


def folder() -> Path | None:
    """`SWEEP_CACHE`, where an empty value turns the cache off; or else the user's cache folder."""
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    usual = os.path.join(base or os.path.expanduser("~/.cache"), "sweep")
    chosen = os.environ.get("SWEEP_CACHE", usual)
    return Path(chosen) if chosen else None


def read(shelf: Shelf, key: str | None) -> bytes | None:
    """The content of an entry, if it is there and whole."""
    if key is None or (root := folder()) is None:
        return None
    path, entry = root / shelf / key, b""
    with contextlib.suppress(OSError):
        entry = path.read_bytes()
        os.utime(path)  # the least recently used go first
    return entry[32:] if entry[:32] == _checksum(key, entry[32:]) else None


def write(shelf: Shelf, key: str | None, content: bytes) -> None:
    """Store an entry if that is possible. Another process sees all of it or none."""
    if key is None or (root := folder()) is None or len(content) > MOST_BYTES // 4:
        return
    # Not from `tempfile`, which on Windows keeps trying in a folder that refuses it.
    draft = root / shelf / f"{key}.{os.urandom(6).hex()}.tmp"
    try:
        draft.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft.write_bytes(_checksum(key, content) + content)
        os.replace(draft, root / shelf / key)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
    growth = _growth.get(root, 1.0) + max(len(content) / MOST_BYTES, 1 / MOST_FILES)
    _growth[root] = growth if growth < 0.1 else 0.0
    if not _growth[root]:
        _trim(root)


def _checksum(key: str, content: bytes) -> bytes:
    # It covers the key too, so an entry under another's name counts as damaged.
    return hashlib.sha256(key.encode() + content).digest()


def _trim(root: Path) -> None:
    """Leave a tenth of each limit free. No file but an entry is counted or removed."""
    files = []
    for shelf in get_args(Shelf):
        with contextlib.suppress(OSError), os.scandir(root / shelf) as listing:
            for file in listing:
                with contextlib.suppress(OSError):
                    if _ENTRY.fullmatch(file.name):
                        files.append((file.stat().st_mtime, file.stat().st_size, file.path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(files, reverse=True), 1):
        total += size
        if total > 0.9 * MOST_BYTES or count > 0.9 * MOST_FILES:
            with contextlib.suppress(OSError):
                os.unlink(path)


def lasting_key(*parts: object) -> str | None:
    """The key of what this very source code builds from `parts`, in any process.

    It is None if a part is not plain data, such as a user's function, and so cannot be known again.
    """
    if folder() is None or (build := _build()) is None:
        return None
    try:
        text = json.dumps([build, parts], default=_fields)
    except TypeError, ValueError:
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def _fields(value: object) -> list[object]:
    if isinstance(value, type) or not dataclasses.is_dataclass(value):
        raise TypeError
    fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
    return [type(value).__module__, type(value).__qualname__, *fields]


@functools.cache
def _build() -> str | None:
    """A hash that stands for this package's source, and for the versions of what it traces with.

    Like Python's own cache of bytecode, it knows a file by its size and times, since opening
    hundreds of them is slow. It is None if one has changed under this process, which may then be
    running either text.
    """
    import jax
    import numpy

    try:
        sources = sorted(_sources(str(_PACKAGE)))
    except OSError:
        return None
    if not sources or max(modified for _, _, modified, _ in sources) > _STARTED * 1e9:
        return None
    text = json.dumps([__version__, sys.version, jax.__version__, numpy.__version__, sources])
    return hashlib.sha256(text.encode()).hexdigest()


def _sources(place: str) -> Iterator[tuple[str, int, int, int]]:
    with os.scandir(place) as listing:
        for entry in listing:
            if entry.name.endswith(".py"):
                stat = entry.stat()
                yield entry.path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _sources(entry.path)


def packed(value: Any) -> Any:
    """Nested tuples, lists and dicts as JSON values that keep their types; or a `TypeError`."""
    if value is None or type(value) in (str, int, bool):
        return value
    if type(value) is list:
        return [packed(item) for item in value]
    if type(value) in (tuple, dict):
        return {type(value).__name__: packed(list(value.items() if type(value) is dict else value))}
    raise TypeError(f"A {type(value).__name__} cannot be stored.")


def unpacked(value: Any) -> Any:
    """The inverse of `packed`."""
    if isinstance(value, dict):
        return dict(unpacked(value["dict"])) if "dict" in value else tuple(unpacked(value["tuple"]))
    return [unpacked(item) for item in value] if isinstance(value, list) else value
