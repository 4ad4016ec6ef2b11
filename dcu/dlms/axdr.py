"""A-XDR, the encoding of COSEM values."""

import struct
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

from dcu.dlms.cursor import Cursor, DecodeError, counted, encode_length, length_at
from dcu.dlms.data import CONTAINERS, Data, Type

MAX_DEPTH = 16
_ARRAY_TAG = bytes([Type.ARRAY])
ARRAY_HEADER = 8
"""Room enough for the tag and count that `join_array` puts before its items."""

_FIXED = {
    kind: struct.Struct(">" + code)
    for kind, code in {
        Type.BOOLEAN: "?",
        Type.I8: "b",
        Type.I16: "h",
        Type.I32: "i",
        Type.I64: "q",
        Type.U8: "B",
        Type.U16: "H",
        Type.U32: "I",
        Type.U64: "Q",
        Type.ENUM: "B",
        Type.BCD: "B",
        Type.F32: "f",
        Type.F64: "d",
        Type.DATE_TIME: "12s",
        Type.DATE: "5s",
        Type.TIME: "4s",
        Type.DELTA_I8: "b",
        Type.DELTA_I16: "h",
        Type.DELTA_I32: "i",
        Type.DELTA_U8: "B",
        Type.DELTA_U16: "H",
        Type.DELTA_U32: "I",
    }.items()
}
_EMPTY = frozenset({Type.NULL, Type.DONT_CARE})
_TEXT = {Type.STRING: "latin-1", Type.UTF8: "utf-8"}
_TYPES = {int(kind): kind for kind in Type}
_BYTE_CELLS = {kind: [Data(kind, value) for value in range(256)] for kind in (Type.U8, Type.ENUM)}
_LONG_ARRAY = 8
_LONGEST_RUN = 512

# Data(*pair) without the call into Python code, which is most of the cost of a cell.
_from_pair = partial(tuple.__new__, Data)


def encode(data: Data) -> bytes:
    """Raises ValueError for a value that does not fit its type."""
    kind, value = data
    if kind is Type.COMPACT_ARRAY:
        return _encode_compact(value)
    if kind in CONTAINERS:
        return bytes([kind]) + encode_length(len(value)) + b"".join(map(encode, value))
    return bytes([kind]) + _encode_simple(data)


def join_array(encoded: list[bytes], count: int | None = None) -> bytes:
    """An array of items that are encoded already. With a `count` of them all, a part may hold several."""
    return b"".join([_ARRAY_TAG, encode_length(len(encoded) if count is None else count), *encoded])


def salvage_array(raw: bytes) -> bytes:
    """An array that announces more items than it has, with its count put right."""
    cursor = Cursor(raw)
    items: list[bytes] = []
    if cursor.uint() != Type.ARRAY:
        raise DecodeError("expected an array")
    announced = cursor.length()
    while cursor.remaining and len(items) < announced:
        items.append(take(cursor))
    cursor.finish()
    return join_array(items)


def decode(raw: bytes) -> Data:
    """The one value that `raw` holds."""
    data, end = decode_at(raw, 0)
    if end != len(raw):
        raise DecodeError(f"{len(raw) - end} bytes follow the value")
    return data


def take(cursor: Cursor) -> bytes:
    """The next value, checked but still encoded."""
    return cursor.take(_skip(cursor.raw, cursor.position, 0) - cursor.position)


def decode_at(raw: bytes, position: int, depth: int = 0) -> tuple[Data, int]:
    """The value that starts at `position`, and the position after it."""
    kind = _type_at(raw, position, depth)
    if kind not in CONTAINERS:
        return _decode_simple(kind, raw, position + 1)
    if kind is Type.COMPACT_ARRAY:
        return _decode_compact(raw, position + 1, depth)
    count, position = length_at(raw, position + 1)
    if kind is Type.ARRAY and count >= _LONG_ARRAY:
        return _decode_rows(raw, position, count, depth + 1)
    items = []
    for _ in range(count):
        item, position = decode_at(raw, position, depth + 1)
        items.append(item)
    return _from_pair((kind, tuple(items))), position


