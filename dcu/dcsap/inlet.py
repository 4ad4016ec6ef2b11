"""A connection's incoming bytes, which can be taken as they arrive."""

import asyncio
from collections.abc import Callable, Iterable
from typing import SupportsIndex


class Inlet(asyncio.StreamReader):
    """Waking a task for each request would take a tenth of a cached read's time."""

    _answer: Callable[[bytes], bool] | None = None

    async def read_unanswered(self, most: int, answer: Callable[[bytes], bool]) -> bytes:
        """Like `read`. While that has to wait, `answer` gets what arrives, and says whether it has dealt with it."""
        self._answer = answer
        try:
            return await self.read(most)
        finally:
            self._answer = None

    def feed_data(self, data: Iterable[SupportsIndex]) -> None:
        if not (self._answer and self._answer(bytes(data))):
            self._answer = None  # nothing may overtake it
            super().feed_data(data)
