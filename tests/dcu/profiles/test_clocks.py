import asyncio

import pytest

from dcu.dlms.services import Service
from tests.support.collection import DAY, HOUR, STATUS, assert_cache_equals_meters, until_local
from tests.support.site import delayed, starts

pytestmark = pytest.mark.usefixtures("many_days")


def off_by(site, seconds, family="energa"):
    """A meter with that error, and the times of the corrections that it carries out."""
    [meter] = site.build(1, days=0, family=family)
    meter.instrument.clock.offset, corrections = seconds, []
    meter.on_command = lambda time, service, _: corrections.append((time, service))
    return meter, corrections


async def clock_events(site):
    events = await (await site.connect()).read(0, "40001/0-100:0.0.3/2")
    return [(status, comment.decode()) for _, _, _, reason, status, _, comment in events if reason == 167]


@pytest.mark.parametrize(
    ("error", "corrected"), [(28, False), (-28, False), (35, True), (-35, True), (3500, True), (-3500, True)]
)
async def test_a_clock_is_corrected_above_30_seconds(site, error, corrected):
    meter, corrections = off_by(site, error)
    await site.start(collection="")
    await asyncio.sleep(DAY)
    await until_local(site, 0)

    assert len(corrections) == len(await clock_events(site)) == corrected
    assert abs(meter.instrument.clock.offset - (0 if corrected else error)) <= 1
    assert abs((await (await site.connect()).extended())[meter.name].clock_offset - meter.instrument.clock.offset) <= 1
    await assert_cache_equals_meters(site)


@pytest.mark.parametrize(("error", "family"), [(3700, ""), (-270 * DAY, ""), (100, 'correction = "none"')])
async def test_a_large_error_is_only_reported_and_only_once(site, error, family):
    meter, corrections = off_by(site, error)
    await site.start(collection="", extra=site.own_family(time=family))
    await asyncio.sleep(2 * DAY)

    [(status, comment)] = await clock_events(site)
    assert (corrections, meter.instrument.clock.offset, status) == ([], error, 0)
    assert abs(int(comment.split()[5]) - error) <= 1


async def test_both_thresholds_can_be_configured_and_clocks_are_kept_without_any_task(site):
    meters = site.build(3, days=0)
    for meter, error in zip(meters, (8, 15, 100), strict=True):
        meter.instrument.clock.offset = error
    await site.start(clock='correct_above = "10s"\nreport_above = "1m"')
    assert [round(meter.instrument.clock.offset / 4) for meter in meters] == [2, 0, 25]


async def test_the_round_trip_is_allowed_for(site):
    meter, _ = off_by(site, 300)
    site.disturb(lambda _: True, delayed(3), times=1000)
    await site.start()
    await asyncio.sleep(200)
    assert abs(meter.instrument.clock.offset) <= 1


async def test_a_slow_answer_does_not_make_a_good_clock_look_wrong(site):
    _, corrections = off_by(site, 25)
    site.disturb(starts("c0", uplink=False), delayed(14), times=1000)
    await site.start(collection="")
    await asyncio.sleep(HOUR)
    assert corrections == []


async def test_no_clock_is_set_from_ours_while_that_is_not_valid(site):
    meter, corrections = off_by(site, 300)
    site.clock.synchronised = False
    hes = await site.start(collection="")
    assert await hes.read(0, STATUS) == 0b10
    await asyncio.sleep(DAY)
    assert (corrections, await clock_events(site)) == ([], [])

    site.clock.synchronised = True
    await asyncio.sleep(6 * HOUR)
    assert abs(meter.instrument.clock.offset) <= 1


@pytest.mark.parametrize("error", [2000, -2000])
async def test_spodes_is_shifted_by_at_most_900_seconds_a_day_whatever_happens(site, error):
    meter, corrections = off_by(site, error, "spodes")
    site.disturb(starts("c7"))
    await site.start(collection="")
    for _ in range(8):
        await asyncio.sleep(9 * HOUR)
        await site.stop_dead()
        await site.start_daemon(collection="")
    await until_local(site, 0)

    times = [time for time, service in corrections if service is Service.ACTION]
    assert len(times) == len(corrections) == 3
    assert min(times[1] - times[0], times[2] - times[1]) >= DAY - 10
    assert abs(meter.instrument.clock.offset) <= 1
    assert {status for status, _ in await clock_events(site)} == {1}
    await assert_cache_equals_meters(site)


async def test_idis_is_set_in_steps_that_it_accepts(site):
    meter, corrections = off_by(site, -300, "idis")
    await site.start(collection="")
    await asyncio.sleep(DAY)
    assert (len(corrections), abs(meter.instrument.clock.offset) <= 1) == (3, True)


async def test_a_refusal_is_reported(site):
    off_by(site, -300, "idis")
    await site.start(collection="", extra=site.own_family("idis", time="max_correction = 900"))
    await asyncio.sleep(DAY)
    [(status, comment)] = await clock_events(site)
    assert (status, comment.endswith("other-reason")) == (-1, True)
