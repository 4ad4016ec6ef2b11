"""Profiles as a head-end sees them: class 7 from the cache, and the list of them, class 40160."""

from contextlib import AbstractContextManager
from datetime import tzinfo

from dcu.dlms import axdr, selection
from dcu.dlms.cosem import Attribute, ClassId, CosemObject
from dcu.dlms.data import Data, TypeMismatch, array, octets, structure, u32
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN
from dcu.dlms.services import Code, Item, Result
from dcu.meters.meter import Meter
from dcu.objects import numbers
from dcu.objects.numbers import OwnClass
from dcu.profiles import queries
from dcu.profiles.cache import MAX_PROFILES, SAMPLES, Cache
from dcu.profiles.collection.collector import Collector
from dcu.profiles.collection.discovery import BUFFER, CAPTURE_OBJECTS, CAPTURE_PERIOD
from dcu.profiles.queries import NotCachedYet
from dcu.store import chunks
from dcu.store.chunks import Span
from dcu.store.database import StoreError
from dcu.store.profiles import ProfileRecord


class CachedProfiles:
    def __init__(self, cache: Cache, collector: Collector, zone: tzinfo) -> None:
        self._cache = cache
        self._collector = collector
        self._zone = zone

    def answers(self, meter: Meter, item: Item, *, may_add: bool) -> bool:
        """Whether a Get of this is the cache's to answer. Snapshots and profiles without a time are the meter's."""
        if item.class_id != ClassId.PROFILE or item.index not in (BUFFER, CAPTURE_OBJECTS, CAPTURE_PERIOD):
            return False
        if meter.family.profiles.is_snapshot(item.obis):
            return False
        profile = self._cache.find(meter.record.device_id, item.obis)
        if profile is None:
            has_room = len(self._cache.of(meter.record.device_id)) < MAX_PROFILES
            return may_add and has_room and not numbers.is_own(item.obis)
        layout = self._cache.layout(profile)
        return layout is None or layout.clock is not None

    async def get(self, meter: Meter, item: Item, row_limit: int) -> Result:
        """Raises NotCachedYet, having started the collection."""
        profile = self._cache.find(meter.record.device_id, item.obis)
        layout = profile and self._cache.layout(profile)
        try:
            has_nothing = profile and (
                not layout or (item.index == BUFFER and not profile.read_at and not profile.newest)
            )
            if profile and profile.error is not None and has_nothing:
                return Result(profile.error)
            if not (profile and layout):
                raise NotCachedYet
            if item.index != BUFFER:
                return Result(
                    data=layout.encoded_columns if item.index == CAPTURE_OBJECTS else axdr.encode(u32(layout.period))
                )
            await self._cache.settle(profile)
            wanted = item.selection and selection.parse(item.selection)
            # Until its first pass is over a profile is served only as far as it is whole, or if that is all we can do.
            more_to_come = not profile.read_at and profile.error is None and bool(meter.link or not profile.newest)
            if more_to_come and profile.through is None:
                raise NotCachedYet
            return Result(
                data=queries.buffer(self._cache, profile, wanted, self._zone, row_limit, more_to_come=more_to_come)
            )
        except TypeMismatch:
            return Result(Code.TYPE_UNMATCHED)
        except NotCachedYet:
            if item.obis != SAMPLES:
                self._collector.ask_for(meter, item.obis)
            raise

    def one_view(self) -> AbstractContextManager[None]:
        return self._cache.reader.one_view()

    def range_at_once(self, meter: Meter, obis: Obis, start: bytes, end: bytes, row_limit: int) -> bytes | None:
        """What `get` gives for all columns between two times of the meter's clock. None if it would wait or fail."""
        profile = self._cache.find(meter.record.device_id, obis)
        layout = profile and self._cache.layout(profile)
        if not (profile and layout and profile.read_at and self._cache.is_settled(profile)):
            return None
        if layout.clock is None or layout.columns[layout.clock] != CLOCK_COLUMN:
            return None
        try:
            return queries.whole_rows(self._cache, profile, start, end, self._zone, row_limit)
        except (TypeMismatch, StoreError):
            return None

    async def delete(self, meter: Meter) -> bool:
        """Whether that is on disk."""
        self._collector.forget(meter)
        return await self._cache.flush()

    async def settle(self) -> None:
        await self._cache.flush()

    def range_of(self, meter: Meter, obis: Obis) -> Data:
        profile = self._cache.find(meter.record.device_id, obis)
        period, span = self._summary(profile) if profile else (0, Span(0, 0))
        return structure(u32(span.oldest), u32(span.newest), u32(period))

    def listing(self, meter: Meter) -> CosemObject:
        def profiles() -> list[ProfileRecord]:
            return [p for p in self._cache.of(meter.record.device_id) if p.error is None or p.layout]

        async def entries() -> Data:
            await self._cache.settle(*profiles())
            return array(map(self._entry, profiles()))

        def scalers() -> Data:
            layouts = ((profile.obis, self._cache.layout(profile)) for profile in profiles())
            return array(structure(octets(bytes(obis)), one.scaler_array()) for obis, one in layouts if one)

        return CosemObject(OwnClass.PROFILES, numbers.PROFILES, {2: Attribute(entries), 3: Attribute(scalers)})

    def _summary(self, profile: ProfileRecord) -> tuple[int, Span]:
        layout = self._cache.layout(profile)
        return layout.period if layout else 0, chunks.span(self._cache.reader, profile.id) or Span(0, 0)

    def _entry(self, profile: ProfileRecord) -> Data:
        period, span = self._summary(profile)
        figures = period, *span, chunks.count(self._cache.reader, profile.id)
        return structure(octets(bytes(profile.obis)), *map(u32, figures))
