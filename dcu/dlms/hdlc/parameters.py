"""The sizes that SNRM proposes and UA grants."""

from dataclasses import dataclass
from enum import IntEnum

from dcu.dlms.cursor import Cursor, DecodeError

INFORMATION_SIZES = range(32, 2030 + 1)

_DEFAULT_SIZE = 128
_FORMAT_AND_GROUP = b"\x81\x80"


class _Id(IntEnum):
    MAX_SEND = 5
    MAX_RECEIVE = 6
    SEND_WINDOW = 7
    RECEIVE_WINDOW = 8


@dataclass(frozen=True, slots=True)
class Parameters:
    """The longest information fields, as seen by the station that states them. Both windows are always 1."""

    max_send: int = _DEFAULT_SIZE
    max_receive: int = _DEFAULT_SIZE

    def __post_init__(self) -> None:
        if self.max_send not in INFORMATION_SIZES or self.max_receive not in INFORMATION_SIZES:
            raise ValueError(f"an HDLC information field has {INFORMATION_SIZES[0]} to {INFORMATION_SIZES[-1]} bytes")

    def encode(self) -> bytes:
        values = {
            _Id.MAX_SEND: self.max_send.to_bytes(1 + (self.max_send > 0xFF)),
            _Id.MAX_RECEIVE: self.max_receive.to_bytes(1 + (self.max_receive > 0xFF)),
            _Id.SEND_WINDOW: (1).to_bytes(4),
            _Id.RECEIVE_WINDOW: (1).to_bytes(4),
        }
        group = b"".join(bytes([name, len(value)]) + value for name, value in values.items())
        return _FORMAT_AND_GROUP + bytes([len(group)]) + group

    def agreed_with(self, information: bytes) -> "Parameters":
        """These limits, cut to those in the other station's SNRM or UA. What it leaves out has its default."""
        theirs = _read(information) if information else {}
        sizes = (
            min(self.max_send, theirs.get(_Id.MAX_RECEIVE, _DEFAULT_SIZE)),
            min(self.max_receive, theirs.get(_Id.MAX_SEND, _DEFAULT_SIZE)),
        )
        if min(sizes) not in INFORMATION_SIZES:
            raise DecodeError(f"an information field of {min(sizes)} bytes is too short")
        return Parameters(*sizes)


DEFAULTS = Parameters()


def _read(information: bytes) -> dict[int, int]:
    cursor = Cursor(information)
    if cursor.take(2) != _FORMAT_AND_GROUP:
        raise DecodeError("the parameters are of an unknown format")
    group, values = Cursor(cursor.take(cursor.uint())), {}
    while group.remaining:
        name, size = group.take(2)
        values[name] = group.uint(size)
    return values
