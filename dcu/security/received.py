"""The frame counter that a head-end has reached under one of the concentrator's own keys."""

import asyncio

from dcu.dlms.ciphering import LAST_COUNTER
from dcu.store import secrets as table
from dcu.store.database import Database

_AHEAD = 1024
_QUIET = 5.0
_NONE = -1
"""Under a new key the first counter may be 0."""


class ReceivedCounter:
    """Two numbers are on disk, so that reading costs next to no commits.

    Nothing up to the first is accepted again, and it is written before a command takes effect. No accepted counter
    is above the second. That is shown after a crash, so that a head-end which carries on from it repeats no nonce.
    A restore moves both ahead, with the counters that we send.
    """

    def __init__(self, database: Database, fingerprints: tuple[bytes, bytes], floor: int) -> None:
        self._database = database
        self._fingerprints = fingerprints
        self.last = self._last_on_disk = table.reserved(database, fingerprints[0], floor or _NONE)
        self._before_start = self._bound = self._bound_on_disk = table.reserved(database, fingerprints[1], self.last)
        self._is_new = table.reserved(database, fingerprints[0], _NONE) == _NONE
        self._settling: asyncio.TimerHandle | None = None

    @property
    def shown(self) -> int:
        return max(self.last, self._before_start, 0)

    def start_afresh(self) -> None:
        """For a key that the head-end has just made. One that was in use before goes on where it was."""
        if self._is_new and self.last != _NONE:
            self.last = self._last_on_disk = self._before_start = self._bound_on_disk = _NONE
            self._write(_NONE)

    def accept(self, counter: int) -> None:
        if counter > self.last:
            self.last = counter
            self._stop_settling()

    async def keep(self, *, exactly: bool) -> bool:
        """Whether the bound is on disk, and with `exactly` the counter itself."""
        last = self.last
        if last <= (self._last_on_disk if exactly else self._bound_on_disk):
            return True
        self._write(bound := self._bound if last <= self._bound else min(last + _AHEAD, LAST_COUNTER))
        if stored := await self._database.flush():
            self._last_on_disk, self._bound_on_disk = max(self._last_on_disk, last), min(bound, self._bound)
        return stored

    def settle_soon(self) -> None:
        """At the end of an association, which another may follow."""
        self._settling = self._settling or asyncio.get_running_loop().call_later(_QUIET, self.settle)

    def settle(self) -> None:
        """So that the next start shows the counter as it is."""
        self._stop_settling()
        if self._bound != (bound := max(self.last, self._before_start)) or self.last > self._last_on_disk:
            self._write(bound)
            self._bound_on_disk = min(self._bound_on_disk, self._bound)

    def _stop_settling(self) -> None:
        if self._settling:
            self._settling.cancel()
            self._settling = None

    def _write(self, bound: int) -> None:
        self._bound, self._is_new = bound, False
        for fingerprint, value in zip(self._fingerprints, (self.last, bound), strict=True):
            table.reserve(self._database, fingerprint, value)
