"""Blocks on their way from the audio thread to one that may be slow."""

from collections.abc import Iterator
from queue import SimpleQueue
from typing import Generic, TypeVar

Item = TypeVar("Item")
CLEAN_HOPS = 500  # how far the caller may fall behind


class DropOldestQueue(Generic[Item]):
    """A bounded queue whose writer never waits: when it is full, the oldest item is lost."""

    def __init__(self, capacity: int) -> None:
        self.losses = 0  # runs of lost items, once somebody has begun to read
        self._items: SimpleQueue[Item | None] = SimpleQueue()
        self._capacity = capacity
        self._read = self._overflowing = False

    def put(self, item: Item) -> None:
        full = self._items.qsize() >= self._capacity
        if full:
            self._items.get_nowait()
            self.losses += self._read and not self._overflowing
        self._overflowing = full
        self._items.put(item)

    def close(self) -> None:
        self._items.put(None)

    def __iter__(self) -> Iterator[Item]:
        self._read = True
        while (item := self._items.get()) is not None:
            yield item
        self.close()  # for the next reader
