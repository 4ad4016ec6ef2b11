"""ERM Zapad's requirements on collecting and storing, by their row numbers."""

import asyncio
from datetime import datetime

import pytest

from dcu.dlms.obis import Obis
from tests.support.collection import (
    DAILY,
    DAY,
    HOUR,
    LOAD,
    LOG,
    PROFILES,
    WARSAW,
    assert_cache_equals_meters,
    between,
    buffer_requests,
    cached_rows,
    lab_profiles,
    own_rows,
    unlimited,
    until_local,
)

pytestmark = pytest.mark.usefixtures("many_days")

BILLING, SAMPLES = "7/0-0:98.1.0", "7/0-100:160.1.0"


def task(what, every, **more):
    lines = {"name": f'"{what}"', "what": f'"{what}"', "every": f'"{every}"'} | more
    return "[[tasks]]\n" + "".join(f"{key} = {value}\n" for key, value in lines.items())


def in_seconds(site, seconds):
    return datetime.fromtimestamp(int(site.clock.now()) + seconds, WARSAW).isoformat()


def rows_sent(site, meter):
    """How many load profile rows have crossed the line, going by their size and their first bytes."""
    return b"".join(site.sent_by(meter)).count(b"\x02\x06\x09\x0c")


async def test_erm40_task_types(site):
    [meter] = site.build(1, days=12, family="idis")
    kinds = "load", "daily", "billing", "events", "instantaneous"
    await site.start(extra="".join(task(kind, "once") for kind in kinds))

    await assert_cache_equals_meters(site, [meter])
    hes = await site.connect()
    [[time, energy, _, power, *_]] = await cached_rows(hes, 2, SAMPLES)
    assert abs(time - site.clock.now()) < 120
    assert 0 <= await hes.read(2, "3/1-0:1.8.0/2") - energy <= power / 20


async def test_erm41_task_fields(site):
    one, other = site.build(2)
    start = int(site.clock.now()) + 307
    tasks = task("load", "once", meters=f'["{one.name.lower()}"]', window='"5h"', start=in_seconds(site, 307))
    await site.start(extra=tasks + task("instantaneous", "5m", start=in_seconds(site, 307)))
    sent_at = []
    site.lab.line.taps.append(lambda _: sent_at.append(site.clock.now()))

    await asyncio.sleep(HOUR)

    assert 0 <= sent_at[0] - start < 1
    hes = await site.connect()
    ids = {meter: await hes.id_of(meter) for meter in (one, other)}
    in_window = [row for row in own_rows(one.instrument.profiles[0]) if start - 5 * HOUR <= row[0] <= start]
    assert await cached_rows(hes, ids[one], LOAD) == in_window
    assert buffer_requests(site, other) == []
    samples = [row[0] - other.instrument.clock.offset - start for row in await cached_rows(hes, ids[other], SAMPLES)]
    assert [round(seconds / 300) for seconds in samples] == list(range(12))


@pytest.mark.parametrize(("switch", "order"), [("false", [LOAD, DAILY, BILLING]), ("true", [BILLING, DAILY, LOAD])])
@pytest.mark.slow
async def test_erm42_and_43_priorities(site, switch, order):
    site.build(10, days=12, family="idis")
    steps = ("load", 120, "normal"), ("daily", 125, "high"), ("billing", 130, "very-high")
    tasks = "".join(
        task(what, "once", start=in_seconds(site, 1 + wait), priority=f'"{level}"') for what, wait, level in steps
    )

    await site.start(collection=f"default_tasks = false\npriorities = {switch}", extra=tasks)
    await asyncio.sleep(1200)

    def finished(profile):
        requests = {request for meter in site.lab.households for request in buffer_requests(site, meter, profile)}
        return max(
            n for n, packet in enumerate(site.sniffed) if packet.datagram and packet.datagram.payload in requests
        )

    assert sorted(order, key=finished) == order


async def test_erm44_the_daily_run_has_the_whole_day_by_five_past_midnight(site):
    meters = site.build(12)
    meters[0].instrument.clock.offset = -28
    await site.start(extra=task("load", "day", window='"1d"'))
    await until_local(site, 0, 5)

    hes, midnight = await site.connect(), site.clock.now() - 300
    for meter in meters:
        rows = await cached_rows(hes, await hes.id_of(meter), LOAD, between(midnight - DAY + 1, midnight))
        assert [datetime.fromtimestamp(row[0], WARSAW).hour for row in rows] == [*range(1, 24), 0]


