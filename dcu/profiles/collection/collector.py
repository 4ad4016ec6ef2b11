"""Decides which meters are visited now."""

import asyncio
import itertools
import sys
from collections import defaultdict
from collections.abc import Coroutine
from typing import Any, NamedTuple

from dcu.config.collection import CollectionSettings, Kind
from dcu.dlms.obis import Obis
from dcu.meters.gate import Priority
from dcu.meters.meter import Deleted, HandshakeFailed, Inaccessible, Meter, NotNow
from dcu.meters.registry import Registry
from dcu.profiles.cache import SAMPLES
from dcu.profiles.collection.visit import Memory, Services, Visit
from dcu.profiles.planning.agenda import Want
from dcu.profiles.retention import Retention
from dcu.tasks import Tasks, wait_at_most

_VISITS_AT_ONCE = 8
_TICK = 30.0
_CAPTURE_TIME = 15
_LONGEST_LAG = 40
_AFTER_SETBACK, _AFTER_BAD_ANSWER, _AFTER_REFUSAL = 2.0, 60.0, 900.0


class _Place(NamedTuple):
    """In the queue. Meters with a backlog and silent ones take turns, behind all that is merely due.

    A dead meter owes the oldest runs, and a hundred of them at the front would leave the line idle for hours.
    """

    priority: Priority
    behind: bool
    due: int
    arrival: int
    not_before: float


