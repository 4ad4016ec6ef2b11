"""Reading records straight from the pages of a database file, as "The SQLite Database File Format" describes them.

SQLite gives up at the first bad page of a table, and at a bad first page on the whole file. Nothing here writes.
"""

import contextlib
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

_MAGIC = b"SQLite format 3\0"
_FRACTIONS = bytes([64, 32, 32])
_USUAL_SIZE = 4096
_FILE_HEADER, _WAL_HEADER, _FRAME_HEADER = 100, 32, 24
_WAL_ORDERS = {0x377F0682: "<", 0x377F0683: ">"}
_INDEX_INTERIOR, _TABLE_INTERIOR, _INDEX_LEAF, _TABLE_LEAF = 2, 5, 10, 13
_INTEGER_SIZES = (0, 1, 2, 3, 4, 6, 8)
_LONGEST_RECORD = 64 * 1024 * 1024
_UNREADABLE = ValueError, IndexError, struct.error, OSError


class Header(NamedTuple):
    application: int
    version: int
    first_trunk: int
    free_pages: int


class Record(NamedTuple):
    rowid: int | None
    """None in an index, and in a table without row ids."""
    values: list[Any]


class Pages:
    def __init__(self, file: BinaryIO, wal: BinaryIO | None) -> None:
        self._file, self._wal = file, wal
        self._size = _page_size(self._read(file, 0, _FILE_HEADER)) or _USUAL_SIZE
        self._count = os.fstat(file.fileno()).st_size // self._size
        self._in_wal: dict[int, int] = {}
        self._seen: set[int] = set()
        if wal:
            with contextlib.suppress(*_UNREADABLE):
                self._index_wal(wal)
        self.header: Header | None = None
        with contextlib.suppress(*_UNREADABLE):
            if _page_size(first := self._page(1)):
                trunk, free, version, application = struct.unpack_from(">II20xi4xI", first, 32)
                self.header = Header(application, version, trunk, free)

    def tree(self, root: int) -> Iterator[Record | None]:
        """Every record below a root page, and None wherever something is missing."""
        waiting = [root]
        while waiting:
            if (number := waiting.pop()) in self._seen:
                yield None
                continue
            self._seen.add(number)
            children: list[int] = []
            yield from self._records(number, children)
            waiting += reversed(children)

    def skip_free_pages(self) -> bool:
        """Whether they could be told. They hold records that were replaced or deleted."""
        if self.header is None:
            return False
        free: set[int] = set()
        trunk = self.header.first_trunk
        with contextlib.suppress(*_UNREADABLE):
            while trunk and trunk not in free:
                page = self._page(trunk)
                following, count = struct.unpack_from(">II", page)
                free |= {trunk, *struct.unpack_from(f">{count}I", page, 8)}
                trunk = following
        if is_whole := len(free) == self.header.free_pages:
            self._seen |= free
        return is_whole

    def strays(self) -> Iterator[Record]:
        """The records on pages to which no tree has led."""
        for number in range(2, self._count + 1):
            if number not in self._seen:
                yield from filter(None, self._records(number, []))

    def _records(self, number: int, children: list[int]) -> Iterator[Record | None]:
        try:
            page, start = self._page(number), _FILE_HEADER * (number == 1)
            kind, count = struct.unpack_from(">B2xH", page, start)
            is_interior = kind in (_INDEX_INTERIOR, _TABLE_INTERIOR)
            if not (is_interior or kind in (_INDEX_LEAF, _TABLE_LEAF)):
                raise ValueError
            cells = struct.unpack_from(f">{count}H", page, start + 8 + 4 * is_interior)
        except _UNREADABLE:
            yield None
            return
        if is_interior:
            children += [int.from_bytes(page[at : at + 4]) for at in (*cells, start + 8)]
        for at in cells if kind != _TABLE_INTERIOR else ():
            try:
                yield self._cell(page, at + 4 * is_interior, kind == _TABLE_LEAF)
            except _UNREADABLE:
                yield None

    def _cell(self, page: bytes, at: int, has_rowid: bool) -> Record:
        size, at = _varint(page, at)
        rowid, at = _varint(page, at) if has_rowid else (None, at)
        if not 0 < size <= _LONGEST_RECORD:
            raise ValueError
        most = self._size - 35 if has_rowid else (self._size - 12) * 64 // 255 - 23
        least = (self._size - 12) * 32 // 255 - 23
        fitting = least + (size - least) % (self._size - 4)
        local = size if size <= most else fitting if fitting <= most else least
        payload, link = bytearray(page[at : at + local]), page[at + local : at + local + 4]
        while len(payload) < size:
            page = self._page(int.from_bytes(link))
            link = page[:4]
            payload += page[4:]
        return Record(rowid, _values(bytes(payload[:size])))

    def _page(self, number: int) -> bytes:
        if self._wal and number in self._in_wal:
            return self._read(self._wal, self._in_wal[number], self._size)
        page = self._read(self._file, (number - 1) * self._size, self._size)
        if len(page) < self._size:
            raise ValueError
        return page

    def _index_wal(self, wal: BinaryIO) -> None:
        """Only whole transactions count, up to the first frame whose checksum is wrong."""
        head = self._read(wal, 0, _WAL_HEADER)
        magic, size = struct.unpack_from(">I4xI", head)
        if magic not in _WAL_ORDERS or size != self._size:
            return
        order, at, pending = _WAL_ORDERS[magic], _WAL_HEADER, {}
        sums = _checksum(order, head[:24], 0, 0)
        while (frame := self._read(wal, at, _FRAME_HEADER + size))[8:16] == head[16:24]:
            sums = _checksum(order, frame[:8] + frame[_FRAME_HEADER:], *sums)
            if sums != struct.unpack_from(">II", frame, 16):
                return
            number, count = struct.unpack_from(">II", frame)
            pending[number], at = at + _FRAME_HEADER, at + len(frame)
            if count:
                self._in_wal |= pending
                self._count, pending = count, {}

    @staticmethod
    def _read(file: BinaryIO, offset: int, size: int) -> bytes:
        """Nothing, where the flash has lost a block."""
        try:
            return os.pread(file.fileno(), size, offset)
        except OSError:
            return b""


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Pages]:
    """Closing a file ends all of a process's locks on it, so no connection may be open. Raises OSError."""
    wal = path.with_name(f"{path.name}-wal")
    with path.open("rb") as file, wal.open("rb") if wal.exists() else contextlib.nullcontext() as log:
        yield Pages(file, log)