async def test_erm45_monthly_billing_and_daily_event_logs(site):
    site.clock.offset += datetime(2026, 1, 29, 12, tzinfo=WARSAW).timestamp() - site.clock.now()
    [meter] = site.build(1, days=1, family="idis")
    await site.start(extra=task("billing", "month") + task("events", "day"))
    meter.set_power(int(site.clock.now()), False)
    meter.set_power(int(site.clock.now()) + 1, True)

    await until_local(site, 0, 5)
    assert [row[1] for row in await cached_rows(await site.connect(), 2, LOG)] == [2, 1, 2]

    site.sniffed.clear()
    await asyncio.sleep(2 * DAY)
    assert await cached_rows(await site.connect(), 2, BILLING) == own_rows(meter.instrument.billing)
    assert len(meter.instrument.billing.rows) == len(buffer_requests(site, meter, BILLING)) == 1


async def test_erm47_a_deleted_task_stores_nothing_further(site):
    site.build(1)
    hes = await site.start(extra=task("load", "1h"))
    before = await hes.read(2, PROFILES)
    await site.stop_daemon()

    await site.start_daemon()
    await asyncio.sleep(DAY)

    assert await (await site.connect()).read(2, PROFILES) == before != []


@pytest.mark.slow
async def test_erm48_an_absent_meter_holds_up_nobody_and_is_backfilled(site):
    away, *others = site.build(4)
    await site.start(collection="")
    site.disturb(lambda packet: packet.mac == away.mac, times=10**6)  # it goes on recording, but cannot be heard
    for _ in range(4):
        await until_local(site, 0, 5)
        await assert_cache_equals_meters(site, others)
    site.sniffed.clear()

    site.lab.line.interference = None
    await asyncio.sleep(1000)

    await assert_cache_equals_meters(site, [away])
    assert rows_sent(site, away) <= 84 + 4 + 6


@pytest.mark.parametrize("days", [1, 3, 31])
async def test_erm49_after_a_jump_of_the_clock_the_missed_periods_come_and_no_others(site, days):
    [meter] = site.build(1)
    await site.start(extra=task("load", "day"))
    await until_local(site, 0, 5)
    site.sniffed.clear()

    site.clock.offset += days * DAY
    await asyncio.sleep(1200)

    hes, expected = await unlimited(site), own_rows(meter.instrument.profiles[0])
    assert await cached_rows(hes, 2, LOAD) == expected
    assert rows_sent(site, meter) <= days * 24 * 1.05 + 1


async def test_erm50_a_read_of_the_newest_day_leaves_the_days_before_it_to_do(site):
    [meter] = site.build(1, days=4)
    manual, later = task("load", "once", window='"1d"'), in_seconds(site, 1200)
    await site.start(extra=manual + task("load", "once", name='"rest"', start=later))
    assert len(await cached_rows(await unlimited(site), 2, LOAD)) == 24
    site.sniffed.clear()

    await asyncio.sleep(1500)

    assert await cached_rows(await unlimited(site), 2, LOAD) == own_rows(meter.instrument.profiles[0])
    assert 3 * 24 - 4 <= rows_sent(site, meter) <= 3 * 24 + 3


@pytest.mark.slow
async def test_erm51_to_55_a_month_and_a_year_are_kept_through_a_power_cut(site):
    energa, idis, *_ = site.build(2, days=367, family="mixed")
    site.lab.balancing.policies.pop(1)  # a year of the whole feeder would take a while to simulate
    await site.start(collection="")
    await asyncio.sleep(HOUR / 2)
    hes = await unlimited(site)
    wanted = [(energa, LOAD, 744), (energa, DAILY, 31), (idis, BILLING, 12)]
    ids = {meter: await hes.id_of(meter) for meter in (energa, idis)}
    served = [await cached_rows(hes, ids[meter], profile) for meter, profile, _ in wanted]

    for (meter, profile, depth), rows in zip(wanted, served, strict=True):
        own = next(one for one in lab_profiles(meter) if one.obis == Obis.parse(profile[2:]))
        assert len(rows) >= depth
        assert rows[-depth:] == own_rows(own)[-depth:]

    await site.stop_dead()
    await site.start_daemon(modem='kind = "none"', collection="")
    await asyncio.sleep(1800)

    hes = await unlimited(site)
    assert [await cached_rows(hes, ids[meter], profile) for meter, profile, _ in wanted] == served
