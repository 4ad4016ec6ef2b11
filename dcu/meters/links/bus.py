"""One RS-485 bus, on a serial port or behind a serial server."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

from dcu.config.values import Endpoint
from dcu.meters.gate import Gate
from dcu.tasks import wait_until
from dcu.tcp import describe, keep_alive
from plc.serial_port import Port, PortError, open_port

_CONNECT_TIMEOUT = 10.0
_LATENCY_OVER_TCP = 1.5
_BITS_PER_BYTE = 10
_MAX_UNSENT = 16 * 1024
_MAX_UNREAD = 128 * 1024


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
