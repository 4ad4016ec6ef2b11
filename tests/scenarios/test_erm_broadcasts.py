"""ERM Zapad's requirements 62 and 63: the time and tariff tables by broadcast, to IDIS meters."""

import asyncio

import pytest

from dcu.dlms import axdr
from dcu.dlms.ciphering import Ciphered, Protection, Under
from dcu.dlms.data import NULL, boolean, structure
from dcu.dlms.timestamp import DateTime
from tests.support.broadcasts import active, calendar_of, deafen, drift, frames, heard, logged, order, outcome, reports
from tests.support.collection import LOAD, assert_cache_equals_meters, cached_rows
from tests.support.virtual_time import until

BROADCASTS = "40901/0-100:201.0.0*255"
CLOCK_ADJUSTED, DATA_NOT_VALID = 0x20, 0x04
EVERY_QUARTER = "".join(
    f'[[tasks]]\nname = "{what}"\nwhat = "{what}"\nevery = "15min"\n' for what in ("load", "daily", "billing", "events")
)


def assert_through_client_102(site):
    sealed = [(frame.source_port, Ciphered.decode(frame.payload)) for frame in frames(site)]
    assert {(client, each.under, each.protection) for client, each in sealed} == {
        (102, Under.BROADCAST, Protection.BOTH)
    }


async def test_erm62_the_time_is_broadcast(site):
    meters = site.build(3, days=0, family="idis")
    deafen(meters[2])
    hes = await site.start()
    drift(meters, -50, 25, 45)

    assert (await hes.action(0, f"{BROADCASTS}/1", boolean(True))).codes == [0]
    await until(lambda: frames(site))
    sent_at = site.clock.now()

    [time] = heard(site, meters[0])
    stamp = DateTime.decode(axdr.decode(time.data).value)
    assert (str(time), stamp.deviation) == ("8/0-0:1.0.0.255/2", 60)  # DEER's sign for UTC+1
    assert abs(stamp.unix(sign=-1) - sent_at) <= 2
    notes = [entry["note"] for _, entry in sorted((await outcome(site, "time")).items())]
    assert notes == ["", "", "set by unicast"]
    assert all(abs(meter.instrument.clock.offset) <= 2 for meter in meters)
    assert [state for _, state, _, _ in await hes.read(0, f"{BROADCASTS}/2")] == [b"right"] * 3
    assert [(status, text.split(": ")[-1]) for status, text in await reports(hes)] == [(1, "the time, to 3 meters")]
    assert len(frames(site)) == 1
    assert_through_client_102(site)


async def test_erm62_tariff_tables_are_broadcast(site):
    meters = site.build(3, days=0, family="idis")
    deafen(meters[1], lambda number: number % 6 == 5)  # both copies of the days
    deafen(meters[2])
    hes = await site.start()
    parts = calendar_of(site.folder).parts

    assert (await hes.action(0, f"{BROADCASTS}/2", structure(*parts.values(), NULL))).codes == [0]
    await outcome(site, "calendar")

    ids = [await hes.id_of(meter) for meter in meters]
    found = {device_id: (state, way) for device_id, state, way, _ in await hes.read(0, f"{BROADCASTS}/3")}
    assert [found[one] for one in ids] == [(b"active", b"broadcast"), (b"active", b"both"), (b"active", b"unicast")]
    assert [one.index for one in heard(site, meters[0])] == [10, 10, 6, 7, 8, 9] * 2
    assert_through_client_102(site)
    for meter in meters:
        assert active(site, meter) == parts
        assert logged(meter)[-2:] == [19, 9]
        assert logged(meter).count(9) == 1
        assert meter.instrument.tariff == 3
    assert (await reports(hes))[-1][1].endswith("the calendar G12W is done: 3 active")


@pytest.mark.parametrize("direction", [1, -1])
async def test_erm63_a_shift_of_the_clock_is_logged_and_flagged(site, direction):
    slight, shifted, far = meters = site.build(3, days=0, family="idis")
    for meter, offset in zip(meters, (55, 90, 660), strict=True):
        meter.model.refuses_long_steps = False  # as ERM Zapad's
        meter.instrument.clock.offset = direction * offset
    await site.start(extra=EVERY_QUARTER, clock='correct_above = "1h"')

    await order(site, "time", False)
    await asyncio.sleep(3 * 900)
    hes = await site.connect()

    assert all(abs(meter.instrument.clock.offset) <= 2 for meter in meters)
    for meter, codes, flags in (
        (slight, [], []),
        (shifted, [4, 5], [CLOCK_ADJUSTED]),
        (far, [4, 5], [CLOCK_ADJUSTED | DATA_NOT_VALID]),
    ):
        device_id = await hes.id_of(meter)
        log = await cached_rows(hes, device_id, "7/0-0:99.98.0")
        assert sorted(code for _, code in log if code in (4, 5)) == codes
        assert [status for _, status, *_ in await cached_rows(hes, device_id, LOAD) if status] == flags
    await assert_cache_equals_meters(site, meters, until=site.clock.now() - 960)
