"""How complete a profile is, day by day."""

from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta, tzinfo
from typing import NamedTuple

from dcu.config.values import DAY
from dcu.meters.links.iec_diary import ON_TIME
from dcu.profiles import intervals
from dcu.profiles.cache import Catalogue
from dcu.store import chunks
from dcu.store.chunks import Row
from dcu.store.profiles import ProfileRecord

AT_MIDNIGHT = ON_TIME
"""A daily row that was read from a meter at most so many seconds after midnight closes the day before."""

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


class DayRows(NamedTuple):
    day: date
    begins: int
    ends: int
    rows: Sequence[Row]
    """With those at both midnights."""


def day_of(moment: float, zone: tzinfo) -> date:
    return datetime.fromtimestamp(moment, zone).date()


def midnight(day: date, zone: tzinfo) -> int:
    """The one with which it begins."""
    return int(datetime.combine(day, time(), zone).timestamp())


def rows_by_day(
    catalogue: Catalogue, profile: ProfileRecord | None, zone: tzinfo, first: date, last: date
) -> Iterator[DayRows]:
    """Every day, with or without rows. They are read as they are taken."""
    ends, end = midnight(first, zone), midnight(last + timedelta(1), zone)
    coming = chunks.between(catalogue.reader, profile.id, ends, end + AT_MIDNIGHT) if profile else iter(())
    if profile and (layout := catalogue.layout(profile)) and layout.period == DAY:
        coming = (_at_midnight(row, zone) for row in coming)
    rows: list[Row] = []
    row = next(coming, None)
    for day in (first + timedelta(step) for step in range((last - first).days + 1)):
        begins, ends = ends, midnight(day + timedelta(1), zone)
        rows = [earlier for earlier in rows if earlier.time == begins]
        while row and row.time <= ends:
            rows.append(row)
            row = next(coming, None)
        yield DayRows(day, begins, ends, rows)


def _at_midnight(row: Row, zone: tzinfo) -> Row:
    begins = midnight(day_of(row.time, zone), zone)
    return row._replace(time=begins) if row.time - begins <= AT_MIDNIGHT else row


def of_day(catalogue: Catalogue, profile: ProfileRecord, found: DayRows, oldest: int, now: int) -> Day:
    """Nothing is expected before the `oldest` row, after `now`, or of a profile without a period."""
    day, begins, ends, rows = found
    layout = catalogue.layout(profile)
    if not (layout and 0 < layout.period <= DAY):
        return Day(day, 0, 0, 0, 0)
    rows = [row for row in rows if row.time > begins]
    period = max({catalogue.layouts[key].period for key in {row.layout for row in rows}} - {0}, default=layout.period)
    # A daily row comes at the meter's midnight, which need not be ours.
    slots = [ends] if period == DAY else range(begins + period, ends + 1, period)
    filled = {ends if period == DAY else row.time + (begins - row.time) % period for row in rows}
    if filled.issuperset(slots):
        return Day(day, len(slots), len(slots), 0, 0)
    due = [slot for slot in slots if slot in filled or oldest <= slot <= now]
    absent = [slot for slot in due if slot not in filled]
    unread = sum(slot > (profile.through or 0) or intervals.contains(profile.missing, slot) for slot in absent)
    return Day(day, len(due), len(due) - len(absent), unread, len(absent) - unread)


def by_day(
    catalogue: Catalogue, profile: ProfileRecord, zone: tzinfo, now: int, start: int | None, end: int | None
) -> Iterator[Day]:
    """The days from `start`, or the oldest row, to `end`, or now. Nothing for a profile without a period."""
    if span := chunks.span(catalogue.reader, profile.id):
        last = day_of(min(now, now if end is None else end) - 1, zone)
        first = max(day_of(max(span.oldest - 1, start or 0), zone), last - _LONGEST)
        for found in rows_by_day(catalogue, profile, zone, first, last):
            if (day := of_day(catalogue, profile, found, span.oldest, now)).expected:
                yield day
