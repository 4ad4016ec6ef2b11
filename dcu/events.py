"""The concentrator's event list."""

from enum import StrEnum, auto

from dcu.clock import Clock
from dcu.dlms import axdr
from dcu.dlms.data import NULL
from dcu.store import events as table
from dcu.store.database import Database
from dcu.store.events import EventRecord

CAPACITY = 4096

_NO_DATA = axdr.encode(NULL)


class Reason(StrEnum):
    START = auto()
    METER_STATE = auto()
    MODEM = auto()
    METER_CLOCK = auto()
    PUSH = auto()


class EventLog:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._seq = table.last_seq(database)

    def record(
        self,
        reason: Reason,
        status: int = 0,
        comment: bytes = b"",
        *,
        device_id: int = 0,
        data: bytes = _NO_DATA,
        time: int = 0,
    ) -> None:
        """A `time` of 0 means now."""
        self._seq += 1
        event = EventRecord(self._seq, time or int(self._clock.now()), device_id, reason, status, data, comment)
        table.append(self._database, event, CAPACITY)

    async def flush(self) -> bool:
        return await self._database.flush()

    async def after(self, seq: int) -> list[EventRecord]:
        await self.flush()
        return table.after(self._database, min(seq, self._seq))

    async def count(self) -> int:
        await self.flush()
        return table.count(self._database)
