"""One visit to a meter: its clock, and some or all of what is due."""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from dcu.clock import Clock
from dcu.config.collection import Kind
from dcu.dlms import axdr
from dcu.dlms.client import OutOfStep
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import NULL, octets, structure
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, Column
from dcu.dlms.services import Code, Item, Result
from dcu.dlms.timestamp import DateTime
from dcu.meters import reading
from dcu.meters.associations.channel import Silence
from dcu.meters.meter import Meter, NotNow
from dcu.meters.reading import ClockReading
from dcu.profiles.cache import SAMPLES, Cache, kind_of
from dcu.profiles.collection.clocks import ClockKeeper
from dcu.profiles.collection.discovery import (
    ENTRIES_IN_USE,
    NoSuchProfile,
    ProfileError,
    attribute,
    count_in,
    read_scalers,
)
from dcu.profiles.collection.reader import ProfileReader
from dcu.profiles.collection.windows import Windows
from dcu.profiles.layout import Layout
from dcu.profiles.planning.agenda import Agenda, Want
from dcu.store.chunks import Row
from dcu.store.profiles import ProfileRecord

log = logging.getLogger(__name__)

_BYTES_PER_VISIT = 16_000
_BYTES_PER_REQUEST = 300  # what a request costs the line, counted as bytes of rows
_TRIES_PER_RUN = 3
_SETBACKS_PER_RUN = 8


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
    failures: Counter[Obis] = field(default_factory=Counter)
    """Answers that could not be used, in this run."""
    setbacks: Counter[Obis] = field(default_factory=Counter)
    """Requests that did not get through, in a row."""
    behind: bool = False
    """The last visit ended with rows left to read, and these give way to what falls due."""


