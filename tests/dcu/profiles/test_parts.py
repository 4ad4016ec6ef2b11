import contextlib
import sqlite3
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcu.config.collection import Kind, Repeat, Task
from dcu.profiles import intervals
from dcu.profiles.planning import schedule
from dcu.store import chunks
from dcu.store.chunks import Row
from dcu.store.database import Reader
from dcu.store.schema import MIGRATIONS
from tests.support.collection import WARSAW


def local(text):
    return datetime.fromisoformat(text).replace(tzinfo=WARSAW)


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 50), st.integers(0, 50))))
def test_intervals_behave_like_a_set(steps):
    found, model = [], set()
    for adding, first, last in steps:
        found = (intervals.add if adding else intervals.remove)(found, first, last)
        model = (model.union if adding else model.difference)(range(first, last + 1))
    assert [second for first, last in found for second in range(first, last + 1)] == sorted(model)


def test_too_many_intervals_are_joined_and_nothing_is_lost():
    found = []
    for number in range(100):
        found = intervals.add(found, number**2, number**2)
    assert len(found) == intervals.MOST
    assert all(intervals.contains(found, number**2) for number in range(100))


@pytest.mark.parametrize(
    ("every", "start", "now", "last", "following"),
    [
        (6 * 3600, None, "2026-03-10 12:07", "2026-03-10 12:00", "2026-03-10 18:00"),
        (6 * 3600, None, "2026-03-30 00:00", "2026-03-30 00:00", "2026-03-30 06:00"),
        (6 * 3600, None, "2026-03-29 20:00", "2026-03-29 19:00", "2026-03-30 00:00"),
        (300, "2026-01-01 10:02:07", "2026-03-10 00:00", "2026-03-09 23:57:07", "2026-03-10 00:02:07"),
        (7 * 3600, "2026-01-01 00:00", "2026-01-02 05:00", "2026-01-02 04:00", "2026-01-02 11:00"),
        (Repeat.DAY, "2026-01-01 05:30", "2026-07-01 05:29", "2026-06-30 05:30", "2026-07-01 05:30"),
        (Repeat.MONTH, None, "2026-01-01 00:00", "2026-01-01 00:00", "2026-02-01 00:00"),
        (Repeat.MONTH, "2026-01-31 08:00", "2028-03-01 00:00", "2028-02-29 08:00", "2028-03-31 08:00"),
        (Repeat.DAY, "2026-06-01 00:00", "2026-03-01 00:00", None, "2026-06-01 00:00"),
        (Repeat.ONCE, "2026-01-01 00:00:05", "2026-03-01 00:00", "2026-01-01 00:00:05", None),
    ],
)
def test_when_a_task_falls_due(every, start, now, last, following):
    task = Task("task", Kind.LOAD, every, start and local(start))
    found = [find(task, local(now).timestamp(), WARSAW) for find in (schedule.last_due, schedule.next_due)]
    assert found == [moment and local(moment).timestamp() for moment in (last, following)]


@given(st.randoms(use_true_random=True), st.integers(1, 600))
def test_any_overlapping_reads_of_a_buffer_add_up_to_the_buffer(dice, size):
    buffer = [Row(dice.randrange(size), 1, 0, dice.choice([b"a", b"b", b"long" * 9])) for _ in range(size)]
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript("".join(MIGRATIONS))
        reader, reads = Reader(connection), [(start, start + 20) for start in range(0, size, 20)]
        reads += [sorted((dice.randrange(size), dice.randrange(size))) for _ in range(3)]
        for start, end in dice.sample(reads, len(reads)):
            if rows := [row for row in buffer if start <= row.time <= end]:
                chunks.merge(connection, 1, rows)

        expected, cut = sorted(buffer, key=lambda row: row.time), dice.randrange(size)
        assert list(chunks.between(reader, 1)) == expected
        assert list(chunks.between(reader, 1, cut, cut + 40)) == [r for r in expected if cut <= r.time <= cut + 40]
        assert list(chunks.from_entry(reader, 1, cut)) == expected[cut:]
        assert (chunks.span(reader, 1), chunks.count(reader, 1)) == ((expected[0].time, expected[-1].time), size)
