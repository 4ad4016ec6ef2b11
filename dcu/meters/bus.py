"""One RS-485 bus, on a serial port or behind a serial server.

A bus says nothing of who is on it, so each meter is called until it answers.
"""

import asyncio
import contextlib
import logging
from abc import abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from dcu.config.links import WiredSettings
from dcu.config.values import Endpoint
from dcu.meters.gate import Gate
from dcu.meters.link import Link, LinkWatcher, Medium
from dcu.network import describe, keep_alive
from dcu.tasks import Tasks, wait_at_most, wait_until
from plc.serial_port import Port, PortError, open_port

log = logging.getLogger(__name__)

_CONNECT_TIMEOUT = 10.0
_LATENCY_OVER_TCP = 1.5
_BITS_PER_BYTE = 10
_MAX_UNSENT = 16 * 1024
_MAX_UNREAD = 128 * 1024
_FIRST_DELAY, _LONGEST_DELAY = 1.0, 60.0
_REOPEN_DELAY = 5.0


class Bus:
    def __init__(self, port: Endpoint | str, baud: int) -> None:
        self.port = port
        self.line = Gate(1)
        self.turn = asyncio.Lock()
        """Held by whoever writes, receives or sets the speed."""
        self.latency = 0.0 if isinstance(port, str) else _LATENCY_OVER_TCP
        self._baud = self._first_baud = baud
        self._unread = bytearray()
        self._arrived = asyncio.Event()
        self._serial: Port | None = None
        self._write: Callable[[bytes], None] = lambda _: None

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[Callable[[], Awaitable[None]]]:
        """Gives a function that waits until the port fails. Both raise PortError."""
        if isinstance(self.port, str):
            self._baud = self._first_baud
            async with open_port(self.port, self._baud, self._on_bytes) as port:
                self._write, self._serial = port.write, port
                yield port.watch
            return
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                reader, writer = await asyncio.open_connection(*self.port)
            keep_alive(writer)
        except OSError as error:
            raise PortError(describe(error)) from None

        def write(data: bytes) -> None:
            if writer.transport.get_write_buffer_size() > _MAX_UNSENT:
                writer.transport.abort()
            if not writer.is_closing():
                writer.write(data)

        async def watch() -> None:
            with contextlib.suppress(OSError):
                while received := await reader.read(4096):
                    self._on_bytes(received)
                    await asyncio.sleep(0)
            raise PortError("the serial server closed the connection")

        self._write = write
        try:
            yield watch
        finally:
            writer.transport.abort()

    def time_for(self, size: int) -> float:
        return size * _BITS_PER_BYTE / self._baud

    async def set_speed(self, baud: int) -> None:
        """A serial server keeps its own. Raises PortError."""
        if self._serial and baud != self._baud:
            self._baud = 0  # in doubt, should the caller give up now
            await self._serial.set_speed(baud)
            self._baud = baud

    def write(self, data: bytes) -> None:
        self._write(data)

    async def write_out(self, data: bytes) -> None:
        """Returns when the last bit has left. Raises PortError."""
        self._write(data)
        await (self._serial.drain if self._serial else asyncio.sleep)(self.time_for(len(data)))

    async def receive(self, deadline: float) -> bytes:
        """Empty if nothing has come by then."""
        if not self._unread and deadline > asyncio.get_running_loop().time():
            self._arrived.clear()
            await wait_until(deadline, self._arrived)
        received = bytes(self._unread)
        self.discard()
        return received

    def discard(self) -> None:
        self._unread.clear()

    def _on_bytes(self, received: bytes) -> None:
        self._unread += received[: _MAX_UNREAD - len(self._unread)]
        self._arrived.set()


class BusLink(Link):
    medium = Medium.RS485
    max_pdu = 1024
    reply_timeout = 0.5  # `send` has done the waiting

    def __init__(self, settings: WiredSettings) -> None:
        super().__init__()
        self.wired = settings
        self.location = settings.location
        self.problem = ""
        """What is known of why it does not answer."""
        self._work = Tasks()
        self._lost = asyncio.Event()

    @abstractmethod
    async def answers(self) -> bool:
        """Asked once, before the link is up."""

    async def keep(self) -> None:
        """Until it is lost."""
        try:
            await self._attend()
        finally:
            self._lost.set()
            await self._work.close()

    def fell_silent(self) -> None:
        """The bus itself shows whether the meter is there."""

    async def disconnect(self) -> None:
        self._lost.set()

    @abstractmethod
    async def _attend(self) -> None:
        """Looks after an idle meter for as long as the link lasts."""

    async def _lasts(self, seconds: float) -> bool:
        await wait_at_most(seconds, self._lost)
        return not self._lost.is_set()


NewLink = Callable[[WiredSettings, Bus], BusLink]


async def keep_bus(meters: Sequence[WiredSettings], watcher: LinkWatcher, new_link: NewLink) -> None:
    """For the meters of one port. Runs until cancelled."""
    bus, reported = Bus(meters[0].port, meters[0].baud), None
    while True:
        try:
            async with bus.opened() as watch, asyncio.TaskGroup() as tasks:
                for settings in meters:
                    tasks.create_task(_keep_meter(settings, bus, watcher, new_link))
                await watch()
        except* PortError as failure:
            problem = str(failure.exceptions[0])
        if problem != reported:
            log.warning("the bus at %s: %s; trying again until it works", bus.port, problem)
        reported = problem
        await asyncio.sleep(_REOPEN_DELAY)


async def _keep_meter(settings: WiredSettings, bus: Bus, watcher: LinkWatcher, new_link: NewLink) -> None:
    delay = _FIRST_DELAY
    while True:
        if await (link := new_link(settings, bus)).answers():
            watcher.link_up(link)
            try:
                await link.keep()
            finally:
                watcher.link_down(link, device_gone=False)
            delay = _FIRST_DELAY
        elif delay == 4 * _FIRST_DELAY and link.problem:
            log.warning("the meter at %s cannot be used: %s", settings.location, link.problem)
        elif delay == 4 * _FIRST_DELAY:
            advice = "check its address, the speed, and that A and B are not swapped"
            log.warning("no meter answers at %s; %s", settings.location, advice)
        await watcher.pause(settings.location, delay)
        delay = min(2 * delay, _LONGEST_DELAY)
