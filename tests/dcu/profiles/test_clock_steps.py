"""Our own clock is stepped, while the meters' go on as they were. Also rows 57 to 59 and 64 of the second utility."""

import asyncio
from datetime import UTC, datetime
from itertools import pairwise
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcu.config.collection import CollectionSettings, Kind, Task
from dcu.dlms.data import u32
from dcu.profiles.planning.agenda import Agenda
from tests.support.collection import (
    DAY,
    HOUR,
    assert_cache_equals_meters,
    buffer_requests,
    cached_rows,
    unix,
    unlimited,
)
from tests.support.hes import CLOCK, ENERGY, TIMEOUT
from tests.support.security import events
from tests.support.virtual_time import START, VirtualClock, elapsed_since, monotonic

SAMPLES = "7/0-100:160.1.0"
TO_2012 = datetime(2012, 2, 28, 23, 31, tzinfo=UTC).timestamp() - START
STEPS = {"2012": TO_2012, "a month on": 31 * DAY + 500, "a minute back": -60, "seven hours back": -7 * HOUR}
CLOCK_READ = bytes([0, 8, 0, 0, 1, 0, 0, 255, 2])
NEVER_SET = 'trust = "never"'


def task(what, every, more=""):
    return f'[[tasks]]\nname = "{what}"\nwhat = "{what}"\nevery = "{every}"\n{more}\n'


def build(site):
    """From here on `site.clock` is the daemon's alone."""
    built = site.build(1, days=1)
    site.lab.meters.pop(site.lab.balancing.name)
    site.clock = VirtualClock(site.clock.now())
    return built


async def until_past(site, period, seconds):
    await asyncio.sleep(period - site.clock.now() % period + seconds)


async def sample_times(site, meter):
    hes = await unlimited(site)
    return [row[0] for row in await cached_rows(hes, await hes.id_of(meter), SAMPLES)]


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
async def test_no_run_is_skipped_or_repeated_and_no_row_is_read_again(site, many_days, step):
    [meter] = build(site)
    tasks = task("instantaneous", "1h", "start = 2026-01-01T00:00:00") + task("load", "1h")
    await site.start(wired="", clock=NEVER_SET, extra=tasks)
    await until_past(site, HOUR, 40)
    before, received = len(await sample_times(site, meter)), len(b"".join(site.sent_by(meter)))

    site.clock.offset += step
    await asyncio.sleep(3 * HOUR + 1800)

    times = (await sample_times(site, meter))[before - 1 :]
    gaps = [later - earlier for earlier, later in pairwise(times)]
    # A step forward passes a run, which is made up for at once. Any step moves the runs that follow it.
    made_up, gaps = (gaps[0], gaps[1:]) if step > 0 else (0, gaps)
    assert made_up <= 1000 < gaps[0] < 2 * HOUR
    assert len(gaps) >= 3 and all(abs(gap - HOUR) < 60 for gap in gaps[1:])
    assert len(b"".join(site.sent_by(meter))) - received < 600 * len(times)
    hes = await unlimited(site)
    rows = await cached_rows(hes, await hes.id_of(meter), "7/1-0:99.1.0")
    assert {later[0] - earlier[0] for earlier, later in pairwise(rows)} == {HOUR} and rows[-1][0] > times[-1] - HOUR


@pytest.mark.parametrize("step", [TO_2012, 31 * DAY], ids=["2012", "a month on"])
async def test_time_outs_keep_their_length(site, step):
    [meter] = build(site)
    hes = await site.start(wired="")
    device_id = await hes.id_of(meter)
    await hes.set(0, TIMEOUT, u32(100))
    site.disturb(lambda packet: True, times=1000)

    began, reply = monotonic(), hes.get(device_id, ENERGY)
    await asyncio.sleep(1)
    site.clock.offset += step

    assert (await reply).size == -5 and elapsed_since(began) == pytest.approx(100, abs=1)
    site.clock.offset -= step
    await hes.closed
    assert elapsed_since(began) == pytest.approx(700, abs=5)


@pytest.mark.parametrize("step", [TO_2012, 31 * DAY], ids=["2012", "a month on"])
async def test_a_silent_meter_is_reported_after_the_time_that_has_really_passed(site, many_days, step):
    [meter] = build(site)
    await site.start(wired="", extra='[meters]\nunheard_after = "2h"')
    await site.lab.set_power(meter, False)
    await asyncio.sleep(HOUR / 2)

    for change, wait, expected in ((step, HOUR, []), (0, 1.5 * HOUR, [1]), (-step, HOUR, [1])):
        site.clock.offset += change
        await asyncio.sleep(wait)
        assert [event.status for event in await events(await site.connect(), 171)] == expected


