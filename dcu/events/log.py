"""The list itself: recording, making room, and telling those who follow it."""

import asyncio
import logging
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Iterator
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from dcu.clock import Clock
from dcu.dlms import axdr
from dcu.dlms.data import NULL, u32
from dcu.events.reasons import ALLOWANCES, CAPACITY, LEFT_OUT, Incident, Reason
from dcu.events.throttle import Throttle
from dcu.store import events as table
from dcu.store import values
from dcu.store.database import Database
from dcu.store.events import EventRecord, Filter
from dcu.tasks import wait_until

log = logging.getLogger(__name__)

_NO_DATA = axdr.encode(NULL)
_LONGEST_COMMENT = 1024
_SUMMARY_INTERVAL = 600.0
_MOST_UNTOLD = 8192
_PAGE = 256


class Mask(NamedTuple):
    """The reasons that are switched off, by name."""

    unrecorded: frozenset[str] = frozenset()
    unnotified: frozenset[str] = frozenset()


class Fate(Enum):
    RECORDED = auto()
    MASKED = auto()
    TOO_MANY = auto()


class _Kind(NamedTuple):
    """What shares a reserve and a rate. Strangers can cause some incidents at will, so each is a kind of its own."""

    reason: Reason
    status: int | None

    @staticmethod
    @lru_cache(256)
    def of(reason: str, status: int) -> "_Kind":
        return _Kind(Reason(reason), status if reason == Reason.SECURITY else None)


Follower = Callable[[EventRecord], None]


