import asyncio
import random
import shutil
from unittest import mock

import pytest

from dcu.events.reasons import Reason
from dcu.profiles.cache import Cache
from dcu.security.credentials import Role, Secret
from dcu.store import chunks, pages, schema, tables, values
from dcu.store.database import RESTORED, Damaged, StoreError
from dcu.store.events import Filter
from tests.support.recovery import (
    configured,
    connected,
    dump,
    files_in,
    key_of,
    opened,
    overwrite,
    populate,
    root_page,
)
from tests.support.site import Site
from tests.support.virtual_time import VirtualLoop

METERS = 150


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    config = configured(tmp_path_factory.mktemp("original"))
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(populate(config, METERS))
    return config


@pytest.fixture
def config(tmp_path, original):
    shutil.copytree(original.state_dir, tmp_path / "state")
    return configured(tmp_path)


@pytest.fixture
def path(config):
    return config.state_dir / "dcu.sqlite"


async def start(config):
    """Gives what the storage events say."""
    async with opened(config) as parts:
        Cache(parts.database)
        return [event.comment.decode() for event in await parts.events.walk(Filter(reasons=[Reason.STORAGE]))]


def essentials(config):
    rows = dump(config)
    return [row[:2] for row in rows["meters"]], rows["secrets"], rows["associations"], rows["chunks"]


def page_with(path, content):
    return path.read_bytes().index(content) // 4096 + 1


def garble_a_chunk(config, path):
    """The last one, of profile 20."""
    packed = dump(config)["chunks"][-1][-1]
    overwrite(config, 1, b"oops", path.read_bytes().index(packed[50:90]))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda config: overwrite(config, 1, bytes(100)),
        lambda config: overwrite(config, 1, b"\x42", 18),
        lambda config: overwrite(config, 1),
        lambda config: overwrite(config, root_page(config, "meters")),
        lambda config: overwrite(config, root_page(config, "events"), bytes(4096)),
        lambda config: overwrite(config, root_page(config, "chunks")),
        lambda config: overwrite(config, root_page(config, "chunks_by_time")),
        lambda config: overwrite(config, root_page(config, "sqlite_autoindex_meters_1")),
    ],
    ids=[
        "header",
        "write version",
        "first page",
        "top of meters",
        "top of events",
        "top of chunks",
        "an index",
        "another index",
    ],
)
async def test_rows_are_salvaged_that_sqlite_cannot_reach(config, path, original, spoil):
    spoil(config)
    damaged = path.read_bytes()

    [story] = await start(config)

    assert "is set aside" in story
    assert essentials(config) == essentials(original)
    [copy] = config.state_dir.glob("damaged-*/dcu.sqlite")
    assert copy.read_bytes() == damaged
    async with opened(config) as parts:
        assert parts.keyring.find(b"ABC%013d" % 7, Role.MANAGEMENT).get(Secret.ENCRYPTION) == key_of(7)
        assert 7000 + 2**20 <= parts.keyring.counters.of(key_of(7)).last < 2**26
        assert values.get(parts.database, "a long setting") == "x" * 6000
    assert await start(config) == [story]


async def test_a_page_of_secrets_takes_only_its_own_with_it(config, original):
    overwrite(config, root_page(config, "secrets"))
    assert "lost from: secrets" in (await start(config))[0]
    assert METERS - 5 < len(dump(config)["secrets"]) < METERS
    assert set(dump(config)["secrets"]) < set(dump(original)["secrets"])


async def test_device_ids_outlive_their_rows(config, path, original):
    with connected(config) as connection:
        connection.execute("UPDATE meters SET firmware = ? WHERE device_id = 70", [b"find me"])
    overwrite(config, page_with(path, b"find me"))
    assert "lost from: meters" in (await start(config))[0]
    assert essentials(config) == essentials(original)


async def test_a_counter_that_is_lost_starts_far_ahead(config, path):
    overwrite(config, page_with(path, dump(config)["counters"][0][0]))
    await start(config)
    async with opened(config) as parts:
        assert min(parts.keyring.counters.of(key_of(n)).last for n in range(METERS + 1)) > 2**28


async def crashed_after(config, folder, first=""):
    async with opened(config) as parts:
        for value in first, *range(12):
            values.put(parts.database, "late", value)
            await parts.database.flush()
        shutil.copytree(config.state_dir, folder / "state")
    return configured(folder)


