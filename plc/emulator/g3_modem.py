"""A G3-PLC or Hybrid coordinator modem with Harmony firmware, as the host sees it on the serial port."""

import asyncio
import contextlib
from collections.abc import Callable
from pathlib import Path

from plc import usi
from plc.emulator.g3_attributes import Attributes
from plc.emulator.g3_figures import STOCK, Tables
from plc.emulator.g3_network import Network
from plc.emulator.g3_node import Member
from plc.emulator.g3_stack import Stack
from plc.emulator.line import PowerLine
from plc.emulator.pty import Cable
from plc.emulator.receiver import Receiver
from plc.g3 import messages as m
from plc.g3.numbers import SerialStatus
from plc.g3.options import Band
from plc.modem import Datagram

_EUI = bytes.fromhex("020000fffefffe01")


class G3Emulator:
    """Like the hardware it says nothing as it boots, and does nothing until the host initialises it."""

    def __init__(
        self, line: PowerLine, port: Path, *, tables: Tables = STOCK, band: Band = Band.CENELEC_A, radio: bool = False
    ) -> None:
        """`band` is that of the meters; the host chooses the modem's."""
        self.cable = Cable(port, line.timing.baud, self._on_bytes)
        self.network = Network(line, band)
        self.stack: Stack | None = None
        self._line = line
        self._tables = tables
        self._has_radio = radio
        self._receiver: Receiver | None = None
        self._starting: asyncio.TimerHandle | None = None

    def power_on(self) -> None:
        self._begin(self._line.timing.boot, self._listen)

    def power_off(self) -> None:
        self._halt()
        self._receiver = None

    def reboot(self) -> None:
        self.power_off()
        self.power_on()

    def make_noise(self, size: int) -> None:
        """Puts random bytes on the cable in both directions."""
        for end in self.cable.write, self._on_bytes:
            end(self._line.random.randbytes(size))

    def send_up(self, member: Member, datagram: Datagram) -> None:
        if self.stack:
            self.stack.spawn(self.stack.data.uplink(member, [datagram]))

    def _halt(self) -> None:
        if self._starting:
            self._starting.cancel()
        if self.stack:
            self.stack.close()
        self.stack = None

    def _begin(self, delay: float, then: Callable[[], None]) -> None:
        self._halt()
        self._starting = asyncio.get_running_loop().call_later(delay, then)

    def _listen(self) -> None:
        self._receiver = Receiver()

    def _initialise(self, band: int) -> None:
        attributes = Attributes(_EUI, has_radio=self._has_radio)
        self.stack = Stack(self._line, self.network, attributes, self._tables, band, self._emit)
        self._emit(m.Outcome(SerialStatus.SUCCESS, m.Initialise.command))

    def _emit(self, message: m.Message) -> None:
        frame = message.frame()
        if len(frame.payload) < usi.MODEM_TRANSMIT_LIMIT and len(wire := usi.encode(frame)) <= usi.MODEM_TRANSMIT_LIMIT:
            self.cable.write(wire)

    def _on_bytes(self, received: bytes) -> None:
        for protocol, payload in self._receiver.feed(received) if self._receiver else []:
            # The firmware would act on whatever lies beyond a short request. No host can count on that.
            with contextlib.suppress(m.MessageError):
                if protocol == usi.Protocol.G3_ADP:
                    self._serve(m.decode(payload), payload[0])

    def _serve(self, request: m.Message | None, command: int) -> None:
        if request is None:
            self._emit(m.Outcome(SerialStatus.UNKNOWN_COMMAND, command))
        elif isinstance(request, m.Initialise) and request.coordinator:
            self._begin(self._line.timing.boot / 4, lambda: self._initialise(request.band))
        elif self.stack:
            self.stack.serve(request)
        else:
            self._emit(m.Outcome(SerialStatus.NOT_ALLOWED, command))
