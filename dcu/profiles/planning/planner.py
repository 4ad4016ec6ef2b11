"""The collection tasks in force: those of the configuration file, and what was changed while the daemon ran."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import tzinfo
from typing import Any, NamedTuple

from dcu.config.collection import DEFAULT_TASKS, MAX_TASKS, CollectionSettings, Task, entry_of, task_from
from dcu.events.log import EventLog
from dcu.events.setting import Setting
from dcu.host.override import Override
from dcu.host.system import Refused
from dcu.profiles.cache import Cache
from dcu.store import values
from dcu.store.database import Database

_NAME = "collection tasks"
_MOST_PATTERNS, _LONGEST_PATTERN = 256, 64
_BETWEEN_BREAKS = 256

_Tasks = dict[str, Task]


class _Change(NamedTuple):
    """Of one task. It outranks the file until that says something else of this task."""

    entry: dict[str, Any] | None
    """None if it is deleted."""
    configured: dict[str, Any] | None


class Planner:
    """Each change raises ValueError if it is wrong and Refused if it cannot be stored, and then nothing has changed."""

    def __init__(
        self, configured: CollectionSettings, zone: tzinfo, cache: Cache, database: Database, events: EventLog
    ) -> None:
        self._configured = configured
        self._in_file = {task.name: task for task in configured.tasks}
        self._zone = zone
        self._cache = cache
        self._database = database
        self._changing = asyncio.Lock()
        self._priorities = Override(
            database, events, "collection priorities", configured.priorities, lambda on: "on" if on else "off"
        )
        self._tasks = Setting(database, events, _NAME, self._in_file, dump=self._dump, load=self._load, tell=_tell)
        if values.get(database, _NAME, {}).keys() != (kept := self._dump(self._tasks.value)).keys():
            values.put(database, _NAME, kept)  # or editing the file back would revive a change
        self.settings = self._in_force()
        self.on_change: list[Callable[[CollectionSettings], None]] = []
        self.before_creating: list[Callable[[str], Awaitable[None]]] = []
        """Gets the name, to forget what an earlier task of that name has done."""

    def is_as_configured(self, task: Task) -> bool:
        return self._in_file.get(task.name) == task

    def deleted(self) -> list[Task]:
        """Those that the file has, or that are there by default."""
        return [task for name, task in self._in_file.items() if name not in self._tasks.value]

    async def create(self, entry: dict[str, Any], who: str) -> Task:
        """`entry` has the keys of `[[tasks]]`."""
        task = task_from(entry, self._zone)
        if task.name in (".", ".."):  # in a page's address these mean a folder, however they are escaped
            raise ValueError("name: a browser cannot show the page of a task that is called . or ..")
        if len(task.meters) > _MOST_PATTERNS or any(len(pattern) > _LONGEST_PATTERN for pattern in task.meters):
            raise ValueError(f"meters: give at most {_MOST_PATTERNS} names of {_LONGEST_PATTERN} characters; use *")
        await self._add(task, who)
        return task

    async def restore(self, name: str, who: str) -> None:
        """Brings back a deleted task as the file has it."""
        if name not in self._in_file:
            raise ValueError(f"the configuration has no task called {name[:60]!r}")
        await self._add(self._in_file[name], who)

    async def delete(self, name: str, who: str) -> None:
        """The rows that it has collected stay."""
        async with self._changing:
            gone = self._named(name)
            await self._store({name: task for name, task in self._tasks.value.items() if task is not gone}, who)

    async def set_priority(self, name: str, priority: str, who: str) -> None:
        await self._amend(name, {"priority": priority}, who)

    async def set_delivery(self, name: str, on: bool, who: str) -> None:
        await self._amend(name, {"deliver": on}, who)

    async def switch_priorities(self, on: bool, who: str) -> None:
        async with self._changing:
            await self._priorities.change(on, who)
            self._apply()

    async def _amend(self, name: str, keys: dict[str, Any], who: str) -> None:
        async with self._changing:
            task = self._named(name)
            if (changed := task_from(entry_of(task) | keys, self._zone)) != task:
                await self._store(self._tasks.value | {name: changed}, who)

    def _named(self, name: str) -> Task:
        if name not in self._tasks.value:
            raise ValueError(f"there is no task called {name[:60]!r}")
        return self._tasks.value[name]

    async def _add(self, task: Task, who: str) -> None:
        async with self._changing:
            tasks = self._tasks.value
            if task.name in tasks:
                raise ValueError(f"name: there is a task called {task.name!r} already; delete that, or rename this")
            if sum(one not in DEFAULT_TASKS for one in (*tasks.values(), task)) > MAX_TASKS:
                raise ValueError(f"there may be {MAX_TASKS} tasks; let one cover several meters")
            for forget in (self._forget_runs, *self.before_creating):
                await forget(task.name)
            await self._store(tasks | {task.name: task}, who)

    async def _forget_runs(self, name: str) -> None:
        """What an earlier task of this name has done does not count for the new one."""
        for number, profile in enumerate([profile for profile in self._cache if name in profile.runs], 1):
            is_current = self._cache.find(profile.device_id, profile.obis) is profile
            profile.runs = {task: due for task, due in profile.runs.items() if task != name}
            if is_current:
                self._cache.save(profile)
            if number % _BETWEEN_BREAKS == 0:
                await asyncio.sleep(0)

    async def _store(self, tasks: _Tasks, who: str) -> None:
        if not await self._tasks.change(tasks, who):
            raise Refused(f"the database cannot be written: {self._database.failure}")
        self._apply()

    def _apply(self) -> None:
        self.settings = self._in_force()
        for callback in self.on_change:
            callback(self.settings)

    def _in_force(self) -> CollectionSettings:
        return replace(self._configured, tasks=tuple(self._tasks.value.values()), priorities=self._priorities.value)

    def _dump(self, tasks: _Tasks) -> dict[str, _Change]:
        changes = {name: _Change(_entry(tasks, name), _entry(self._in_file, name)) for name in self._in_file | tasks}
        return {name: change for name, change in changes.items() if change.entry != change.configured}

    def _load(self, stored: dict[str, Any]) -> _Tasks:
        tasks = dict(self._in_file)
        for name, (entry, configured) in stored.items():
            if configured == _entry(self._in_file, name):
                if entry:
                    tasks[name] = task_from(entry, self._zone)
                else:
                    del tasks[name]
        return tasks


def _entry(tasks: _Tasks, name: str) -> dict[str, Any] | None:
    return entry_of(tasks[name]) if name in tasks else None


def _tell(old: _Tasks, new: _Tasks) -> str:
    def show(task: Task) -> str:
        entry = entry_of(task)
        entry["deliver"] = None if task.deliver else "off"
        entry["meters"] = " ".join(entry.pop("meters"))  # last, since a long comment is cut
        return ", ".join(f"{key} {value}" for key, value in entry.items() if value and key != "name")

    def change(name: str) -> str:
        if name in old and name in new and old[name].deliver != new[name].deliver:
            return f"delivery {'off -> on' if new[name].deliver else 'on -> off'}"
        if name in old and name in new:
            return f"priority {old[name].priority} -> {new[name].priority}"
        return f"created: {show(new[name])}" if name in new else f"deleted: {show(old[name])}"

    return "; ".join(f"task {name!r} {change(name)}" for name in old | new if old.get(name) != new.get(name))