@pytest.mark.parametrize("block", [0, 5])
async def test_a_bad_block_in_the_wal_is_not_taken_for_its_end(config, tmp_path, block):
    config = await crashed_after(config, tmp_path / "crashed")
    before = dump(configured(tmp_path))["counters"]
    with (config.state_dir / "dcu.sqlite-wal").open("r+b") as wal:
        wal.seek(block * 4096)
        wal.write(bytes(4096))

    [story] = await start(config)

    assert "its WAL is broken" in story and "the latest changes to every table are lost" in story
    assert all(now > then for (_, now), (_, then) in zip(dump(config)["counters"], before, strict=True))


async def test_a_leap_is_not_lost_with_the_wal(config, tmp_path):
    (config.state_dir / RESTORED).touch()
    config = await crashed_after(config, tmp_path / "crashed")
    leapt = dump(configured(tmp_path))["counters"]
    with (config.state_dir / "dcu.sqlite-wal").open("r+b") as wal:
        wal.write(bytes(4096))

    await start(config)

    assert all(now >= then + 2**20 for (_, now), (_, then) in zip(dump(config)["counters"], leapt, strict=True))


@pytest.mark.parametrize("size", [0, 5_000_000], ids=["new", "used again after a checkpoint"])
async def test_a_wal_whose_last_transaction_is_torn_is_no_damage(config, tmp_path, size):
    config = await crashed_after(config, tmp_path / "crashed", "x" * size)
    raw = (wal := config.state_dir / "dcu.sqlite-wal").read_bytes()
    last = raw.rindex(raw[16:24]) + 100
    wal.write_bytes(raw[:last] + b"torn" + raw[last + 4 :])

    assert await start(config) == []
    assert ("late", "10") in dump(config)["named_values"]


async def test_what_is_only_in_the_wal_is_salvaged_and_the_wal_is_kept(config, tmp_path):
    page = root_page(config, "secrets")
    async with opened(config) as parts:
        for text in ("committed", "torn by the power cut"):
            values.put(parts.database, "late", text)
            await parts.database.flush()
        shutil.copytree(config.state_dir, tmp_path / "crashed/state")
    config = configured(tmp_path / "crashed")
    overwrite(config, page)
    wal = config.state_dir / "dcu.sqlite-wal"
    wal.write_bytes(torn := wal.read_bytes()[:-9] + b"different")

    await start(config)

    assert ("late", '"committed"') in dump(config)["named_values"]
    assert next(config.state_dir.glob("damaged-*/dcu.sqlite-wal")).read_bytes() == torn


async def test_a_garbled_row_that_sqlite_finds_no_fault_with_is_damage(config, path):
    overwrite(config, 1, b"}{", path.read_bytes().rindex(b'"troubles"'))
    assert "associations is garbled" in (await start(config))[0]
    assert len(dump(config)["associations"]) == METERS - 1


@pytest.mark.parametrize("size", [0, 50, 100_000])
async def test_a_file_that_is_cut_short(config, path, size):
    path.write_bytes(path.read_bytes()[:size])
    assert "rows may be lost" in (await start(config))[0]
    assert next(config.state_dir.glob("damaged-*/dcu.sqlite")).stat().st_size == size


@pytest.mark.parametrize("seed", range(4))
async def test_the_daemon_comes_up_whatever_is_hit(config, path, seed):
    dice = random.Random(seed)
    for _ in range(40):
        overwrite(config, 1, dice.randbytes(dice.choice([1, 8, 512])), dice.randrange(100, path.stat().st_size - 512))
    assert len(await start(config)) == 1
    (config.state_dir / "suspect").touch()
    assert len(await start(config)) == 1
    assert len(dump(config)["meters"]) > METERS // 2


