"""The events that the head-end lacks. They wait on the event list, behind one mark."""

from collections import deque
from collections.abc import Callable, Collection
from functools import partial

from dcu.delivery.parcel import Parcel
from dcu.delivery.payload import Packer
from dcu.events.log import EventLog
from dcu.events.reasons import CAPACITY, Delivery, Reason
from dcu.meters.registry import Registry
from dcu.store import events as table
from dcu.store import values
from dcu.store.database import Database
from dcu.store.events import EventRecord, Filter

_MARK = "alarms delivered"
_MOST_UNSTORED = 64


class Alarms:
    """Those from before delivery was first switched on are not sent."""

    def __init__(
        self, reasons: Collection[str], database: Database, events: EventLog, registry: Registry, packer: Packer
    ) -> None:
        self._reasons = reasons
        self._database = database
        self._events = events
        self._registry = registry
        self._packer = packer
        if (mark := values.get(database, _MARK)) is None:
            values.put(database, _MARK, mark := table.last_seq(database))
        self._waiting = deque(table.seqs_after(database, mark, reasons))
        self._flying: deque[int] = deque()
        self._unstored: deque[EventRecord] = deque(maxlen=_MOST_UNSTORED)
        self._lost = 0
        self.on_ready: Callable[[], None] = lambda: None
        events.on_record.append(self._note)

    def __len__(self) -> int:
        return len(self._waiting) + len(self._flying)

    async def take(self) -> Parcel | None:
        """An alarm goes with its number once that is on disk, and so is never given to another. Raises StoreError."""
        if self._unstored and not self._database.failure:
            await self._database.flush()
        while self._unstored and not table.is_pending(self._database, self._unstored[0].seq):
            self._unstored.popleft()
        while self._waiting and not table.is_pending(self._database, self._waiting[0]):
            found = table.select(self._database, Filter(self._waiting[0]), 1)
            seq = self._waiting.popleft()
            if found and found[0].seq == seq:
                self._flying.append(seq)
                return self._parcel(found[0], partial(self._end, seq))
            self._lost += 1
        if self._lost:
            comment, self._lost = f"{self._lost} alarms were dropped before they were delivered", 0
            self._events.record(Reason.DELIVERY, Delivery.LOST, comment.encode())
        if self._unstored and self._database.failure:
            return self._parcel(self._unstored.popleft()._replace(seq=0), lambda _: None)
        return None

    def _note(self, event: EventRecord) -> None:
        if event.reason not in self._reasons:
            return
        self._waiting.append(event.seq)
        self._unstored.append(event)
        if len(self._waiting) > 2 * CAPACITY:
            listed = {seq for seq, _, _ in table.index(self._database)}
            kept = deque(seq for seq in self._waiting if seq in listed or table.is_pending(self._database, seq))
            self._lost, self._waiting = self._lost + len(self._waiting) - len(kept), kept
        self.on_ready()

    def _parcel(self, event: EventRecord, end: Callable[[bool], None]) -> Parcel:
        meter = self._registry.ever(event.device_id)
        return Parcel(self._packer.alarm(event, meter.record.name if meter else b""), end)

    def _end(self, seq: int, arrived: bool) -> None:
        if arrived:
            self._flying.remove(seq)
            values.put(self._database, _MARK, seq)
        else:  # and then none after it has arrived either
            self._waiting.extendleft(reversed(self._flying))
            self._flying.clear()
