"""A small cache that threads share."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")
_KEPT = 32


class Recent:
    """Keeps what was last used. A thread that wants what another is making waits for it."""

    def __init__(self) -> None:
        self._items: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            item = self._items[key] = self._items.pop(key) if key in self._items else make()
            if len(self._items) > _KEPT:
                del self._items[next(iter(self._items))]
            return item
