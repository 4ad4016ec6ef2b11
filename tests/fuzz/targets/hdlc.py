"""HDLC finds the same frames however the bytes arrive, and a good frame again after any junk.

Neither station raises anything, whatever frames come, and all that they send can be read. The target makes the
checksums.
"""

from dcu.dlms.hdlc.frames import Address, Frame, Kind, Splitter, _checksum
from dcu.dlms.hdlc.parameters import Parameters
from dcu.dlms.hdlc.primary import Primary
from dcu.dlms.hdlc.secondary import Received, Secondary
from dcu.dlms.hdlc.segments import FROM_SERVER, TO_SERVER
from tests.fuzz import inputs

_CLIENT, _SERVER, _LIMITS = Address(16), Address(1, 17), Parameters(32, 32)
_GOOD = Frame(_CLIENT, _SERVER, Kind.UI.control(), b"after the junk")
_SEGMENTED, _SILENCE, _BUSY, _PUSH, _OWN_ADDRESSES = 1, 2, 4, 8, 16


def seeds():
    def step(flags, kind, information=b"", **numbers):
        return bytes([flags, kind.control(**numbers)]) + information

    yield inputs.joined(
        step(0, Kind.SNRM, _LIMITS.encode()),
        step(_SEGMENTED, Kind.INFORMATION, TO_SERVER + b"a"),
        step(_PUSH, Kind.INFORMATION, b"b", number=1),
        step(0, Kind.RR, expected=1),
        step(0, Kind.DISC),
    )
    yield inputs.joined(
        step(0, Kind.UA, _LIMITS.encode()),
        step(_SILENCE, Kind.RR, expected=1),
        step(0, Kind.RNR, expected=2),
        step(_SEGMENTED, Kind.INFORMATION, FROM_SERVER + b"a", expected=2),
        step(0, Kind.INFORMATION, b"b", number=1, expected=2),
        step(0, Kind.UI, FROM_SERVER + b"push"),
    )
    yield bytes([_OWN_ADDRESSES]) + Address(1, 3000).encode() + _CLIENT.encode() + b"\x93"
    yield from (raw for raw in inputs.vectors("spodes") if raw[0] == 0x7E)


def _split(stream):
    splitter = Splitter()
    return splitter.feed(stream) + splitter.timed_out()


def _framed(flags, message, destination, source):
    if not flags & _OWN_ADDRESSES:
        message = destination.encode() + source.encode() + message
    ends = [place for place, byte in enumerate(message) if byte & 1]
    size = ends[1] + 2 if len(ends) > 1 else len(message)
    head, information = message[:size], message[size:2000]
    length = 4 + len(head) + (len(information) + 2 if information else 0)
    body = (0xA000 | (flags & _SEGMENTED) << 11 | length & 0x7FF).to_bytes(2) + head
    body += _checksum(body) + information if information else b""
    return b"\x7e" + body + _checksum(body) + b"\x7e"


def _send(*frames):
    for frame in filter(None, frames):
        assert Frame.decode(frame.encode()) == frame


def _as_meter(steps):
    station, has_heard = Secondary(_SERVER, [_CLIENT.logical], _LIMITS), False
    for flags, message in steps:
        station.busy = bool(flags & _BUSY)
        if flags & _PUSH:
            station.push(_CLIENT.logical, bytes(40))
        for frame in _split(_framed(flags, message, _SERVER, _CLIENT)):
            if isinstance(outcome := station.receive(frame), Received):
                has_heard, outcome = True, station.respond(outcome.client, [bytes(40), b"more"])
            _send(*outcome)
    return has_heard


def _as_client(steps):
    station, has_heard = Primary(_CLIENT.logical, _SERVER, _LIMITS, llc_twice=True), False
    _send(station.connect())
    for flags, message in steps:
        for frame in _split(_framed(flags, message, _CLIENT, _SERVER)) + [None] * bool(flags & _SILENCE):
            step = station.receive(frame) if frame else station.timed_out()
            has_heard |= bool(step.apdu)
            _send(step.send)
            if step.done and (flags & _BUSY or not station.ready):
                _send(station.disconnect() if station.ready else station.connect())
            elif step.done:
                _send(station.poll() if flags & _PUSH else station.send(bytes(40)))
    return has_heard


def check(data):
    _send(*inputs.in_any_pieces(data, lambda: Splitter().feed))
    assert _split(data + _GOOD.encode() * 2)[-1] == _GOOD
    return _as_meter(inputs.steps(data)) | _as_client(inputs.steps(data))
