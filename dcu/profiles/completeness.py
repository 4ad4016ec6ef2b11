"""How complete a profile is, day by day."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta, tzinfo
from typing import NamedTuple

from dcu.config.values import DAY
from dcu.profiles import intervals
from dcu.profiles.cache import Catalogue
from dcu.store import chunks
from dcu.store.profiles import ProfileRecord

_LONGEST = timedelta(days=800)


class Day(NamedTuple):
    """A row closes its period, so a day's rows run from the first after its midnight to the next midnight."""

    day: date
    expected: int
    present: int
    unread: int
    """Periods that the meter has not been asked for yet."""
    gaps: int
    """Periods that it was asked for, and has no row for."""


def by_day(
    catalogue: Catalogue, profile: ProfileRecord, zone: tzinfo, now: int, start: int | None, end: int | None
) -> Iterator[Day]:
    """The days from `start`, or the oldest row, to `end`, or now. Nothing for a profile without a period."""
    layout, span = catalogue.layout(profile), chunks.span(catalogue.reader, profile.id)
    if not (layout and span and 0 < layout.period <= DAY):
        return

    def day_of(moment: int) -> date:
        return datetime.fromtimestamp(moment, zone).date()

    def midnight(day: date) -> int:
        return int(datetime.combine(day, time(), zone).timestamp())

    last = day_of(min(now, now if end is None else end) - 1)
    first = max(day_of(max(span.oldest - 1, start or 0)), last - _LONGEST)
    times: defaultdict[date, set[int]] = defaultdict(set)
    periods: dict[date, set[int]] = defaultdict(set)
    for row in chunks.between(catalogue.reader, profile.id, midnight(first) + 1, midnight(last + timedelta(1))):
        times[day_of(row.time - 1)].add(row.time)
        periods[day_of(row.time - 1)].add(catalogue.layouts[row.layout].period)
    for day in (first + timedelta(step) for step in range((last - first).days + 1)):
        begins, ends = midnight(day), midnight(day + timedelta(1))
        period = max(periods[day] - {0}, default=layout.period)
        # A daily row comes at the meter's midnight, which need not be ours.
        slots = [ends] if period == DAY else range(begins + period, ends + 1, period)
        filled = {ends if period == DAY else moment + (begins - moment) % period for moment in times[day]}
        due = [slot for slot in slots if slot in filled or span.oldest <= slot <= now]
        absent = [slot for slot in due if slot not in filled]
        unread = sum(slot > (profile.through or 0) or intervals.contains(profile.missing, slot) for slot in absent)
        if due:
            yield Day(day, len(due), len(due) - len(absent), unread, len(absent) - unread)
