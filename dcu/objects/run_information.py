"""Run information, class 40103."""

import asyncio

from dcu.clock import Clock
from dcu.dlms.cosem import Attribute, CosemObject, constant
from dcu.dlms.data import Data, u32
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.objects import numbers
from dcu.objects.common import date_time
from dcu.objects.numbers import OwnClass
from dcu.store import values
from dcu.store.database import Database

_FOR_THE_REPLY = 0.5


class Run:
    def __init__(self, database: Database, events: EventLog, clock: Clock, restart: asyncio.Event) -> None:
        self._events = events
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._began = self._loop.time()
        self._number = values.get(database, "starts", 0) + 1
        values.put(database, "starts", self._number)
        self.restart = restart

    @property
    def uptime(self) -> float:
        return self._loop.time() - self._began

    def cosem(self, who: str) -> CosemObject:
        async def restart(_: Data) -> None:
            self._events.record(Reason.RESTART, 0, who.encode())
            await self._events.flush()
            self._loop.call_later(_FOR_THE_REPLY, self.restart.set)

        attributes = {
            2: constant(u32(self._number)),
            3: Attribute(lambda: date_time(self._clock.now() - self.uptime)),  # the clock may have been set since
            4: Attribute(lambda: u32(int(self.uptime))),
        }
        return CosemObject(OwnClass.RUN_INFORMATION, numbers.RUN_INFORMATION, attributes, {1: restart})
