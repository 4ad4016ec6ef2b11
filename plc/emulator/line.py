"""The power line: one shared, half-duplex medium with air time, hops and seeded loss."""

import asyncio
import math
import random
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, Protocol

from plc.modem import Datagram

EVERYONE = b"\xff" * 6
"""What a sniffer shows as the address of a broadcast."""


class Station(Protocol):
    """A device on the line."""

    mac: bytes
    serial: bytes
    relay: bytes | None
    """The station through which it reaches the modem, if it is out of direct reach."""
    phase: int
    """1 to 3; the modem is on 1."""
    key: bytes | None
    """Its 16-byte pre-shared or device-unique key, if it was given one. Keep it out of the repr."""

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

    def air_time(self, size: int, hops: int, *, acknowledged: bool = True) -> float:
        """Each hop repeats each segment, and acknowledges it unless it is a broadcast."""
        whole, rest = divmod(size, self.segment)
        segments = [self.segment] * whole + [rest] * bool(rest or not whole)
        acknowledgement = self._frame(0) if acknowledged else 0
        return hops * sum(self.channel_access + self._frame(each) + acknowledgement for each in segments)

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
        await self.occupy(self.timing.air_time(len(datagram.payload), hops))
        packet = Packet(Kind.DATA, mac, uplink, datagram)
        self.show(packet)
        return None if self.loses() else await self._interfere(packet)

    async def broadcast(self, datagram: Datagram, parents: Mapping[bytes, bytes | None]) -> dict[bytes, Datagram]:
        """Gives what arrives at whom. `parents` names all who listen, each with its relay or None for the modem.

        The modem and each relay send it once. Each station may miss it, and then so do all that it relays for.
        """
        senders = len({None, *parents.values()})
        await self.occupy(self.timing.air_time(len(datagram.payload), senders, acknowledged=False))
        self.show(Packet(Kind.DATA, EVERYONE, False, datagram))
        heard: dict[bytes | None, Datagram | None] = {None: datagram}

        async def arrival(mac: bytes | None) -> Datagram | None:
            if mac is not None and mac not in heard:
                heard[mac] = None
                if mac in parents and (sent := await arrival(parents[mac])) and not self.loses():
                    heard[mac] = await self._interfere(Packet(Kind.DATA, mac, False, sent))
            return heard[mac]

        return {mac: arrived for mac in parents if (arrived := await arrival(mac))}

    async def occupy(self, duration: float) -> None:
        """Waits for the line, and takes it for that long."""
        async with self._medium:
            await asyncio.sleep(duration)
            self.busy_time += duration

    def loses(self) -> bool:
        """Throws the dice for one packet."""
        return self.random.random() < self.loss

    async def _interfere(self, packet: Packet) -> Datagram | None:
        arrived = await self.interference(packet) if self.interference else packet
        return arrived.datagram if arrived else None