def observe(services: Services, meter: Meter, time: ClockReading | None, profiles: Iterable[ProfileRecord]) -> None:
    """A step of the clock concerns all of the meter's profiles. A meter without a clock is taken to be right."""
    cache, device_id = services.cache, meter.record.device_id
    our_time = int(time.our_time if time else services.clock.now())
    meter_time = int(time.meter_time) if time else our_time
    if cache.clock_has_stepped(device_id, meter_time, our_time):
        profiles = cache.of(device_id)
    for profile in profiles:
        if profile.layout and profile.obis != SAMPLES:
            cache.observe(profile, meter_time, our_time, services.retention[kind_of(profile.obis, meter.family)])
            cache.save(profile)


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
        self._meter_answers = False

    async def run(self, must_yield: Callable[[], bool]) -> None:
        """Raises what Meter.request raises. Whatever was read by then is kept."""
        profiles = sorted(self._wants, key=self._turn)
        samples = next((profile for profile in profiles if profile.obis == SAMPLES), None)
        # After a setback the clock is read by itself, and so is each count, to show what it is that fails.
        cautious = bool(self._memory.setbacks)
        time = (await self._look([]))[1] if cautious else None
        readers = await self._readers(profile for profile in profiles if profile is not samples)
        items = {profile: [attribute(profile.obis, ENTRIES_IN_USE)] for profile in readers}
        columns = [Column(ClassId.REGISTER, obis) for obis in self._meter.family.profiles.by_kind[Kind.INSTANTANEOUS]]
        if samples:
            items = {samples: [Item(*column[:3]) for column in columns]} | items
        answers: Iterator[Result] = iter(())
        if not cautious:
            self._memory.setbacks.update(dict.fromkeys([profile.obis for profile in items], 0))
            results, time = await self._look([item for own in items.values() for item in own])
            answers = iter(results)
            self._memory.setbacks.clear()
        observe(self._services, self._meter, time, readers)
        for profile, own in items.items():
            with self._minding(profile):
                results = list(await self._read(own) if cautious else islice(answers, len(own)))
                if profile is samples:
                    await self._keep_sample(profile, columns, results, time)
                else:
                    await readers[profile].begin(count_in(*results), time, self._wants[profile].window)
                    await self._catch_up(profile, readers[profile], must_yield)
        keeper = self._services.keeper
        self._memory.behind = self._budget <= 0 and self._services.agenda.backlog_gives_way(self._meter)
        if time and keeper.needs_correcting(self._meter, time):
            await keeper.correct(
                self._meter, lambda later: observe(self._services, self._meter, later, self._cache.of(self._device_id))
            )

    def _turn(self, profile: ProfileRecord) -> tuple[bool, int, bool]:
        """In the order in which they fell due, but a long backfill of the load profile keeps no small one waiting."""
        is_load = kind_of(profile.obis, self._meter.family) is Kind.LOAD
        return is_load and self._memory.behind, self._wants[profile].due, is_load

    async def _readers(self, profiles: Iterable[ProfileRecord]) -> dict[ProfileRecord, ProfileReader]:
        """For those whose layout is known, or can be read now."""
        readers = {}
        for profile in profiles:
            with self._minding(profile):
                reader = ProfileReader(self._meter, profile, self._cache, self._read, self._services.clock.now)
                if not profile.layout or profile.error is not None:
                    await reader.refresh_layout()
                readers[profile] = reader
        return readers

    async def _look(self, items: list[Item]) -> tuple[list[Result], ClockReading | None]:
        clock = self._services.clock
        results, time = await reading.read_with_clock(self._meter, items, clock, self._priority, patient=False)
        self._meter_answers = True
        self._services.keeper.note(self._meter, time)
        return results, time

    async def _read(self, items: Sequence[Item]) -> Sequence[Result]:
        return await reading.read(self._meter, items, self._priority, patient=False)

    async def _catch_up(self, profile: ProfileRecord, reader: ProfileReader, must_yield: Callable[[], bool]) -> None:
        windows = self._memory.windows.setdefault(profile.obis, Windows())
        while reader.has_more():
            if self._budget <= 0 or must_yield():
                return
            self._budget -= _BYTES_PER_REQUEST + await reader.read_window(windows)
            self._memory.setbacks.pop(profile.obis, None)
        if not windows.is_worth_keeping(self._cache.layouts[profile.layout]):
            del self._memory.windows[profile.obis]
        self._finish(profile)

    async def _keep_sample(
        self, profile: ProfileRecord, columns: list[Column], results: Sequence[Result], time: ClockReading | None
    ) -> None:
        layout = self._cache.layout(profile)
        if layout is None or layout.columns != (CLOCK_COLUMN, *columns):
            scalers = await read_scalers(self._read, columns)
            self._cache.set_layout(profile, Layout(0, (CLOCK_COLUMN, *columns), (None, *scalers)))
        profile.read_at = int(self._services.clock.now())
        moment = max(int(time.meter_time), 1) if time else profile.read_at
        cells = (axdr.decode(result.data) if result.data else NULL for result in results)
        encoded = axdr.encode(structure(octets(DateTime.at(moment).encode()), *cells))
        self._finish(profile)
        await self._cache.add(profile, [Row(moment, profile.layout, profile.read_at, encoded)])

    def _finish(self, profile: ProfileRecord, error: int | None = None) -> None:
        profile.error, profile.failed_runs = error, 0 if error is None else profile.failed_runs + 1
        if error is not None:
            profile.failed_at = int(self._services.clock.now())
        self._memory.failures.pop(profile.obis, None)
        self._memory.setbacks.pop(profile.obis, None)
        self._services.agenda.finish(profile, self._wants[profile])

    @contextlib.contextmanager
    def _minding(self, profile: ProfileRecord) -> Iterator[None]:
        """Trouble with one profile does not keep the others from being read, or not for long."""
        memory, obis = self._memory, profile.obis
        try:
            yield
        except NoSuchProfile as error:
            self._finish(profile, error.code)
        except ProfileError as error:
            memory.failures[obis] += 1
            if memory.failures[obis] >= _TRIES_PER_RUN:
                self._give_up(profile, str(error), error.code)
        except NotNow as error:
            # It counts against the profile only if the meter has answered something else on this visit.
            memory.setbacks[obis] += self._meter_answers and isinstance(error.__cause__, Silence | OutOfStep)
            if memory.setbacks[obis] >= _SETBACKS_PER_RUN:
                self._give_up(profile, "its answer does not get through", Code.TEMPORARY_FAILURE)
            raise

    def _give_up(self, profile: ProfileRecord, reason: str, code: int) -> None:
        if not profile.failed_runs:
            log.warning("%s: %s is left until the next run: %s", self._meter, profile.obis, reason)
        self._finish(profile, code)
