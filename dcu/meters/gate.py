"""Taking turns by priority: at a line, and at a meter."""

import asyncio
import contextlib
import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum, auto

_arrivals = itertools.count()


class Priority(IntEnum):
    """Most urgent first."""

    COMMAND = auto()
    """A Set or Action, on the line. While it is under way no background work starts."""
    URGENT = auto()
    REQUESTED = auto()
    IDENTIFICATION = auto()
    COLLECTION_VERY_HIGH = auto()
    COLLECTION_HIGH = auto()
    SURVEY = auto()
    COLLECTION = auto()
    FIRMWARE = auto()
    """It takes hours, so it gives way to everything, and its commands get no precedence."""
    FIRMWARE_BROADCAST = auto()

    @property
    def is_background(self) -> bool:
        """Nobody is waiting for the answer."""
        return self > Priority.REQUESTED


@dataclass(order=True, slots=True)
class Ticket:
    """A place in a queue. Whoever comes back with the same ticket has the same place."""

    priority: Priority
    arrival: int = field(default_factory=lambda: next(_arrivals))


@dataclass(order=True, slots=True)
class _Waiter:
    ticket: Ticket
    admitted: asyncio.Future[None] = field(compare=False)


class Gate:
    """Admits up to `places` holders at once, best ticket first, and nobody while it is shut."""

    __slots__ = ("__weakref__", "_abandoned", "_commands", "_free", "_holds", "_is_open", "_waiters")

    def __init__(self, places: int, *, is_open: bool = True) -> None:
        self._free = places
        self._is_open = is_open
        self._waiters: list[_Waiter] = []
        self._abandoned = 0
        self._commands = 0
        self._holds: list[Priority] = []

    def reorder(self) -> None:
        """To be called after changing the priority of a waiting ticket."""
        self._waiters = [waiter for waiter in self._waiters if not waiter.admitted.done()]
        self._abandoned = 0
        heapq.heapify(self._waiters)

    def set_open(self, is_open: bool) -> None:
        self._is_open = is_open
        self._admit_soon()

    @contextlib.contextmanager
    def held_from(self, priority: Priority) -> Iterator[None]:
        """Meanwhile nobody of this priority or a lower one is admitted."""
        self._holds.append(priority)
        try:
            yield
        finally:
            self._holds.remove(priority)
            self._admit_soon()

    async def enter(self, ticket: Ticket) -> None:
        admitted = asyncio.get_running_loop().create_future()
        heapq.heappush(self._waiters, _Waiter(ticket, admitted))
        self._admit_soon()
        try:
            await admitted
        except asyncio.CancelledError:
            if not admitted.cancelled():
                self.leave(ticket)
            else:
                self._abandoned += 1
                if 2 * self._abandoned > len(self._waiters):
                    self.reorder()
            raise

    def leave(self, ticket: Ticket) -> None:
        self._free += 1
        self._commands -= ticket.priority is Priority.COMMAND
        self._admit_soon()

    def _admit_soon(self) -> None:
        # Not at once: one who leaves and enters again in one step must compete for the place just left.
        if self._waiters and self._is_open:
            asyncio.get_running_loop().call_soon(self._admit)

    def _admit(self) -> None:
        while self._waiters and self._is_open:
            ticket, admitted = self._waiters[0].ticket, self._waiters[0].admitted
            if not admitted.done():
                if self._free <= 0 or (self._commands and ticket.priority.is_background):
                    return
                if self._holds and ticket.priority >= min(self._holds):
                    return
                self._free -= 1
                self._commands += ticket.priority is Priority.COMMAND
                admitted.set_result(None)
            heapq.heappop(self._waiters)
