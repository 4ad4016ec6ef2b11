"""Our frame counters. There is one for each key, whoever uses it, and it is reserved on disk ahead of use."""

import hashlib
import secrets

from dcu.dlms.ciphering import LAST_COUNTER
from dcu.security.received import ReceivedCounter
from dcu.store import secrets as table
from dcu.store import values
from dcu.store.database import Database

WARNING_LEVEL = 0xF0000000
KEPT_FOR_ROTATION = 0x10000
"""The last counters of a key serve only to replace it."""

_RESERVATION = 1024
_AT_HAND = 8  # more than one round trip takes

_FLOOR = "frame counter floor"
"""Where a key without a counter starts. It is 0 until there has been a past that the database does not know."""
_HIGHEST_FLOOR = 2**31
_LEAP, _BLIND_LEAP, _LOST_LEAP = 2**20, 2**24, 2**28
_FIRST_RELEASE = 1_767_225_600  # none was before 2026
_PER_SECOND = 4  # more round trips than a power line carries
_SHARE = 16
_UNHEARD = 2**16


class Exhausted(Exception):
    """The key has no frame counters left."""


class NotReserved(Exception):
    """The disk fails, so nothing can be sent under the key."""


class FrameCounter:
    """Meters that share a key share its counter: our system title is the same for all, so the nonce would repeat."""

    def __init__(self, database: Database, fingerprint: bytes, floor: int) -> None:
        self._database = database
        self._fingerprint = fingerprint
        self.last = self._on_disk = self._asked = table.reserved(database, fingerprint, floor)
        self._unheard = _UNHEARD if floor else 0
        self.warned = False

    def advance_to(self, counter: int) -> None:
        """A meter has had this one. If a forgotten past sent it, that may have sent more, which did not arrive."""
        if counter > self.last:
            self.last = max(counter, min(counter + self._unheard, WARNING_LEVEL))

    def keep_at_least(self, counter: int) -> None:
        """For good after the database's next flush."""
        self.last = max(self.last, counter)
        self._asked = max(self._asked, counter)
        table.reserve(self._database, self._fingerprint, self._asked)

    async def prepare(self) -> None:
        """A few counters can be taken once this returns, until the caller next waits. Raises NotReserved."""
        while self._on_disk < min(self.last + _AT_HAND, LAST_COUNTER):
            if self._asked < self.last + _AT_HAND:
                # A crash loses the reserve, so it shrinks towards the key's end.
                ahead = max(_AT_HAND, min(_RESERVATION, (LAST_COUNTER - self.last) // 256))
                self._asked = min(self.last + ahead, LAST_COUNTER)
                table.reserve(self._database, self._fingerprint, self._asked)
            asked = self._asked
            if not await self._database.flush():
                raise NotReserved
            self._on_disk = max(self._on_disk, asked)

    def take(self) -> int:
        if self.last >= self._on_disk:
            raise Exhausted if self.last >= LAST_COUNTER else NotReserved
        self.last += 1
        return self.last

    def give_back(self) -> None:
        """At an orderly stop, so that the next start carries on without a gap."""
        if self._asked > self.last:
            self._on_disk = self._asked = self.last
            table.reserve(self._database, self._fingerprint, self.last)


class Counters:
    """A counter outlives its key, which may be given again."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._floor: int = values.get(database, _FLOOR, 0)
        self._by_key: dict[bytes, FrameCounter] = {}
        self._received: dict[bytes, ReceivedCounter] = {}

    def of(self, key: bytes) -> FrameCounter:
        if key not in self._by_key:
            self._by_key[key] = FrameCounter(self._database, _fingerprint(b"frame counter", key), self._floor)
        return self._by_key[key]

    def received(self, key: bytes) -> ReceivedCounter:
        """Under one of the concentrator's own keys."""
        if key not in self._received:
            fingerprints = _fingerprint(b"received", key), _fingerprint(b"received at most", key)
            self._received[key] = ReceivedCounter(self._database, fingerprints, self._floor)
        return self._received[key]

    def close(self) -> None:
        for counter in self._by_key.values():
            counter.give_back()
        for received in self._received.values():
            received.settle()


def _fingerprint(use: bytes, key: bytes) -> bytes:
    return hashlib.sha256(use + key).digest()[:16]


def leap(database: Database, elapsed: int | None, least: int) -> int:
    """Moves every counter past what `elapsed` seconds can have used, also those of keys that are yet to be given.

    A leap takes at most a share of what a key has left, so that no number of them and no clock ends it. Without a
    clock, chance keeps two leaps from one copy apart. Gives the step.
    """
    blind = _BLIND_LEAP + secrets.randbelow(_BLIND_LEAP)
    step = min(blind if elapsed is None else _LEAP + _PER_SECOND * elapsed, _HIGHEST_FLOOR // _SHARE)

    def moved(counter: int, end: int) -> int:
        return max(counter + min(step, max(end - counter, 0) // _SHARE), least)

    for fingerprint, reserved in table.reservations(database):
        table.reserve(database, fingerprint, moved(reserved, LAST_COUNTER - KEPT_FOR_ROTATION))
    values.put(database, _FLOOR, moved(values.get(database, _FLOOR, 0), _HIGHEST_FLOOR))
    return step


def beyond_any(now: int) -> int:
    """For counters that are lost: more than a key can have used since there has been a dcu-gateway."""
    return min(_LOST_LEAP + _PER_SECOND * max(now - _FIRST_RELEASE, 0), _HIGHEST_FLOOR * 3 // 4)
