"""Reading what is missing of one profile, window by window."""

import logging
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

from dcu.config.values import DAY
from dcu.dlms.data import TypeMismatch
from dcu.dlms.services import Result
from dcu.meters.meter import Meter, NotNow
from dcu.meters.reading import ClockReading
from dcu.profiles import bounds, intervals, rows
from dcu.profiles.cache import Cache
from dcu.profiles.discovery import (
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
from dcu.profiles.layout import Layout
from dcu.profiles.rows import Parsed
from dcu.profiles.windows import Windows
from dcu.store import chunks
from dcu.store.chunks import FOREVER, Row
from dcu.store.profiles import ProfileRecord

log = logging.getLogger(__name__)

_CAPTURE_DELAY = 60
_SHORTEST_PERIOD = 60
_LONGEST_SKIP = 7 * DAY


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
        self._position = 0
        self._entries: int | None = None

    @property
    def _layout(self) -> Layout:
        return self._cache.layouts[self._profile.layout]

    async def refresh_layout(self) -> None:
        profile, scalers = self._profile, self._meter.family.profiles.scalers
        known = self._cache.layout(profile)
        layout = await read_layout(self._read, profile.obis, known, scalers.get(profile.obis))
        if known and known != layout:
            log.info("%s: the columns or the period of %s have changed", self._meter, profile.obis)
        if not layout.period and known != layout:
            profile.capacity = count_in(*await self._read([attribute(profile.obis, CAPACITY)])) or 0
        self._cache.set_layout(profile, layout)
        self._cache.save(profile)
        self._layout_is_fresh = True

    @property
    def is_finished(self) -> bool:
        return intervals.first_from(self._profile.missing, self._position) is None

    async def begin(self, entries: int | None, reading: ClockReading | None, window: int | None) -> None:
        """`entries` is how many rows the meter says that it holds."""
        profile, now = self._profile, int(self._now())
        assert profile.through is not None
        if not self._layout_is_fresh and not self._was_not_cleared(entries, now):
            await self.refresh_layout()
        self._reading, self._entries = reading, entries
        self._position = -FOREVER if window is None else profile.through - window
        if entries == 0 or self._layout.clock is None:
            profile.missing = self._still_open()
            self._position = FOREVER + 1
        elif self._is_unchanged_log(entries, now):
            self._position = FOREVER + 1
            return
        # A log's count stands only once its rows are in, or the next visit would take it for unchanged.
        profile.entries, profile.entries_at = entries if self._layout.period or not entries else None, now

    def finish(self) -> None:
        self._profile.entries, self._profile.read_at = self._entries, int(self._now())

    async def read_window(self, windows: Windows) -> int:
        """The number of bytes that came."""
        profile = self._profile
        stretch = intervals.first_from(profile.missing, self._position)
        assert stretch is not None
        if profile.whole_only or profile.in_doubt or not self._meter.family.profiles.selective_access:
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
            # Some meters say "no rows" by an error. Only rows in that very range show that selection does not work.
            size, parsed = await self._read_whole()
            profile.whole_only = any(first <= row.time <= last for row in parsed.rows)
            return size
        windows.succeeded(last - first + 1, len(result.data or b""), was_empty=not parsed.received)
        if self._entries and parsed.received >= self._entries and any(not first <= r.time <= last for r in parsed.rows):
            first, last = -FOREVER, FOREVER  # it has ignored the range, or the bounds took in all that there is
        await self._keep(parsed, first, last)
        return len(result.data or b"")

    def _was_not_cleared(self, entries: int | None, now: int) -> bool:
        """A change of columns or period clears the buffer, so while that has not happened the layout stands."""
        profile = self._profile
        if entries is None or profile.entries is None or entries < profile.entries or now < profile.entries_at:
            return False
        elapsed, period = now - profile.entries_at, self._layout.period
        if not period or entries > elapsed // _SHORTEST_PERIOD + 1:
            return True
        # A short buffer could have been refilled by now, but hardly to just the count that the old one would have.
        return profile.entries > elapsed // period + 2 and abs(entries - profile.entries - elapsed / period) <= 1

    def _is_unchanged_log(self, entries: int | None, now: int) -> bool:
        """A log that is not full yet and has no more rows has no new ones. What is skipped stays missing."""
        profile = self._profile
        if self._layout.period or profile.in_doubt or entries is None or entries != profile.entries:
            return False
        return entries < profile.capacity and 0 <= now - profile.entries_at < _LONGEST_SKIP

    def _window(self, stretch: tuple[int, int], windows: Windows) -> tuple[int, int]:
        (first, last), layout, now = stretch, self._layout, self._profile.through or 0
        # Before this moment the meter has rows only as far as there are gaps after it.
        dense_from = now - self._entries * layout.period if self._entries else -FOREVER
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
            await self._follow_strays(parsed)
        await self._keep(parsed, -FOREVER, FOREVER)
        return len(result.data or b""), parsed

    async def _parse(self, result: Result) -> Parsed:
        try:
            parsed = rows.parse(value_of(result), self._layout, self._meter.family)
            if not self._layout_is_fresh and (parsed.misshapen or self._breaks_period(parsed)):
                await self.refresh_layout()
                if self._layout.clock is None:
                    raise ProfileError("it has no time column any more")
                parsed = rows.parse(value_of(result), self._layout, self._meter.family)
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
            profile.rejected += rejected
            log.warning(
                "%s: %d rows of %s have no usable time or form, and are left out", self._meter, rejected, profile.obis
            )
        clock_was_changed = self._shows_unseen_clock_change(parsed)
        times = [row.time for row in parsed.rows]
        past = [time for time in [*times, profile.newest] if time and time <= (profile.through or 0)]
        profile.newest = max(past, default=None)
        profile.missing = intervals.remove(profile.missing, first, last)
        for start, end in self._still_open():
            profile.missing = intervals.add(profile.missing, max(start, first), min(end, last))
        profile.in_doubt = False
        self._position = last + 1
        if clock_was_changed:
            self._doubt_everything(min(times))
            self._position = min(times) - DAY
        await self._cache.add(profile, self._as_stored(parsed))

    def _shows_unseen_clock_change(self, parsed: Parsed) -> bool:
        """A clock that was set and put right again between two looks leaves only a flag, or times out of order."""
        profile, period = self._profile, self._layout.period
        if not period or not profile.read_at or profile.newest is None:
            return False
        ours = self._meter.record.clock_corrected_at
        # Only rows that move `newest` on, so that reading them again raises no new doubt.
        fresh = [row for row in parsed.rows if profile.newest < row.time <= (profile.through or 0)]
        flagged = any(row.clock_adjusted and not -DAY / 24 <= row.time - ours <= period + DAY / 24 for row in fresh)
        return flagged or any(later.time < earlier.time for earlier, later in pairwise(fresh))

    def _doubt_everything(self, time: int) -> None:
        for other in self._cache.of(self._profile.device_id):
            if (layout := self._cache.layout(other)) and other.through is not None:
                other.in_doubt = not layout.period
                self._reopen(other, time - DAY, time)

    async def _follow_strays(self, parsed: Parsed) -> None:
        """An event with a time that was read long ago, or is still to come, shows where the clock has been."""
        profile = self._profile
        await self._cache.settle(profile)
        new = chunks.unknown(self._as_stored(parsed), chunks.between(self._cache.reader, profile.id))
        for stray in {row.time for row in new if profile.read_at and not intervals.contains(profile.missing, row.time)}:
            for other in self._cache.of(profile.device_id):
                if (layout := self._cache.layout(other)) and layout.period and other.through is not None:
                    self._reopen(other, stray, stray + DAY)

    def _reopen(self, profile: ProfileRecord, first: int, last: int) -> None:
        profile.missing = intervals.add(profile.missing, first, last)
        profile.runs = {}
        self._cache.save(profile)
