"""For each meter and each of the last days: how complete its load profile is, and how much energy flowed.

It is worked out in the background, and then only for the days that new rows touch. It is never stored, since the
flash is scarcer than the minutes that this takes after a start.
"""

import asyncio
import logging
import struct
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from dcu.clock import Clock
from dcu.config.collection import Kind
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.profiles.cache import Cache
from dcu.profiles.reports import completeness, energy
from dcu.profiles.reports.completeness import Day, day_of, midnight
from dcu.store import chunks
from dcu.store.chunks import FOREVER
from dcu.store.database import StoreError
from dcu.store.profiles import ProfileRecord
from dcu.tasks import wait_at_most

log = logging.getLogger(__name__)

DAYS = 31

_PACKED = struct.Struct("<iBIIIqq")
_MOST_MILLIWATT_HOURS = 2**62
_FEW = 24
_DAYS_AT_ONCE, _PAUSE = 8, 0.001  # a reply takes several turns of the loop, which a mere yield would slow one by one
_FOR_THE_COMMIT, _BETWEEN_LOOKS = 2.0, 900.0
_SMALL_WINDOW = 9
_expanded = lru_cache(1)(zlib.decompress)


class State(IntEnum):
    NONE = 0
    """No row is expected: the day is before the meter's first, or the meter has no load profile."""
    COMPLETE = 1
    GAPS = 2
    """All is read, and the meter itself lacks some rows."""
    PARTLY_READ = 3
    UNREAD = 4

    @property
    def is_read(self) -> bool:
        return self in (State.COMPLETE, State.GAPS)

    @property
    def is_owed(self) -> bool:
        return self in (State.PARTLY_READ, State.UNREAD)


_STATES = list(State)


class Entry(NamedTuple):
    ordinal: int
    """Of the date."""
    state: State
    expected: int
    present: int
    unread: int
    imported: int
    """In mWh, like the next, so that sums stay exact; -1 if it is not known."""
    exported: int

    @property
    def has_energy(self) -> bool:
        return self.imported >= 0


@dataclass(slots=True)
class Totals:
    """Of all meters on one day."""

    due: int = 0
    read: int = 0
    expected: int = 0
    present: int = 0
    with_energy: int = 0
    imported: int = 0
    exported: int = 0

    def add(self, entry: Entry, sign: int) -> None:
        self.due += sign * (entry.state is not State.NONE)
        self.read += sign * entry.state.is_read
        self.expected += sign * entry.expected
        self.present += sign * entry.present
        if entry.has_energy:
            self.with_energy += sign
            self.imported += sign * entry.imported
            self.exported += sign * entry.exported


@dataclass(slots=True)
class _Account:
    compressed: bytes = zlib.compress(bytes(DAYS * _PACKED.size))
    """A ring of entries. As objects they would take thirty times the memory."""
    edges: tuple[int, ...] = ()
    """Of the stretches that were still to be read, when it was last counted."""
    newest: int = 0
    with_energy: int = 0
    """A bit for each day back from the `newest`, so that a question about all meters need expand no ring."""

    def at(self, ordinal: int) -> Entry:
        """The entry in that day's place, which may be another day's."""
        found, state, *rest = _PACKED.unpack_from(_expanded(self.compressed), ordinal % DAYS * _PACKED.size)
        return Entry(found, _STATES[state], *rest)

    def put(self, entries: Iterable[Entry]) -> None:
        ring = bytearray(_expanded(self.compressed))
        for entry in entries:
            _PACKED.pack_into(ring, entry.ordinal % DAYS * _PACKED.size, *entry)
        self.compressed = zlib.compress(ring, wbits=_SMALL_WINDOW)
        known = [Entry._make(fields) for fields in _PACKED.iter_unpack(ring)]
        self.newest = max(entry.ordinal for entry in known)
        ages = (self.newest - entry.ordinal for entry in known if entry.ordinal and entry.has_energy)
        self.with_energy = sum(1 << age for age in ages if age < DAYS)


