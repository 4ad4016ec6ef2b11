"""Run information, class 40103."""

from dcu.clock import Clock
from dcu.dlms.cosem import Attribute, CosemObject, constant
from dcu.dlms.data import u32
from dcu.host.restart import Restarter
from dcu.objects import numbers
from dcu.objects.common import date_time
from dcu.objects.numbers import OwnClass
from dcu.store import values
from dcu.store.database import Database


class Run:
    def __init__(self, database: Database, clock: Clock, restarter: Restarter) -> None:
        self._restarter = restarter
        self._clock = clock
        self._number = values.get(database, "starts", 0) + 1
        values.put(database, "starts", self._number)

    def cosem(self, who: str) -> CosemObject:
        attributes = {
            2: constant(u32(self._number)),
            3: Attribute(
                lambda: date_time(self._clock.now() - self._restarter.uptime)
            ),  # the clock may have been set since
            4: Attribute(lambda: u32(int(self._restarter.uptime))),
        }
        return CosemObject(
            OwnClass.RUN_INFORMATION, numbers.RUN_INFORMATION, attributes, {1: lambda _: self._restarter.order(who)}
        )
