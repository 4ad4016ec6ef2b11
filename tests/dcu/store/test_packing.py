import contextlib
import sqlite3
import struct
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcu.store import chunks
from dcu.store.database import FILE_NAME, Damaged, Database, migrate
from dcu.store.packing import Row, bare, expand, pack

DAY = 86400


def quarters(first, last):
    return [Row(900 * n, 1, n // 24, b"row" + (n * n).to_bytes(4)) for n in range(first, last + 1)]


@st.composite
def any_rows(draw):
    """Regular in some ways or in all."""
    count, size = draw(st.integers(1, 12)), draw(st.integers(0, 4))

    def column(values):
        return draw(
            st.one_of(values.map(lambda value: [value] * count), st.lists(values, min_size=count, max_size=count))
        )

    steps, layouts = column(st.integers(0, 5)), column(st.integers(1, 2))
    cells = [draw(st.binary(min_size=size + more, max_size=size + more)) for more in column(st.integers(0, 1))]
    return [Row(sum(steps[: n + 1]), layouts[n], draw(st.integers(0, 2**40)), cells[n]) for n in range(count)]


@given(any_rows(), st.integers(-1, 61), st.integers(-1, 61))
def test_any_stretch_of_a_chunk_comes_back(rows, start, end):
    chunk = rows[0].time, len(rows), pack(rows)
    assert expand(*chunk).rows() == rows
    assert expand(*chunk, start, end).rows() == [row for row in rows if start <= row.time <= end]


@given(st.integers(-1000, 12_000), st.integers(-1000, 12_000))
def test_a_regular_chunk_gives_its_bare_rows(start, end):
    rows = quarters(1, 12)
    wanted = [row.encoded for row in rows if start <= row.time <= end]
    assert bare(900, 12, pack(rows), start, end, 1) == (len(wanted), b"".join(wanted))
    assert bare(900, 12, pack(rows), start, end, 2) is bare(900, 11, pack(rows[:5] + rows[6:]), start, end, 1) is None


@pytest.mark.parametrize(
    ("count", "spoil"),
    [(96, lambda raw: raw[:-1]), (96, lambda raw: raw[1:]), (96, bytes.hex), (95, bytes), (97, bytes), (None, bytes)],
)
def test_damage_to_a_regular_chunk_shows(count, spoil):
    with pytest.raises(Damaged):
        expand(900, count, spoil(pack(quarters(1, 96))))
    assert bare(900, count, spoil(pack(quarters(1, 96))), 0, DAY, 1) is None


async def test_a_chunk_of_version_1_is_read_and_grows_in_its_place_until_the_day_ends(tmp_path):
    old = quarters(1, 24)
    numbers = 0, *[900] * 23, *[1] * 24, *(row.collected for row in old), *[7] * 24
    packed = zlib.compress(struct.pack("<96q", *numbers) + b"".join(row.encoded for row in old))
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME, isolation_level=None)) as connection:
        migrate(connection, 0, 1)
        connection.execute("INSERT INTO chunks VALUES (7, 1, 900, 21600, 24, ?)", [packed])

    database = Database(tmp_path)
    assert list(chunks.between(database, 1)) == old
    for first in range(25, 200, 25):
        database.defer(first, lambda connection, n=first: chunks.merge(connection, 1, quarters(n, n + 24)))
    assert await database.flush()
    assert database.query("SELECT id, last FROM chunks") == [(7, DAY), (8, 2 * DAY), (9, 900 * 199)]
    assert list(chunks.between(database, 1)) == quarters(1, 199)
    await database.close()
