"""ZDA04."""

import asyncio

import pytest

from tests.support.security import events
from tests.support.web import Client, log_in, start_bare

LOGIN = 161


@pytest.mark.parametrize("plc", ["prime"])
async def test_zda04_the_login_event(site):
    async def new_events():
        nonlocal last
        new = await events(hes, after=last)
        on_the_web = (await ola.api("/events", after=last))["events"]
        assert [(one["seq"], one["status"], one["comment"]) for one in on_the_web] == [
            (event.seq, event.status, event.comment.decode()) for event in new
        ]
        page = (await ola.get("/events")).words
        assert all(one["meaning"] in page and one["comment"] in page for one in on_the_web)
        last = new[-1].seq
        assert {(event.device_id, event.reason) for event in new} == {(0, LOGIN)}
        return [(event.status, event.comment.decode()) for event in new]

    hes = await start_bare(site)
    ola = await log_in(site, name="ola", stays=False)
    await ola.post("/logout")
    last = (await events(hes))[-1].seq

    assert "Log in" in (await ola.get("/login")).words
    assert (await ola.log_in("a wrong password")).problem == "The name or the password is wrong."
    assert (await ola.log_in()).status == 303
    assert await new_events() == [(0, "127.0.0.1 ola"), (1, "127.0.0.1 ola")]

    rules = (await ola.api("/settings/access"))["rules"]
    x, y = rules["failures"], rules["lock_minutes"]
    page = (await ola.get("/settings/access")).text
    assert f'name="failures" min="1" max="100" required value="{x}"' in page
    assert f'name="lock_minutes" min="1" max="1440" required value="{y}"' in page

    elsewhere = Client(site, "ola")
    for _ in range(x):
        await elsewhere.log_in("a wrong password")
    assert await new_events() == [(0, "127.0.0.1 ola")] * (x - 1) + [(-1, "127.0.0.1 ola")]
    await asyncio.sleep(60 * y - 5)
    assert "locked" in (await elsewhere.log_in()).problem

    await asyncio.sleep(5)
    assert (await elsewhere.log_in()).status == 303
    assert await new_events() == [(-1, "127.0.0.1 ola"), (1, "127.0.0.1 ola")]
