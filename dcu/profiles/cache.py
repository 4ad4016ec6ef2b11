"""The cache: each meter's profiles, what has been read of them, and what is still missing."""

import asyncio
import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

from dcu.config.collection import Kind
from dcu.config.values import DAY
from dcu.dlms import axdr
from dcu.dlms.obis import Obis
from dcu.meters.family import Family
from dcu.meters.meter import Meter
from dcu.profiles import intervals
from dcu.profiles.layout import Layout
from dcu.store import profiles as table
from dcu.store.chunks import FOREVER, Row
from dcu.store.database import Database, Reader
from dcu.store.profiles import LayoutRecord, ProfileRecord

SAMPLES = Obis(0, 100, 160, 1, 0)
"""The profile that the concentrator makes of a meter's instantaneous values."""
MAX_PROFILES = 64
"""For one meter."""

_MAX_UNSAVED = 256 * 1024
_SAMPLE_LINGER = 30.0  # these cannot be read again
_IDS_IN_A_BLOCK = 128
_CLOCK_STEP = 10
_WRONG_DATE = 2 * DAY
_shared = lru_cache(1)(float)  # a meter's profiles are seen together


def kind_of(obis: Obis, family: Family) -> Kind:
    return Kind.INSTANTANEOUS if obis == SAMPLES else family.profiles.kind_of(obis)


