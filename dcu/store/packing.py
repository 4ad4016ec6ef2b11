"""The bytes of one chunk of rows. It has one of two forms, and zlib compresses both.

Any rows: four columns of numbers (the step in time, layout, collected, size), and then the rows.

Regular rows, which have one step, layout and size: these three, the column `collected`, the first row, a flag for each
of its bytes, and for each flagged byte its value in every row. That is half as large, and thrice as quick to read.
"""

import struct
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate, compress, pairwise
from typing import NamedTuple

from dcu.store.database import Damaged

FOREVER = 2**62

_REGULAR = b"R"  # with which no zlib stream begins
_HEAD = struct.Struct("<3q")
_GARBLED = zlib.error, struct.error, TypeError, ValueError


class Row(NamedTuple):
    time: int
    """By the meter's clock, in UTC."""
    layout: int
    collected: int
    """By ours."""
    encoded: bytes


class Run(NamedTuple):
    """Rows that follow each other, without an object for each."""

    times: Sequence[int]
    layouts: Sequence[int]
    collected: Sequence[int]
    edges: Sequence[int]
    """Where each row begins in `body`, and where the last ends."""
    body: bytes

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Run":
        """There must be at least one."""
        times, layouts, collected, encoded = zip(*rows, strict=True)
        return cls(times, layouts, collected, list(accumulate(map(len, encoded), initial=0)), b"".join(encoded))

    def rows(self) -> list[Row]:
        encoded = [self.body[begin:end] for begin, end in pairwise(self.edges)]
        return list(map(Row, self.times, self.layouts, self.collected, encoded))


def pack(rows: Sequence[Row]) -> bytes:
    times, layouts, collected, edges, body = Run.of(rows)
    steps, sizes = ([later - earlier for earlier, later in pairwise(numbers)] for numbers in (times, edges))
    if not (len(set(steps)) == len(set(layouts)) == len(set(sizes)) == 1 and steps[0] and sizes[0]):
        return zlib.compress(struct.pack(f"<{4 * len(rows)}q", 0, *steps, *layouts, *collected, *sizes) + body)
    columns = [body[place :: sizes[0]] for place in range(sizes[0])]
    varies = bytes(len(set(column)) > 1 for column in columns)
    numbers = _HEAD.pack(steps[0], layouts[0], sizes[0]) + struct.pack(f"<{len(rows)}q", *collected)
    return _REGULAR + zlib.compress(b"".join([numbers, rows[0].encoded, varies, *compress(columns, varies)]))


def expand(first: int, count: int, packed: bytes, start: int = -FOREVER, end: int = FOREVER) -> Run:
    """The rows between two times. Raises Damaged: zlib's checksum is the only one that they have."""
    try:
        if packed[:1] == _REGULAR:
            return _expand_regular(first, count, packed, start, end)
        return _expand_any(first, count, zlib.decompress(packed), start, end)
    except _GARBLED:
        raise Damaged("a chunk of a profile is garbled") from None


def bare(first: int, count: int, packed: bytes, start: int, end: int, layout: int) -> tuple[int, bytearray] | None:
    """Of `expand`, just the number of rows and their bytes. None unless the chunk is sound, regular, of this layout."""
    try:
        if packed[:1] != _REGULAR:
            return None
        _, own, times, body = _regular(first, count, packed, start, end)
    except _GARBLED:
        return None
    return (len(times), body) if own == layout else None


def _expand_any(first: int, count: int, raw: bytes, start: int, end: int) -> Run:
    numbers = struct.unpack_from(f"<{4 * count}q", raw)
    steps, layouts, collected, sizes = (numbers[column * count : (column + 1) * count] for column in range(4))
    times, edges = list(accumulate(steps[1:], initial=first)), list(accumulate(sizes, initial=32 * count))
    low, high = bisect_left(times, start), bisect_right(times, end)
    return Run(times[low:high], layouts[low:high], collected[low:high], edges[low : high + 1], raw)


def _expand_regular(first: int, count: int, packed: bytes, start: int, end: int) -> Run:
    raw, layout, times, body = _regular(first, count, packed, start, end)
    wanted, size = len(times), _HEAD.unpack_from(raw)[2]
    collected = struct.unpack_from(f"<{wanted}q", raw, _HEAD.size + 8 * ((times.start - first) // times.step))
    return Run(times, (layout,) * wanted, collected, range(0, len(body) + 1, size), bytes(body))


def _regular(first: int, count: int, packed: bytes, start: int, end: int) -> tuple[bytearray, int, range, bytearray]:
    """The whole chunk, its layout, and the times and bytes of the rows that are wanted."""
    raw = bytearray(zlib.decompress(packed[1:]))  # anything else is copied once more when it is assigned to a slice
    step, layout, size = _HEAD.unpack_from(raw)
    model = _HEAD.size + 8 * count
    varies = raw[model + size : model + 2 * size]
    if step <= 0 or len(raw) != model + 2 * size + count * varies.count(1):
        raise ValueError("the count is not that of its rows")
    low = 0 if start <= first else min(-((first - start) // step), count)
    times = range(first + low * step, min(first + count * step, end + 1), step)
    wanted = len(times)
    body, column = raw[model : model + size] * wanted, model + 2 * size + low
    for place in compress(range(size), varies):
        body[place::size] = raw[column : column + wanted]
        column += count
    return raw, layout, times, body
