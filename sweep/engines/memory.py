"""What is costly to build, kept for the next call that would build the same."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")
_MOST = 64
kept: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()


def remembered(key: Hashable, build: Callable[[], T]) -> T:
    with _lock:
        if key not in kept:
            kept[key] = build()
        kept.move_to_end(key)
        if len(kept) > _MOST:
            kept.popitem(last=False)
        return kept[key]
