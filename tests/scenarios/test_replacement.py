"""A unit is lost, or its database is, and the substation goes on."""

import asyncio
import shutil

import pytest

from dcu.config import settings
from dcu.dlms.data import u64
from dcu.recovery import backup, restore
from tests.support.hes import CLOCK, METER_LIST
from tests.support.recovery import (
    PASSPHRASE,
    STATUS_FLAGS,
    STORAGE_EVENT,
    STORAGE_FLAG,
    nonces,
    quick_derivation,
)
from tests.support.security import events
from tests.support.site import starts
from tests.support.virtual_time import VirtualClock

FIXED_TITLE = '[meters]\nsystem_title = "4443550000000042"'
TITLES = pytest.mark.parametrize("extra", ["", FIXED_TITLE], ids=["drawn title", "fixed title"])


@pytest.fixture
def plc():
    return "prime"


@pytest.fixture(autouse=True)
def quick():
    with quick_derivation():
        yield


def back_up(site):
    backup.save(settings.load(site.folder / "dcu.toml"), site.folder / "unit.backup", PASSPHRASE, site.clock.now())


async def replace_unit(site, extra="", **choices):
    """The new unit has nothing but the backup: no configuration, and no key list."""
    await site.stop_dead()
    shutil.rmtree(site.folder / "state")
    (site.folder / "dcu.toml").unlink()
    with (site.folder / "unit.backup").open("rb") as file:
        restore.restore(file, PASSPHRASE, site.folder / "dcu.toml", "user root", site.clock.now(), **choices)
    await site.start_daemon(extra=extra, with_keys=False)
    return await site.settle()


async def read_all(hes, meters, times=3):
    ids = {meter.name: await hes.id_of(meter) for meter in meters}
    for device_id in list(ids.values()) * times:
        assert len(await hes.read(device_id, CLOCK)) == 12
    return ids


def assert_counters_only_rose(site, meters):
    for meter in meters:
        counters = [counter for _, counter in nonces(site, meter)]
        assert len(counters) > 6
        assert counters == sorted(set(counters))


@TITLES
async def test_a_replacement_has_the_same_ids_and_keys_and_repeats_no_frame_counter(site, extra):
    *old, late, newest = site.build(4, family="idis")
    for meter in (late, newest):
        await site.lab.set_power(meter, False)
    hes = await site.start(extra=extra)
    ids = await read_all(hes, old)
    back_up(site)

    # The unit runs on: it gives out an id, and sends frames of which the last never arrives.
    await site.lab.set_power(late, True)
    hes = await site.settle()
    late_id = (await read_all(hes, [*old, late], times=10))[late.name]
    last_change, last_event = (await hes.read(0, METER_LIST))[-1][0], (await events(hes))[-1].seq
    lost = site.disturb(starts("c8", uplink=False))
    unanswered = hes.get(ids[old[0].name], CLOCK)
    await asyncio.sleep(3)
    assert lost
    unanswered.cancel()
    await site.lab.set_power(late, False)
    await site.lab.set_power(newest, True)

    hes = await replace_unit(site, extra)

    assert await read_all(hes, old) == ids
    assert (await read_all(hes, [newest], times=8))[newest.name] not in [*ids.values(), late_id]
    assert_counters_only_rose(site, [*old, newest])
    assert len({title for title, _ in nonces(site, old[0])}) == (1 if extra else 2)
    # A head-end that asks for what is new since it last looked misses nothing.
    assert len(await hes.read(0, METER_LIST, u64(last_change))) == len(await hes.read(0, METER_LIST))
    [event] = await events(hes, STORAGE_EVENT, after=last_event)
    assert event.comment.startswith(b"user root has restored the backup of 2026-03-10")


@TITLES
async def test_one_backup_is_restored_twice_on_units_whose_clock_was_never_set(site, extra):
    meters = site.build(1, family="idis")
    ids = await read_all(await site.start(extra=extra), meters)
    back_up(site)
    for _ in range(2):
        site.clock = VirtualClock(0)  # the meters keep theirs
        assert await read_all(await replace_unit(site, extra), meters) == ids
    assert_counters_only_rose(site, meters)


@pytest.mark.parametrize("plc", ["g3"])
@pytest.mark.parametrize("same_modem", [False, True])
async def test_another_g3_modem_never_sends_under_the_old_group_key(site, same_modem):
    [meter] = site.build(1)
    ids = await read_all(await site.start(), [meter])
    before = site.daemon.modem._roster.running.key
    back_up(site)
    if not same_modem:
        await site.lab.set_power(meter, False)  # instead of the day that it takes to give up the old network
        asyncio.get_running_loop().call_later(100, asyncio.ensure_future, site.lab.set_power(meter, True))

    hes = await replace_unit(site, same_modem=same_modem)
    await asyncio.sleep(300)

    assert await read_all(hes, [meter]) == ids
    assert (site.daemon.modem._roster.running.key == before) == same_modem


async def test_keys_imported_after_the_whole_database_was_lost_repeat_no_frame_counter(site):
    meters = site.build(2, family="idis")
    ids = await read_all(await site.start(extra=FIXED_TITLE), meters)
    await site.stop_daemon()
    (site.folder / "state/dcu.sqlite").write_bytes(b"junk" * 9999)

    await site.start_daemon(extra=FIXED_TITLE, with_keys=True)
    hes = await site.settle()

    assert not set((await read_all(hes, meters)).values()) & set(ids.values())
    assert_counters_only_rose(site, meters)
    damage, reminder = await events(hes, STORAGE_EVENT)
    assert (damage.status, reminder.status) == (-1, -2)
    assert b"the database was damaged (file is not a database)" in damage.comment
    assert await hes.read(0, STATUS_FLAGS) & STORAGE_FLAG

    [copy] = (site.folder / "state").glob("damaged-*")
    shutil.rmtree(copy)
    assert not await hes.read(0, STATUS_FLAGS) & STORAGE_FLAG
