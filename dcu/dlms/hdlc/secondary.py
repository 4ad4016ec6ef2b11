"""The server's side of HDLC connections, as strict as a meter."""

import contextlib
from collections import deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from enum import IntFlag

from dcu.dlms.cursor import DecodeError
from dcu.dlms.hdlc.frames import MODULUS, NUMBERED, Address, Frame, Kind
from dcu.dlms.hdlc.parameters import DEFAULTS, Parameters
from dcu.dlms.hdlc.segments import FROM_SERVER, TO_SERVER, Reassembly, cut

MAX_PUSHES = 16


class Rejection(IntFlag):
    """The last byte of an FRMR."""

    UNKNOWN_CONTROL = 0x01
    UNWANTED_INFORMATION = 0x02
    TOO_LONG = 0x04
    BAD_ACKNOWLEDGEMENT = 0x08


@dataclass(frozen=True, slots=True)
class Received:
    client: int
    apdu: bytes = field(repr=False)


class _Connection:
    def __init__(self, parameters: Parameters, asked: Frame) -> None:
        self.parameters = parameters
        self.asked = asked
        self.request = Reassembly(TO_SERVER)
        self.replies: deque[bytes] = deque()
        self.segments: deque[bytes] = deque()
        self.unacknowledged = False
        """The first of the segments has been sent."""
        self.number = self.expected = 0
        self.rejected = b""
        """The FRMR's information, which answers everything until the client connects anew."""

    def check(self, frame: Frame) -> None:
        if frame.kind not in NUMBERED and frame.kind is not Kind.UI:
            reason = Rejection.UNKNOWN_CONTROL
        elif frame.information and frame.kind in (Kind.RR, Kind.RNR):
            reason = Rejection.UNKNOWN_CONTROL | Rejection.UNWANTED_INFORMATION
        elif len(frame.information) > self.parameters.max_receive:
            reason = Rejection.TOO_LONG
        elif frame.kind in NUMBERED and frame.expected not in (self.number, self._next_number):
            reason = Rejection.BAD_ACKNOWLEDGEMENT
        else:
            return
        self.rejected = self.rejected or bytes([frame.control, self.expected << 5 | self._next_number << 1, reason])

    def take(self, frame: Frame, *, busy: bool) -> bytes | None:
        if frame.expected != self.number:
            self.number, self.unacknowledged = frame.expected, False
            self.segments.popleft()
        if frame.kind is Kind.INFORMATION and frame.number == self.expected and not busy:
            self.expected = (self.expected + 1) % MODULUS
            with contextlib.suppress(DecodeError):
                return self.request.add(frame.information, more=frame.segmented)
        return None

    def answer(self, *, busy: bool) -> Frame:
        """Until the client acknowledges a segment, it gets that one again."""
        if self.rejected:
            return _answer(self.asked, Kind.FRMR.control(), self.rejected)
        if not self.segments and self.replies:
            self.segments = cut(FROM_SERVER, self.replies.popleft(), self.parameters.max_send)
        if busy or not self.segments or self.asked.kind is Kind.RNR:
            return _answer(self.asked, (Kind.RNR if busy else Kind.RR).control(expected=self.expected))
        self.unacknowledged = True
        control = Kind.INFORMATION.control(number=self.number, expected=self.expected)
        return _answer(self.asked, control, self.segments[0], len(self.segments) > 1)

    @property
    def _next_number(self) -> int:
        return (self.number + self.unacknowledged) % MODULUS


def _answer(asked: Frame, control: int, information: bytes = b"", more: bool = False) -> Frame:
    return Frame(asked.source, asked.destination, control, information, more)


class Secondary:
    """One logical device on the bus, with a connection for each client address.

    `receive` gives either frames to send back, or a whole APDU. Pass the replies to that to `respond`.
    """

    def __init__(
        self,
        address: Address,
        clients: Collection[int],
        limits: Parameters = DEFAULTS,
        on_closed: Callable[[int], None] = lambda _client: None,
    ) -> None:
        """`on_closed` is told of each connection that ends or is made anew, which ends the association on it."""
        self._address = address
        self._clients = clients
        self._limits = limits
        self._on_closed = on_closed
        self._connections: dict[int, _Connection] = {}
        self._pushes: dict[int, deque[bytes]] = {}
        self.busy = False
        """It takes no information, and says so with RNR."""

    def receive(self, frame: Frame) -> Received | list[Frame]:
        if not frame.destination.includes(self._address) or frame.source.physical is not None:
            return []
        client = frame.source.logical
        connection = self._connections.get(client)
        if connection is None or frame.kind in (Kind.SNRM, Kind.DISC):
            answer = self._change_mode(client, frame)
            return [answer] if frame.final else []
        connection.asked = frame
        connection.check(frame)
        if not connection.rejected and frame.kind in NUMBERED and (apdu := connection.take(frame, busy=self.busy)):
            connection.replies.clear()  # the client has lost interest in those that it did not poll for
            return Received(client, apdu)
        return self.respond(client, [])

    def respond(self, client: int, replies: Iterable[bytes]) -> list[Frame]:
        """With no replies, the request is only acknowledged. The client polls for each reply after the first."""
        self.reply_later(client, replies)
        connection = self._connections.get(client)
        if connection is None or not connection.asked.final:
            return []
        frames = []
        for push in self._pushes.pop(client, ()):
            segments = cut(FROM_SERVER, push, connection.parameters.max_send)
            while segments:
                segment = segments.popleft()
                frames.append(_answer(connection.asked, Kind.UI.control(final=False), segment, bool(segments)))
        return [*frames, connection.answer(busy=self.busy)]

    def reply_later(self, client: int, replies: Iterable[bytes]) -> None:
        """For a request that was only acknowledged. They wait for the client's polls."""
        if connection := self._connections.get(client):
            connection.replies.extend(replies)

    def push(self, client: int, apdu: bytes) -> None:
        """It goes ahead of the next answer on this client's connection. Only the latest few are kept."""
        self._pushes.setdefault(client, deque(maxlen=MAX_PUSHES)).append(apdu)

    def close(self, client: int | None = None) -> None:
        """Forgets one connection or all without a word, as at the inactivity time-out or a loss of power."""
        for closed in [each for each in self._connections if client in (each, None)]:
            del self._connections[closed]
            self._on_closed(closed)

    def _change_mode(self, client: int, frame: Frame) -> Frame:
        was_connected = client in self._connections
        self.close(client)
        if frame.kind is Kind.SNRM and client in self._clients:
            with contextlib.suppress(DecodeError):
                parameters = self._limits.agreed_with(frame.information)
                self._connections[client] = _Connection(parameters, frame)
                return _answer(frame, Kind.UA.control(), parameters.encode())
        return _answer(frame, (Kind.UA if frame.kind is Kind.DISC and was_connected else Kind.DM).control())
