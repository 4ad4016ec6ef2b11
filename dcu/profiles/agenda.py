"""What is due for a meter: the tasks, set against what has been done."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import tzinfo
from fnmatch import fnmatchcase
from statistics import multimode

from dcu.config.collection import PRIORITIES, CollectionSettings, Kind, Repeat, Task
from dcu.config.values import DAY
from dcu.dlms.obis import Obis
from dcu.meters.gate import Priority
from dcu.meters.meter import Meter
from dcu.profiles import schedule
from dcu.profiles.cache import SAMPLES, Cache
from dcu.profiles.discovery import LASTING
from dcu.store.profiles import ProfileRecord

_ON_REQUEST = Task("(requested)", Kind.OTHER, 6 * 3600)
_CLOCKS = Task("(clocks)", Kind.OTHER, Repeat.DAY)
_LEVELS = dict(
    zip(PRIORITIES, (Priority.COLLECTION, Priority.COLLECTION_HIGH, Priority.COLLECTION_VERY_HIGH), strict=True)
)
_ASK_AGAIN_AFTER = 7 * DAY


@dataclass(slots=True)
class Want:
    """One profile that is due, or with no `obis` just the clock."""

    obis: Obis | None
    priority: Priority
    due: int
    window: int | None = None
    runs: dict[str, int] = field(default_factory=dict)


class Agenda:
    def __init__(self, settings: CollectionSettings, zone: tzinfo, cache: Cache) -> None:
        self._settings = settings
        self._zone = zone
        self._cache = cache
        self._tasks = (*settings.tasks, _ON_REQUEST, _CLOCKS)
        self._due: dict[str, int | None] = {}
        """When each task's latest run fell due. It names the run, and is in the future after a step back."""
        self._by_the_clock: dict[str, int | None] = {}
        for task in (task for task in self._tasks if task.every is not Repeat.ONCE):
            # What most profiles say: a meter that has gone keeps a run from when our clock was wrong.
            runs = multimode(profile.runs[task.name] for profile in cache if task.name in profile.runs)
            self._due[task.name] = self._by_the_clock[task.name] = max(runs, default=None)
        self._furthest = {name: due or 0 for name, due in self._due.items()}
        self._asked_for: dict[int, set[Obis]] = {}
        self._forgotten: dict[int, dict[str, int | None]] = {}

    def advance(self, now: float) -> bool:
        """Whether a task has fallen due since the last call.

        That takes a clock that goes or jumps forward over its time. A step back brings no run with it, and ends none.
        """
        former, self._due = self._due, dict(self._due)
        for task in self._tasks:
            before, furthest = self._by_the_clock.get(task.name), self._furthest.get(task.name, 0)
            self._by_the_clock[task.name] = due = schedule.last_due(task, now, self._zone, furthest)
            self._furthest[task.name] = max(furthest, due or 0)
            if due is None or before is None or due > before or task is _CLOCKS:
                self._due[task.name] = due
        return former != self._due

    def next_due(self, now: float) -> int:
        moments = (schedule.next_due(task, now, self._zone, self._furthest[task.name]) for task in self._tasks)
        return min(filter(None, moments))

    def ask_for(self, meter: Meter, profile: ProfileRecord) -> bool:
        """Notes that a head-end is waiting, and says whether that is news. A profile without a task gets one."""
        asked_for = self._asked_for.setdefault(profile.device_id, set())
        if profile.obis in asked_for:
            return False
        asked_for.add(profile.obis)
        if not any(obis == profile.obis and task.every is not Repeat.ONCE for task, obis in self._covered(meter)):
            profile.requested = True
            self._cache.save(profile)
        return True

    def forget(self, meter: Meter) -> None:
        """The runs that are due now do not bring back what was just deleted. The next ones do."""
        self._asked_for.pop(meter.record.device_id, None)
        self._forgotten[meter.record.device_id] = self._due

    def finish(self, profile: ProfileRecord, want: Want) -> None:
        profile.runs = {name: due for name, due in (profile.runs | want.runs).items() if name in self._due}
        self._asked_for.get(profile.device_id, set()).discard(profile.obis)
        self._cache.save(profile)

    def backlog_gives_way(self, meter: Meter) -> bool:
        """Without priorities a run keeps its place, unless it has that place only because a head-end asked."""
        return self._settings.priorities or bool(self._asked_for.get(meter.record.device_id))

    def wants(self, meter: Meter, now: float, *, behind: bool) -> list[Want]:
        """Most urgent first. What a head-end waits for is hurried, unless it has proved to be a long backfill."""
        device_id = meter.record.device_id
        asked_for, forgotten = self._asked_for.get(device_id, set()), self._forgotten.get(device_id, {})
        wants: dict[Obis | None, Want] = {}
        for task, obis in self._covered(meter):
            due, profile = self._due[task.name], self._cache.find(device_id, obis)
            if due is None or not self._is_due(profile, task.name, due, now):
                continue
            if profile is None and forgotten.get(task.name) == due:
                continue
            priority = _LEVELS[task.priority] if self._settings.priorities else Priority.COLLECTION
            want = wants.setdefault(obis, Want(obis, priority, due, task.window))
            want.priority, want.due = min(want.priority, priority), min(want.due, due)
            want.window = task.window and want.window and max(task.window, want.window)
            want.runs[task.name] = due
        for obis in asked_for:
            want = wants.setdefault(obis, Want(obis, Priority.COLLECTION, 0))
            want.due = 0
            if self._settings.priorities and not behind:
                want.priority = min(want.priority, Priority.COLLECTION_HIGH)
        clocks_due = self._due[_CLOCKS.name] or 0
        if not wants and not clocks_due <= meter.record.clock_read_at <= now:
            wants[None] = Want(None, Priority.COLLECTION, clocks_due)
        return sorted(wants.values(), key=lambda want: (want.priority, want.due))

    def _is_due(self, profile: ProfileRecord | None, task: str, due: int, now: float) -> bool:
        if profile is None:
            return True
        layout = self._cache.layout(profile)
        is_hopeless = (profile.failed_runs > 1 and profile.error in LASTING) or (layout and layout.clock is None)
        if is_hopeless and abs(now - max(profile.read_at, profile.failed_at)) < _ASK_AGAIN_AFTER:
            return False
        return profile.runs.get(task) != due

    def _covered(self, meter: Meter) -> Iterator[tuple[Task, Obis]]:
        name, members = str(meter).upper(), meter.family.profiles.by_kind
        for task in self._settings.tasks:
            if any(fnmatchcase(name, pattern) for pattern in task.meters):
                if isinstance(task.what, Obis):
                    yield task, task.what
                elif task.what is Kind.INSTANTANEOUS:
                    yield from [(task, SAMPLES)] if members[task.what] else []
                else:
                    yield from ((task, obis) for obis in members[task.what])
        yield from ((_ON_REQUEST, p.obis) for p in self._cache.of(meter.record.device_id) if p.requested)
