"""Keeps the latest traffic, masked, for as long as somebody keeps asking for it, and logs it on request."""

import asyncio
import hashlib
import logging
import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from dcu.clock import Clock
from dcu.dlms.wrapper import DEFAULT_PORT
from dcu.tasks import wait_at_most
from dcu.trace.capture import Capture
from dcu.trace.describing import describe
from dcu.trace.masking import Masker
from plc.g3 import ipv6
from plc.modem import Datagram, Traffic

log = logging.getLogger(__name__)
log.setLevel(logging.INFO)  # whoever turns the packet log on wants it, whatever log_level says

BROADCAST = "broadcast"

_KEPT = 4096
_LONGEST = 60_000  # what a UDP packet can hold
_LONGEST_LOGGED = 2048
_LINGER = 10.0
_WAIT = 1.0
_PREFIX = bytes.fromhex("fd00000000000000")
_OURS = _PREFIX + (1).to_bytes(8)
_OUR_PORT = 49152


class Record(NamedTuple):
    number: int
    time: float
    location: str
    uplink: bool
    client: int
    apdu: bytes
    text: str
    packet: bytes
    """IPv6. Where the medium has no such thing it is made up, so that one kind of file serves for all."""


def is_wanted(patterns: Iterable[str], meter: str | None, location: str) -> bool:
    """A pattern is a name or an address, with * and ?."""
    return any(fnmatchcase(name.upper(), pattern.upper()) for pattern in patterns for name in (meter or "", location))


class Tracer:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._records: deque[Record] = deque(maxlen=_KEPT)
        self._maskers: defaultdict[str, Masker] = defaultdict(Masker)
        self._news = asyncio.Event()
        self._wanted_until = -math.inf
        self._number = 0
        self._capture: Capture[Record] | None = None
        self.is_logged: Callable[[], bool] = lambda: False

    @property
    def capture(self) -> Capture[Record] | None:
        """The one that runs, or else the last."""
        if self._capture and self._capture.is_stale:
            self._capture = None
        return self._capture

    def begin_capture(self, seconds: float) -> None:
        """In place of the last."""
        self._capture = Capture(seconds, self._clock.now())

    def tap(self, traffic: Traffic) -> None:
        self.note(traffic.mac.hex(":") if traffic.mac else BROADCAST, traffic.uplink, traffic.datagram, traffic.packet)

    def note(
        self, location: str, uplink: bool, datagram: Datagram, packet: bytes | None = None, *, text: str = ""
    ) -> None:
        """`text` describes a message that is no APDU, and holds no secret."""
        is_asked_for, is_logged = self._loop.time() <= self._wanted_until, self.is_logged()
        capture = self._capture if self.capture and self.capture.seconds_left else None
        is_traced = is_asked_for or capture is not None
        if not is_asked_for:
            self._records.clear()
        if not (is_traced or is_logged):
            self._maskers.clear()
            return
        raw = datagram.payload if text else self._maskers[location].mask(datagram.payload, uplink=uplink)
        if is_logged:
            log.info("%s %s: %s", "received from" if uplink else "sent to", location, raw[:_LONGEST_LOGGED].hex())
        if not is_traced:
            return
        masked = datagram._replace(payload=raw[:_LONGEST])
        if packet is None or masked != datagram:
            packet = _packet(location, uplink, masked, packet)
        self._number += 1
        client = datagram.destination_port if uplink else datagram.source_port
        record = Record(
            self._number, self._clock.now(), location, uplink, client, masked.payload, text or describe(raw), packet
        )
        if capture:
            capture.add(record, len(packet))
        self._records.append(record)
        self._news.set()

    async def after(self, number: int | None) -> tuple[int, list[Record]]:
        """The latest number, and the records up to it. The first call has no number, and only begins the tracing."""
        self._wanted_until = self._loop.time() + _LINGER
        if number == self._number:
            self._news.clear()
            await wait_at_most(_WAIT, self._news)
        return self._number, [record for record in self._records if number is not None and record.number > number]


def _packet(location: str, uplink: bool, datagram: Datagram, original: bytes | None) -> bytes:
    payload = ipv6.wrap(datagram)
    if original and (real := ipv6.parse_packet(original)).udp:
        return ipv6.build_packet(real.source, real.destination, *real.udp[:2], payload)
    try:
        theirs = _PREFIX + bytes.fromhex(location.replace(":", "")).rjust(8, b"\0")
    except ValueError:
        theirs = ipv6.ALL_NODES if location == BROADCAST else _PREFIX + hashlib.sha256(location.encode()).digest()[:8]
    if uplink:
        return ipv6.build_packet(theirs, _OURS, DEFAULT_PORT, _OUR_PORT, payload)
    return ipv6.build_packet(_OURS, theirs, _OUR_PORT, DEFAULT_PORT, payload)
