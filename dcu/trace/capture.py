"""A stretch of the trace that is kept to be looked at, by somebody who cannot ask for it without a break."""

import asyncio
from collections import deque
from typing import Generic, TypeVar

T = TypeVar("T")

LONGEST = 3600
KEPT_FOR = 3600
"""Seconds, from its end."""

_MOST_RECORDS = 4096
_MOST_BYTES = 2 * 1024 * 1024


class Capture(Generic[T]):
    """Holds the latest messages, masked."""

    def __init__(self, seconds: float, began: float) -> None:
        self._loop = asyncio.get_running_loop()
        self._until = self._loop.time() + seconds
        self._size = 0
        self.began = began
        self.records: deque[T] = deque()
        self._sizes: deque[int] = deque()
        self.dropped = 0

    @property
    def seconds_left(self) -> float:
        return max(0.0, self._until - self._loop.time())

    @property
    def is_stale(self) -> bool:
        return self._loop.time() > self._until + KEPT_FOR

    def stop(self) -> None:
        self._until = min(self._until, self._loop.time())

    def add(self, record: T, size: int) -> None:
        self.records.append(record)
        self._sizes.append(size)
        self._size += size
        while len(self.records) > _MOST_RECORDS or self._size > _MOST_BYTES:
            self.records.popleft()
            self._size -= self._sizes.popleft()
            self.dropped += 1