async def test_a_boot_in_2012_and_a_restart_after_it_read_nothing_twice(site, many_days):
    [meter] = build(site)
    configuration = {"wired": "", "clock": NEVER_SET, "extra": task("load", "6h")}
    await site.start(**configuration)

    async def restart(step):
        await site.stop_daemon()
        site.clock.offset += step
        await site.start_daemon(**configuration)
        await site.settle()

    asked = len(buffer_requests(site, meter))
    await restart(TO_2012)
    await restart(-TO_2012)
    assert len(buffer_requests(site, meter)) == asked

    await restart(TO_2012)
    await asyncio.sleep(6 * HOUR)
    asked = len(buffer_requests(site, meter))
    await restart(-TO_2012)
    assert len(buffer_requests(site, meter)) - asked <= 1


async def test_a_step_between_measuring_a_meters_clock_and_setting_it_does_not_reach_the_meter(site, many_days):
    [meter] = build(site)
    hes = await site.start(wired="")
    meter.instrument.clock.offset, name_request = 100, bytes([0, 1, 0, 0, 42, 0, 0, 255])

    async def step(packet):
        site.clock.offset += 20 * 60
        return packet

    def comes_before_the_set(packet):
        measured_twice = len(sent := site.sent_to(meter)) > 2 and all(CLOCK_READ in one for one in sent[-3:-1])
        return measured_twice and not packet.uplink and name_request in packet.datagram.payload

    stepped = site.disturb(comes_before_the_set, step)
    await hes.close()
    await asyncio.sleep(DAY - 6 * HOUR)

    assert stepped and meter.instrument.clock.offset == 100


def runs_seen(every, zone, start, length, steps=()):
    """When the task falls due, in seconds from `start` by a clock that nobody steps."""
    planned = CollectionSettings((Task("t", Kind.LOAD, every),), True, {}, 0)
    agenda = Agenda(SimpleNamespace(settings=planned), zone, ())
    agenda.advance(start)
    found = []
    for elapsed in range(0, length, 900):
        label = agenda._due["t"]
        agenda.advance(start + elapsed + sum(size for at, size in steps if at <= elapsed))
        found += [elapsed] * (agenda._due["t"] != label)
    return found


@settings(max_examples=25)
@given(st.integers(HOUR, 7 * HOUR), st.integers(-15 * 365 * DAY, -1) | st.integers(-DAY, -1))
def test_a_step_back_moves_the_runs_once_and_brings_none_of_its_own(at, size):
    runs = runs_seen(6 * HOUR, UTC, START, DAY + 6 * HOUR, [(at, size)])
    gaps = [later - earlier for earlier, later in pairwise(runs)]
    assert len(runs) in (4, 5, 6) and max(gaps) <= 12 * HOUR and sum(gap != 6 * HOUR for gap in gaps) <= 1
    assert all((START + run + size) % (6 * HOUR) < 900 for run in runs if run >= at)


@pytest.mark.parametrize(
    ("first", "hours"),
    [
        ((2026, 3, 28), [24, 23, 24]),
        ((2026, 10, 24), [24, 25, 24]),
        ((2028, 2, 27), [24] * 3),
        ((2026, 12, 30), [24] * 3),
    ],
    ids=["row58 spring", "row58 autumn", "row59 leap day", "row59 new year"],
)
async def test_midnight_follows_summer_time_and_the_calendar(site, first, hours):
    zone = ZoneInfo("Europe/Sofia")
    midnight = datetime(*first, tzinfo=zone).timestamp()
    runs = runs_seen(DAY, zone, midnight - HOUR, 3 * DAY + 3 * HOUR)
    assert runs[0] == HOUR and [(later - earlier) / HOUR for earlier, later in pairwise(runs)] == hours

    await site.start_daemon(modem='kind = "none"', wired="")
    hes = await site.connect()
    for moment in (int(midnight) + 2 * DAY + HOUR * hour for hour in range(-24, 24, 3)):
        site.clock.offset += moment + 0.1 - site.clock.now()
        stamp, expected = await hes.read(0, CLOCK), datetime.fromtimestamp(moment, UTC)
        assert (unix(stamp), *stamp[2:5]) == (moment, expected.month, expected.day, expected.isoweekday())


@pytest.mark.parametrize("plc", ["prime", "g3"])
async def test_row64_a_power_cut_with_a_five_minute_task_and_one_meter_off(site, many_days):
    on, off = site.build(2, days=1)
    configuration = {"wired": "", "collection": "", "extra": task("instantaneous", "5m")}
    site.lab.meters.pop(site.lab.balancing.name)
    await site.start(**configuration)
    await site.switch_off(off)
    await until_past(site, 300, 100)
    before = await sample_times(site, on)

    await site.stop_dead()
    await asyncio.sleep(120)
    await site.start_daemon(**configuration)
    await asyncio.sleep(900)

    after = await sample_times(site, on)
    assert after[: len(before)] == before
    assert [time // 300 - before[-1] // 300 for time in after[len(before) :]] == [1, 2, 3]
    await site.lab.set_power(off, True)
    await site.settle()
    assert (await sample_times(site, off))[-1] > after[-1]
    await assert_cache_equals_meters(site, [on, off], until=before[0] - HOUR)
