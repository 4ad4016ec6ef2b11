"""Whatever a meter does with its clock and its buffers, the cache ends with exactly its rows."""

import asyncio
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from dcu.dlms import axdr
from dcu.dlms.data import NULL, array, enum, i8, i16, structure, u32
from dcu.dlms.initiate import Conformance, Terms
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, Column
from dcu.dlms.services import Service
from dcu.dlms.timestamp import DeviationSign
from dcu.lab.profile import Habits, Row
from tests.support.collection import (
    DAY,
    HOUR,
    LOAD,
    LOG,
    assert_cache_equals_meters,
    between,
    buffer_requests,
    cached_rows,
    lab_profiles,
    own_rows,
    stamp,
    unlimited,
    until_local,
)
from tests.support.hes import CLOCK, item
from tests.support.site import rewritten

pytestmark = pytest.mark.usefixtures("many_days")

SIGNS = {"standard": DeviationSign.STANDARD, "reversed": DeviationSign.REVERSED, "none": None}
NO_CORRECTION = 'trust = "never"'


def at_the_meter(site, meter, service, target, value):
    """As by a technician at the optical port."""
    assert meter.carry_out(int(site.clock.now()), service, item(target, value)).code == 0


def set_clock(site, meter, change):
    at_the_meter(site, meter, Service.SET, CLOCK, stamp(meter.instrument.meter_time + change))


def with_habits(meter, **habits):
    for profile in lab_profiles(meter):
        profile.habits = Habits(**habits)


async def collect(site, **configuration):
    await site.start(**{"collection": "", "clock": NO_CORRECTION} | configuration)


async def ends_equal(site, minute=10):
    await until_local(site, 0, minute)
    await assert_cache_equals_meters(site, site.lab.households)


@pytest.mark.parametrize(
    ("habits", "family"),
    [
        ({"null_times": True}, ""),
        ({"null_times": True, "null_values": True}, "null_repeats_value = true"),
        ({"compact": True}, ""),
        ({"excludes_start": True}, ""),
        ({"whole_hours": True, "excludes_start": True}, "range_step = 3600"),
        ({"whole_hours": True}, ""),
        ({"local_bounds": True}, ""),
        ({"selects": False}, ""),
        ({"selects": False}, "selective_access = false"),
    ],
    ids=str,
)
async def test_habits_of_profiles(site, habits, family):
    [meter] = site.build(1, days=9)
    with_habits(meter, **habits)
    await collect(site, extra=site.own_family(profiles=family))
    await asyncio.sleep(DAY)
    await ends_equal(site)


async def test_a_meter_without_selective_access_is_not_asked_for_a_range_again(site):
    [meter] = site.build(1)
    meter.policies[1] = replace(meter.policies[1], offer=Terms(Conformance.GET | Conformance.BLOCK_GET, 500))
    await collect(site)
    await ends_equal(site)
    site.sniffed.clear()

    await ends_equal(site)

    assert [len(request) for request in buffer_requests(site, meter)] == [13] * 4


@pytest.mark.parametrize("day", [(3, 28), (10, 24)], ids=["spring", "autumn"])
@pytest.mark.parametrize("sign", SIGNS)
@pytest.mark.parametrize("habits", [{}, {"local_bounds": True, "null_times": True}], ids=["plain", "local"])
async def test_daylight_saving_in_every_convention(site, day, sign, habits):
    site.clock.offset += datetime(2026, *day, 15, 3, tzinfo=UTC).timestamp() - site.clock.now()
    [meter] = site.build(1, days=0)
    meter.instrument.clock.sign = SIGNS[sign]
    with_habits(meter, **habits)
    at_the_meter(site, meter, Service.SET, f"{LOAD}/4", u32(900))
    meter.model.logs[0].rows.clear()
    task = '[[tasks]]\nname = "load"\nwhat = "load"\nevery = "20m"\n'
    await collect(site, extra=task + site.own_family(time=f'deviation = "{sign}"'))

    await asyncio.sleep(DAY)
    await ends_equal(site, minute=24)


@pytest.mark.parametrize("status", [0x00, 0xFF])
async def test_the_autumn_hour_without_deviation_or_dst_bit(site, status):
    site.clock.offset += datetime(2026, 10, 26, 15, 3, tzinfo=UTC).timestamp() - site.clock.now()
    [meter] = site.build(1)
    for profile in lab_profiles(meter):
        rows = [
            Row(row.time, row.encoded[:13] + b"\x80\x00" + bytes([status]) + row.encoded[16:]) for row in profile.rows
        ]
        profile.rows.clear()
        profile.rows.extend(rows)
    await collect(site)
    await ends_equal(site)