class Collector:
    def __init__(self, registry: Registry, services: Services, retention: Retention) -> None:
        self._registry = registry
        self._services = services
        self._retention = retention
        self._queue: dict[Meter, _Place] = {}
        self._visits: dict[Meter, asyncio.Task[None]] = {}
        self._purposes: dict[Meter, list[Want]] = {}
        """Of each visit under way."""
        self._memories: defaultdict[Meter, Memory] = defaultdict(Memory)
        self._tasks = Tasks()
        self._arrivals = itertools.count()
        self._changed = asyncio.Event()
        self._is_replanned = False
        services.agenda.planner.on_change.append(self._replan)
        services.agenda.advance(services.clock.now())

    async def run(self) -> None:
        loop, agenda, clock = asyncio.get_running_loop(), self._services.agenda, self._services.clock
        try:
            while True:
                self._changed.clear()
                if agenda.advance(clock.now()) or self._is_replanned:
                    self._is_replanned = False
                    for meter in sorted(self._registry.listed(), key=self._place_on_disk):
                        self.consider(meter)
                        await asyncio.sleep(0)
                if not self._retention.blocked:
                    self._start_visits()
                    if not self._visits and not self._queue:
                        await self._services.cache.flush()
                waits = (place.not_before - loop.time() for place in self._queue.values())
                wait = min(_TICK, agenda.next_due(clock.now()) - clock.now(), *(w for w in waits if w > 0))
                await wait_at_most(wait + 0.001, self._changed)
        finally:
            self._visits.clear()
            await self._tasks.close()

    @property
    def services(self) -> Services:
        return self._services

    def front(self) -> tuple[Priority, int] | None:
        """The priority and the due time of the most urgent work that is under way, or is ready for its turn."""
        under_way = [(wants[0].priority, wants[0].due) for wants in self._purposes.values()]
        ready = [] if self._retention.blocked else [(place.priority, place.due) for place, _ in self._ready()]
        return min(under_way + ready, default=None)

    def beside(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Runs other work on the cache, which ends when collection does."""
        return self._tasks.spawn(work)

    def consider(self, meter: Meter, delay: float = 0) -> None:
        """Queues the meter if anything is due for it that outranks the visit under way."""
        former = self._queue.pop(meter, None)
        if not meter.link or not (wants := self._wants(meter)):
            return
        if meter in self._visits and wants[0].priority >= self._purposes[meter][0].priority:
            return
        self._break_off(meter)  # or its requests would wait for the line at the lower priority
        loop, first, behind = asyncio.get_running_loop(), wants[0], self._memories[meter].behind
        behind |= meter.failures > 0 and first.due > 0  # unless a head-end waits for it
        delay = max(delay, meter.ready_in(), self._until_captured(meter, first))
        arrival = former.arrival if former else next(self._arrivals)
        self._queue[meter] = _Place(first.priority, behind, 0 if behind else first.due, arrival, loop.time() + delay)
        self._changed.set()

    def ask_for(self, meter: Meter, obis: Obis) -> None:
        """A head-end is waiting for this profile."""
        if self._services.agenda.ask_for(meter, self._services.cache.obtain(meter.record.device_id, obis)):
            self._break_off(meter)
            self._memories[meter].behind = False
            self.consider(meter)

    def forget(self, meter: Meter) -> None:
        """Deletes the meter's profiles. They are collected anew when asked for, or at their tasks' next run."""
        self._break_off(meter)
        self._queue.pop(meter, None)
        self._memories.pop(meter, None)
        self._services.agenda.forget(meter)
        self._services.cache.forget(meter.record.device_id)

    def _replan(self, settings: CollectionSettings) -> None:
        """A visit that serves a task which is gone, or has another priority now, ends at once."""
        agenda = self._services.agenda
        agenda.replace(settings)
        agenda.advance(self._services.clock.now())
        for meter, former in list(self._purposes.items()):
            wanted = {(name, want.priority) for want in self._wants(meter) for name in want.runs}
            if any((name, want.priority) not in wanted for want in former for name in want.runs):
                self._break_off(meter)
        self._is_replanned = True
        self._changed.set()

    def _place_on_disk(self, meter: Meter) -> int:
        """Visits in this order change the fewest pages for each commit."""
        load = self._services.cache.first_of(meter, Kind.LOAD)
        return load.id if load else sys.maxsize

    def _break_off(self, meter: Meter) -> None:
        if visit := self._visits.pop(meter, None):
            del self._purposes[meter]
            visit.cancel()

    def _wants(self, meter: Meter) -> list[Want]:
        wants = self._services.agenda.wants(meter, self._services.clock.now(), behind=self._memories[meter].behind)
        return [want for want in wants if want.priority is wants[0].priority]

    def _until_captured(self, meter: Meter, want: Want) -> float:
        """A run that falls due on the minute waits for the meter's clock to get there too, and for its row."""
        if want.due % 60 or want.obis in (None, SAMPLES):
            return 0
        lag = max(0, min(-meter.record.clock_offset, _LONGEST_LAG))
        return min(want.due - self._services.clock.now(), 0) + _CAPTURE_TIME + lag  # our clock may have been set back

    def _ready(self) -> list[tuple[_Place, Meter]]:
        now = asyncio.get_running_loop().time()
        return [(place, meter) for meter, place in self._queue.items() if place.not_before <= now]

    def _start_visits(self) -> None:
        free = _VISITS_AT_ONCE - sum(not meter.wired for meter in self._visits)
        for _, meter in sorted(self._ready(), key=lambda entry: entry[0]):
            if not meter.wired and free <= 0:  # a wired meter has a line to itself
                continue
            del self._queue[meter]
            if meter.link and (wants := self._wants(meter)):
                free -= not meter.wired
                self._purposes[meter] = wants
                self._visits[meter] = self._tasks.spawn(self._visit(meter, wants))

    async def _visit(self, meter: Meter, wants: list[Want]) -> None:
        def must_yield() -> bool:
            priority = wants[0].priority
            if self._retention.blocked:
                return True
            return not meter.wired and any(p.priority < priority for p, other in self._ready() if not other.wired)

        memory, delay = self._memories[meter], _AFTER_REFUSAL
        try:
            await Visit(meter, wants, self._services, memory).run(must_yield)
            delay = _AFTER_BAD_ANSWER if memory.failures else 0
        except NotNow:
            delay = _AFTER_SETBACK
        except (HandshakeFailed, Inaccessible, Deleted):
            pass
        finally:
            if self._visits.get(meter) is asyncio.current_task():
                del self._visits[meter], self._purposes[meter]
                self.consider(meter, delay)
            self._changed.set()
