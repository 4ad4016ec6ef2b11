"""The client's side of an HDLC connection."""

from collections import deque
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto

from dcu.dlms.cursor import DecodeError
from dcu.dlms.hdlc.frames import MODULUS, NUMBERED, Address, Frame, Kind
from dcu.dlms.hdlc.parameters import DEFAULTS, Parameters
from dcu.dlms.hdlc.segments import FROM_SERVER, TO_SERVER, Reassembly, cut

MAX_PAUSES = 50
MAX_REPLIES = 32
"""In one operation. A meter that talks on, and never takes our frame or ends its turn, would hold the bus for ever."""


class Delivery(Enum):
    """What has become of the APDU that was last given to `send`."""

    NOT_ARRIVED = auto()
    UNKNOWN = auto()
    ACKNOWLEDGED = auto()


class Failure(StrEnum):
    SILENT = "the meter does not answer"
    REFUSED = "the meter refuses the HDLC connection"
    DISCONNECTED = "the meter has closed the HDLC connection"
    REJECTED = "the meter rejected an HDLC frame"
    BUSY = "the meter stays busy"
    MALFORMED = "the meter's HDLC frames are malformed or too long"


@dataclass(frozen=True, slots=True)
class Step:
    """What to do next. With neither `send` nor `done`, go on waiting, and let the time-out run on."""

    send: Frame | None = None
    pause: bool = False
    """The meter is busy, so leave it a moment before sending."""
    apdu: bytes | None = field(default=None, repr=False)
    push: bytes | None = field(default=None, repr=False)
    done: bool = False
    failure: Failure | None = None
    """Comes with `done`. The connection is closed then."""