async def test_a_meter_on_standard_time_all_year(site):
    site.clock.offset += datetime(2026, 7, 1, 15, 3, tzinfo=UTC).timestamp() - site.clock.now()
    [meter] = site.build(1, days=0)
    meter.model.logs[0].rows.clear()
    meter.instrument.clock.zone, meter.instrument.clock.sign = (
        datetime.fromisoformat("2026-01-01T00:00+01:00").tzinfo,
        None,
    )
    await collect(site, extra=site.own_family(time='zone = "UTC+01:00"\ndeviation = "none"'))
    await ends_equal(site)


@pytest.mark.parametrize("change", [-40, -2 * HOUR, -30 * HOUR, 2 * HOUR, 30 * HOUR, -270 * DAY, 400 * DAY])
async def test_a_clock_set_back_or_forward(site, change):
    [meter] = site.build(1)
    await collect(site)
    await asyncio.sleep(3 * HOUR - 7 * 60)
    set_clock(site, meter, change)
    await asyncio.sleep(2 * DAY)
    await until_local(site, 0, 20)

    hes = await unlimited(site)
    expected = own_rows(meter.instrument.profiles[0])
    assert await cached_rows(hes, 2, LOAD) == expected
    assert await cached_rows(hes, 2, LOG) == own_rows(meter.model.logs[0])
    times = [row[0] for row in expected]
    assert (len(set(times)) < len(times)) == (-2 * DAY < change <= -HOUR)


@pytest.mark.parametrize("change", [-5 * HOUR, -3 * DAY, 20 * DAY])
async def test_a_clock_that_is_set_and_put_right_again_between_two_visits(site, change):
    [meter] = site.build(1, days=5)
    await collect(site)
    await asyncio.sleep(HOUR)
    set_clock(site, meter, change)
    await asyncio.sleep(2 * HOUR)
    set_clock(site, meter, -change)
    await ends_equal(site)


async def test_rows_from_before_and_after_a_reset_are_both_kept(site):
    [meter] = site.build(1)
    await collect(site)
    await until_local(site, 18)
    before = own_rows(meter.instrument.profiles[0])
    at_the_meter(site, meter, Service.ACTION, f"{LOAD}/1", i8(0))
    await until_local(site, 0)

    after = own_rows(meter.instrument.profiles[0])
    assert await cached_rows(await unlimited(site), 2, LOAD) == before + after
    assert len(after) == 6


@pytest.mark.parametrize("days", [2, 40])
async def test_columns_changed_for_others_of_the_same_types(site, days):
    [meter] = site.build(1, days=days)
    await collect(site)
    await until_local(site, 18)
    profile = meter.instrument.profiles[0]
    before, (status, imported, exported, *_) = own_rows(profile), profile.columns
    day_tariff, night_tariff = (Column(3, Obis(1, 0, 1, 8, tariff)) for tariff in (1, 2))
    layout = CLOCK_COLUMN, status, day_tariff, night_tariff, exported, imported
    at_the_meter(site, meter, Service.SET, f"{LOAD}/3", array(column.to_data() for column in layout))
    await until_local(site, 0)

    hes, after = await unlimited(site), own_rows(meter.instrument.profiles[0])
    assert [Column.from_data(column) for column in (await hes.get(2, f"{LOAD}/3")).value.value] == list(layout)
    rearranged = [[time, flags, None, None, minus, plus] for time, flags, plus, minus, *_ in before]
    assert await cached_rows(hes, 2, LOAD) == rearranged + after
    dropped_column = between(0, before[-1][0], CLOCK_COLUMN, Column(3, Obis(1, 0, 3, 8, 0)))
    assert await cached_rows(hes, 2, LOAD, dropped_column) == [[row[0], row[4]] for row in before]


@pytest.mark.parametrize("days", [1, 40])
async def test_a_changed_period_is_noticed_before_null_times_are_filled_in(site, days):
    [meter] = site.build(1, days=days)
    with_habits(meter, null_times=True)
    await collect(site)
    await until_local(site, 18)
    before = own_rows(meter.instrument.profiles[0])
    at_the_meter(site, meter, Service.SET, f"{LOAD}/4", u32(300))
    await until_local(site, 0, 3)

    hes = await unlimited(site)
    assert await hes.read(2, f"{LOAD}/4") == 300
    assert await cached_rows(hes, 2, LOAD) == before + own_rows(meter.instrument.profiles[0])


