"""One head-end's connection."""

import asyncio
import contextlib
import fcntl
import logging
import math
import termios
from dataclasses import dataclass, replace
from typing import NamedTuple

from dcu.dcsap.batch import Batch
from dcu.dcsap.framing import HEADER, MAX_REQUEST, NOTIFICATION_ID, Header, Splitter, Status
from dcu.dcsap.inlet import Inlet
from dcu.dcsap.ranges import RangeRequest
from dcu.dlms import apdu
from dcu.dlms.cursor import DecodeError
from dcu.dlms.services import Request
from dcu.events.log import EventLog
from dcu.meters.associations.exchange import OutcomeUnknown
from dcu.meters.job import Unanswered
from dcu.meters.meter import Deleted, HandshakeFailed, Inaccessible, Meter
from dcu.objects.concentrator import Statistics
from dcu.objects.devices import Devices
from dcu.objects.event_list import EventList
from dcu.objects.host import as_meant
from dcu.objects.numbers import CONCENTRATOR
from dcu.objects.session import Peer, SessionSettings
from dcu.profiles.queries import NotCachedYet
from dcu.store.database import StoreError
from dcu.store.events import EventRecord
from dcu.tasks import Tasks

log = logging.getLogger(__name__)

IDLE_TIMEOUT = 600.0
PARTIAL_TIMEOUT = 30.0
STALL_TIMEOUT = 120.0
MAX_UNREAD = 4 * 1024 * 1024
PLACES = 4096

_LINGER = 2.0
_TO_ANSWER, _TO_ARRIVE, _LOOK_AGAIN = 60.0, 5.0, 0.25
_BYTES_PER_PLACE = 1024
_STATUSES: dict[type[Exception], Status] = {
    TimeoutError: Status.ETIMEOUT,
    OutcomeUnknown: Status.ETIMEOUT,
    Unanswered: Status.ETIMEOUT,
    Deleted: Status.EUNKNOWN,
    Inaccessible: Status.EINACCESSIBLE,
    HandshakeFailed: Status.EHANDSHAKE,
    NotCachedYet: Status.EASKLATER,
    StoreError: Status.EASKLATER,
}
_FAILURES = tuple(_STATUSES)


@dataclass(slots=True)
class Room:
    """Places for requests that wait for meters. A request takes one for each item, or each KiB if that is more."""

    free: int


class Services(NamedTuple):
    devices: Devices
    statistics: Statistics
    events: EventLog
    event_list: EventList


