"""Decides when each task's rows go, and in which order."""

import asyncio
import logging
import math
from collections.abc import Callable

from dcu.config.collection import CollectionSettings, Task
from dcu.delivery.backlog import Backlog
from dcu.delivery.marks import MANUAL, Mark, Marks, marks_of
from dcu.delivery.parcel import Parcel
from dcu.delivery.payload import Packer
from dcu.events.log import EventLog
from dcu.meters.gate import Priority
from dcu.meters.registry import Registry
from dcu.profiles.collection.collector import Collector
from dcu.store.chunks import FOREVER
from dcu.store.database import StoreError
from dcu.store.profiles import ProfileRecord
from dcu.tasks import wait_until

log = logging.getLogger(__name__)

_LOOK = 1.0
_BETWEEN_COMMITS = 30.0
_GATHERING, _GIVING_WAY = 180.0, 600.0
_BETWEEN_SWEEPS = 3600.0
_SAVES_AT_ONCE = 512


class Dispatcher:
    """While collection goes on, rows gather, since each look at them costs the flash a commit.

    They give way for longer to a run that ranks before theirs.
    """

    def __init__(self, collector: Collector, marks: Marks, registry: Registry, events: EventLog, packer: Packer):
        self._collector = collector
        self._cache = collector.services.cache
        self._agenda = collector.services.agenda
        self._marks = marks
        self._registry = registry
        self._events = events
        self._backlog = Backlog(self._cache, marks, self._agenda, registry, packer)
        self._stale = {profile.device_id: None for profile in self._cache}
        self._waiting_since: dict[str, float] = {}
        self._cleared: list[str] = []
        """The tasks whose rows may go, in their order."""
        self._is_hurried = True
        self._has_deletions = self._is_saving = False
        self._news = asyncio.Event()
        self.on_ready: Callable[[], None] = lambda: None
        self._backlog.on_doubt = lambda device_id: self._note_change(device_id, FOREVER)
        self._cache.on_change.append(self._note_change)
        self._agenda.planner.on_change.append(self._replan)

    def waiting(self, task: str) -> tuple[int, int]:
        """The numbers of rows, and of meters."""
        profiles = self._backlog.waiting.get(task, {})
        return sum(profiles.values()), len({profile.device_id for profile in profiles})

    def hand_over(self, profile: ProfileRecord, first: int, last: int) -> None:
        """Somebody has had these times read. That they are owed is on disk after the cache's next flush."""
        marks = marks_of(profile)
        marks.setdefault(MANUAL, Mark()).owe([(first, min(last, profile.through or last))])
        self._marks.put(profile, marks)
        self._cache.save(profile)
        self._is_hurried = True

    def take(self) -> Parcel | None:
        """Raises StoreError."""
        for task in self._cleared:
            if parcel := self._backlog.take(task):
                return parcel
        return None

    def note_receipt(self) -> None:
        self._news.set()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        looked_at = saved_at = -math.inf
        sweep_at = loop.time() + _BETWEEN_SWEEPS
        try:
            while True:
                self._news.clear()
                if loop.time() >= sweep_at - _LOOK:  # retention tells nobody what it drops
                    sweep_at = loop.time() + _BETWEEN_SWEEPS
                    self._stale |= dict.fromkeys(self._backlog.watched)
                    await self._save(self._marks.to_save(receipts_only=False))
                # Asked first, so that all that an ended run has collected is found before another task is cleared.
                front = self._collector.front()
                is_time = front is None or self._is_hurried or loop.time() - looked_at >= _GATHERING
                if is_time and self._stale:
                    looked_at, self._is_hurried = loop.time(), False
                    await self._examine()
                    saved_at = loop.time()
                if is_time:
                    self._clear(front)
                if not self._marks.has_receipts:
                    saved_at = loop.time()
                elif loop.time() - saved_at >= _BETWEEN_COMMITS + (_GATHERING if front else 0):
                    await self._save(self._marks.to_save(receipts_only=True))
                    saved_at = loop.time()
                self._backlog.report_losses(self._events)
                if not (self._stale or self._marks.has_receipts) and self._waiting_since.keys() <= set(self._cleared):
                    await wait_until(sweep_at, self._news)
                    saved_at = loop.time()
                await asyncio.sleep(_LOOK)
        finally:
            self._marks.save(self._marks.to_save(receipts_only=False))

    def _note_change(self, device_id: int, since: int) -> None:
        if not self._is_saving:
            self._stale[device_id] = None
            self._has_deletions |= since == -FOREVER
            self._news.set()

    def _replan(self, settings: CollectionSettings) -> None:
        self._backlog.keep_only([task.name for task in settings.tasks if task.deliver])
        self._stale |= {profile.device_id: None for profile in self._cache}
        self._is_hurried = True
        self._news.set()

    async def _examine(self) -> None:
        await self._save(self._marks.to_save(receipts_only=True))  # in the commit that the rows need anyway
        if not await self._cache.flush():
            await asyncio.sleep(_BETWEEN_COMMITS)
        if self._has_deletions:
            self._has_deletions = False
            self._backlog.drop_deleted_profiles()
        for device_id in list(self._stale):
            if self._cache.is_settled(*self._cache.of(device_id)):
                del self._stale[device_id]
                if meter := self._registry.ever(device_id):
                    try:
                        self._backlog.examine(meter)
                    except StoreError as error:
                        log.warning("the rows of %s cannot be delivered: %s", meter, error)
                await asyncio.sleep(0)

    async def _save(self, profiles: list[ProfileRecord]) -> None:
        """Committed at once: until then these profiles count as having rows on their way to disk."""
        for start in range(0, len(profiles), _SAVES_AT_ONCE):
            self._is_saving = True
            self._marks.save(profiles[start : start + _SAVES_AT_ONCE])
            self._is_saving = False
            await self._cache.flush()
        self.on_ready()

    def _rank(self, task: Task) -> tuple[Priority, int]:
        return self._agenda.priority_of(task), self._agenda.due_of(task) or 0

    def _clear(self, front: tuple[Priority, int] | None) -> None:
        """With a task go all that rank before it."""
        now, waiting, settings = asyncio.get_running_loop().time(), self._backlog.waiting, self._agenda.planner.settings
        tasks = sorted((task for task in settings.tasks if waiting.get(task.name)), key=self._rank)
        self._waiting_since = {task.name: self._waiting_since.get(task.name, now) for task in tasks}

        def may_go(task: Task) -> bool:
            if front is None or task.name in self._cleared:
                return True
            rank = self._rank(task)
            gives_way = front[0] < rank[0] if settings.priorities else front < rank
            return now - self._waiting_since[task.name] >= (_GIVING_WAY if gives_way else _GATHERING)

        while tasks and not may_go(tasks[-1]):
            tasks.pop()
        self._cleared = [MANUAL, *(task.name for task in tasks)]
        self.on_ready()