def _type_at(raw: bytes, position: int, depth: int) -> Type:
    if depth > MAX_DEPTH:
        raise DecodeError(f"values are nested more than {MAX_DEPTH} deep")
    if position >= len(raw):
        raise DecodeError("a value is missing")
    kind = _TYPES.get(raw[position])
    if kind is None:
        raise DecodeError(f"unknown data type {raw[position]}")
    return kind


def _skip(raw: bytes, position: int, depth: int) -> int:
    kind = _type_at(raw, position, depth)
    if kind not in CONTAINERS:
        return _decode_simple(kind, raw, position + 1)[1]
    if kind is Type.COMPACT_ARRAY:
        return _decode_compact(raw, position + 1, depth)[1]
    count, position = length_at(raw, position + 1)
    for _ in range(count):
        position = _skip(raw, position, depth + 1)
    return position


def _encode_simple(data: Data) -> bytes:
    kind, value = data
    if kind in _EMPTY:
        return b""
    if layout := _FIXED.get(kind):
        if isinstance(value, bytes) and len(value) != layout.size:
            raise ValueError(f"a {kind.name.lower()} has {layout.size} bytes, not {len(value)}")
        try:
            return layout.pack(value)
        except (struct.error, OverflowError):
            raise ValueError(f"{value!r} does not fit the type {kind.name.lower()}") from None
    if kind is Type.BITS:
        if value.strip("01"):
            raise ValueError("a bit string holds only 0 and 1")
        size = (len(value) + 7) // 8
        return encode_length(len(value)) + int(value.ljust(size * 8, "0") or "0", 2).to_bytes(size)
    return counted(data.as_bytes())