class Session:
    def __init__(
        self, reader: Inlet, writer: asyncio.StreamWriter, peer: Peer, services: Services, room: Room, batch: Batch
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._devices, self._statistics, self._events, self._event_list = services
        self._batch = batch
        self._rooms = (Room(PLACES), room)
        self._settings = SessionSettings(peer)
        self._concentrator = self._devices.concentrator(self._settings)
        self._splitter = Splitter(MAX_REQUEST)
        self._waiting = Tasks()
        self._loop = asyncio.get_running_loop()
        self._last_traffic = self._last_written = self._last_delivered = self._loop.time()
        self._has_asked = False
        self._answering = asyncio.Lock()
        self._stalled = False
        self.malformed = 0

    async def run(self) -> str:
        """Serves the connection, and says how it ended. Requests that still wait then are dropped."""
        try:
            ending = await self._serve()
        except OSError:
            ending = "it was broken off"
        finally:
            self._events.follow(self._notify, False)
            await self._waiting.close()
        return "it stopped reading its replies" if self._stalled else ending

    async def linger(self) -> None:
        """Closing with bytes unread sends a reset, which may overtake our last reply. So read them first."""
        with contextlib.suppress(OSError):
            async with asyncio.timeout(_LINGER):
                if self._writer.can_write_eof():
                    self._writer.write_eof()
                elif not self._writer.is_closing():
                    self._writer.close()  # TLS has no half-close, but waits for the peer's farewell
                while await self._reader.read(MAX_REQUEST):
                    await asyncio.sleep(0)

    def reached_at(self) -> float:
        """The latest time from which the head-end is known to have heard from us, if only by TCP's handshake."""
        self._is_delivered()
        return self._last_delivered if self._has_asked else -math.inf

    async def deliver_replies(self) -> None:
        """That to a request for the concentrator which is under way, and all before it."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TO_ANSWER), self._answering:
                pass
            async with asyncio.timeout(_TO_ARRIVE):
                while not (self._is_delivered() or self._writer.is_closing()):
                    await asyncio.sleep(_LOOK_AGAIN)

    def _is_delivered(self) -> bool:
        """Whether the head-end's TCP has acknowledged all that was written."""
        if self._writer.is_closing() or self._writer.transport.get_write_buffer_size():
            return False
        if any(fcntl.ioctl(self._writer.get_extra_info("socket"), termios.TIOCOUTQ, bytes(4))):
            return False
        self._last_delivered = self._last_written
        return True

    async def _serve(self) -> str:
        partial_deadline = None
        while not self._writer.is_closing():
            if message := self._splitter.take():
                header, payload = message
                partial_deadline = None
                self._statistics.messages_in += 1
                if payload is None:
                    self._refuse(header, Status.EWRONGSIZE)
                    return f"it announced a message of {header.size} bytes"
                await self._handle(header, payload)
                await self._let_others_run()
                continue
            now, unfinished = self._loop.time(), self._splitter.unfinished
            if unfinished:
                deadline = partial_deadline = partial_deadline or now + PARTIAL_TIMEOUT
            else:
                deadline = (now if self._waiting else self._last_traffic) + IDLE_TIMEOUT
            if deadline <= now and unfinished:
                self._refuse(unfinished, Status.EPARTIAL)
                return "it left a message unfinished"
            if deadline <= now:
                return "it was idle"
            if not await self._receive(deadline):
                break
        return "it closed the connection"

    async def _receive(self, deadline: float) -> bool:
        """Whether the connection is still open. Returns at the deadline, or when there is something to split."""
        try:
            async with asyncio.timeout_at(deadline) as timeout:
                received = await self._reader.read_unanswered(MAX_REQUEST, self._take_range)
        except TimeoutError:
            return timeout.expired()  # otherwise it is the kernel's time-out, and the peer is gone
        finally:
            self._batch.answer()  # before anything that came later, and before the session ends
        self._is_delivered()  # before the next reply hides it
        self._statistics.bytes_in += len(received)
        self._last_traffic = self._loop.time()
        self._splitter.feed(received)
        return bool(received)

    def _take_range(self, received: bytes) -> bool:
        """Whether this was one whole request for a range of a meter's rows. The general way takes thrice as long."""
        if self._splitter.unfinished or self._waiting or self._writer.transport.get_write_buffer_size():
            return False
        if not (asked := RangeRequest.recognise(received)) or asked.header.device_id == CONCENTRATOR:
            return False
        if not self._batch.add(asked, self._settings, self._answer_range):
            return False
        self._has_asked, self._last_traffic = True, self._loop.time()
        if self._last_written - self._last_delivered >= _LOOK_AGAIN:
            self._is_delivered()
        self._statistics.bytes_in += len(received)
        self._statistics.messages_in += 1
        return True

    def _answer_range(self, asked: RangeRequest, rows: bytes | None) -> None:
        if rows:
            self._statistics.meter_requests += 1
            self._write(asked.header, asked.answer(rows))
        elif not (meter := self._devices.meter(asked.header.device_id)):
            self._send(asked.header, Status.EUNKNOWN)
        elif request := self._decoded(asked.header, asked.message[HEADER.size :]):
            self._queue(asked.header, meter, request)

    async def _let_others_run(self) -> None:
        """Takes no further request while the head-end is behind with the replies."""
        await asyncio.sleep(0)
        while unread := self._writer.transport.get_write_buffer_size():
            try:
                async with asyncio.timeout(STALL_TIMEOUT):
                    return await self._writer.drain()
            except TimeoutError:
                if self._writer.transport.get_write_buffer_size() >= unread:
                    return self._give_up()
        return None

    async def _handle(self, header: Header, payload: bytes) -> None:
        self._has_asked = True
        if not payload:
            return self._send(header, b"")
        meter = self._devices.meter(header.device_id)
        if meter is None and header.device_id != CONCENTRATOR:
            return self._send(header, Status.EUNKNOWN)
        if not (request := self._decoded(header, payload)):
            return None
        if meter:
            return self._queue(header, meter, request)
        try:
            async with self._answering:
                answer = await self._devices.ask_concentrator(self._concentrator, as_meant(request), self._settings)
                self._send(header, apdu.encode(answer))
            self._events.follow(self._notify, self._settings.notifications)
            self._statistics.concentrator_requests += 1
        except StoreError as error:
            log.error("%s", error)
            self._send(header, Status.EASKLATER)
        return None

    def _decoded(self, header: Header, payload: bytes) -> Request | None:
        """None when it has been refused."""
        with contextlib.suppress(DecodeError):
            if isinstance(request := apdu.decode(payload), Request):
                return request
        self._refuse(header, Status.EINVALID)
        return None

    def _queue(self, header: Header, meter: Meter, request: Request) -> None:
        places = max(len(request.items), header.size // _BYTES_PER_PLACE)
        if any(room.free < places for room in self._rooms):
            self._send(header, Status.EASKLATER)
            return

        def occupy(count: int) -> None:
            for room in self._rooms:
                room.free -= count

        occupy(places)
        task = self._waiting.spawn(self._ask_meter(header, meter, request, replace(self._settings)))
        task.add_done_callback(lambda _: occupy(-places))

    async def _ask_meter(self, header: Header, meter: Meter, request: Request, settings: SessionSettings) -> None:
        try:
            async with asyncio.timeout(settings.timeout):
                answer = await self._devices.ask_meter(meter, request, settings, origin=self)
        except _FAILURES as error:
            self._send(header, _STATUSES[type(error)])
        else:
            self._statistics.meter_requests += 1
            self._send(header, apdu.encode(answer))

    def _refuse(self, header: Header, status: Status) -> None:
        self.malformed += 1
        self._send(header, status)

    def _notify(self, event: EventRecord) -> None:
        device_id, notification = self._event_list.notification(event)
        self._write(Header(device_id, NOTIFICATION_ID, 0), notification)

    def _send(self, header: Header, content: bytes | Status) -> None:
        self._write(header, content)
        self._last_traffic = self._loop.time()

    def _write(self, header: Header, content: bytes | Status) -> None:
        if self._writer.transport.get_write_buffer_size() > MAX_UNREAD:
            self._give_up()
        if not self._writer.is_closing():
            message = header.reply(content)
            self._writer.write(message)
            self._last_written = self._loop.time()
            self._statistics.messages_out += 1
            self._statistics.bytes_out += len(message)

    def _give_up(self) -> None:
        self._stalled = True
        self._writer.transport.abort()
