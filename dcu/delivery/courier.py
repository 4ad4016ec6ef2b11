"""Takes alarms and rows to the head-end, for as long as it takes."""

import asyncio
import contextlib
import logging
import random

from dcu.clock import Clock
from dcu.config.delivery import DeliverySettings, destination
from dcu.delivery.alarms import Alarms
from dcu.delivery.connection import Broken, Connection
from dcu.delivery.dispatcher import Dispatcher
from dcu.delivery.parcel import Parcel
from dcu.events.log import EventLog
from dcu.events.reasons import Delivery, Reason
from dcu.host.override import Override
from dcu.security.counters import Exhausted, NotReserved
from dcu.security.own_keys import OwnKeys
from dcu.store import values
from dcu.store.database import Database, StoreError
from dcu.tasks import Tasks
from dcu.tcp import describe, keep_alive

log = logging.getLogger(__name__)

_LAST = "last delivery"
_LAST_MAY_WAIT = 300.0  # it is only shown, and not worth a commit of its own
_CONNECTING, _LINGER = 30.0, 30.0
_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_WITH_ALARMS = 2.0, 300.0, 30.0
_WORTH_AN_EVENT = 60.0
_FOR_THE_DISK = 30.0


class Courier:
    """It connects when there is something to send, and at the start or for a new address, to know how it stands."""

    def __init__(
        self,
        settings: DeliverySettings,
        keys: OwnKeys,
        alarms: Alarms,
        dispatcher: Dispatcher,
        database: Database,
        events: EventLog,
        clock: Clock,
    ) -> None:
        self.settings = settings
        self.alarms = alarms
        self.dispatcher = dispatcher
        self.destination = Override(database, events, "delivery destination", str(settings.to), str)
        self._keys = keys
        self._database = database
        self._events = events
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._news, self._urged = asyncio.Event(), asyncio.Event()
        self._attempt: asyncio.Timeout | None = None
        self._first: Parcel | None = None
        self._pause = _FIRST_PAUSE
        self._failing_since: float | None = None
        self._is_reported = False
        self.is_connected = self.is_tried = False
        self.problem: str | None = None
        self.last_delivery: int | None = values.get(database, _LAST)
        self.rows_delivered = self.alarms_delivered = self.failures = 0
        dispatcher.on_ready, alarms.on_ready = self._news.set, self._note_alarm

    @property
    def failing_for(self) -> float:
        return 0 if self._failing_since is None else self._loop.time() - self._failing_since

    async def redirect(self, to: str, who: str) -> None:
        """What the former head-end has received is not sent again. Raises ValueError and Refused."""
        former = self.destination.value
        await self.destination.change(str(destination(to)), who)
        if self.destination.value != former:
            self.problem, self._failing_since, self.is_tried = None, None, False
            if self._attempt and not self._attempt.expired():
                self._attempt.reschedule(0)
        self.retry()

    def retry(self) -> None:
        self._pause = _FIRST_PAUSE
        self._urged.set()
        self._news.set()

    async def run(self) -> None:
        try:
            while True:
                try:
                    await self._until_needed()
                    self._urged.clear()
                    async with asyncio.timeout(None) as self._attempt:
                        await self._visit()
                except TimeoutError:
                    continue  # the address has changed
                except (Broken, StoreError) as error:
                    self._note_failure(str(error))
                else:
                    continue
                finally:
                    self._attempt = None
                    if self._first:
                        self._first.end(False)
                        self._first = None
                await self._back_off()
        finally:
            self._save()

    def _note_alarm(self) -> None:
        self._news.set()
        self._urged.set()

    async def _until_needed(self) -> None:
        while self.is_tried and not self.problem:
            self._news.clear()
            if parcel := await self._take(0):
                self._first = parcel
                return
            await self._wait(self._loop.time() + _FOR_THE_DISK if self.alarms or self._database.failure else None)

    async def _wait(self, deadline: float | None) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                return await self._news.wait()
        return False

    async def _back_off(self) -> None:
        """With some chance in it, or a whole fleet would return to its head-end in the same second."""
        pause = min(self._pause, _LONGEST_WITH_ALARMS) if self.alarms or self._keys.lacking() else self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        await asyncio.sleep(_FIRST_PAUSE / 2)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(random.uniform(0.5, 1) * pause - _FIRST_PAUSE / 2):
                await self._urged.wait()

    async def _take(self, fullness: float) -> Parcel | None:
        alarm = await self.alarms.take() if fullness < 2 else None
        return alarm or (self.dispatcher.take() if fullness < 1 else None)

    async def _visit(self) -> None:
        """One connection. Raises Broken and StoreError."""
        if lacking := self._keys.lacking():
            raise Broken(lacking)
        try:
            async with asyncio.timeout(min(_CONNECTING, self.settings.timeout)):
                reader, writer = await asyncio.open_connection(*destination(self.destination.value))
        except OSError as error:
            raise Broken(describe(error)) from None
        connection = Connection(writer, self._keys, self._clock, self._note_receipt, confirm=self.settings.confirm)
        listening = Tasks()
        try:
            self.is_connected = self.is_tried = True
            keep_alive(writer)
            listening.spawn(connection.listen(reader)).add_done_callback(lambda _: self._news.set())
            await self._converse(connection)
        except OSError as error:
            raise Broken(describe(error)) from None
        except NotReserved:
            raise Broken(self._keys.lacking() or "no frame counters can be reserved while the disk fails") from None
        except Exhausted:
            raise Broken("the concentrator's key has no frame counters left; give it a new one") from None
        finally:
            self.is_connected = False
            listening.cancel()
            connection.close()
            if connection.receipts:
                self._save()

    async def _converse(self, connection: Connection) -> None:
        timeout = self.settings.timeout
        if self._first and not self._first.is_alarm:  # an alarm may have come, or its task gone, while we connected
            self._first.end(False)
            self._first = None
        while not connection.failure:
            self._news.clear()
            parcel, self._first = self._first or await self._take(connection.fullness), None
            if parcel:
                await connection.send(parcel)
                await asyncio.sleep(0)
            elif not self.settings.confirm:
                await self._finish(connection)
                return
            elif connection.awaits_receipt:
                if not await self._wait(connection.progress_at + timeout):
                    advice = "" if connection.receipts else "; check its keys, and delivery.confirm"
                    raise Broken(f"it has confirmed nothing for {timeout} s{advice}")
            else:
                self._note_success()
                if not await self._wait(connection.progress_at + _LINGER):
                    return
        # Some head-ends hang up after each message, or on a connection that is idle.
        if not connection.receipts and (connection.awaits_receipt or self.problem or not self.settings.confirm):
            raise Broken(connection.failure)
        await asyncio.sleep(0 if connection.receipts else _FIRST_PAUSE)

    async def _finish(self, connection: Connection) -> None:
        try:
            async with asyncio.timeout(self.settings.timeout):
                await connection.finish()
        except TimeoutError:
            raise Broken(f"it has not closed the connection {self.settings.timeout} s after we did") from None
        self._note_success()

    def _note_receipt(self, parcel: Parcel) -> None:
        self.last_delivery = int(self._clock.now())
        self.rows_delivered += parcel.rows
        self.alarms_delivered += parcel.is_alarm
        self.dispatcher.note_receipt()
        self._news.set()
        self._note_success()

    def _note_success(self) -> None:
        self.problem, self._failing_since, self._pause = None, None, _FIRST_PAUSE
        if self._is_reported:
            self._is_reported = False
            log.info("the head-end at %s takes deliveries again", self.destination.value)
            self._events.record(Reason.DELIVERY, Delivery.WORKS, self.destination.value.encode())

    def _note_failure(self, problem: str) -> None:
        text = f"{self.destination.value}: {problem}"
        if not self.problem:
            log.warning("cannot deliver to %s", text)
            self._failing_since = self._loop.time()
        self.problem, self.is_tried = problem, True
        self.failures += 1
        if self.failing_for >= _WORTH_AN_EVENT and not self._is_reported:
            self._is_reported = True
            self._events.record(Reason.DELIVERY, Delivery.FAILS, text.encode())

    def _save(self) -> None:
        if self.last_delivery != values.get(self._database, _LAST):
            values.put(self._database, _LAST, self.last_delivery, _LAST_MAY_WAIT)