def _decode_simple(kind: Type, raw: bytes, position: int) -> tuple[Data, int]:
    if layout := _FIXED.get(kind):
        end = position + layout.size
        if end > len(raw):
            raise DecodeError(f"a value of type {kind.name.lower()} is cut short")
        return _from_pair((kind, layout.unpack_from(raw, position)[0])), end
    if kind in _EMPTY:
        return _from_pair((kind, None)), position
    length, position = length_at(raw, position)
    end = position + ((length + 7) // 8 if kind is Type.BITS else length)
    if end > len(raw):
        raise DecodeError(f"a value of type {kind.name.lower()} is cut short")
    content = raw[position:end]
    if kind is Type.OCTETS:
        return _from_pair((kind, content)), end
    if kind is Type.BITS:
        return Data(kind, f"{int.from_bytes(content):0{len(content) * 8}b}"[:length]), end
    return Data(kind, content.decode(_TEXT[kind], "surrogateescape")), end


def _decode_rows(raw: bytes, position: int, count: int, depth: int) -> tuple[Data, int]:
    """A long array. Profile rows repeat one shape, so runs of them are unpacked together, column by column."""
    rows: list[Data] = []
    next_try = pause = 1
    while len(rows) < count:
        row, position = decode_at(raw, position, depth)
        rows.append(row)
        if len(rows) >= next_try:
            run, position = _decode_run(row, raw, position, min(count - len(rows), _LONGEST_RUN))
            rows += run
            pause = 1 if len(run) >= _LONG_ARRAY else 2 * pause  # looking for runs where there are none costs time
            next_try = len(rows) + pause
    return Data(Type.ARRAY, tuple(rows)), position


def _decode_run(model: Data, raw: bytes, position: int, most: int) -> tuple[list[Data], int]:
    """The rows from `position` on that have the same types and sizes as `model`, if that is a flat structure."""
    kinds = [kind for kind, _ in model.value] if model.type is Type.STRUCTURE else []
    if set(kinds) <= _EMPTY or not set(kinds) <= _FIXED.keys() | _EMPTY | {Type.OCTETS}:
        return [], position
    head = bytes([Type.STRUCTURE]) + encode_length(len(kinds))
    marks, layout, size = list(enumerate(head)), f">{len(head)}x", len(head)
    for kind, value in model.value:
        head = bytes([kind]) + (encode_length(len(value)) if kind is Type.OCTETS else b"")
        code = f"{len(value)}s" if kind is Type.OCTETS else _FIXED[kind].format[1:] if kind in _FIXED else ""
        marks += enumerate(head, size)
        layout += f"{len(head)}x{code}"
        size += len(head) + struct.calcsize(f">{code}")
    count = min(most, (len(raw) - position) // size)
    for offset, mark in marks:  # the run ends at the first row in which a tag or a length differs
        count -= len(raw[position + offset : position + count * size : size].lstrip(bytes([mark])))
    if not count:
        return [], position
    end = position + count * size
    values = zip(*struct.iter_unpack(layout, raw[position:end]), strict=True)
    columns = [repeat(Data(kind, None)) if kind in _EMPTY else _typed(kind, next(values)) for kind in kinds]
    return list(_typed(Type.STRUCTURE, zip(*columns, strict=False))), end


def _typed(kind: Type, values: Iterable[Any]) -> Iterator[Data]:
    if kind in _BYTE_CELLS:  # a status column shares its cells
        return map(_BYTE_CELLS[kind].__getitem__, values)
    return map(tuple.__new__, repeat(Data), zip(repeat(kind), values))


class _Description(NamedTuple):
    """The type of a compact array's elements, which are then sent without tags or counts."""

    type: Type
    parts: tuple["_Description", ...] = ()
    times: int = 1

    def values(self, *, containers: bool) -> int:
        """The values in one element."""
        inner = self.times * sum(part.values(containers=containers) for part in self.parts)
        return inner + (containers or not self.parts)


def _read_description(raw: bytes, position: int, depth: int) -> tuple[_Description, int]:
    kind = _type_at(raw, position, depth)
    position += 1
    count = times = 1
    if kind is Type.ARRAY:
        times, position = int.from_bytes(raw[position : position + 2]), position + 2
    elif kind is Type.STRUCTURE:
        count, position = length_at(raw, position)
    # An element that takes no bytes would let a few bytes stand for any number of values.
    if kind in _EMPTY or kind is Type.COMPACT_ARRAY or not count or not times:
        raise DecodeError("a compact array has an element without content")
    parts = []
    for _ in range(count if kind in CONTAINERS else 0):
        part, position = _read_description(raw, position, depth + 1)
        parts.append(part)
    return _Description(kind, tuple(parts), times), position


def _decode_described(description: _Description, raw: bytes, position: int) -> tuple[Data, int]:
    if not description.parts:
        return _decode_simple(description.type, raw, position)
    items = []
    for _ in range(description.times):
        for part in description.parts:
            item, position = _decode_described(part, raw, position)
            items.append(item)
    return Data(description.type, tuple(items)), position


def _decode_compact(raw: bytes, position: int, depth: int) -> tuple[Data, int]:
    description, position = _read_description(raw, position, depth + 1)
    # Containers take no bytes either, so each byte could stand for sixteen values.
    if description.values(containers=True) > 2 * description.values(containers=False) + 2:
        raise DecodeError("a compact array has far more containers than content")
    (_, content), end = _decode_simple(Type.OCTETS, raw, position)
    items, position = [], 0
    while position < len(content):
        item, position = _decode_described(description, content, position)
        items.append(item)
    return Data(Type.COMPACT_ARRAY, tuple(items)), end


def _describe(items: tuple[Data, ...]) -> bytes:
    """The description that all of `items` share."""
    found = set()
    for kind, value in items:
        if kind in _EMPTY or kind is Type.COMPACT_ARRAY or (kind in CONTAINERS and not value):
            raise ValueError("a compact array cannot hold an element without content")
        if kind is Type.ARRAY:
            found.add(bytes([kind]) + len(value).to_bytes(2) + _describe(value))
        elif kind is Type.STRUCTURE:
            found.add(bytes([kind]) + encode_length(len(value)) + b"".join(_describe((field,)) for field in value))
        else:
            found.add(bytes([kind]))
    if len(found) > 1:
        raise ValueError("the elements of a compact array must all have one type")
    return found.pop() if found else bytes([Type.U8])


def _untagged(data: Data) -> bytes:
    return b"".join(map(_untagged, data.value)) if data.type in CONTAINERS else _encode_simple(data)


def _encode_compact(items: tuple[Data, ...]) -> bytes:
    return bytes([Type.COMPACT_ARRAY]) + _describe(items) + counted(b"".join(map(_untagged, items)))