async def test_identical_events_in_one_second_with_a_code_that_nobody_knows(site):
    [meter] = site.build(1)
    await collect(site)
    await until_local(site, 23, 59)
    await asyncio.sleep(70)
    second, log = meter.instrument.meter_time, meter.model.logs[0]
    for count in (2, 1):  # the last one comes after the visit, and bears the same second
        for _ in range(count):
            log.add(second, enum(231))
        await ends_equal(site)
    assert [row for row in await cached_rows(await unlimited(site), 2, LOG) if row[0] == second] == [[second, 231]] * 3


@pytest.mark.slow
async def test_a_log_that_is_full_and_one_that_is_cleared_and_refilled(site):
    [meter] = site.build(1)
    log = meter.model.logs[0]
    await collect(site)
    kept = own_rows(log)
    for count, clear in ((99, False), (5, False), (2, True), (2, True)):
        await until_local(site, 9)
        if clear:
            at_the_meter(site, meter, Service.ACTION, f"{LOG}/1", i8(0))
        for number in range(count):
            log.add(meter.instrument.meter_time + number + 1, enum(40))
        kept += own_rows(log)[-count - clear :]
        await until_local(site, 0)
    await asyncio.sleep(8 * DAY)
    assert await cached_rows(await unlimited(site), 2, LOG) == kept


async def test_a_stale_snapshot_is_kept_once_and_its_hour_is_a_gap(site):
    [meter] = site.build(1)
    rows = meter.instrument.profiles[0].rows
    rows[11] = rows[10]
    await collect(site)
    expected = own_rows(meter.instrument.profiles[0])
    assert await cached_rows(await unlimited(site), 2, LOAD) == expected[:11] + expected[12:]


async def test_no_time_is_guessed_and_a_bad_row_does_not_take_the_others_along(site, caplog):
    [meter] = site.build(1)
    profile = meter.instrument.profiles[0]
    expected = own_rows(profile)

    def spoil(number, time=None, cells=slice(1, None)):
        row = axdr.decode(profile.rows[number].encoded).value
        profile.rows[number] = Row(profile.rows[number].time, axdr.encode(structure(time or row[0], *row[cells])))

    spoil(0, NULL)
    spoil(20, stamp(0)._replace(value=bytes.fromhex("07EA021E01000000000000 00")))
    spoil(21, NULL)
    spoil(40, cells=slice(1, 3))
    profile.rows[50] = Row(expected[50][0], profile.rows[50].encoded[:-5] + axdr.encode(i16(-30)))
    expected[50][-1] = -30
    await collect(site)
    await asyncio.sleep(120)

    kept = [row for number, row in enumerate(expected) if number not in (0, 20, 21, 40)]
    assert await cached_rows(await unlimited(site), 2, LOAD) == kept
    assert "no usable time or form" in caplog.text


async def test_a_gap_that_the_meter_really_has_is_asked_for_once(site):
    [meter] = site.build(1, days=20)
    await collect(site)
    await site.lab.set_power(meter, False)
    await asyncio.sleep(3 * DAY)
    await site.lab.set_power(meter, True)
    await ends_equal(site)
    site.sniffed.clear()

    await ends_equal(site)

    assert len(buffer_requests(site, meter)) == 4
    assert sum(map(len, site.sent_by(meter))) < 28 * 38 + 800


@pytest.mark.parametrize("family", ["idis", "spodes", "mixed"])
async def test_each_family_alone_and_all_on_one_line(site, family):
    site.clock.offset += datetime(2026, 3, 28, 15, 3, tzinfo=UTC).timestamp() - site.clock.now()
    meters = site.build(4 if family == "mixed" else 1, family=family)
    await collect(site)
    for meter in meters:
        await site.lab.set_power(meter, False)
    await asyncio.sleep(2 * DAY + 5 * HOUR)
    for meter in meters:
        await site.lab.set_power(meter, True)
    await asyncio.sleep(2 * DAY)
    await ends_equal(site)

    listed = await (await site.connect()).extended()
    assert [listed[meter.name].family.decode() for meter in meters] == [type(m.model).__name__.lower() for m in meters]
    assert all(
        abs(listed[m.name].clock_offset - m.instrument.clock.offset) <= 1 and listed[m.name].firmware for m in meters
    )
    assert all(len(meter.instrument.billing.rows) == 1 for meter in meters if meter.instrument.billing)


