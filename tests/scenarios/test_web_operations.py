"""Rows 37 and 47 of the Bulgarian acceptance list, which are done in the web UI."""

import asyncio

import pytest

from tests.support.collection import DAILY, HOUR, LOAD, buffer_requests, cached_rows, own_rows
from tests.support.security import CONFIGURATION, events
from tests.support.web import WEB, log_in

pytestmark = pytest.mark.usefixtures("many_days")


async def test_erm37_and_47_tasks_priorities_and_the_blacklist(site):
    meter, other = site.build(2, days=1)
    hes = await site.start(extra=WEB)
    device_id, admin = (await hes.meters())[meter.name].device_id, await log_in(site, name="ewa")

    page = await admin.post("/tasks/create", name="LP1", what="load", every="15m", meters=meter.name)
    assert page.message == "The task LP1 is created."
    await asyncio.sleep(HOUR / 2)
    assert "1 of 1 meter read" in (await admin.get("/tasks")).words
    collected = await cached_rows(await site.connect(), device_id, LOAD)
    assert collected == own_rows(meter.instrument.profiles[0])
    assert not buffer_requests(site, other) and not buffer_requests(site, meter, DAILY)

    assert "Runs go in the order in which they fell due" in (await admin.post("/tasks/priorities", state="off")).words
    assert "A task of higher priority takes over" in (await admin.post("/tasks/priorities", state="on")).words

    assert "There are no tasks" in (await admin.post("/tasks/delete", name="LP1")).words
    site.sniffed.clear()
    await asyncio.sleep(HOUR / 2)
    hes = await site.connect()
    assert not buffer_requests(site, meter)
    assert await cached_rows(hes, device_id, LOAD) == collected != own_rows(meter.instrument.profiles[0])

    page = await admin.post("/network/lists/add", list="deny", nodes=other.name, _page="/network/lists")
    mac = (await admin.api("/network/lists"))["entries"][0]["mac"]
    assert f"{mac} {other.name}" in page.words
    await asyncio.sleep(120)
    assert other.name not in await hes.present()
    await admin.post("/network/lists/remove", list="deny", nodes=mac)
    hes = await site.settle()

    by_ewa = [e.comment.decode() for e in await events(hes, CONFIGURATION) if e.comment.startswith(b"web user ewa")]
    assert [comment.partition(": ")[2] for comment in by_ewa] == [
        f"task 'LP1' created: what load, every 15m, priority normal, meters {meter.name}",
        "collection priorities: on -> off",
        "collection priorities: off -> on",
        f"task 'LP1' deleted: what load, every 15m, priority normal, meters {meter.name}",
        f"deny list: added {mac}; removed none",
        f"deny list: added none; removed {mac}",
    ]