class Ledger:
    def __init__(self, cache: Cache, registry: Registry, zone: tzinfo, clock: Clock) -> None:
        self._cache = cache
        self._registry = registry
        self._zone = zone
        self._clock = clock
        self._accounts: dict[int, _Account] = {}
        self._totals: defaultdict[int, Totals] = defaultdict(Totals)
        self._stale: dict[int, int] = {meter.record.device_id: -FOREVER for meter in registry.listed()}
        """For a device, the earliest time at which its rows may have changed."""
        self._uncounted = set(self._stale)
        self._hurried: list[int] = []
        self._yesterday = self._day_before()
        self._counting = asyncio.Lock()
        self._news = asyncio.Event()
        self.on_change: list[Callable[[Meter], None]] = []
        cache.on_change.append(self._mark)
        registry.on_change.append(self._note_meter)

    @property
    def uncounted(self) -> int:
        """Meters that the totals do not take in yet, after a start or a midnight."""
        return len(self._uncounted)

    def days(self) -> list[date]:
        """Oldest first, up to yesterday."""
        if (yesterday := self._day_before()) != self._yesterday:
            since = midnight(self._yesterday, self._zone) if yesterday > self._yesterday else -FOREVER
            self._yesterday = yesterday
            for device_id in self._accounts:
                self._mark(device_id, since)
                self._uncounted.add(device_id)
        return [yesterday - timedelta(age) for age in reversed(range(DAYS))]

    def totals(self, day: date) -> Totals:
        return self._totals.get(day.toordinal()) or Totals()

    def entry(self, meter: Meter, day: date) -> Entry | None:
        """None until it has been counted."""
        account, ordinal = self._accounts.get(meter.record.device_id), day.toordinal()
        return entry if account and (entry := account.at(ordinal)).ordinal == ordinal else None

    def has_energy(self, meter: Meter, day: date) -> bool:
        account = self._accounts.get(meter.record.device_id)
        return bool(account and (age := account.newest - day.toordinal()) >= 0 and account.with_energy >> age & 1)

    async def update(self, meter: Meter) -> None:
        """Now, if its rows are on disk."""
        await self._count(meter.record.device_id)

    async def catch_up(self) -> None:
        """Now if only a few meters wait. More are left to `run`."""
        self.days()
        for device_id in list(self._stale) if len(self._stale) <= _FEW else ():
            await self._count(device_id)

    def hurry(self, meters: Iterable[Meter]) -> None:
        """These are counted next."""
        self._hurried = [meter.record.device_id for meter in meters][::-1]

    async def run(self) -> None:
        while True:
            until_midnight = midnight(self.days()[-1] + timedelta(2), self._zone) - self._clock.now()
            self._news.clear()
            for device_id in list(self._stale):
                while self._hurried:
                    await self._count(self._hurried.pop())
                await self._count(device_id)
                await asyncio.sleep(0)
            await wait_at_most(0 if self._stale else min(until_midnight, _BETWEEN_LOOKS), self._news)
            await asyncio.sleep(_FOR_THE_COMMIT)

    def _day_before(self) -> date:
        return day_of(self._clock.now(), self._zone) - timedelta(1)

    def _mark(self, device_id: int, since: int) -> None:
        self._stale[device_id] = min(since, self._stale.get(device_id, FOREVER))
        self._news.set()

    def _note_meter(self, meter: Meter) -> None:
        if meter.record.listed != (meter.record.device_id in self._accounts):
            self._mark(meter.record.device_id, -FOREVER)
            self._uncounted.add(meter.record.device_id)

    async def _count(self, device_id: int) -> None:
        """Rows that still wait for their commit would look like gaps, and are not worth an early one."""
        if device_id not in self._stale:
            return
        async with self._counting:
            if device_id not in self._stale or not self._cache.is_settled(*self._cache.of(device_id)):
                return
            days, since, meter = self.days(), self._stale.pop(device_id), self._registry.get(device_id)
            try:
                if meter:
                    await self._recount(meter, days, since)
                elif account := self._accounts.pop(device_id, None):
                    for place in range(DAYS):
                        self._take_out(account.at(place))
            except StoreError as error:
                log.warning("the days of %s cannot be counted: %s", meter, error)
            except asyncio.CancelledError:
                self._mark(device_id, since)
                raise
            if days[-1] == self._yesterday:
                self._uncounted.discard(device_id)
        if meter:
            for callback in self.on_change:
                callback(meter)

    async def _recount(self, meter: Meter, days: list[date], since: int) -> None:
        cache, zone, now = self._cache, self._zone, int(self._clock.now())
        account = self._accounts.setdefault(meter.record.device_id, _Account())
        load, daily = cache.first_of(meter, Kind.LOAD), cache.first_of(meter, Kind.DAILY)
        edges = _edges(load)
        since = min([since - completeness.AT_MIDNIGHT, *edges.symmetric_difference(account.edges)])
        first = days[0] if since <= midnight(days[0], zone) else day_of(min(since, now + 1) - 1, zone)
        span = load and chunks.span(cache.reader, load.id)
        is_owed = bool(meter.family.profiles.by_kind[Kind.LOAD]) and not (load and load.read_at)
        both = (completeness.rows_by_day(cache, profile, zone, first, days[-1]) for profile in (load, daily))
        entries = []
        for rows, daily_rows in zip(*both, strict=True):
            if load and span:
                day = completeness.of_day(cache, load, rows, span.oldest, now)
                state = _state(day)
            else:
                day, state = Day(rows.day, 0, 0, 0, 0), State.UNREAD if is_owed else State.NONE
            flow = energy.of_day(cache, rows, daily_rows)
            amounts = [min(round(amount * 1000), _MOST_MILLIWATT_HOURS) for amount in flow] if flow else [-1, -1]
            entries.append(Entry(rows.day.toordinal(), state, day.expected, day.present, day.unread, *amounts))
            if rows.day.toordinal() % _DAYS_AT_ONCE == 0:
                await asyncio.sleep(_PAUSE)
        for entry in entries:
            self._take_out(account.at(entry.ordinal))
            self._totals[entry.ordinal].add(entry, 1)
        account.put(entries)
        account.edges = tuple(edges)

    def _take_out(self, entry: Entry) -> None:
        if entry.ordinal:
            self._totals[entry.ordinal].add(entry, -1)
            if self._totals[entry.ordinal] == Totals():
                del self._totals[entry.ordinal]


def _edges(profile: ProfileRecord | None) -> frozenset[int]:
    """Before the earliest of these that has changed, the same times are still to be read."""
    if profile is None or profile.through is None:
        return frozenset([-FOREVER])
    missing = (edge for first, last in profile.missing for edge in (first, last + 1))
    return frozenset([profile.through + 1, *missing, *([] if profile.read_at else [1 - FOREVER])])


def _state(day: Day) -> State:
    if day.unread:
        return State.PARTLY_READ if day.present else State.UNREAD
    return State.GAPS if day.gaps else State.COMPLETE if day.expected else State.NONE
