"""Reading what is missing of one profile, window by window."""

import logging
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

from dcu.config.values import DAY
from dcu.dlms.data import TypeMismatch
from dcu.dlms.services import Code, Result
from dcu.dlms.timestamp import ClockStatus
from dcu.meters.meter import Meter, NotNow
from dcu.meters.reading import ClockReading
from dcu.profiles import intervals
from dcu.profiles.cache import Cache
from dcu.profiles.collection import bounds, doubts, rows
from dcu.profiles.collection.discovery import (
    BUFFER,
    CAPACITY,
    ProfileError,
    Read,
    attribute,
    count_in,
    is_passing,
    read_layout,
    value_of,
)
from dcu.profiles.collection.rows import Parsed
from dcu.profiles.collection.windows import Windows
from dcu.profiles.layout import Layout
from dcu.store.chunks import FOREVER, Row
from dcu.store.profiles import ProfileRecord

log = logging.getLogger(__name__)

_CAPTURE_DELAY = 60
_SHORTEST_PERIOD = 60
_WEEK = 7 * DAY
_RANGE_TRIES = 2


class ProfileReader:
    """One pass over one profile. Its methods raise ProfileError, NoSuchProfile, and what Meter.request raises."""

    def __init__(self, meter: Meter, profile: ProfileRecord, cache: Cache, read: Read, now: Callable[[], float]):
        self._meter = meter
        self._profile = profile
        self._cache = cache
        self._read = read
        self._now = now
        self._layout_is_fresh = False
        self._reading: ClockReading | None = None
        self._position = FOREVER + 1
        self._first_read = FOREVER
        self._read_to = -FOREVER
        self._unaccounted = 0
        self._entries: int | None = None

    @property
    def _layout(self) -> Layout:
        return self._cache.layouts[self._profile.layout]

    async def refresh_layout(self) -> None:
        profile, scalers = self._profile, self._meter.family.profiles.scalers
        known = self._cache.layout(profile)
        layout = await read_layout(self._read, profile.obis, known, scalers.get(profile.obis))
        if known and (known.columns, known.period) != (layout.columns, layout.period):
            log.info("%s: the columns or the period of %s have changed", self._meter, profile.obis)
        if not layout.period and known != layout:
            profile.capacity = count_in(*await self._read([attribute(profile.obis, CAPACITY)])) or 0
        self._cache.set_layout(profile, layout)
        self._cache.save(profile)
        self._layout_is_fresh = True

    def note(self, entries: int | None, reading: ClockReading | None) -> None:
        """`entries` is how many rows the meter says that it holds."""
        self._reading, self._entries = reading, entries
        self._profile.sets_dst_bit |= bool(reading and (reading.stamp.status or 0) & ClockStatus.DAYLIGHT_SAVING)

    async def begin(self, entries: int | None, reading: ClockReading | None, window: int | None) -> None:
        profile, now = self._profile, int(self._now())
        assert profile.through is not None
        self.note(entries, reading)
        if not self._layout_is_fresh and self._is_unchanged_log(entries, now):
            return
        if not self._layout_is_fresh and not self._was_not_cleared(entries, now):
            await self.refresh_layout()
        if self._layout.clock is None:
            return
        self._position = -FOREVER if window is None else profile.through - window
        if window is None and profile.read_at and entries and profile.entries is not None:
            self._unaccounted = entries - profile.entries
        # A log's count stands only once its rows are in, or the next visit would take it for unchanged.
        profile.entries, profile.entries_at = entries if self._layout.period else None, now

    def has_more(self) -> bool:
        """False ends the pass."""
        profile = self._profile
        if not intervals.first_from(profile.missing, self._position) and self._unaccounted > 0:
            # The meter has made more rows than came, so some bear times that were read before.
            self._unaccounted = 0
            self._position = doubts.doubt_everything(self._cache, profile.device_id, self._first_read)
        if intervals.first_from(profile.missing, self._position):
            return True
        profile.entries, profile.read_at = self._entries, int(self._now())
        return False

    async def read_window(self, windows: Windows) -> int:
        """The number of bytes that came."""
        stretch = intervals.first_from(self._profile.missing, self._position)
        return await self._read_from(stretch, windows) if stretch else 0

    async def read_part(self, first: int, last: int, windows: Windows) -> int:
        """Outside a pass: the start of a stretch, be it missing or not. Gives the time at which to go on."""
        last = min(last, self._profile.through or 0)
        if first > last:
            return FOREVER
        await self._read_from((first, last), windows)
        return self._read_to + 1 if self._read_to < last else FOREVER

    async def _read_from(self, stretch: tuple[int, int], windows: Windows) -> int:
        profile = self._profile
        self._first_read = min(self._first_read, stretch[0])
        ranges_fail = profile.range_failures >= _RANGE_TRIES and abs(self._now() - profile.range_failed_at) < _WEEK
        if ranges_fail or profile.in_doubt or not self._meter.family.profiles.selective_access:
            return (await self._read_whole())[0]
        first, last = self._window(stretch, windows)
        key = self._layout.columns[self._layout.clock or 0]
        # No row comes one second after a periodic one, so a meter that selects to the second need not repeat it.
        follows_a_row = self._layout.period > 1 and first - 1 == profile.newest
        start = first + 1 if follows_a_row and self._meter.family.profiles.range_step == 1 else first
        selection = bounds.by_range(start, last, key, self._meter.family, self._reading)
        try:
            [result] = await self._read([replace(attribute(profile.obis, BUFFER), selection=selection)])
        except NotNow:
            windows.failed(last - first + 1)
            raise
        parsed = await self._parse(result) if result.data or is_passing(result) else None
        if parsed is None or parsed.starts_blind:
            return await self._do_without_range(first, last, result)
        if parsed.rows:
            profile.range_failures = 0
        # The stretch before the oldest row is empty as foreseen, and says nothing about the next.
        is_in_gap = not parsed.received and last + 1 != self._dense_from
        windows.succeeded(last - first + 1, len(result.data or b""), was_empty=is_in_gap)
        if self._entries and parsed.received >= self._entries and any(not first <= r.time <= last for r in parsed.rows):
            first, last = -FOREVER, FOREVER  # it has ignored the range, or the bounds took in all that there is
        await self._keep(parsed, first, last)
        return len(result.data or b"")

    async def _do_without_range(self, first: int, last: int, answer: Result) -> int:
        """A whole buffer is dear, so it takes a second failure. Ranges are then tried again each week."""
        profile = self._profile
        profile.range_failures, profile.range_failed_at = profile.range_failures + 1, int(self._now())
        if profile.range_failures < _RANGE_TRIES:
            raise ProfileError("it does not answer a range", answer.code or Code.OTHER_REASON)
        size, parsed = await self._read_whole()
        if not any(first <= row.time <= last for row in parsed.rows):
            profile.range_failures = 0  # some meters say "no rows" by an error
        return size

    def _was_not_cleared(self, entries: int | None, now: int) -> bool:
        """A change of columns or period clears the buffer, so while that has not happened the layout stands."""
        profile = self._profile
        if entries is None or profile.entries is None or entries < profile.entries or now < profile.entries_at:
            return False
        elapsed, period = now - profile.entries_at, self._layout.period
        if not period:
            return entries == profile.entries == profile.capacity
        if entries > elapsed // _SHORTEST_PERIOD + 1:
            return True
        # A short buffer could have been refilled by now, but hardly to just the count that the old one would have.
        return profile.entries > elapsed // period + 2 and abs(entries - profile.entries - elapsed / period) <= 1

    def _is_unchanged_log(self, entries: int | None, now: int) -> bool:
        """A log that is not full yet and has no more rows has no new ones. What is skipped stays missing."""
        profile = self._profile
        if self._layout.period or profile.in_doubt or entries is None or entries != profile.entries:
            return False
        return entries < profile.capacity and 0 <= now - profile.entries_at < _WEEK

    @property
    def _dense_from(self) -> int:
        """Before this moment the meter has rows only as far as there are gaps after it."""
        return (self._profile.through or 0) - self._entries * self._layout.period if self._entries else -FOREVER

    def _window(self, stretch: tuple[int, int], windows: Windows) -> tuple[int, int]:
        (first, last), layout, now = stretch, self._layout, self._profile.through or 0
        dense_from = self._dense_from
        is_before_all = bool(layout.period) and self._profile.newest is None and first < dense_from
        length = windows.length(layout, expected_sparse=is_before_all or first > now)
        end = min(last, dense_from - 1) if is_before_all else last
        # The meter's future is as good as empty, so it adds nothing to a window, unless one has failed.
        expected = (end if first > now or windows.limit else min(end, now)) - first
        return first, end if length is None or expected < length * 5 // 4 else first + length - 1

    async def _read_whole(self) -> tuple[int, Parsed]:
        [result] = await self._read([attribute(self._profile.obis, BUFFER)])
        parsed = await self._parse(result)
        if self._profile.in_doubt:
            await doubts.follow_strays(self._cache, self._profile, self._as_stored(parsed))
        await self._keep(parsed, -FOREVER, FOREVER)
        return len(result.data or b""), parsed

    async def _parse(self, result: Result) -> Parsed:
        sets_dst_bit = any(profile.sets_dst_bit for profile in self._cache.of(self._profile.device_id))
        try:
            parsed = rows.parse(value_of(result), self._layout, self._meter.family, sets_dst_bit)
            if not self._layout_is_fresh and (parsed.misshapen or self._breaks_period(parsed)):
                await self.refresh_layout()
                if self._layout.clock is None:
                    raise ProfileError("it has no time column any more")
                parsed = rows.parse(value_of(result), self._layout, self._meter.family, sets_dst_bit)
        except TypeMismatch as error:
            raise ProfileError(f"its buffer is unreadable: {error}") from None
        return parsed

    def _breaks_period(self, parsed: Parsed) -> bool:
        period, times = self._layout.period, [row.time for row in parsed.rows]
        steps = [later - earlier for earlier, later in pairwise(times)]
        if not period or not steps:
            return False
        # Where the meter leaves times out, a period that is too long for it shows as rows in its future.
        return (
            all(abs(step - period) > period // 24 for step in steps)
            or times[-1] > (self._profile.through or 0) + period
        )

    def _as_stored(self, parsed: Parsed) -> list[Row]:
        now = int(self._now())
        return [Row(row.time, self._profile.layout, now, row.encoded) for row in parsed.rows]

    def _still_open(self) -> list[list[int]]:
        """The last moments before the present, for which the meter may yet write a row."""
        now, period = self._profile.through or 0, self._layout.period
        start = now - period - _CAPTURE_DELAY
        if period:
            start = max(start, min(self._profile.newest or 0, now) + 1)
        return [[start, now]] if start <= now else []

    async def _keep(self, parsed: Parsed, first: int, last: int) -> None:
        profile = self._profile
        if rejected := parsed.misshapen + parsed.timeless:
            log.warning(
                "%s: %d rows of %s have no usable time or form, and are left out", self._meter, rejected, profile.obis
            )
        corrected_at = self._meter.record.clock_corrected_at
        clock_was_changed = doubts.show_a_clock_change(parsed.rows, profile, self._layout.period, corrected_at)
        self._unaccounted -= parsed.received
        profile.sets_dst_bit |= parsed.has_dst_bit
        times = [row.time for row in parsed.rows]
        past = [time for time in [*times, profile.newest] if time and time <= (profile.through or 0)]
        profile.newest = max(past, default=None)
        profile.missing = intervals.remove(profile.missing, first, last)
        for start, end in self._still_open():
            profile.missing = intervals.add(profile.missing, max(start, first), min(end, last))
        profile.in_doubt = False
        self._position, self._read_to = last + 1, last
        if clock_was_changed:
            self._position = doubts.doubt_everything(self._cache, profile.device_id, min(times))
        await self._cache.add(profile, self._as_stored(parsed))
