"""The request that head-ends send most, known by its bytes: a Get of a profile's whole rows between two times."""

import re
from functools import lru_cache
from typing import NamedTuple

from dcu.dcsap.framing import HEADER, Header
from dcu.dlms import axdr
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN

_APDU = re.compile(
    rb"\xc0\x01(.)\x00\x07(.{6})\x02"  # Get-Request-Normal with its invoke id, for attribute 2 of class 7
    + (rb"\x01\x01\x02\x04" + re.escape(axdr.encode(CLOCK_COLUMN.to_data())))  # by a range of the clock
    + rb"\x09\x0c(.{12})\x09\x0c(.{12})\x01\x00",  # from, to, and no choice of columns
    re.DOTALL,
)
_obis = lru_cache(16)(Obis._make)


class RangeRequest(NamedTuple):
    header: Header
    invoke: bytes
    obis: Obis
    start: bytes
    end: bytes
    message: bytes

    @classmethod
    def recognise(cls, message: bytes) -> "RangeRequest | None":
        """None unless the bytes are just one such DCSAP message."""
        if not (match := _APDU.fullmatch(message, HEADER.size)):
            return None
        header, (invoke, name, start, end) = Header._make(HEADER.unpack_from(message)), match.groups()
        is_whole = HEADER.size + header.size == len(message)
        return cls(header, invoke, _obis(name), start, end, message) if is_whole else None

    def answer(self, rows: bytes) -> bytes:
        """Get-Response-Normal, with data."""
        return b"\xc4\x01" + self.invoke + b"\x00" + rows
