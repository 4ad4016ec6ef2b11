"""Raises an event for a meter that has not been heard for too long, and another when it is heard again."""

import asyncio
import contextlib
import math

from dcu.clock import Clock
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.meters.associations.association import NAME_REQUEST
from dcu.meters.gate import Priority
from dcu.meters.job import Unanswered
from dcu.meters.meter import UNREACHED, Meter
from dcu.meters.registry import Registry
from dcu.security.credentials import Role

_LONGEST_INTERVAL = 1800
_LOOKS_PER_LIMIT = 8


class SilenceWatch:
    def __init__(self, limit: int, registry: Registry, events: EventLog, clock: Clock) -> None:
        self._limit = limit
        self._interval = min(limit / _LOOKS_PER_LIMIT, _LONGEST_INTERVAL)
        self._registry = registry
        self._events = events
        self._clock = clock
        self._heard: dict[Meter, tuple[int, float]] = {}
        """Each last contact as it is stored, and by the monotonic clock, which no step of ours moves."""

    async def run(self) -> None:
        """A meter is reported at the second look, so that one lost call or a step of our clock raises nothing."""
        suspects: set[Meter] = set()
        while True:
            await asyncio.sleep(self._interval)
            silent = set()
            for meter in self._registry.listed():
                if self._is_silent(meter):
                    await self._call(meter)
                if not self._is_silent(meter):
                    self._mark(meter, False)
                elif meter in suspects:
                    self._mark(meter, True)
                else:
                    silent.add(meter)
            suspects = silent

    def _is_silent(self, meter: Meter) -> bool:
        record = self._registry.current(meter)
        stored, now = record.last_contact or record.change_time, asyncio.get_running_loop().time()
        if meter not in self._heard:
            age = self._clock.now() - stored
            self._heard[meter] = stored, -math.inf if age < -1 and record.unheard else now - max(age, 0)
        elif stored != self._heard[meter][0]:  # so it was heard since the last look
            self._heard[meter] = stored, now - min(max(self._clock.now() - stored, 0), self._interval)
        return now - self._heard[meter][1] > self._limit

    @staticmethod
    async def _call(meter: Meter) -> None:
        """It may be silent only because nobody has asked it anything."""
        with contextlib.suppress(*UNREACHED, Unanswered):
            if meter.link:
                await meter.request(NAME_REQUEST, Role.PUBLIC, Priority.SURVEY, patient=False)

    def _mark(self, meter: Meter, unheard: bool) -> None:
        record = meter.record
        if record.unheard != unheard and record.listed:
            record.unheard = unheard
            self._registry.save(meter)
            self._events.record(Reason.METER_UNHEARD, int(unheard), record.name, device_id=record.device_id)
