import asyncio
from unittest import mock

import pytest

from dcu.dlms.services import Service
from dcu.store.database import Database
from plc.emulator.line import INSTANT
from tests.support.collection import (
    DAILY,
    DAY,
    HOUR,
    LOAD,
    STATUS,
    assert_cache_equals_meters,
    cached_rows,
    own_rows,
    stamp,
    unlimited,
    until_local,
)
from tests.support.hes import CLOCK, DISCONNECT, item

pytestmark = pytest.mark.usefixtures("many_days")

SHORT = '[retention]\nload = "4d"\ndaily = "9d"'
STORAGE = 0b1000


async def age_of_oldest(site, profile):
    return (site.clock.now() - (await cached_rows(await site.connect(), 2, profile))[0][0]) / DAY


@pytest.mark.slow
async def test_rows_go_by_age_and_kind_and_are_not_fetched_again(site):
    [meter] = site.build(1, days=20)
    await site.start(collection="", extra=SHORT)
    assert 3.9 < await age_of_oldest(site, LOAD) <= 4.01

    await asyncio.sleep(8 * DAY)
    await until_local(site, 0)

    assert 4 <= await age_of_oldest(site, LOAD) <= 6.6
    assert 9 <= await age_of_oldest(site, DAILY) <= 12.1
    rows = await cached_rows(await unlimited(site), 2, LOAD)
    assert rows == own_rows(meter.instrument.profiles[0])[-len(rows) :]


@pytest.mark.parametrize("whose", ["ours", "the meter's"])
async def test_one_wrong_clock_purges_nothing(site, whose):
    [meter] = site.build(1, days=3)
    await site.start(collection="", extra=SHORT)
    before = await cached_rows(await unlimited(site), 2, LOAD)

    if whose == "ours":
        await site.stop_daemon()
        true_clock, site.clock = site.clock, type(site.clock)(site.clock.now() + 3650 * DAY)
        await site.start_daemon(collection="", extra=SHORT)
    else:
        meter.carry_out(int(site.clock.now()), Service.SET, item(CLOCK, stamp(site.clock.now() + 3650 * DAY)))
        true_clock = site.clock
    await asyncio.sleep(20 * HOUR)

    after = await cached_rows(await unlimited(site), 2, LOAD)
    assert after[: len(before)] == before
    assert len(after) > len(before)
    assert whose != "ours" or abs(meter.instrument.meter_time - true_clock.now()) < 30


@pytest.mark.slow
async def test_over_the_budget_the_oldest_load_rows_go_first(site, caplog, monkeypatch):
    monkeypatch.setattr("dcu.config.collection.MEGABYTE", 140 * 1024)
    site.build(6, days=62, timing=INSTANT)
    await site.lab.start()
    await site.start_daemon(wired="", collection="", extra="[retention]\nmax_megabytes = 1")
    await asyncio.sleep(HOUR)

    hes = await unlimited(site)
    assert await hes.read(0, STATUS) == STORAGE
    assert "over retention.max_megabytes" in caplog.text
    for meter in site.lab.households:
        load, daily = [await cached_rows(hes, await hes.id_of(meter), profile) for profile in (LOAD, DAILY)]
        assert daily == own_rows(meter.instrument.profiles[1])
        assert 20 * 24 < len(load) < 60 * 24
        assert load[:-1] == [
            row for row in own_rows(meter.instrument.profiles[0]) if load[0][0] <= row[0] < load[-1][0]
        ]


@pytest.mark.parametrize("fault", ["no space left", "writes fail"])
async def test_with_the_disk_full_the_proxy_works_a_flag_says_why_and_no_row_is_lost(site, fault):
    [meter] = site.build(1)
    hes = await site.start(collection="")
    cached = await cached_rows(hes, 2, LOAD)
    assert await hes.read(0, STATUS) == 0

    with site.failing_disk() if fault == "writes fail" else mock.patch.object(Database, "free_bytes", return_value=0):
        await asyncio.sleep(7 * HOUR)
        site.sniffed.clear()
        await asyncio.sleep(7 * HOUR)
        assert site.sent_to(meter) == []
        hes = await site.connect()
        assert await hes.read(0, STATUS) == STORAGE
        assert (await hes.action(await hes.id_of(meter), DISCONNECT)).codes == [0]
        assert await cached_rows(hes, 2, LOAD) == cached

    await until_local(site, 0)
    assert await (await site.connect()).read(0, STATUS) == 0
    await assert_cache_equals_meters(site)


async def test_rows_from_a_clock_that_is_far_behind_age_from_when_they_came(site):
    [meter] = site.build(1, days=1)
    await site.start(collection="", extra=SHORT)
    for change in (-270 * DAY, 270 * DAY):
        meter.instrument.clock.offset += change
        await asyncio.sleep(DAY)
    await until_local(site, 0)
    assert await cached_rows(await unlimited(site), 2, LOAD) == own_rows(meter.instrument.profiles[0])

    await asyncio.sleep(4 * DAY)
    assert await age_of_oldest(site, LOAD) < 7


async def test_a_row_in_the_future_does_not_take_away_the_guard_against_our_own_clock(site):
    [meter] = site.build(1, days=2)
    await site.start(collection="", extra=SHORT)
    for change in (400 * DAY, -400 * DAY):
        meter.instrument.clock.offset += change
        await asyncio.sleep(7 * HOUR)
    before = await cached_rows(await unlimited(site), 2, LOAD)
    await site.stop_daemon()

    site.clock = type(site.clock)(site.clock.now() + 365 * DAY)
    await site.start_daemon(collection="", extra=SHORT)
    await asyncio.sleep(HOUR)

    after = await cached_rows(await unlimited(site), 2, LOAD)
    assert [row for row in after if row in before] == before