class Primary:
    """One client's connection to one server, one operation at a time.

    An operation gives its first frame. Send that, and follow the Steps from `receive` and `timed_out` until one is
    done. A `send` is done once the APDU is acknowledged; if no reply came with that, `poll` for it.
    """

    def __init__(
        self, client: int, server: Address, limits: Parameters = DEFAULTS, *, retries: int = 3, llc_twice: bool = False
    ) -> None:
        """`retries` is how many time-outs in a row are borne without any progress."""
        self._client = Address(client)
        self._server = server
        self._limits = self.parameters = limits
        self._retries = retries
        self._reply = Reassembly(FROM_SERVER, doubled=llc_twice)
        self._push = Reassembly(FROM_SERVER, doubled=llc_twice)
        self._segments: deque[bytes] = deque()
        self._transmissions = 0
        """Of the first of the segments, which stays there until it is acknowledged."""
        self._number = self._expected = self._timeouts = self._pauses = self._replies = 0
        self._asked: Frame | None = None
        self._echo: Frame | None = None
        self._line_echoes = False
        self._connected = False
        self.delivery = Delivery.NOT_ARRIVED

    @property
    def ready(self) -> bool:
        """Whether it can `send` and `poll`. If not, as after an operation that was left unfinished, `connect`."""
        return self._connected and self._asked is None

    def connect(self) -> Frame:
        self._close()
        return self._ask(Kind.SNRM.control(), b"" if self._limits == DEFAULTS else self._limits.encode())

    def disconnect(self) -> Frame:
        self._close()
        return self._ask(Kind.DISC.control())

    def send(self, apdu: bytes) -> Frame:
        self._begin()
        self._segments = cut(TO_SERVER, apdu, self.parameters.max_send)
        self.delivery = Delivery.NOT_ARRIVED
        return self._transmit()

    def poll(self) -> Frame:
        self._begin()
        return self._poll()

    def timed_out(self) -> Step:
        if self._asked is None:
            return Step(done=True)
        self._timeouts += 1
        if self._timeouts > self._retries:
            return self._fail(Failure.SILENT)
        # The answer to a poll tells whether it was our frame or the meter's that got lost.
        return Step(self._poll() if self._connected else self._ask(self._asked.control, self._asked.information))

    def receive(self, frame: Frame) -> Step:
        """Takes any frame from the bus, at any time."""
        if self._is_echo(frame) or frame.destination != self._client or not self._server.includes(frame.source):
            return Step()
        if frame.kind is Kind.UI:
            return Step(push=self._take_push(frame))
        if self._asked is None:
            return Step()
        try:
            return self._on_transfer(frame, self._asked) if self._connected else self._on_mode(frame, self._asked)
        except DecodeError:
            return self._fail(Failure.MALFORMED)

    def _is_echo(self, frame: Frame) -> bool:
        """Between client 1 and server 1 the addresses do not tell, and the meter's RR can be just like ours."""
        if frame != self._echo or (frame.kind is Kind.RR and not self._line_echoes):
            return False
        self._echo, self._line_echoes = None, True
        return True

    def _take_push(self, frame: Frame) -> bytes | None:
        if frame.information.startswith(FROM_SERVER):
            self._push.clear()  # UI frames have no numbers, so only this shows that the end of one push was lost
        try:
            return self._push.add(frame.information, more=frame.segmented)
        except DecodeError:
            return None

    def _on_mode(self, frame: Frame, asked: Frame) -> Step:
        if frame.kind not in (Kind.UA, Kind.DM):
            return Step()
        if asked.kind is Kind.SNRM:
            if frame.kind is Kind.DM:
                return self._fail(Failure.REFUSED)
            self.parameters = self._limits.agreed_with(frame.information)
            self._connected = True
        self._asked = None
        return Step(done=True)

    def _on_transfer(self, frame: Frame, asked: Frame) -> Step:
        if frame.kind is Kind.FRMR:
            return self._fail(Failure.REJECTED)
        if frame.kind is Kind.DM:
            # In answer to a later frame, it leaves open whether the meter restarted before or after taking the APDU.
            if asked.kind is Kind.INFORMATION and self._transmissions == 1:
                self.delivery = Delivery.NOT_ARRIVED
            return self._fail(Failure.DISCONNECTED)
        if frame.kind not in NUMBERED or self._is_stale(frame, asked):
            return Step()
        if frame.expected != self._number:
            self._acknowledged()
        apdu = None
        if frame.kind is Kind.INFORMATION:
            self._expected = (self._expected + 1) % MODULUS
            apdu = self._reply.add(frame.information, more=frame.segmented)
            self._replies += apdu is not None
            if self._replies > MAX_REPLIES:
                return self._fail(Failure.BUSY)
            if frame.information:
                self._timeouts = self._pauses = 0
        return self._take_turn(frame, apdu) if frame.final else Step(apdu=apdu)

    def _is_stale(self, frame: Frame, asked: Frame) -> bool:
        """To answer the copy of an earlier frame would be to talk over the meter."""
        if frame.kind is Kind.INFORMATION and frame.number != self._expected:
            return True
        if frame.expected == self._number:
            return frame.kind is Kind.RR and asked.kind is Kind.INFORMATION and self._transmissions > 0
        return not self._transmissions or frame.expected != (self._number + 1) % MODULUS

    def _acknowledged(self) -> None:
        self._number = (self._number + 1) % MODULUS
        self._segments.popleft()
        self._transmissions = self._timeouts = self._pauses = 0
        if not self._segments:
            self.delivery = Delivery.ACKNOWLEDGED

    def _take_turn(self, frame: Frame, apdu: bytes | None) -> Step:
        if not self._segments and not self._reply.begun:
            self._asked = None
            return Step(apdu=apdu, done=True)
        if not frame.information and not (self._segments and frame.kind is Kind.RR):
            self._pauses += 1
            return self._fail(Failure.BUSY) if self._pauses > MAX_PAUSES else Step(self._poll(), True, apdu)
        return Step(self._transmit() if self._segments else self._poll(), apdu=apdu)

    def _transmit(self) -> Frame:
        """A segment keeps its number however often it is sent, so the meter takes it only once."""
        self._transmissions += 1
        more = len(self._segments) > 1
        if not more:
            self.delivery = Delivery.UNKNOWN
        control = Kind.INFORMATION.control(number=self._number, expected=self._expected)
        return self._ask(control, self._segments[0], more)

    def _poll(self) -> Frame:
        return self._ask(Kind.RR.control(expected=self._expected))

    def _ask(self, control: int, information: bytes = b"", more: bool = False) -> Frame:
        self._asked = self._echo = Frame(self._server, self._client, control, information, more)
        return self._asked

    def _begin(self) -> None:
        if not self.ready:
            raise RuntimeError("the HDLC connection is closed or in use")
        self._timeouts = self._pauses = self._replies = 0

    def _fail(self, failure: Failure) -> Step:
        self._close()
        return Step(done=True, failure=failure)

    def _close(self) -> None:
        self._connected, self._asked = False, None
        self._number = self._expected = self._transmissions = self._timeouts = 0
        self._segments.clear()
        self._reply.clear()
