"""A cache, within the process, of what is costly to build: traced models and compiled solvers."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")
_MOST_ENTRIES = 128
entries: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()


def cached(key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, or what it gave for this `key` before. The least recently used entry goes."""
    with _lock:
        if key not in entries:
            entries[key] = build()
        entries.move_to_end(key)
        if len(entries) > _MOST_ENTRIES:
            entries.popitem(last=False)
        return entries[key]
