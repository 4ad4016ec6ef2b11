"""One visit to a meter: its clock, and some or all of what is due."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from dcu.clock import Clock
from dcu.config.collection import Kind
from dcu.dlms import axdr
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import NULL, octets, structure
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, Column
from dcu.dlms.services import Item, Result
from dcu.dlms.timestamp import DateTime
from dcu.meters import reading
from dcu.meters.meter import Meter
from dcu.meters.reading import ClockReading
from dcu.profiles.agenda import Agenda, Want
from dcu.profiles.cache import SAMPLES, Cache, kind_of
from dcu.profiles.clocks import ClockKeeper
from dcu.profiles.discovery import ENTRIES_IN_USE, NoSuchProfile, ProfileError, attribute, count_in, read_scalers
from dcu.profiles.layout import Layout
from dcu.profiles.reader import ProfileReader
from dcu.profiles.windows import Windows
from dcu.store.chunks import Row
from dcu.store.profiles import ProfileRecord

log = logging.getLogger(__name__)

_BYTES_PER_VISIT = 16_000
_BYTES_PER_REQUEST = 300  # what a request costs the line, counted as bytes of rows
_TRIES_PER_RUN = 3


@dataclass(frozen=True, slots=True)
class Services:
    cache: Cache
    agenda: Agenda
    keeper: ClockKeeper
    clock: Clock
    retention: dict[Kind, int]


@dataclass(slots=True)
class Memory:
    """What is kept from one visit to the next."""

    windows: dict[Obis, Windows] = field(default_factory=dict)
    failures: dict[Obis, int] = field(default_factory=dict)
    behind: bool = False
    """The last visit ended with rows left to read."""


class Visit:
    def __init__(self, meter: Meter, wants: list[Want], services: Services, memory: Memory) -> None:
        self._meter = meter
        self._device_id = meter.record.device_id
        self._priority = wants[0].priority
        self._services = services
        self._cache = services.cache
        self._memory = memory
        self._wants = {self._cache.obtain(self._device_id, want.obis): want for want in wants if want.obis}
        self._budget = _BYTES_PER_VISIT

    async def run(self, must_yield: Callable[[], bool]) -> None:
        """Raises what Meter.request raises. Whatever was read by then is kept."""
        readers: dict[ProfileRecord, ProfileReader] = {}
        # The load profile goes last, so that a long backfill of it does not keep the small ones waiting.
        for profile in sorted(self._wants, key=lambda profile: kind_of(profile.obis, self._meter.family) is Kind.LOAD):
            if profile.obis != SAMPLES:
                with self._minding(profile):
                    reader = ProfileReader(self._meter, profile, self._cache, self._read, self._services.clock.now)
                    if not profile.layout or profile.error is not None:
                        await reader.refresh_layout()
                    readers[profile] = reader
        samples = next((profile for profile in self._wants if profile.obis == SAMPLES), None)
        columns = [Column(ClassId.REGISTER, obis) for obis in self._meter.family.profiles.by_kind[Kind.INSTANTANEOUS]]
        items = [attribute(profile.obis, ENTRIES_IN_USE) for profile in readers]
        items += [Item(*column[:3]) for column in columns] if samples else []
        clock, keeper = self._services.clock, self._services.keeper
        results, time = await reading.read_with_clock(self._meter, items, clock, self._priority, patient=False)
        keeper.note(self._meter, time)
        self._observe(time, readers)
        if samples:
            with self._minding(samples):
                await self._keep_sample(samples, columns, results[len(readers) :], time)
        for (profile, reader), count in zip(readers.items(), results, strict=False):
            with self._minding(profile):
                await reader.begin(count_in(count), time, self._wants[profile].window)
                await self._catch_up(profile, reader, must_yield)
        self._memory.behind = self._budget <= 0
        if time and keeper.needs_correcting(self._meter, time):
            await keeper.correct(self._meter, lambda later: self._observe(later, self._cache.of(self._device_id)))

    async def _read(self, items: Sequence[Item]) -> Sequence[Result]:
        return await reading.read(self._meter, items, self._priority, patient=False)

    def _observe(self, time: ClockReading | None, profiles: Iterable[ProfileRecord]) -> None:
        """A step of the clock concerns all of the meter's profiles. A meter without a clock is taken to be right."""
        our_time = int(time.our_time if time else self._services.clock.now())
        meter_time = int(time.meter_time) if time else our_time
        if self._cache.clock_has_stepped(self._device_id, meter_time, our_time):
            profiles = self._cache.of(self._device_id)
        for profile in profiles:
            if profile.layout and profile.obis != SAMPLES:
                depth = self._services.retention[kind_of(profile.obis, self._meter.family)]
                self._cache.observe(profile, meter_time, our_time, depth)
                self._cache.save(profile)

    async def _catch_up(self, profile: ProfileRecord, reader: ProfileReader, must_yield: Callable[[], bool]) -> None:
        windows = self._memory.windows.setdefault(profile.obis, Windows())
        while not reader.is_finished:
            if self._budget <= 0 or must_yield():
                return
            self._budget -= _BYTES_PER_REQUEST + await reader.read_window(windows)
        reader.finish()
        self._finish(profile)

    async def _keep_sample(
        self, profile: ProfileRecord, columns: list[Column], results: Sequence[Result], time: ClockReading | None
    ) -> None:
        layout = self._cache.layout(profile)
        if layout is None or layout.columns != (CLOCK_COLUMN, *columns):
            scalers = await read_scalers(self._read, columns)
            self._cache.set_layout(profile, Layout(0, (CLOCK_COLUMN, *columns), (None, *scalers)))
        profile.read_at = int(self._services.clock.now())
        moment = int(time.meter_time) if time else profile.read_at
        cells = (axdr.decode(result.data) if result.data else NULL for result in results)
        encoded = axdr.encode(structure(octets(DateTime.at(moment).encode()), *cells))
        self._finish(profile)
        await self._cache.add(profile, [Row(moment, profile.layout, profile.read_at, encoded)])

    def _finish(self, profile: ProfileRecord) -> None:
        self._memory.failures.pop(profile.obis, None)
        self._services.agenda.finish(profile, self._wants[profile])

    @contextlib.contextmanager
    def _minding(self, profile: ProfileRecord) -> Iterator[None]:
        """Trouble with one profile does not keep the others from being read."""
        try:
            yield
        except NoSuchProfile as answer:
            profile.error, profile.read_at = answer.code, int(self._services.clock.now())
            self._finish(profile)
        except ProfileError as error:
            failures = self._memory.failures[profile.obis] = self._memory.failures.get(profile.obis, 0) + 1
            if failures == _TRIES_PER_RUN:
                log.warning("%s: %s is left until the next run: %s", self._meter, profile.obis, error)
                self._finish(profile)
