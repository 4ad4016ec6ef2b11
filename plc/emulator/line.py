"""The power line: one shared, half-duplex medium with air time, hops and seeded loss."""

import asyncio
import math
import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, Protocol

from plc.modem import Datagram


class Station(Protocol):
    """A device on the line."""

    mac: bytes
    serial: bytes
    relay: bytes | None
    """The station through which it reaches the modem, if it is out of direct reach."""

    @property
    def powered(self) -> bool: ...

    def receive(self, datagram: Datagram) -> list[Datagram]:
        """Its answers."""

    def connection_closed(self) -> None: ...


class Kind(Enum):
    BEACON = auto()
    REGISTER = auto()
    UNREGISTER = auto()
    CONNECT = auto()
    DISCONNECT = auto()
    DATA = auto()


class Packet(NamedTuple):
    """What a sniffer on the line sees."""

    kind: Kind
    mac: bytes
    uplink: bool
    datagram: Datagram | None = None


@dataclass(frozen=True, slots=True)
class Timing:
    """In seconds. The PHY figures are PRIME's for DBPSK with FEC; the others are planning assumptions."""

    preamble: float = 0.006528
    symbol: float = 0.00224
    bytes_per_symbol: int = 6
    segment: int = 255
    headers: int = 16
    channel_access: float = 0.11
    station_delay: float = 0.1
    give_up: float = 2.0
    """How long the modem waits in vain for a station's acknowledgement."""
    boot: float = 2.0
    join: tuple[float, float] = (1.0, 6.0)
    keep_alive: float = 30.0
    """How long the modem takes to notice that a station is gone."""
    baud: int | None = 115200

    def air_time(self, size: int, hops: int) -> float:
        """Each hop repeats each segment, and acknowledges it."""
        whole, rest = divmod(size, self.segment)
        segments = [self.segment] * whole + [rest] * bool(rest or not whole)
        return hops * sum(self.channel_access + self._frame(each) + self._frame(0) for each in segments)

    def _frame(self, payload: int) -> float:
        return self.preamble + self.symbol * math.ceil((payload + self.headers - 6) / self.bytes_per_symbol)


INSTANT = Timing(0, 0, channel_access=0, station_delay=0, give_up=0.05, boot=0.2, join=(0, 0), keep_alive=0, baud=None)


class PowerLine:
    def __init__(self, timing: Timing, seed: int = 0, loss: float = 0.0) -> None:
        self.timing = timing
        self.loss = loss
        """The share of data packets that are lost for good, after whatever the MAC layer repeats."""
        self.random = random.Random(seed)
        self.stations: dict[bytes, Station] = {}
        self.taps: list[Callable[[Packet], None]] = []
        self.interference: Callable[[Packet], Awaitable[Packet | None]] | None = None
        """A chosen fault: it sees each data packet after the taps, and may delay, change or drop it."""
        self.busy_time = 0.0
        self._medium = asyncio.Lock()

    def show(self, packet: Packet) -> None:
        for tap in self.taps:
            tap(packet)

    async def carry(self, mac: bytes, datagram: Datagram, hops: int, *, uplink: bool) -> Datagram | None:
        """Takes the line for as long as the datagram needs, and gives what arrives."""
        duration = self.timing.air_time(len(datagram.payload), hops)
        async with self._medium:
            await asyncio.sleep(duration)
            self.busy_time += duration
        packet = Packet(Kind.DATA, mac, uplink, datagram)
        self.show(packet)
        if self.random.random() < self.loss:
            return None
        arrived = await self.interference(packet) if self.interference else packet
        return arrived.datagram if arrived else None