class Catalogue:
    """The profiles and layouts that a database holds."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.layouts = {record.id: Layout.from_record(record) for record in table.load_layouts(reader)}
        self._by_device: dict[int, tuple[ProfileRecord, ...]] = {}
        for profile in table.load(reader):
            self._enter(profile)

    def __iter__(self) -> Iterator[ProfileRecord]:
        return (profile for profiles in self._by_device.values() for profile in profiles)

    def of(self, device_id: int) -> list[ProfileRecord]:
        return list(self._by_device.get(device_id, ()))

    def find(self, device_id: int, obis: Obis) -> ProfileRecord | None:
        for profile in self._by_device.get(device_id, ()):
            if profile.obis == obis:
                return profile
        return None

    def first_of(self, meter: Meter, kind: Kind) -> ProfileRecord | None:
        """The first that its family names."""
        members = meter.family.profiles.by_kind[kind]
        return self.find(meter.record.device_id, members[0]) if members else None

    def layout(self, profile: ProfileRecord) -> Layout | None:
        return self.layouts.get(profile.layout)

    def _enter(self, profile: ProfileRecord) -> None:
        others = self.of(profile.device_id)
        if others:
            profile.device_id = others[0].device_id  # one object for them all
        self._by_device[profile.device_id] = (*others, profile)


class Cache(Catalogue):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._database = database
        self._layout_ids = {layout: key for key, layout in self.layouts.items()}
        self._blocks = math.ceil(max((profile.id for profile in self), default=0) / _IDS_IN_A_BLOCK)
        self._last_ids: dict[Obis, int] = {}
        self._unsaved = 0
        self.on_change: list[Callable[[int, int], None]] = []
        """Gets a device id, and the earliest time at which its rows have changed: FOREVER if only their state has."""
        self.on_rows: list[Callable[[ProfileRecord, Sequence[Row]], None]] = []
        """Gets rows before they are added, and may change the profile. Some of them may be stored already."""

    def obtain(self, device_id: int, obis: Obis) -> ProfileRecord:
        if not (profile := self.find(device_id, obis)):
            self._enter(profile := ProfileRecord(self._new_id(obis), device_id, obis))
        return profile

    def forget(self, device_id: int) -> None:
        for profile in self._by_device.pop(device_id, ()):
            table.delete(self._database, profile)
        self._changed(device_id, -FOREVER)

    def set_layout(self, profile: ProfileRecord, layout: Layout) -> None:
        if layout not in self._layout_ids:
            key = self._layout_ids[layout] = len(self.layouts) + 1
            self.layouts[key] = layout
            table.add_layout(
                self._database,
                LayoutRecord(key, layout.period, layout.encoded_columns, axdr.encode(layout.scaler_array())),
            )
        profile.layout = self._layout_ids[layout]

    def save(self, profile: ProfileRecord) -> None:
        table.save(self._database, profile)
        self._changed(profile.device_id, FOREVER)

    async def add(self, profile: ProfileRecord, rows: Sequence[Row]) -> None:
        """Saves the profile with these rows. Those that it has already are not added again."""
        for callback in self.on_rows:
            callback(profile, rows)
        table.save(self._database, profile, rows, _SAMPLE_LINGER if profile.obis == SAMPLES else table.LINGER)
        self._changed(profile.device_id, min((row.time for row in rows), default=FOREVER))
        self._unsaved += sum(len(row.encoded) for row in rows)
        if self._unsaved > _MAX_UNSAVED:
            await self.flush()

    async def flush(self) -> bool:
        self._unsaved = 0
        return await self._database.flush()

    async def settle(self, *profiles: ProfileRecord) -> bool:
        """Makes all that was collected of these profiles visible to queries, if the disk allows."""
        return self.is_settled(*profiles) or await self.flush()

    def is_settled(self, *profiles: ProfileRecord) -> bool:
        return self._database.is_idle or all(table.is_saved(self._database, profile) for profile in profiles)

    def clock_has_stepped(self, device_id: int, meter_time: int, our_time: int) -> bool:
        seen = (profile for profile in self.of(device_id) if profile.through is not None)
        return any(
            abs(meter_time - (p.through or 0) - self._elapsed(p, meter_time, our_time)) > _CLOCK_STEP for p in seen
        )

    def observe(self, profile: ProfileRecord, meter_time: int, our_time: int, depth: int) -> None:
        """Notes the meter's clock, and with it all the times that rows made since the last look can bear.

        The clock may have been set at any moment in between. So they lie on its old course from then on, or on its
        new course up to now, or in what a step forward skipped. At the first look they may be `depth` seconds
        away on either side, or date from when the clock was still right.
        """
        if profile.through is None:
            profile.missing = intervals.add([[meter_time - depth, meter_time + depth]], our_time - depth, our_time)
        else:
            elapsed = min(self._elapsed(profile, meter_time, our_time), depth)
            old_course = profile.through + elapsed
            stepped_back = old_course - meter_time > _CLOCK_STEP
            profile.missing = intervals.add(
                profile.missing, profile.through + 1, old_course if stepped_back else meter_time
            )
            if stepped_back:
                profile.missing = intervals.add(profile.missing, meter_time - elapsed, meter_time)
        profile.through, profile.seen_at = meter_time, our_time
        profile.seen_by_loop = _shared(round(asyncio.get_running_loop().time(), 1))

    def _new_id(self, obis: Obis) -> int:
        """Like profiles get neighbouring ids, so that a run changes few pages of the database."""
        if self._last_ids.get(obis, 0) % _IDS_IN_A_BLOCK == 0:
            self._last_ids[obis] = self._blocks * _IDS_IN_A_BLOCK
            self._blocks += 1
        self._last_ids[obis] += 1
        return self._last_ids[obis]

    def _changed(self, device_id: int, since: int) -> None:
        for callback in self.on_change:
            callback(device_id, since)

    def _elapsed(self, profile: ProfileRecord, meter_time: int, our_time: int) -> int:
        """By the monotonic clock where possible, so that a step of our own clock is not taken for the meter's."""
        if profile.seen_by_loop is not None:
            return round(asyncio.get_running_loop().time() - profile.seen_by_loop)
        ours, meters = our_time - profile.seen_at, meter_time - (profile.through or 0)
        # A meter that was set back by days, and is past its last reading all the same, is far rarer than a
        # concentrator that had the wrong date before its restart.
        return meters if 0 <= meters < ours - _WRONG_DATE else max(ours, 0)
