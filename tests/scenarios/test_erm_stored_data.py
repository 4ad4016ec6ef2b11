"""ERM Zapad's requirements on meter data in the web UI, by their row numbers."""

import asyncio
from datetime import datetime

import pytest

from tests.support.collection import WARSAW, assert_cache_equals_meters, between, cached_rows, own_rows, unlimited
from tests.support.virtual_time import until
from tests.support.web import WEB, log_in

pytestmark = pytest.mark.usefixtures("many_days")


@pytest.fixture
def plc():
    return "g3"


def midnight(month, day):
    return int(datetime(2026, month, day, tzinfo=WARSAW).timestamp())


async def ended(web, meter):
    async def read():
        state = (await web.api(f"/meters/{meter.name}/rows"))["read"]
        return state["stage"] != "reading" and state

    return await until(read, step=20)


async def test_erm35_request_a_profile_for_one_meter_and_a_date_range(site):
    [meter] = site.build(1, days=12, family="idis")
    await site.start(extra=WEB)
    web, hes = await log_in(site, "operator"), await unlimited(site)
    load, daily = meter.instrument.profiles
    first, last = midnight(2, 28), midnight(3, 3)

    for kind, profile in (("load", load), ("daily", daily), ("billing", meter.instrument.billing)):
        days = {"profile": kind, "from": "2026-02-28", "to": "2026-03-02"}
        assert (await web.post(f"/meters/{meter.name}/read-range", **days)).message
        expected = [row for row in own_rows(profile) if first <= row[0] <= last]
        assert (await ended(web, meter))["rows"] == len(expected) > 0

        # The head-end gets them from the cache, and the line stays quiet.
        sent = len(site.sent_to(meter))
        assert await cached_rows(hes, 2, profile.obis, between(first, last)) == expected
        assert len(site.sent_to(meter)) == sent
    # No other days were read, but for the hour by which this meter's zone differs from ours.
    assert (await web.api(f"/meters/{meter.name}/rows"))["stored"] == {"oldest": first - 3600, "newest": last}

    # Collection later fills in all around them.
    await site.stop_daemon()
    await site.start_daemon(collection="", extra=WEB)
    await site.settle()
    await assert_cache_equals_meters(site, [meter])


async def test_erm35_a_request_that_cannot_be_met_says_why(site):
    [meter] = site.build(1, days=1)
    await site.start(extra=WEB)
    web, path = await log_in(site, "operator"), f"/meters/{meter.name}/read-range"

    for fields, words in [
        ({"from": "2026-03-09", "to": "2026-03-08"}, "first day is after the last"),
        ({"from": "2026-03-11", "to": "2026-03-12"}, "still to come"),
        ({"from": "2025-03-11"}, "before 2026-01-06 are not kept"),
        ({"profile": "billing"}, "no such profile"),
        ({"profile": "0-0:99.98.4"}, "does not give this profile"),
    ]:
        assert words in (await web.call(path, **fields)).json["error"]

    site.disturb(lambda packet: packet.datagram is not None, times=10**6)
    assert "Reading 1-0:99.1.0 from 2026-03-09" in (await web.post(path)).words
    assert "wait until that has ended" in (await web.post(path)).problem
    assert (await ended(web, meter))["cause"] == "the meter has not answered for 5 minutes"


async def test_erm36_browse_stored_data_with_the_meters_disconnected(site):
    [meter] = site.build(1, days=3, family="idis")
    await site.start(collection="", extra=WEB)
    await site.switch_off(meter)
    site.lab.modem.cable.unplug()
    await asyncio.sleep(60)
    web, path = await log_in(site, "reader"), f"/meters/{meter.name}/rows"

    days = {"from": "2026-03-08", "to": "2026-03-09"}
    pages = [await web.api(path, page=page, **days) for page in (1, 2, 3, 4)]
    expected = [row for row in own_rows(meter.instrument.profiles[0]) if midnight(3, 8) <= row[0] <= midnight(3, 10)]
    assert [[row["time"], *row["values"]] for page in pages for row in page["rows"]] == expected
    assert pages[0]["paging"]["total"] == 193
    assert "Energy, import Wh" in (await web.get(path, **days)).words
    assert "Energy, import, tariff 1" in (await web.get(path, profile="daily")).words
    assert (await web.get(f"{path}.csv", **days)).text.count("\n") == 1 + 193
