"""What is due for a meter: the tasks, set against what has been done."""

import asyncio
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import tzinfo
from enum import IntEnum
from fnmatch import fnmatchcase
from typing import TypeVar

from dcu.config.collection import PRIORITIES, CollectionSettings, Kind, Repeat, Task
from dcu.config.values import DAY
from dcu.dlms.obis import Obis
from dcu.meters.gate import Priority
from dcu.meters.meter import Meter
from dcu.profiles.cache import SAMPLES, Cache
from dcu.profiles.collection.discovery import LASTING
from dcu.profiles.planning import schedule
from dcu.profiles.planning.planner import Planner
from dcu.store.profiles import ProfileRecord

T = TypeVar("T")

_ON_REQUEST = Task("(requested)", Kind.OTHER, 6 * 3600)
_CLOCKS = Task("(clocks)", Kind.OTHER, Repeat.DAY)
_LEVELS = dict(
    zip(PRIORITIES, (Priority.COLLECTION, Priority.COLLECTION_HIGH, Priority.COLLECTION_VERY_HIGH), strict=True)
)
_ASK_AGAIN_AFTER = 7 * DAY
_BETWEEN_BREAKS = 50


@dataclass(slots=True)
class Want:
    """One profile that is due, or with no `obis` just the clock."""

    obis: Obis | None
    priority: Priority
    due: int
    window: int | None = None
    runs: dict[str, int] = field(default_factory=dict)


class Stage(IntEnum):
    """Of a task's latest run, for one meter. That of its profiles which is least far counts."""

    WAITING = 0
    FAILED = 1
    DONE = 2


