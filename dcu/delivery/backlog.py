"""The stored rows that the head-end lacks: finding them, and packing them."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import chain, groupby
from operator import attrgetter

from dcu.config.collection import Repeat, Task
from dcu.delivery.marks import MANUAL, Flight, Mark, Marks, marks_of
from dcu.delivery.parcel import Parcel
from dcu.delivery.payload import Packer
from dcu.dlms.obis import Obis
from dcu.events.log import EventLog
from dcu.events.reasons import Delivery, Reason
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.profiles import intervals
from dcu.profiles.cache import Cache
from dcu.profiles.intervals import Intervals
from dcu.profiles.planning.agenda import Agenda
from dcu.store import chunks
from dcu.store.chunks import FOREVER, Row
from dcu.store.profiles import ProfileRecord

_LEAST_ROOM = 512  # so that rows which go in parts anyway do not each bring their columns along


class Backlog:
    """It looks only at profiles whose rows are all committed, or a mark could pass a row that is on its way to disk.

    Its methods raise StoreError.
    """

    def __init__(self, cache: Cache, marks: Marks, agenda: Agenda, registry: Registry, packer: Packer) -> None:
        self._cache = cache
        self._marks = marks
        self._agenda = agenda
        self._registry = registry
        self._packer = packer
        self.waiting: defaultdict[str, dict[ProfileRecord, int]] = defaultdict(dict)
        """By task, the number of rows of each profile that has any."""
        self.watched: set[int] = set()
        """Devices that had unsent rows when they were last examined, also such as wait for their task's next run."""
        self._all_sent: set[tuple[str, ProfileRecord]] = set()
        self._lost: defaultdict[str, dict[int, None]] = defaultdict(dict)
        self.on_doubt: Callable[[int], None] = lambda _: None
        """Gets a device that is to be examined again."""

    def examine(self, meter: Meter) -> None:
        """Moves what its tasks have collected into what they owe, and counts that."""
        tasks = {task.name: task for task in self._agenda.planner.settings.tasks}
        covering: defaultdict[Obis, list[Task]] = defaultdict(list)
        for task, obis in self._agenda.covered(meter):
            if task.deliver and task.name in tasks:
                covering[obis].append(task)
        self.watched.discard(meter.record.device_id)
        for profile in self._cache.of(meter.record.device_id):
            marks = {name: mark for name, mark in marks_of(profile).items() if name in tasks or name == MANUAL}
            span = chunks.span(self._cache.reader, profile.id)
            for task in covering[profile.obis]:
                if mark := self._release(task, profile, marks.get(task.name), span and span.newest):
                    marks[task.name] = mark
                    has_more = task.every is not Repeat.ONCE and span is not None and span.newest > mark.last
                    self._count(task.name, profile, mark, has_more=has_more)
            if MANUAL in marks:
                self._count(MANUAL, profile, marks[MANUAL], has_more=False)
                if not marks[MANUAL].owed:
                    del marks[MANUAL]
            self._marks.put(profile, marks)

    def keep_only(self, tasks: Collection[str]) -> None:
        for name in [name for name in self.waiting if name != MANUAL and name not in tasks]:
            del self.waiting[name]
        self._all_sent.clear()

    def drop_deleted_profiles(self) -> None:
        for name, profiles in self.waiting.items():
            for profile in [profile for profile in profiles if not self._marks.is_current(profile)]:
                del profiles[profile]
                self._lost[name][profile.device_id] = None

    def report_losses(self, events: EventLog) -> None:
        for name, devices in self._lost.items():
            first = self._registry.ever(next(iter(devices))) or "a meter"
            whose = f"{first} and {len(devices) - 1} more" if len(devices) > 1 else first
            what = f"task {name!r}" if name else "a manual read"
            comment = f"{what}: rows of {whose} were dropped before they were delivered"
            events.record(Reason.DELIVERY, Delivery.LOST, comment.encode())
        self._lost.clear()

    def take(self, task: str) -> Parcel | None:
        """The oldest rows that are not under way, of the first profile that has any."""
        for profile in self.waiting.get(task, ()):
            if (task, profile) in self._all_sent or not self._cache.is_settled(profile):
                continue
            meter = self._registry.ever(profile.device_id)
            if meter and self._marks.is_current(profile) and (parcel := self._pack(task, meter, profile)):
                return parcel
            self._all_sent.add((task, profile))
            if profile not in self._marks.flights:
                self.on_doubt(profile.device_id)
        return None

    def _release(self, task: Task, profile: ProfileRecord, mark: Mark | None, newest: int | None) -> Mark | None:
        """A finished run hands over all that is stored, and one under way what comes before the first unread time."""
        due, done = self._agenda.due_of(task), profile.runs.get(task.name)
        has_finished = done is not None and (mark is None or done != mark.run)
        if due is None or not (has_finished or done != due):
            return mark
        if newest is None and not (has_finished and task.every is Repeat.ONCE):
            return mark
        newest = newest or 0
        if has_finished:
            first = (profile.through or newest) - task.window if task.window else 0
        elif task.window and not mark:
            return None  # where its window begins shows only when the meter has been read
        else:
            first = mark.first if mark else 0
        mark = mark or Mark(first, first - 1)
        unread = intervals.first_from(profile.missing, max(mark.last + 1, first))
        is_whole = has_finished and profile.error is None
        mark.extend(first, newest if is_whole or not unread else min(newest, unread[0] - 1))
        mark.run = done
        return mark

    def _count(self, task: str, profile: ProfileRecord, mark: Mark, *, has_more: bool) -> None:
        self._note_loss(task, profile, mark)
        counts = [chunks.count_between(self._cache.reader, profile.id, *stretch) for stretch in mark.owed]
        mark.owed = [stretch for stretch, count in zip(mark.owed, counts, strict=True) if count]
        unsent = self._rows_in(profile, mark.owed + [[mark.last + 1, FOREVER]] * has_more)
        mark.oldest = next((row.time for row in unsent), None)
        if mark.oldest is not None:
            self.watched.add(profile.device_id)
        self._all_sent.discard((task, profile))
        if mark.owed:
            self.waiting[task][profile] = sum(counts)
        else:
            self.waiting[task].pop(profile, None)

    def _note_loss(self, task: str, profile: ProfileRecord, mark: Mark) -> None:
        if (time := mark.oldest) is None or mark.has_sent(time) or profile in self._marks.flights:
            return
        if not any(self._rows_in(profile, [[time, time]])):
            self._lost[task][profile.device_id] = None

    def _rows_in(self, profile: ProfileRecord, stretches: Intervals) -> Iterator[Row]:
        return chain.from_iterable(chunks.between(self._cache.reader, profile.id, *each) for each in stretches)

    def _pack(self, task: str, meter: Meter, profile: ProfileRecord) -> Parcel | None:
        mark = (marks := marks_of(profile)).get(task, Mark())
        stretches, expected = mark.owed, mark.oldest
        for flight in self._marks.flights.get(profile, ()):
            for first, last in flight.stretches if flight.task == task else ():
                stretches, expected = intervals.remove(stretches, first, last), flight.following
        about = meter.record.name, task, profile.obis
        rows: list[Row] = []
        room, following = 0, None
        for time, group in groupby(self._rows_in(profile, stretches), attrgetter("time")):
            together = list(group)
            if not rows:
                room = self._packer.room_for_rows(*about, together[0].layout)
                room = room if room >= len(together[0].encoded) else _LEAST_ROOM
            room -= sum(len(row.encoded) for row in together)
            if rows and room < 0:
                stretches, following = intervals.remove(stretches, time, FOREVER), time
                break
            rows += together
        if expected and intervals.contains(stretches, expected) and all(row.time != expected for row in rows):
            self._lost[task][profile.device_id] = mark.oldest = None
            self._marks.put(profile, marks)
            self.on_doubt(profile.device_id)
        if not rows:
            return None
        bodies, flight = self._packer.rows(*about, rows), Flight(task, profile, stretches, following)
        self._marks.take_off(flight)
        return Parcel(bodies, partial(self._end, flight, len(rows)), len(rows))

    def _end(self, flight: Flight, rows: int, arrived: bool) -> None:
        self._marks.end(flight, arrived=arrived)
        task, profile = flight.task, flight.profile
        self._all_sent.discard((task, profile))
        if arrived and (flight.late or task == MANUAL):
            self.on_doubt(profile.device_id)
        if arrived and profile in (waiting := self.waiting.get(task, {})):
            waiting[profile] -= rows
            if waiting[profile] <= 0:
                del waiting[profile]
