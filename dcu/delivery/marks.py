"""How far each task has delivered each profile.

A mark names times and holds no rows. It is part of the profile's record, so a row that arrives behind it and the note
that this row is owed reach the disk in one transaction.
"""

import asyncio
import json
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from dcu.profiles import intervals
from dcu.profiles.cache import Cache
from dcu.profiles.intervals import Intervals
from dcu.store import chunks
from dcu.store.chunks import Row
from dcu.store.database import StoreError
from dcu.store.profiles import ProfileRecord, shared_text

log = logging.getLogger(__name__)

MANUAL = ""
"""In place of a task's name, for rows that somebody has had read."""

_BETWEEN_BREAKS = 256


@dataclass(slots=True)
class Mark:
    """The head-end has every stored row from `first` to `last`, but for those whose times are `owed`."""

    first: int = 0
    last: int = -1
    owed: Intervals = field(default_factory=list)
    run: int | None = None
    """The latest finished run that `last` takes in."""
    oldest: int | None = None
    """The time of the oldest row that was seen waiting. If that row goes, something is lost."""

    def owe(self, stretches: Iterable[Sequence[int]]) -> None:
        for first, last in stretches:
            self.owed = intervals.add(self.owed, first, last)

    def extend(self, first: int, last: int) -> None:
        self.owe([(first, self.first - 1), (self.last + 1, last)])
        self.first, self.last = min(self.first, first), max(self.last, last)

    def has_sent(self, time: int) -> bool:
        return self.first <= time <= self.last and not intervals.contains(self.owed, time)


@dataclass(slots=True, eq=False)
class Flight:
    """Rows that have been sent, and are not known to have arrived."""

    task: str
    profile: ProfileRecord
    stretches: Intervals
    following: int | None
    """The time of the next row that is owed."""
    late: Intervals = field(default_factory=list)
    """Where rows have been stored in those stretches since."""


def marks_of(profile: ProfileRecord) -> dict[str, Mark]:
    """A copy, by task."""
    try:
        return {name: Mark(*values) for name, values in json.loads(profile.marks or "{}").items()}
    except (ValueError, TypeError, AttributeError):
        log.warning("the delivery marks of %s are garbled, so its rows are delivered again", profile.obis)
        profile.marks = ""
        return {}


class Marks:
    """Keeps the marks true as rows come. That goes on while delivery is off, for the day that it is on again."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._received: set[ProfileRecord] = set()
        self.flights: dict[ProfileRecord, list[Flight]] = {}
        cache.on_rows.append(self._note_rows)

    @property
    def has_receipts(self) -> bool:
        """Such as are not saved."""
        return bool(self._received)

    def put(self, profile: ProfileRecord, marks: dict[str, Mark]) -> None:
        """In memory. They go to disk with the profile's next change, or with `save`."""
        plain = {name: (mark.first, mark.last, mark.owed, mark.run, mark.oldest) for name, mark in marks.items()}
        if (text := json.dumps(plain, separators=(",", ":")) if marks else "") != profile.marks:
            profile.marks, profile.has_unsaved_marks = shared_text(text), True

    def to_save(self, *, receipts_only: bool) -> list[ProfileRecord]:
        """In the order of their pages. Any other change than a receipt is worked out again after a power cut."""
        unsaved = self._received if receipts_only else (one for one in self._cache if one.has_unsaved_marks)
        return sorted(unsaved, key=lambda profile: profile.id)

    def save(self, profiles: Iterable[ProfileRecord]) -> None:
        for profile in profiles:
            profile.has_unsaved_marks = False
            self._received.discard(profile)
            if self.is_current(profile):
                self._cache.save(profile)

    def is_current(self, profile: ProfileRecord) -> bool:
        return self._cache.find(profile.device_id, profile.obis) is profile

    async def forget(self, task: str) -> None:
        for number, profile in enumerate([profile for profile in self._cache if profile.marks], 1):
            if (marks := marks_of(profile)).pop(task, None):
                self.put(profile, marks)
                self.save([profile])
            if number % _BETWEEN_BREAKS == 0:
                await asyncio.sleep(0)

    def take_off(self, flight: Flight) -> None:
        self.flights.setdefault(flight.profile, []).append(flight)

    def end(self, flight: Flight, *, arrived: bool) -> None:
        profile = flight.profile
        self.flights[profile].remove(flight)
        if not self.flights[profile]:
            del self.flights[profile]
        if not arrived:
            return
        marks = marks_of(profile)
        for name, mark in marks.items():
            for first, last in flight.stretches if flight.task in (name, MANUAL) else ():
                if name != flight.task:
                    if not self._comes_next(profile, mark, first):
                        continue
                    mark.extend(mark.first, last)
                mark.owed = intervals.remove(mark.owed, first, last)
                mark.owe(flight.late)
            if name == flight.task:
                mark.oldest = flight.following
        self.put(profile, marks)
        self._received.add(profile)

    def _comes_next(self, profile: ProfileRecord, mark: Mark, time: int) -> bool:
        """Whether the task has nothing left to send before this time, be it stored or still in the meter."""
        if mark.owed and mark.owed[0][0] < time and self._has_rows(profile, mark.owed[0][0], time - 1):
            return False
        unread = intervals.first_from(profile.missing, mark.last + 1)
        return not (unread and unread[0] < time) and not self._has_rows(profile, mark.last + 1, time - 1)

    def _has_rows(self, profile: ProfileRecord, first: int, last: int) -> bool:
        return first <= last and any(chunks.between(self._cache.reader, profile.id, first, last))

    def _note_rows(self, profile: ProfileRecord, rows: Sequence[Row]) -> None:
        if not profile.marks:
            return
        marks, flights = marks_of(profile), self.flights.get(profile, [])
        passed = max([mark.last for mark in marks.values()] + [flight.stretches[-1][1] for flight in flights] + [0])
        if not (behind := [row for row in rows if row.time <= passed]):
            return
        for first, last in self._news_among(profile, behind):
            for mark in marks.values():
                mark.owe([(max(first, mark.first), min(last, mark.last))])
            for flight in flights:
                for start, end in flight.stretches:
                    flight.late = intervals.add(flight.late, max(first, start), min(last, end))
        self.put(profile, marks)

    def _news_among(self, profile: ProfileRecord, rows: list[Row]) -> list[tuple[int, int]]:
        """Stretches with the rows that are not stored yet. Many are only read a second time."""
        first, last = min(row.time for row in rows), max(row.time for row in rows)
        try:
            known = list(chunks.between(self._cache.reader, profile.id, first, last))
        except StoreError:
            return [(first, last)]
        new = {row.time for row in chunks.unknown(rows, known)}
        runs = groupby(sorted(new.union(row.time for row in known)), new.__contains__)
        return [(times[0], times[-1]) for times in (list(run) for is_new, run in runs if is_new)]
