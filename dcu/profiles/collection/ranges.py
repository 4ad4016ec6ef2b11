"""Reading some days of one profile from one meter into the cache, because somebody asks."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from enum import StrEnum, auto
from functools import partial

from dcu.config.collection import Kind
from dcu.dlms.obis import Obis
from dcu.dlms.services import Item, Result
from dcu.events.log import EventLog
from dcu.meters import reading
from dcu.meters.gate import Priority
from dcu.meters.meter import Deleted, HandshakeFailed, Inaccessible, Meter, NotNow
from dcu.profiles.cache import kind_of
from dcu.profiles.collection.collector import Collector
from dcu.profiles.collection.discovery import ENTRIES_IN_USE, NoSuchProfile, ProfileError, attribute, count_in
from dcu.profiles.collection.reader import ProfileReader
from dcu.profiles.collection.visit import observe
from dcu.profiles.collection.windows import Windows
from dcu.profiles.reports.completeness import day_of, midnight
from dcu.profiles.retention import Retention
from dcu.store import chunks
from dcu.store.database import StoreError
from dcu.store.profiles import ProfileRecord

MOST_AT_ONCE = 8

_PRIORITY = Priority.COLLECTION_VERY_HIGH
_PATIENCE = 300.0
"""Seconds without progress."""
_AFTER_SETBACK = 2.0
_BAD_ANSWERS = 3


class Stage(StrEnum):
    READING = auto()
    DONE = auto()
    FAILED = auto()


@dataclass(slots=True)
class RangeRead:
    obis: Obis
    first_day: date
    last_day: date
    first: int
    last: int
    position: int
    stage: Stage = Stage.READING
    rows: int = 0
    """That the cache has for these days, once it is done."""
    cause: str = ""

    @property
    def percent(self) -> int:
        return min(100, 100 * (self.position - self.first) // (self.last - self.first + 1))


class _Failed(Exception):
    pass


class RangeReads:
    """The meter is asked even for rows that the cache has. No task comes of it, and none is put off."""

    def __init__(self, collector: Collector, retention: Retention, zone: tzinfo, events: EventLog) -> None:
        self._collector = collector
        self._services = collector.services
        self._cache = collector.services.cache
        self._retention = retention
        self._zone = zone
        self._events = events
        self.latest: dict[Meter, RangeRead] = {}
        self.on_read: Callable[[ProfileRecord, int, int], None] = lambda *_: None
        """Gets the first and the last time of what has been read, just before that is committed."""

    def start(self, meter: Meter, obis: Obis, first_day: date, last_day: date, who: str) -> asyncio.Task[None]:
        """Both days are included. Raises ValueError."""
        now, kind = self._services.clock.now(), kind_of(obis, meter.family)
        earliest = day_of(max(now - self._services.retention[kind], 0), self._zone)
        today = day_of(now, self._zone)
        if kind in (Kind.OTHER, Kind.INSTANTANEOUS):
            raise ValueError(f"meters of the family {meter.family.name} have no profile {obis}")
        if first_day > last_day:
            raise ValueError("the first day is after the last")
        if first_day > today:
            raise ValueError("those days are still to come")
        if first_day < earliest:
            raise ValueError(f"{kind} rows from before {earliest} are not kept; choose a later first day")
        if meter in self.latest and self.latest[meter].stage is Stage.READING:
            raise ValueError("other days are being read from this meter; wait until that has ended")
        if sum(read.stage is Stage.READING for read in self.latest.values()) >= MOST_AT_ONCE:
            raise ValueError(f"{MOST_AT_ONCE} meters are being read like this; wait until one has ended")
        if meter.link is None:
            raise ValueError("the meter is not connected, so only its stored rows can be shown")
        last_day = min(last_day, today)
        # The row at the first midnight is the reading from which that day's energy counts.
        first, last = midnight(first_day, self._zone), midnight(last_day + timedelta(1), self._zone)
        job = self.latest[meter] = RangeRead(obis, first_day, last_day, first, last, first)
        self._events.audit(
            who, f"{meter}: ordered to read {obis} from {first_day} to {last_day}", meter.record.device_id
        )
        meter.end_back_off()
        return self._collector.beside(self._run(meter, job))

    async def _run(self, meter: Meter, job: RangeRead) -> None:
        profile = self._cache.obtain(meter.record.device_id, job.obis)
        job.cause = "it was broken off"
        try:
            await self._persist(meter, profile, job)
            self.on_read(profile, job.first, job.last)
            if not await self._cache.flush():
                raise _Failed("the rows cannot be stored")
            rows = 0
            for rows, _ in enumerate(chunks.between(self._cache.reader, profile.id, job.first, job.last), 1):
                if rows % 256 == 0:
                    await asyncio.sleep(0)
            job.rows, job.cause = rows, ""
        except TimeoutError:
            job.cause = f"the meter has not answered for {_PATIENCE / 60:.0f} minutes"
        except NoSuchProfile as error:
            job.cause = f"the meter does not give this profile: {error}"
        except Deleted:
            job.cause = "the meter or its rows were deleted meanwhile"
        except (_Failed, ProfileError, HandshakeFailed, Inaccessible, StoreError) as error:
            job.cause = str(error)
        finally:
            job.stage = Stage.FAILED if job.cause else Stage.DONE

    async def _persist(self, meter: Meter, profile: ProfileRecord, job: RangeRead) -> None:
        windows, bad_answers, reader = Windows(), 0, None
        async with asyncio.timeout(_PATIENCE) as deadline:
            while job.position <= job.last:
                if self._retention.blocked:
                    raise _Failed("the storage is full or failing")
                try:
                    reader = reader or await self._begin(meter, profile)
                    job.position = await reader.read_part(job.position, job.last, windows)
                    deadline.reschedule(asyncio.get_running_loop().time() + _PATIENCE)
                except NotNow:
                    await asyncio.sleep(_AFTER_SETBACK)
                except ProfileError as error:
                    bad_answers += 1
                    if isinstance(error, NoSuchProfile) or bad_answers == _BAD_ANSWERS:
                        raise

    async def _begin(self, meter: Meter, profile: ProfileRecord) -> ProfileReader:
        clock = self._services.clock
        reader = ProfileReader(meter, profile, self._cache, partial(self._read, meter, profile), clock.now)
        await reader.refresh_layout()
        if self._cache.layouts[profile.layout].clock is None:
            raise NoSuchProfile("it has no time column")
        items = [attribute(profile.obis, ENTRIES_IN_USE)]
        [entries], time = await reading.read_with_clock(meter, items, clock, _PRIORITY, patient=False)
        self._check(profile)
        self._services.keeper.note(meter, time)
        observe(self._services, meter, time, [profile])
        reader.note(count_in(entries), time)
        return reader

    async def _read(self, meter: Meter, profile: ProfileRecord, items: Sequence[Item]) -> Sequence[Result]:
        results = await reading.read(meter, items, _PRIORITY, patient=False)
        self._check(profile)
        return results

    def _check(self, profile: ProfileRecord) -> None:
        if self._cache.find(profile.device_id, profile.obis) is not profile:
            raise Deleted