class EventLog:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._seqs: defaultdict[_Kind, array[int]] = defaultdict(lambda: array("q"))
        self._seq = 0
        for self._seq, reason, status in table.index(database):
            self._seqs[_Kind.of(reason, status)].append(self._seq)
        self.mask = Mask(*map(frozenset, values.get(database, "event mask", [])))
        self._throttle = Throttle()
        self._left_out: Counter[Reason] = Counter()
        self._followers: set[Follower] = set()
        self._untold: deque[EventRecord] = deque(maxlen=_MOST_UNTOLD)
        self._news = asyncio.Event()
        self.on_record: list[Follower] = []
        """Gets each event as it goes on the list, before it is on disk."""

    def record(
        self,
        reason: Reason,
        status: int = 0,
        comment: bytes = b"",
        *,
        device_id: int = 0,
        data: bytes = _NO_DATA,
        time: int = 0,
        source: Hashable = None,
    ) -> Fate:
        """A `time` of 0 means now. Unless a `source` is named, floods are told apart by device."""
        event = EventRecord(0, time or int(self._clock.now()), device_id, reason, status, data, comment)
        allowance = ALLOWANCES[reason]
        kind = _Kind.of(reason, status)
        limits = ((kind, device_id if source is None else source), allowance.each), (kind, allowance.together)
        if reason in self.mask.unrecorded and reason is not Reason.CONFIGURATION:
            fate = Fate.MASKED
        elif self._throttle.admit(asyncio.get_running_loop().time(), *limits):
            event, fate = self._append(event), Fate.RECORDED
        else:
            self._left_out[reason] += 1
            fate = Fate.TOO_MANY
        if fate is not Fate.TOO_MANY or reason is Reason.METER_ALARM:
            self._announce(event)
        return fate

    def audit(self, who: str, what: str, device_id: int = 0) -> None:
        """A change of a setting. No mask hides it."""
        log.info("%s: %s", who, what)
        self.record(Reason.CONFIGURATION, 0, f"{who}: {what}".encode()[:_LONGEST_COMMENT], device_id=device_id)

    def incident(self, incident: Incident, text: str, device_id: int = 0, source: Hashable = None) -> None:
        """A matter of security. It goes to the log too, and is throttled there alike."""
        comment = text.encode()[:_LONGEST_COMMENT]
        fate = self.record(Reason.SECURITY, incident, comment, device_id=device_id, source=(device_id, source))
        if fate is not Fate.TOO_MANY:
            log.log(logging.INFO if incident > 0 else logging.WARNING, "%s", text)

    def leap(self, ahead: Callable[[int], int], reason: Reason, status: int, comment: bytes) -> None:
        """Moves the sequence ahead. The event that says so is what keeps the new number, so no mask hides it."""
        self._seq = ahead(self._seq)
        self._append(EventRecord(0, int(self._clock.now()), 0, reason, status, _NO_DATA, comment))

    async def set_mask(self, mask: Mask, who: str) -> bool:
        """Whether it is on disk."""

        def show(mask: Mask) -> str:
            unrecorded, unnotified = (", ".join(sorted(names))[:200] or "none" for names in mask)
            return f"unrecorded {unrecorded}, unnotified {unnotified}"

        self.audit(who, f"event mask: {show(self.mask)} -> {show(mask)}")
        self.mask = mask
        values.put(self._database, "event mask", [sorted(names) for names in mask])
        return await self.flush()

    def follow(self, follower: Follower, wanted: bool) -> None:
        (self._followers.add if wanted else self._followers.discard)(follower)

    async def run(self) -> None:
        """Tells followers of an event once it is on disk, so that no crash can give its number to another."""
        loop = asyncio.get_running_loop()
        summary_due = loop.time() + _SUMMARY_INTERVAL
        try:
            while True:
                await wait_until(summary_due, self._news)
                if loop.time() >= summary_due - 1:
                    summary_due = loop.time() + _SUMMARY_INTERVAL
                    self._summarise()
                self._news.clear()
                await self._tell()
        finally:
            self._summarise()

    async def flush(self) -> bool:
        return await self._database.flush()

    async def walk(self, wanted: Filter) -> Iterator[EventRecord]:
        """Only events that are on disk. They are read as they are taken."""
        await self.flush()
        return self._pages(wanted)

    async def page(self, wanted: Filter, most: int) -> list[EventRecord]:
        """For those who look again and again: it hurries no commit unless an event is waiting for one."""
        if table.is_pending(self._database, self._seq):
            await self.flush()
        return table.select(self._database, wanted, most)

    async def count(self) -> int:
        await self.flush()
        return table.count(self._database)

    def _pages(self, wanted: Filter) -> Iterator[EventRecord]:
        while page := table.select(self._database, wanted, _PAGE):
            yield from page
            wanted = wanted._replace(first=page[-1].seq + (-1 if wanted.backward else 1))
            if len(page) < _PAGE or not wanted.first:
                return

    def _append(self, event: EventRecord) -> EventRecord:
        linger = ALLOWANCES[Reason(event.reason)].linger
        self._seq += 1
        self._seqs[_Kind.of(event.reason, event.status)].append(self._seq)
        table.append(self._database, event := event._replace(seq=self._seq), linger)
        if sum(map(len, self._seqs.values())) > CAPACITY:
            surplus = (kind for kind, seqs in self._seqs.items() if len(seqs) > ALLOWANCES[kind.reason].reserve)
            oldest = min(surplus, key=lambda kind: self._seqs[kind][0])
            table.remove_oldest(self._database, *oldest, self._seqs[oldest].pop(0), linger)
        for callback in self.on_record:
            callback(event)
        return event

    def _announce(self, event: EventRecord) -> None:
        if self._followers and event.reason not in self.mask.unnotified:
            self._untold.append(event)
            self._news.set()

    async def _tell(self) -> None:
        events = list(self._untold)
        self._untold.clear()
        stored = not any(event.seq for event in events) or await self.flush()
        for event in events:
            for follower in list(self._followers):
                follower(event if stored else event._replace(seq=0))
            await asyncio.sleep(0)

    def _summarise(self) -> None:
        for reason, count in self._left_out.items():
            comment = f"{count} more events of this kind came too fast to be recorded".encode()
            summary = EventRecord(0, int(self._clock.now()), 0, reason, LEFT_OUT, axdr.encode(u32(count)), comment)
            self._announce(self._append(summary))
        self._left_out.clear()
