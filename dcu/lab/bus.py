"""Simulated meters on an RS-485 bus, which is reached by a pseudo-terminal or through a serial server."""

import asyncio
import contextlib
import random
from collections.abc import Callable
from functools import partial
from pathlib import Path

from dcu.dlms.hdlc.frames import Address, Frame, Splitter
from dcu.dlms.hdlc.parameters import Parameters
from dcu.dlms.hdlc.secondary import Received, Secondary
from dcu.lab.meter import SERVER_ADDRESS, SimulatedMeter
from dcu.lab.tcp_port import HOST
from dcu.tasks import Tasks
from plc.emulator.pty import Cable
from plc.modem import Datagram

FIRST_ADDRESS = 17
INACTIVITY_TIMEOUT = 120.0

_BAUD = 9600
_LIMITS = Parameters(256, 256)
_INTER_OCTET_TIMEOUT = 0.5


class Drop:
    """One meter's end of the bus."""

    def __init__(self, meter: SimulatedMeter, address: int) -> None:
        self.meter = meter
        self.station = Secondary(Address(SERVER_ADDRESS, address), meter.policies, _LIMITS, self._on_closed)
        self._client = 0
        self._last_frame = 0.0
        meter.on_push = lambda datagram: self.station.push(datagram.destination_port, datagram.payload)
        meter.has_push_client = False

    def answer(self, frame: Frame, now: float) -> list[Frame]:
        if not self.meter.powered:
            return []
        if now - self._last_frame > INACTIVITY_TIMEOUT:
            self.station.close()
        outcome = self.station.receive(frame)
        if isinstance(outcome, Received):
            self._client = outcome.client
            replies = self.meter.receive(Datagram(outcome.client, SERVER_ADDRESS, outcome.apdu))
            outcome = self.station.respond(outcome.client, [reply.payload for reply in replies])
        if outcome:
            self._last_frame = now
        return outcome

    def _on_closed(self, client: int) -> None:
        if client == self._client:
            self.meter.connection_closed()


class SerialServer:
    def __init__(self, on_bytes: Callable[[Callable[[bytes], None], bytes], None]) -> None:
        """`on_bytes` gets the way to answer, and what came."""
        self._on_bytes = on_bytes
        self._server: asyncio.Server | None = None
        self._connections = Tasks()

    async def open(self, port: int = 0) -> int:
        self._server = await asyncio.start_server(self._on_connection, HOST, port)
        return int(self._server.sockets[0].getsockname()[1])

    async def close(self) -> None:
        if self._server:
            self._server.close()
        await self._connections.close()

    def _on_connection(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async def serve(on_bytes: Callable[[bytes], None]) -> None:
            with contextlib.suppress(OSError):
                while received := await reader.read(4096):
                    on_bytes(received)

        self._connections.spawn(serve(partial(self._on_bytes, writer.write))).add_done_callback(
            lambda _: writer.close()
        )


class Bus:
    def __init__(self, meters: list[SimulatedMeter], path: Path, seed: int, *, instant: bool) -> None:
        self._drops = {meter: Drop(meter, address) for address, meter in enumerate(meters, FIRST_ADDRESS)}
        self._dice = random.Random(seed)
        self._splitter = Splitter()
        self._last_bytes = 0.0
        self._server = SerialServer(self._on_bytes)
        self.cable = Cable(
            path, None if instant else _BAUD, lambda received: self._on_bytes(self.cable.write, received)
        )
        self.damage = 0.0
        """The share of frames, in either direction, that get a wrong byte."""
        self.echo = False
        """Whether the adapter hears what it sends."""
        self.taps: list[Callable[[Frame], None]] = []

    def power_changed(self, meter: SimulatedMeter) -> None:
        self._drops[meter].station.close()

    async def serve_tcp(self, port: int = 0) -> int:
        """Gives the serial server's port."""
        return await self._server.open(port)

    async def close(self) -> None:
        self.cable.unplug()
        await self._server.close()

    def _on_bytes(self, write: Callable[[bytes], None], received: bytes) -> None:
        now = asyncio.get_running_loop().time()
        if now - self._last_bytes > _INTER_OCTET_TIMEOUT:
            self._splitter = Splitter()
        self._last_bytes = now
        if self.echo:
            write(received)
        for frame in self._splitter.feed(self._disturb(received)):
            answers = [answer for drop in self._drops.values() if (answer := drop.answer(frame, now))]
            for each in [frame, *(answers[0] if answers else [])]:
                for tap in self.taps:
                    tap(each)
            if len(answers) > 1:  # they talk over each other
                write(self._dice.randbytes(len(answers[0][0].encode())))
            elif answers:
                write(b"".join(self._disturb(each.encode()) for each in answers[0]))

    def _disturb(self, raw: bytes) -> bytes:
        if self._dice.random() >= self.damage:
            return raw
        position = self._dice.randrange(len(raw))
        return raw[:position] + bytes([raw[position] ^ self._dice.randint(1, 255)]) + raw[position + 1 :]