class Agenda:
    def __init__(self, planner: Planner, zone: tzinfo, cache: Cache) -> None:
        self.planner = planner
        self._settings = settings = planner.settings
        self._zone = zone
        self._cache = cache
        self._tasks = (*settings.tasks, _ON_REQUEST, _CLOCKS)
        self._due: dict[str, int | None] = {}
        """When each task's latest run fell due. It names the run, and is in the future after a step back."""
        self._by_the_clock: dict[str, int | None] = {}
        for task in (task for task in self._tasks if task.every is not Repeat.ONCE):
            # What most profiles say: a meter that has gone keeps a run from when our clock was wrong.
            runs = Counter(profile.runs[task.name] for profile in cache if task.name in profile.runs)
            self._due[task.name] = self._by_the_clock[task.name] = max(
                runs, key=lambda due: (runs[due], due), default=None
            )
        self._furthest = {name: due or 0 for name, due in self._due.items()}
        self._asked_for: dict[int, set[Obis]] = {}
        self._forgotten: dict[int, dict[str, int | None]] = {}
        self._stages: dict[int, frozenset[tuple[str, Stage]]] = {}
        """By device id, for as long as they hold. Meters that are equally far share one."""
        self._shared: dict[frozenset[tuple[str, Stage]], frozenset[tuple[str, Stage]]] = {}

    def replace(self, settings: CollectionSettings) -> None:
        """Tasks that stay keep their runs. `advance` must follow."""
        self._settings, self._tasks = settings, (*settings.tasks, _ON_REQUEST, _CLOCKS)
        names = {task.name for task in self._tasks}
        self._due, self._by_the_clock = (_only(names, times) for times in (self._due, self._by_the_clock))
        self._furthest = _only(names, self._furthest)
        self._forgotten = {device_id: _only(names, times) for device_id, times in self._forgotten.items()}
        self._stages, self._shared = {}, {}

    def runs_of(self, task: Task, now: float) -> tuple[int | None, int | None]:
        """When its latest run fell due, and when the next will."""
        return self.due_of(task), schedule.next_due(task, now, self._zone, self._furthest.get(task.name, 0))

    def due_of(self, task: Task) -> int | None:
        return self._due.get(task.name)

    def priority_of(self, task: Task) -> Priority:
        return _LEVELS[task.priority] if self._settings.priorities else Priority.COLLECTION

    async def progress(self, meters: Iterable[Meter]) -> Counter[tuple[str, Stage]]:
        """How many of the meters are at each stage, by the task's name. Only what has changed is worked out anew."""
        found, worked_out = [], 0
        for meter in meters:
            if (stages := self._stages.get(meter.record.device_id)) is None:
                stages = self.stages(meter)
                if (worked_out := worked_out + 1) % _BETWEEN_BREAKS == 0:
                    await asyncio.sleep(0)
            found.append(stages)
        counts: Counter[tuple[str, Stage]] = Counter()
        for stages, count in Counter(found).items():
            counts.update(dict.fromkeys(stages, count))
        return counts

    def stages(self, meter: Meter) -> frozenset[tuple[str, Stage]]:
        """For each task that covers the meter, by name."""
        device_id = meter.record.device_id
        if device_id not in self._stages:
            found: dict[str, list[Stage]] = {}
            for task, obis in self.covered(meter):
                stage = _stage(self._cache.find(device_id, obis), task.name, self._due[task.name])
                found.setdefault(task.name, []).extend([] if stage is None else [stage])
            stages = frozenset((name, min(each, default=Stage.FAILED)) for name, each in found.items())
            self._stages[device_id] = self._shared.setdefault(stages, stages)
        return self._stages[device_id]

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
        if former != self._due:
            self._stages, self._shared = {}, {}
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
        if not any(obis == profile.obis and task.every is not Repeat.ONCE for task, obis in self.covered(meter)):
            profile.requested = True
            self._cache.save(profile)
        return True

    def forget(self, meter: Meter) -> None:
        """The runs that are due now do not bring back what was just deleted. The next ones do."""
        self._asked_for.pop(meter.record.device_id, None)
        self._forgotten[meter.record.device_id] = self._due
        self._stages.pop(meter.record.device_id, None)

    def finish(self, profile: ProfileRecord, want: Want) -> None:
        profile.runs = {name: due for name, due in (profile.runs | want.runs).items() if name in self._due}
        self._asked_for.get(profile.device_id, set()).discard(profile.obis)
        self._stages.pop(profile.device_id, None)
        self._cache.save(profile)

    def backlog_gives_way(self, meter: Meter) -> bool:
        """Without priorities a run keeps its place, unless it has that place only because a head-end asked."""
        return self._settings.priorities or bool(self._asked_for.get(meter.record.device_id))

    def wants(self, meter: Meter, now: float, *, behind: bool) -> list[Want]:
        """Most urgent first. What a head-end waits for is hurried, unless it has proved to be a long backfill."""
        device_id = meter.record.device_id
        asked_for, forgotten = self._asked_for.get(device_id, set()), self._forgotten.get(device_id, {})
        wants: dict[Obis | None, Want] = {}
        for task, obis in self.covered(meter):
            due, profile = self._due[task.name], self._cache.find(device_id, obis)
            if due is None or not self._is_due(profile, task.name, due, now):
                continue
            if profile is None and forgotten.get(task.name) == due:
                continue
            priority = self.priority_of(task)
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
        is_hopeless = _is_lacking(profile) or (layout and layout.clock is None)
        if is_hopeless and abs(now - max(profile.read_at, profile.failed_at)) < _ASK_AGAIN_AFTER:
            return False
        return profile.runs.get(task) != due

    def covered(self, meter: Meter) -> Iterator[tuple[Task, Obis]]:
        """Each of the meter's profiles that a task reads, with that task."""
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


def _only(names: Collection[str], by_name: dict[str, T]) -> dict[str, T]:
    return {name: value for name, value in by_name.items() if name in names}


def _stage(profile: ProfileRecord | None, task: str, due: int | None) -> Stage | None:
    """None if the meter lacks it. A family names more logs than each of its meters has."""
    if profile is None or due is None:
        return Stage.WAITING
    if profile.runs.get(task) != due and not _is_lacking(profile):
        return Stage.WAITING
    return Stage.DONE if profile.error is None else None if profile.error in LASTING else Stage.FAILED


def _is_lacking(profile: ProfileRecord) -> bool:
    return profile.failed_runs > 1 and profile.error in LASTING
