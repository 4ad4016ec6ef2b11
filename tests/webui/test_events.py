import asyncio
import csv
import io

import pytest

from dcu.events.meanings import meaning
from dcu.events.reasons import LEFT_OUT, Incident, Login, Reason
from dcu.firmware.status import Status
from tests.support.web import WEB, log_in


def test_every_reason_and_status_has_words():
    ends = [(Reason.UPDATE_END, status.number) for status in Status if not status.is_running]
    known = [*((Reason.SECURITY, one) for one in Incident), *((Reason.LOGIN, one) for one in Login), *ends]
    words = [meaning(*kind).words for kind in (*known, *((reason, LEFT_OUT) for reason in Reason))]
    assert len(set(words)) == len(words) and not any(", status" in one for one in words)
    assert meaning("modem", 9) == ("Modem, status 9", False)


@pytest.fixture
async def reader(site):
    site.build(1, days=0)
    await site.start(extra=WEB)
    return await log_in(site, "reader")


async def test_filters_and_pages(site, reader):
    async def found(**query):
        return [(one["reason"], one["status"]) for one in (await reader.api("/events", **query))["events"]]

    [meter], log = site.lab.households, site.daemon.web.parts.events
    device_id = (await reader.api("/network"))["nodes"][0]["device_id"]
    log.record(Reason.METER_CLOCK, -1, b"It is 100% Wrong", device_id=device_id)
    await asyncio.sleep(10)
    then = int(site.clock.now())
    log.record(Reason.TAMPER, 1, b"main")
    log.record(Reason.TAMPER, 0, b"main")

    assert await found(meter=meter.name.lower()) == [("meter_clock", -1), ("meter_state", 1)]
    assert await found(meter=device_id, problems=1) == await found(text="% wrong") == [("meter_clock", -1)]
    assert await found(reason="tamper") == await found(since=then) == [("tamper", 0), ("tamper", 1)]
    assert (await found(until=then))[0] == ("meter_clock", -1)
    assert "Problem: A cover was opened main" in (await reader.get("/events", problems=1)).words
    assert (await reader.get("/events", meter="nobody")).status == 400

    everything, paged, query = (await reader.api("/events"))["events"], [], {}
    while query.get("before", 0) is not None:
        page = await reader.api("/events", per_page=3, **query)
        paged, query = paged + page["events"], {"before": page["older"]}
    assert paged == everything
    assert (await reader.api("/events", after=everything[2]["seq"]))["events"] == everything[1::-1]
    assert await found(before=1) == []


async def test_a_comment_is_only_ever_text(site, reader):
    log = site.daemon.web.parts.events
    for comment in (b"<script>alert(1)</script>", b'=HYPERLINK("x")', "Żółć".encode() + b"\xff\r\n\x1b"):
        log.record(Reason.PUSH, 7, comment)
    for number in range(600):
        log.record(Reason.PUSH, 0, b"%d" % number)

    page = await reader.get("/events", text="script")
    assert "<script>alert" not in page.text and "<script>alert(1)</script>" in page.words
    rows = list(csv.DictReader(io.StringIO((await reader.get("/events.csv", reason="push")).text)))
    assert [row["comment"] for row in rows[1:]] == ['\'=HYPERLINK("x")', r"Żółć\xff\r\n\x1b", *map(str, range(600))]
    assert rows[0]["time"].startswith("2026-03-10T12:") and rows[0]["time"].endswith("+01:00")
