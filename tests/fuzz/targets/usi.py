"""USI finds the same frames however the bytes arrive, and a good frame again after any junk.

The PRIME and G3 messages and lists raise only their MessageError, and encode to bytes that give them again. They are
fed directly too, as if the checksum were right.
"""

import contextlib
import functools

from plc import usi
from plc.g3 import messages as g3
from plc.prime import messages as prime
from plc.prime import records
from tests.fuzz import inputs

_GOOD = prime.Release(7).frame()
_RECORDS = records.RegisteredNode, records.ConnectedNode, records.Link, records.UpgradingNode


def seeds():
    payloads = [
        *(
            bytes([command, *[0] * sum(size for size, _ in kind._layout)])
            for command, kind in prime._BY_COMMAND.items()
        ),
        *(bytes([command, *[0] * (kind._head.size + (kind._tail or 0))]) for command, kind in g3._BY_COMMAND.items()),
    ]
    frames = [usi.encode(usi.Frame(protocol, b"\x01\x7e\x7d")) for protocol in usi.Protocol]
    return [*payloads, *frames, usi.encode(prime.DataRequest(1, 1, 1, bytes(1100)).frame()), *inputs.vectors("usi")]


def _message(family, payload):
    try:
        message = family.decode(payload)
    except family.MessageError:
        return False
    if isinstance(message, g3.PathConfirm):
        assert len(message.forward) == message.forward_count
    assert message is None or family.decode(message.frame().payload) == message
    return message is not None


def check(data):
    for bits in usi.LengthBits:
        frames = inputs.in_any_pieces(data, functools.partial(lambda bits: usi.Deframer(bits).feed, bits))
        assert usi.Deframer(bits).feed(data + usi.encode(_GOOD, bits))[-1] == _GOOD
        if data:
            frames.append(usi.Frame(data[0] & 0x3F, b"\x01" + data[1:1023]))
        for frame in filter(None, frames):
            assert usi.Deframer(bits).feed(usi.encode(frame, bits)) == [frame]
    for kind in _RECORDS:
        with contextlib.suppress(prime.MessageError):
            assert b"".join(record.encode() for record in kind.decode_all(data)) == data
    with contextlib.suppress(prime.MessageError):
        assert all(mac in data for mac in records.decode_whitelist(data))
    return _message(prime, data) | _message(g3, data)
