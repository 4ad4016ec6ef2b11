"""The IEC 62056-21 sign-on over a bus, and what follows it: a readout in mode C, or HDLC in mode E."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from dcu.config.links import WiredSettings
from dcu.dlms.data import printable
from dcu.iec21 import messages
from dcu.iec21.messages import LONGEST_PAUSE, Identification, IdentificationReader, IecError, Mode, ReadoutReader
from dcu.meters.links.bus import Bus
from dcu.trace.tracer import Tracer
from plc.modem import Datagram

T = TypeVar("T")

_MARGIN = 0.3  # for the first character itself, and an adapter's buffer
_LONGEST_IDENTIFICATION, _LONGEST_READOUT = 10.0, 900.0
_UNACKNOWLEDGED = 2.2  # after so long a meter sends its readout all the same
_REACTION_TIME = 0.2
_USUAL_SPEED = 9600


class NoAnswer(IecError):
    def __init__(self) -> None:
        super().__init__("it does not answer")


class Received(NamedTuple):
    identification: Identification
    block: bytes
    began: float
    """When the meter was told to send, by the monotonic clock."""


class SignOn:
    """The caller has the bus's turn. Its methods raise IecError and PortError, and leave the bus quiet."""

    def __init__(self, settings: WiredSettings, bus: Bus, tracer: Tracer) -> None:
        assert settings.sign_on is not None
        self._settings = settings.sign_on
        self._location = settings.location
        self._bus = bus
        self._tracer = tracer
        self._loop = asyncio.get_running_loop()
        self.likely_speed = _USUAL_SPEED if self._settings.switch_speed else self._settings.baud
        """The last that was agreed."""

    async def read_out(self) -> Received:
        identification = await self._identify()
        began = await self._select(identification, Mode.READOUT)
        reader = ReadoutReader()
        block = await self._receive(reader.feed, _LONGEST_READOUT)
        self._trace(True, reader.message, f"readout of {block.count(b'(')} values")
        return Received(identification, block, began)

    async def into_hdlc(self) -> int:
        """The speed at which the meter now speaks HDLC."""
        identification = await self._identify()
        if not identification.has_mode_e:
            await self._wait_for_quiet()
            raise IecError(f"{identification.manufacturer} {identification.model} does not offer mode E")
        await self._select(identification, Mode.HDLC)
        self._bus.discard()  # any echo
        # The meter repeats the acknowledgement at the new speed, though not all do.
        deadline, heard = self._loop.time() + self._patience, b""
        while received := await self._bus.receive(deadline):
            heard = messages.without_parity(heard + received)[-2:]
            if heard == b"\r\n":
                deadline = min(deadline, self._loop.time() + _REACTION_TIME + self._bus.latency)
        return self.likely_speed

    @property
    def _patience(self) -> float:
        return LONGEST_PAUSE + _MARGIN + self._bus.latency

    async def _identify(self) -> Identification:
        await self._bus.set_speed(self._settings.baud)
        await asyncio.sleep(_REACTION_TIME)  # the meter that spoke last may not be listening yet
        self._bus.discard()
        await self._send(request := messages.request(self._settings.address))
        reader = IdentificationReader()
        identification = await self._receive(reader.feed, _LONGEST_IDENTIFICATION, echo=request)
        self._trace(True, reader.message)
        return identification

    async def _select(self, identification: Identification, mode: Mode) -> float:
        self.likely_speed = identification.speed if self._settings.switch_speed else self._settings.baud
        await asyncio.sleep(1.25 * identification.reaction_time)
        await self._send(messages.acknowledgement(mode, self.likely_speed))
        acknowledged = self._loop.time()
        await asyncio.sleep(identification.reaction_time / 4)  # an adapter's last bits, but before the meter's first
        await self._bus.set_speed(self.likely_speed)
        return acknowledged

    async def _send(self, message: bytes) -> None:
        self._trace(False, message)
        await self._bus.write_out(messages.with_parity(message) if self._settings.parity else message)

    async def _receive(self, feed: Callable[[bytes], T | None], longest: float, echo: bytes = b"") -> T:
        heard, deadline = 0, self._loop.time() + longest
        try:
            while received := await self._bus.receive(min(self._loop.time() + self._patience, deadline)):
                heard += len(received)
                if (message := feed(received)) is not None:
                    return message
            if echo and heard in (0, len(echo)):
                raise NoAnswer
            raise IecError("its answer is cut short or garbled; check baud, switch_speed and parity")
        except IecError as error:
            self._trace(True, b"", f"failed: {error}")
            if not isinstance(error, NoAnswer):
                await self._wait_for_quiet()
            raise

    async def _wait_for_quiet(self) -> None:
        """Nothing stops a meter that is sending. One that missed the acknowledgement does so at the first speed."""
        await self._bus.set_speed(self._settings.baud)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_READOUT):
                while await self._bus.receive(self._loop.time() + _UNACKNOWLEDGED + _MARGIN + self._bus.latency):
                    pass

    def _trace(self, uplink: bool, message: bytes, text: str = "") -> None:
        shown = text or printable(message.strip().replace(messages.ACK, b"ACK ")).replace("\\x5c", "\\")
        self._tracer.note(self._location, uplink, Datagram(0, 0, message), text=f"IEC 62056-21 {shown}")