@pytest.mark.parametrize("by", ["reading", "writing"])
async def test_damage_deep_in_the_profiles_shows_while_running_and_a_restart_mends_it(config, path, by):
    garble_a_chunk(config, path)
    async with opened(config) as parts:
        assert not list(config.state_dir.glob("damaged-*"))
        parts.database.on_damage = restart = mock.Mock()
        if by == "reading":
            with pytest.raises(Damaged):
                list(chunks.between(parts.database, 20))
        else:
            parts.database.defer("key", lambda connection: chunks.drop_before(connection, 20, 2**40, bool))
            assert not await parts.database.flush()
        restart.assert_called_once()

    assert "lost from: chunks" in (await start(config))[0]
    async with opened(config) as parts:
        assert [profile.id for profile in Cache(parts.database) if profile.through is None] == [20]
        assert [len(list(chunks.between(parts.database, profile))) for profile in (19, 20)] == [200, 168]


async def test_the_running_daemon_asks_for_its_restart(site):
    site.build(0)
    hes = await site.start()
    config = mock.Mock(state_dir=site.folder / "state")
    await hes.read(0, "40001/0-100:0.0.3*255/3")
    with connected(config) as connection:
        connection.execute("UPDATE events SET reason = CAST(x'ff' AS TEXT)")
    await hes.get(0, "40001/0-100:0.0.3*255/2")
    assert site.daemon.restart.is_set()


async def test_a_suspicion_that_is_unfounded_changes_nothing(config, original):
    (config.state_dir / "suspect").touch()
    assert await start(config) == []
    assert dump(config) == dump(original)
    assert not (config.state_dir / "suspect").exists()


async def test_a_full_disk_is_not_damage(config):
    async with opened(config) as parts:
        values.put(parts.database, "name", 1)
        with Site.failing_disk():
            assert not await parts.database.flush()
    assert not (config.state_dir / "suspect").exists()


async def test_profiles_give_way_when_the_disk_is_short(config, original):
    overwrite(config, 1, bytes(100))
    with mock.patch("shutil.disk_usage", return_value=mock.Mock(free=20 << 20)):
        await start(config)
    assert essentials(config) == (*essentials(original)[:3], [])
    async with opened(config) as parts:
        assert {profile.through for profile in Cache(parts.database)} == {None}


@pytest.mark.parametrize(("pragma", "cause"), [("user_version = 99", "newer"), ("application_id = 7", "another prog")])
@pytest.mark.parametrize("is_damaged", [False, True])
async def test_a_database_that_is_not_ours_is_left_alone(config, path, pragma, cause, is_damaged):
    with connected(config) as connection:
        connection.execute(f"PRAGMA {pragma}")
    before = path.read_bytes()[: 8192 if is_damaged else None]
    path.write_bytes(before)
    with pytest.raises(StoreError, match=cause):
        await start(config)
    assert path.read_bytes() == before
    assert not list(config.state_dir.glob("damaged-*"))


async def test_a_table_of_a_later_version_is_salvaged_too(config):
    later = "CREATE TABLE later (a REAL, b TEXT, c INTEGER, PRIMARY KEY (c, b)) WITHOUT ROWID;"
    schema.MIGRATIONS.append(later)
    try:
        await start(config)
        with connected(config) as connection:
            connection.execute("INSERT INTO later VALUES (0.5, 'text', -70000)")
        overwrite(config, 1)
        await start(config)
    finally:
        schema.MIGRATIONS.remove(later)
        tables.tables.cache_clear()
    assert dump(config)["later"] == [(0.5, "text", -70000)]


def test_the_pages_read_as_sqlite_reads_them(config, path):
    dice = random.Random(0)
    numbers = [sign * 2**bits for bits in range(63) for sign in (1, -1)]
    rows = [(n, dice.choice([None, 0, 1, 0.25, "é"]), dice.randbytes(dice.randrange(9000))) for n in numbers]
    with connected(config) as connection:
        connection.executescript("CREATE TABLE a (x, y, z); CREATE TABLE b (x PRIMARY KEY, y, z) WITHOUT ROWID; BEGIN")
        connection.executemany("INSERT INTO a (rowid, x, y, z) VALUES (?, ?, ?, ?)", [(row[0], *row) for row in rows])
        connection.executescript("INSERT INTO b SELECT * FROM a")
    a, b, before = root_page(config, "a"), root_page(config, "b"), files_in(config.state_dir)
    with pages.opened(path) as file:
        assert list(file.tree(a)) == [(row[0], list(row)) for row in sorted(rows)]
        assert sorted(tuple(record.values) for record in file.tree(b)) == sorted(rows)
    assert files_in(config.state_dir) == before