def forbids_writing(path: Path) -> bool:
    """SQLite takes a garbled write version for a later format, and only reads. As above, no connection may be open."""
    with path.open("rb") as file:
        return file.read(19)[18:] > b"\2"


def wal_is_broken(path: Path) -> bool:
    """Whether it has transactions that were complete, behind a bad frame. SQLite would drop them without a word.

    A power cut tears only the last one. So the sign is a commit with another transaction built on it.
    """
    try:
        wal = path.with_name(f"{path.name}-wal").open("rb")
    except OSError:
        return False
    with wal:
        head = wal.read(_WAL_HEADER).ljust(_WAL_HEADER, b"\0")
        magic, size = struct.unpack_from(">I4xI", head)
        order, sums, salts = _WAL_ORDERS.get(magic, "="), struct.unpack_from(">II", head, 24), head[16:24]
        is_whole = magic in _WAL_ORDERS and sums == _checksum(order, head[:24], 0, 0)
        size, is_known, committed = size if is_whole else _USUAL_SIZE, is_whole, False
        while len(frame := wal.read(_FRAME_HEADER + size)) == _FRAME_HEADER + size:
            is_current = frame[8:16] == salts if is_known else any(frame[8:16])  # others are from before a checkpoint
            stated = struct.unpack_from(">II", frame, 16)
            follows = is_current and stated == _checksum(order, frame[:8] + frame[_FRAME_HEADER:], *sums)
            if follows and committed and not is_whole:
                return True
            is_whole, committed, sums = is_whole and follows, is_current and any(frame[4:8]), stated
    return False


def _page_size(header: bytes) -> int | None:
    size = int.from_bytes(header[16:18])
    return size if header.startswith(_MAGIC) and header[21:24] == _FRACTIONS and size.bit_count() == 1 < size else None


def _checksum(order: str, data: bytes, first: int, second: int) -> tuple[int, int]:
    for one, other in struct.iter_unpack(f"{order}II", data):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return first, second


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    return int.from_bytes((value << 8 | data[at + 8]).to_bytes(8), signed=True), at + 9


def _values(payload: bytes) -> list[Any]:
    body, at = _varint(payload, 0)
    end = body
    values: list[Any] = []
    while at < end:
        kind, at = _varint(payload, at)
        if kind < 0 or kind in (10, 11):
            raise ValueError
        size = (kind - 12) // 2 if kind >= 12 else _INTEGER_SIZES[kind] if kind < 7 else 8 * (kind == 7)
        raw, body = payload[body : body + size], body + size
        if kind >= 12:
            values.append(raw.decode() if kind % 2 else raw)
        elif kind == 7:
            values += struct.unpack(">d", raw)
        else:
            values.append(kind - 8 if kind > 7 else int.from_bytes(raw, signed=True) if kind else None)
    if body != len(payload):
        raise ValueError
    return values
