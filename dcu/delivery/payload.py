"""The bodies of our Data-Notifications, as docs/delivery.md describes them."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import groupby
from operator import attrgetter

from dcu.dlms import axdr
from dcu.dlms.data import Data, Type, array, i32, octets, u8, u16, u32, u64
from dcu.dlms.obis import Obis
from dcu.dlms.timestamp import DateTime
from dcu.profiles.layout import Layout
from dcu.store.chunks import Row
from dcu.store.events import EventRecord

SOURCE, CLIENT = 1, 102
"""The wrapper's ports: the concentrator's logical device, and the pre-established client."""

_ENVELOPE = 48  # the notification's header and time, and general ciphering around it
_TWO_ARRAYS, _TWIN = 8, 3
_PART_FIELDS = 26


class Kind(IntEnum):
    ROWS = 1
    ALARM = 2
    PART = 3


def _structure(*fields: Data | bytes) -> bytes:
    """Bytes are fields that are encoded already."""
    encoded = (field if isinstance(field, bytes) else axdr.encode(field) for field in fields)
    return bytes([Type.STRUCTURE, len(fields)]) + b"".join(encoded)


class Packer:
    """Each body that it gives fits the head-end's largest PDU."""

    def __init__(self, concentrator: str, max_pdu: int, layouts: Mapping[int, Layout]) -> None:
        self._name = octets(concentrator)
        self._room = max_pdu - _ENVELOPE
        self._layouts = layouts

    def room_for_rows(self, meter: bytes, task: str, obis: Obis, layout: int) -> int:
        return self._room - len(_structure(*self._heading(meter, task, obis, layout))) - _TWO_ARRAYS

    def rows(self, meter: bytes, task: str, obis: Obis, rows: Sequence[Row]) -> list[bytes]:
        """`rows` must hold every stored row for each time that they touch, or twins would be miscounted."""
        seen: Counter[bytes] = Counter()
        bodies = []
        for layout, alike in groupby(rows, attrgetter("layout")):
            numbered = []
            for row in alike:
                numbered.append((row.encoded, min(seen[row.encoded], 0xFFFF)))
                seen[row.encoded] += 1
            heading = self._heading(meter, task, obis, layout)
            for some in _filling(numbered, self.room_for_rows(meter, task, obis, layout)):
                encoded, twins = zip(*some, strict=True)
                numbers = array(map(u16, twins if any(twins) else ()))
                bodies += self._fitted(_structure(*heading, axdr.join_array(list(encoded)), numbers))
        return bodies

    def alarm(self, event: EventRecord, meter: bytes) -> list[bytes]:
        who = u8(Kind.ALARM), self._name, octets(meter)
        what = octets(str(event.reason)), i32(event.status), octets(event.comment), event.data
        return self._fitted(_structure(*who, u64(event.seq), octets(DateTime.at(event.time).encode()), *what))

    def _heading(self, meter: bytes, task: str, obis: Obis, key: int) -> tuple[Data | bytes, ...]:
        layout = self._layouts[key]
        who = u8(Kind.ROWS), self._name, octets(meter), octets(task)
        return *who, octets(bytes(obis)), u32(layout.period), layout.encoded_columns, layout.scaler_array()

    def _fitted(self, body: bytes) -> list[bytes]:
        if len(body) <= self._room:
            return [body]
        size, digest = self._room - _PART_FIELDS - len(self._name.value) - 2, hashlib.sha256(body).digest()[:8]
        parts = [body[start : start + size] for start in range(0, len(body), size)]
        return [
            _structure(u8(Kind.PART), self._name, octets(digest), u16(number), u16(len(parts)), octets(part))
            for number, part in enumerate(parts, 1)
        ]


def _filling(numbered: list[tuple[bytes, int]], room: int) -> Iterator[list[tuple[bytes, int]]]:
    """Where not even one row fits beside its columns, the message goes in parts anyway, and takes all the rows."""
    extra = _TWIN if any(twin for _, twin in numbered) else 0
    if len(numbered[0][0]) + extra > room:
        yield numbered
        return
    start = used = 0
    for end, (row, _) in enumerate(numbered):
        if used and used + len(row) + extra > room:
            yield numbered[start:end]
            start, used = end, 0
        used += len(row) + extra
    yield numbered[start:]
