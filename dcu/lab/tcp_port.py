"""A simulated meter's TCP port, on loopback."""

import asyncio
import contextlib

from dcu.dlms.cursor import DecodeError
from dcu.dlms.wrapper import Unwrapper, Wrapped
from dcu.lab.meter import IDLE_TIMEOUT, SimulatedMeter
from dcu.tasks import Tasks
from plc.modem import Datagram

HOST = "127.0.0.1"


class TcpPort:
    def __init__(self, meter: SimulatedMeter, number: int = 0) -> None:
        """With a `number` of 0 the system chooses one, which then stays."""
        self._meter = meter
        self.number = number
        self._listener: asyncio.Server | None = None
        self._connections = Tasks()
        self._latest: asyncio.StreamWriter | None = None

    async def open(self) -> None:
        if self._listener is None:
            self._listener = await asyncio.start_server(self._on_connection, HOST, self.number)
            self.number = self._listener.sockets[0].getsockname()[1]

    async def close(self) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None
        await self._connections.close()

    def push(self, datagram: Datagram) -> None:
        if self._latest and not self._latest.is_closing():
            self._latest.write(Wrapped(*datagram).encode())

    def _on_connection(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._latest = writer
        self._connections.spawn(self._serve(reader, writer)).add_done_callback(lambda _: writer.close())

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        unwrapper = Unwrapper()
        with contextlib.suppress(OSError, DecodeError):
            while True:
                async with asyncio.timeout(IDLE_TIMEOUT):
                    await writer.drain()
                    received = await reader.read(4096)
                if not received:
                    break
                for request in unwrapper.feed(received):
                    writer.write(
                        b"".join(Wrapped(*reply).encode() for reply in self._meter.receive(Datagram(*request)))
                    )
        self._meter.connection_closed()
