import asyncio
import contextlib
import sqlite3
from unittest import mock

import pytest

from dcu.store import database as module
from dcu.store import meters
from dcu.store.database import Database, StoreError
from dcu.store.meters import MeterRecord


def run_sql(folder, sql):
    with contextlib.closing(sqlite3.connect(folder / module.FILE_NAME, isolation_level=None)) as connection:
        connection.execute(sql)


@pytest.mark.real_time
async def test_flush_covers_every_change_made_before_it(tmp_path):
    database = Database(tmp_path)

    async def add(number):
        await asyncio.sleep(number / 5000)
        meters.save(database, MeterRecord(number, b"%d" % number))
        assert await database.flush()
        assert database.query("SELECT 1 FROM meters WHERE device_id = ?", [number])

    await asyncio.gather(*map(add, range(1, 200)))
    await database.close()


async def test_changes_outlast_a_full_disk(tmp_path, caplog):
    database = Database(tmp_path)
    database._writer.execute("PRAGMA max_page_count = 1")
    record = MeterRecord(1, b"name", firmware=bytes(20_000))

    meters.save(database, record)
    assert not await database.flush()
    record.level = 3
    meters.save(database, record)
    await asyncio.sleep(60)
    assert caplog.text.count("disk is full") == 1

    database._writer.execute("PRAGMA max_page_count = 1000")
    await asyncio.sleep(11)
    assert meters.load(database) == [record]
    await database.close()


async def test_a_disk_too_full_to_open_the_database_is_named(tmp_path):
    with (
        mock.patch.object(module, "_migrate", side_effect=sqlite3.OperationalError("disk I/O error")),
        mock.patch("shutil.disk_usage", return_value=mock.Mock(free=0)),
        pytest.raises(StoreError, match="the disk is full"),
    ):
        Database(tmp_path)


async def test_one_daemon_at_a_time(tmp_path):
    first = Database(tmp_path)
    with pytest.raises(StoreError, match="another dcu daemon"):
        Database(tmp_path)
    await first.close()
    await Database(tmp_path).close()


async def test_a_migration_that_fails_leaves_the_old_schema(tmp_path, monkeypatch):
    await Database(tmp_path).close()
    with monkeypatch.context() as patch, pytest.raises(StoreError, match="syntax"):
        patch.setattr(module, "MIGRATIONS", [*module.MIGRATIONS, "DROP TABLE meters; nonsense;"])
        Database(tmp_path)

    database = Database(tmp_path)
    assert meters.load(database) == []
    await database.close()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda folder: run_sql(folder, "PRAGMA user_version = 99"), "newer version"),
        (lambda folder: run_sql(folder, "CREATE TABLE theirs (x)"), "another program"),
        (lambda folder: (folder / module.FILE_NAME).write_bytes(b"junk" * 999), "not a database"),
    ],
)
async def test_a_file_that_is_not_ours_to_use_is_left_alone(tmp_path, spoil, cause):
    spoil(tmp_path)
    before = (tmp_path / module.FILE_NAME).read_bytes()
    with pytest.raises(StoreError, match=cause):
        Database(tmp_path)
    assert (tmp_path / module.FILE_NAME).read_bytes() == before


async def test_the_wal_shrinks_again_after_a_long_reader(tmp_path):
    database, wal = Database(tmp_path), tmp_path / f"{module.FILE_NAME}-wal"
    with module.snapshot(tmp_path):  # as for a backup or an export
        meters.save(database, MeterRecord(1, b"name", firmware=bytes(9 << 20)))
        assert await database.flush()
    assert wal.stat().st_size > 9 << 20
    for number in (2, 3):
        meters.save(database, MeterRecord(number, b"%d" % number))
        assert await database.flush()
    assert wal.stat().st_size <= 8 << 20
    await database.close()


@pytest.mark.parametrize(("megabytes", "is_copied"), [(1, True), (48, False)])
async def test_a_large_database_lets_more_gather_in_the_wal(tmp_path, megabytes, is_copied):
    database, path = Database(tmp_path), tmp_path / module.FILE_NAME
    meters.save(database, MeterRecord(1, b"1", firmware=bytes(megabytes << 20)))
    assert await database.flush()
    before = path.stat().st_size
    meters.save(database, MeterRecord(2, b"2", firmware=bytes(5 << 20)))
    assert await database.flush()
    assert (path.stat().st_size > before) == is_copied
    await database.close()
