import asyncio

import pytest

from tests.support.collection import DAILY, LOAD, buffer_requests
from tests.support.virtual_time import until
from tests.support.web import WEB, log_in

pytestmark = pytest.mark.usefixtures("many_days")

IN_FILE = '[[tasks]]\nname = "{}"\nwhat = "load"\nevery = "{}"\n'


async def boot(site, extra="", collection="default_tasks = false"):
    await site.stop_daemon()
    await site.start_daemon(modem='kind = "none"', wired="", extra=WEB + extra, collection=collection)
    return await log_in(site)


async def column(client, key):
    return {task["name"]: task[key] for task in (await client.api("/tasks"))["tasks"]}


async def test_a_task_is_checked_as_in_the_file(site):
    admin, good = await boot(site, collection=""), {"name": "new", "what": "load", "every": "1h"}
    before = await admin.api("/tasks")
    for wrong, cause in [
        ({"name": "load"}, "there is a task called 'load' already"),
        ({"name": "(clocks)"}, "name: a name has 1 to 40 printable characters"),
        ({"name": "."}, "name: a browser cannot show"),
        ({"name": " .. "}, "name: a browser cannot show"),
        ({"what": "laod"}, "did you mean load?"),
        ({"every": "30s"}, 'every: the shortest interval is "1m"'),
        ({"every": ""}, "is missing"),
        ({"start": "tomorrow"}, "start: write a date and a time"),
        ({"window": "2"}, "window: '2' is not a length of time"),
        ({"priority": "urgent"}, "priority: 'urgent' is not known"),
        ({"meters": [f"M{n}" for n in range(257)]}, "at most 256 names"),
    ]:
        reply = await admin.call("/tasks/create", **good | wrong)
        assert reply.status == 400 and cause in reply.json["error"]
    assert (await admin.call("/tasks/delete", name="none")).status == 400
    with site.failing_disk():
        assert (await admin.call("/tasks/create", **good)).status == 409
        assert (await admin.call("/tasks/delete", name="load")).status == 409
    assert await admin.api("/tasks") == before

    page = await admin.post("/tasks/create", **good | {"name": "<b>Żółć", "every": "weekly"})
    assert "interval" in page.problem and 'value="&lt;b&gt;Żółć"' in page.text


async def test_changes_outrank_the_file_until_that_task_is_edited_there(site):
    first = IN_FILE.format("a", "1h") + IN_FILE.format("b", "1h") + IN_FILE.format("c", "1h")
    admin = await boot(site, first)
    await admin.call("/tasks/delete", name="a")
    await admin.call("/tasks/priority", name="b", priority="high")
    await admin.call("/tasks/priorities", state="off")
    await admin.call(
        "/tasks/create", name="d", what="99.1.0", every="month", start="2026-07-31T01:02:03", window="13mo"
    )
    before = await admin.api("/tasks")
    await site.stop_dead()

    admin = await boot(site, first)
    assert await admin.api("/tasks") == before
    assert await column(admin, "configured") == {"b": False, "c": True, "d": False}
    assert "2026-07-31 01:02" in (await admin.get("/tasks")).words

    admin = await boot(site, first.replace("1h", "2h", 1))
    assert await column(admin, "priority") == {"a": "normal", "b": "high", "c": "normal", "d": "normal"}
    admin = await boot(site, first + IN_FILE.format("d", "day"))
    assert await column(admin, "every") == {"a": "1h", "b": "1h", "c": "1h", "d": "day"}
    assert not (await admin.api("/tasks"))["priorities"]

    assert "Put back" in (await admin.post("/tasks/delete", name="b")).words
    await admin.post("/tasks/restore", name="b")
    assert all((await column(admin, "configured")).values())


async def test_deleting_a_task_breaks_off_its_read_and_lets_the_others_go_on(site):
    [meter] = site.build(1, days=10)
    await site.start(extra=WEB)
    admin = await log_in(site)
    await admin.call("/tasks/create", name="long", what="load", every="once", priority="high")
    await until(lambda: buffer_requests(site, meter), step=0.1)
    await admin.call("/tasks/create", name="short", what="daily", every="once")

    assert not buffer_requests(site, meter, DAILY)
    await admin.call("/tasks/delete", name="long")
    asked = len(buffer_requests(site, meter, LOAD))
    await asyncio.sleep(300)

    assert len(buffer_requests(site, meter, LOAD)) == asked
    assert (await column(admin, "progress"))["short"] == {"meters": 2, "done": 2, "failed": 0, "waiting": 0}


async def test_progress_names_the_meters_that_are_behind_and_a_name_can_be_used_again(site):
    there, gone = site.build(2, days=0)
    await site.start(extra=WEB)
    await site.switch_off(gone)
    admin = await log_in(site)
    await admin.call("/tasks/create", name="a/b?", what="instantaneous", every="once")
    await admin.call("/tasks/create", name="logs", what="events", every="day", meters=there.name)
    await admin.call("/tasks/create", name="odd", what="1-0:99.77.0", every="once", meters=there.name)
    await asyncio.sleep(120)

    assert await column(admin, "progress") == {
        "a/b?": {"meters": 3, "done": 2, "failed": 0, "waiting": 1},
        "logs": {"meters": 1, "done": 1, "failed": 0, "waiting": 0},
        "odd": {"meters": 1, "done": 0, "failed": 1, "waiting": 0},
    }
    assert f"{gone.name} Gone" in (await admin.get("/tasks/a%2Fb%3F/progress")).words
    assert f"{there.name} Failed" in (await admin.get("/tasks/odd/progress")).words

    await admin.call("/tasks/delete", name="a/b?")
    site.sniffed.clear()
    await admin.call("/tasks/create", name="a/b?", what="instantaneous", every="once")
    await asyncio.sleep(120)
    assert site.sent_to(there)