async def test_a_log_that_is_never_answered_does_not_starve_the_load_profile(site):
    [meter] = site.build(1)
    await collect(site)
    name = bytes(meter.model.logs[0].obis)
    ignored = site.disturb(lambda packet: name in packet.datagram.payload, times=10**6)
    await until_local(site, 0, 55)

    assert await cached_rows(await unlimited(site), 2, LOAD) == own_rows(meter.instrument.profiles[0])
    await asyncio.sleep(12 * HOUR)
    assert len(ignored) < 40


@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.slow
async def test_a_bad_answer_or_two_do_not_turn_ranges_off_for_good(site, times):
    [meter] = site.build(1, days=20)
    await collect(site)
    has_rows = lambda packet: packet.uplink and b"\x02\x06\x09\x0c" in packet.datagram.payload  # noqa: E731
    site.disturb(has_rows, rewritten(lambda raw: raw[:3] + b"\x01\xfa"), times)
    await asyncio.sleep(DAY if times == 1 else 8 * DAY)
    site.sniffed.clear()

    await ends_equal(site)

    assert {len(request) for request in buffer_requests(site, meter)} == {64}


async def test_billing_columns_that_change_while_the_buffer_is_empty(site):
    site.clock.offset += datetime(2026, 3, 30, 15, tzinfo=UTC).timestamp() - site.clock.now()
    [meter] = site.build(1, days=1, family="idis")
    await collect(site)
    layout = CLOCK_COLUMN, *reversed(meter.instrument.billing.columns)
    at_the_meter(site, meter, Service.SET, "7/0-0:98.1.0/3", array(column.to_data() for column in layout))
    await asyncio.sleep(DAY)
    await ends_equal(site)

    columns = (await (await site.connect()).get(2, "7/0-0:98.1.0/3")).value.value
    assert (tuple(map(Column.from_data, columns)), len(meter.instrument.billing.rows)) == (layout, 1)


async def test_a_scaler_that_fails_once_is_asked_for_again(site):
    *_, meter = site.build(3)
    is_scaler = lambda packet: packet.mac == meter.mac and packet.datagram.payload[4:7] == b"\x02\x02\x0f"  # noqa: E731
    hit = site.disturb(is_scaler, rewritten(lambda raw: raw[:3] + b"\x01\xfa"))
    await collect(site)

    hes = await site.connect()
    scalers = dict(await hes.read(await hes.id_of(meter), "40160/0-100:160.0.1/3"))
    assert hit
    assert all(None not in columns[2:] for columns in scalers.values())


@pytest.mark.parametrize("error", [400 * DAY, -56 * 365 * DAY])
async def test_a_clock_that_is_far_off_at_the_first_look(site, error):
    [meter] = site.build(1)
    meter.instrument.clock.offset += error
    await collect(site)
    await asyncio.sleep(9 * HOUR)
    meter.instrument.clock.offset -= error
    await until_local(site, 0)

    assert await cached_rows(await unlimited(site), 2, LOAD) == own_rows(meter.instrument.profiles[0])


async def test_a_lone_event_in_the_second_autumn_hour(site):
    site.clock.offset += datetime(2026, 10, 24, 15, tzinfo=UTC).timestamp() - site.clock.now()
    [meter] = site.build(1, days=0)
    meter.instrument.clock.sign = None
    await collect(site)
    await asyncio.sleep(datetime(2026, 10, 25, 1, 30, tzinfo=UTC).timestamp() - site.clock.now())
    meter.model.logs[0].add(meter.instrument.meter_time, enum(40))
    await ends_equal(site)


async def test_rows_put_into_the_past_without_any_flag_show_in_the_count(site):
    [meter] = site.build(1)
    await collect(site, extra=site.own_family(profiles="clock_adjusted_mask = 0"))
    await until_local(site, 1)
    meter.model.logs[0].add(meter.instrument.meter_time - 5 * HOUR, enum(40))
    meter.instrument.clock.offset -= 5 * HOUR
    await asyncio.sleep(2 * HOUR)
    meter.instrument.clock.offset += 5 * HOUR
    await ends_equal(site)
