"""A cache of bounded size, which several threads may share."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Cache(Generic[T]):
    """Keeps the entries that were used last, while their weights add up to at most `capacity`."""

    def __init__(self, capacity: int, weight: Callable[[T], int] = lambda entry: 1) -> None:
        self.capacity, self._weight = capacity, weight
        self._entries: OrderedDict[Hashable, T] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make` runs outside the lock, since it may take seconds and may use this cache too."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
        made = make()
        with self._lock:
            entry = self._entries.setdefault(key, made)
            while len(self) > 1 and sum(map(self._weight, self._entries.values())) > self.capacity:
                self._entries.popitem(last=False)
        return entry
