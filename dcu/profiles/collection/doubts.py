"""Finding rows that a meter has put into stretches of time that were read already, or are still to come.

That happens when its clock is set and put right again between two visits, which no reading of the clock shows.
"""

from itertools import pairwise

from dcu.config.values import DAY
from dcu.profiles import intervals
from dcu.profiles.cache import Cache
from dcu.profiles.collection.rows import ParsedRow
from dcu.store import chunks
from dcu.store.chunks import Row
from dcu.store.profiles import ProfileRecord

_HOUR = 3600


def show_a_clock_change(rows: list[ParsedRow], profile: ProfileRecord, period: int, corrected_at: int) -> bool:
    """By a flag that our own correction does not explain, or by times out of order."""
    if not period or not profile.read_at or profile.newest is None:
        return False
    # Only rows that move `newest` on, so that reading them again raises no new doubt.
    fresh = [row for row in rows if profile.newest < row.time <= (profile.through or 0)]
    flagged = any(row.clock_adjusted and not -_HOUR <= row.time - corrected_at <= period + _HOUR for row in fresh)
    return flagged or any(later.time < earlier.time for earlier, later in pairwise(fresh))


def doubt_everything(cache: Cache, device_id: int, time: int) -> int:
    """Has the meter's logs read whole, and its profiles from a day before `time`, which it gives."""
    for profile in cache.of(device_id):
        if (layout := cache.layout(profile)) and profile.through is not None:
            profile.in_doubt = not layout.period
            _reopen(cache, profile, time - DAY, profile.through)
    return time - DAY


async def follow_strays(cache: Cache, log: ProfileRecord, rows: list[Row]) -> None:
    """Given a whole log. A new event with a time that is not missing shows where the clock has been."""
    await cache.settle(log)
    new = chunks.unknown(rows, chunks.between(cache.reader, log.id))
    for stray in {row.time for row in new if log.read_at and not intervals.contains(log.missing, row.time)}:
        for profile in cache.of(log.device_id):
            if (layout := cache.layout(profile)) and layout.period and profile.through is not None:
                _reopen(cache, profile, stray, stray + DAY)


def _reopen(cache: Cache, profile: ProfileRecord, first: int, last: int) -> None:
    profile.missing = intervals.add(profile.missing, first, last)
    profile.runs = {}
    cache.save(profile)
