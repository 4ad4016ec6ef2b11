"""Making room: by the age of rows, and by the size of the database."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial

from dcu.clock import Clock
from dcu.config.collection import CollectionSettings, Kind
from dcu.config.values import DAY
from dcu.meters.registry import Registry
from dcu.profiles import intervals
from dcu.profiles.cache import Cache, kind_of
from dcu.profiles.collection.clocks import ClockKeeper
from dcu.store import chunks
from dcu.store import profiles as table
from dcu.store.chunks import FOREVER, Row, Span
from dcu.store.database import Database
from dcu.store.profiles import ProfileRecord

log = logging.getLogger(__name__)

RESERVE = 16 * 1024 * 1024
"""Collection stops with this much of the disk left, so that the meter list and the events can still be written."""

_CHECK_INTERVAL = 60.0
_AGE_INTERVAL = 6 * 3600.0
_TRIMMED_TO = 0.95
_FIRST_TO_GO = ({Kind.LOAD, Kind.INSTANTANEOUS}, {Kind.OTHER}, {Kind.EVENTS, Kind.DAILY}, {Kind.BILLING})


class Retention:
    def __init__(
        self,
        settings: CollectionSettings,
        database: Database,
        cache: Cache,
        registry: Registry,
        keeper: ClockKeeper,
        clock: Clock,
    ) -> None:
        self._settings = settings
        self._database = database
        self._cache = cache
        self._registry = registry
        self._keeper = keeper
        self._clock = clock
        self._disk_is_full = False
        self._trimmed_at: float | None = None

    @property
    def blocked(self) -> bool:
        """Whether collection must wait. The meters keep their rows meanwhile."""
        return self._disk_is_full or self._database.failure is not None

    @property
    def storage_is_short(self) -> bool:
        """Blocked, or rows have had to go early within the last two days."""
        trimmed = self._trimmed_at is not None and asyncio.get_running_loop().time() - self._trimmed_at < 2 * DAY
        return self.blocked or trimmed

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        ages_due = loop.time() + _CHECK_INTERVAL
        while True:
            self._check_disk()
            if loop.time() >= ages_due and self._keeper.time_is_valid:
                ages_due = loop.time() + _AGE_INTERVAL
                await self._drop_old_rows()
            if self._database.used_bytes() > self._settings.max_bytes:
                await self._trim()
            await asyncio.sleep(_CHECK_INTERVAL)

    def _check_disk(self) -> None:
        was_full, self._disk_is_full = self._disk_is_full, self._database.free_bytes() < RESERVE
        if self._disk_is_full and not was_full:
            log.error("the disk has less than %d MB free, so collection is paused", RESERVE >> 20)
        elif was_full and not self._disk_is_full:
            log.info("the disk has room again, and collection goes on")

    async def _spans(self) -> list[tuple[ProfileRecord, Kind, Span]]:
        found = []
        for profile in list(self._cache):
            meter = self._registry.get(profile.device_id)
            if span := chunks.span(self._database, profile.id):
                found.append((profile, kind_of(profile.obis, meter.family) if meter else Kind.OTHER, span))
            await asyncio.sleep(0)
        return found

    async def _drop_old_rows(self) -> None:
        for profile, kind, span in await self._spans():
            # A row is old only if our clock, the meter's and its newest row all say so.
            age = self._settings.retention[kind]
            cutoff = min(int(self._clock.now()), profile.through or FOREVER, span.newest) - age
            if span.oldest < cutoff:
                self._drop(profile, cutoff, partial(_is_young_but_misdated, age, cutoff))
        await self._cache.flush()

    async def _trim(self) -> None:
        if self._trimmed_at is None or not self.storage_is_short:
            log.warning("the database is over retention.max_megabytes, so the oldest rows go before their time")
        self._trimmed_at = asyncio.get_running_loop().time()
        for kinds in _FIRST_TO_GO:
            cutoff = -FOREVER
            while self._database.used_bytes() > self._settings.max_bytes * _TRIMMED_TO:
                spans = [(profile, span) for profile, kind, span in await self._spans() if kind in kinds]
                if not spans:
                    break
                cutoff = max(cutoff, min(span.oldest for _, span in spans)) + DAY
                for profile, span in spans:
                    if span.oldest < cutoff:
                        self._drop(profile, cutoff)
                if not await self._cache.flush():
                    return

    def _drop(self, profile: ProfileRecord, cutoff: int, spare: Callable[[Row], bool] = lambda _: False) -> None:
        if self._cache.find(profile.device_id, profile.obis) is profile:
            table.drop_before(self._database, profile, cutoff, spare)
            if profile.missing and profile.missing[0][0] < cutoff:
                profile.missing = intervals.remove(profile.missing, -FOREVER, cutoff - 1)
                self._cache.save(profile)


def _is_young_but_misdated(age: int, cutoff: int, row: Row) -> bool:
    """One that was too old the day it came is from a clock that was far behind. It ages from that day."""
    return row.collected - row.time > age + DAY and row.collected >= cutoff
