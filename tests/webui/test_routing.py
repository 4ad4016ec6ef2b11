"""What the declarations promise to a page's author, tried on routes of the test's own."""

import asyncio
from datetime import UTC
from unittest import mock

import aiohttp
import pytest

from tests.support.web import log_in, start_bare
from webui import filters
from webui.routing import Conflict, Done, File, Role, action, download, routes, upload, view

finished = []


@view("/t/{name}", Role.READER, "base.html")
async def echo(request):
    items, paging = request.paged(range(120))
    return {"name": request.path["name"], "first": items[0], "paging": paging, "at": request.time("at", 0)}


@upload("/t/{name}/file", Role.OPERATOR, 2_000_000)
async def take(request):
    file = request.file()
    return Done(f"{file.name}: {len(b''.join(file.pieces()))} of {file.size}, {request.texts('tag')}")


@action("/t/{name}/slow", Role.OPERATOR, refusals=(LookupError,))
async def slow(request):
    await asyncio.sleep(request.number("seconds", 0, 999, 0))
    if request.flag("refuse"):
        raise LookupError("not now")
    finished.append(request.path["name"])
    return Done("Done.")


@download("/t/{name}/file", Role.READER)
async def give(request):
    def pieces():
        for number in range(3):
            if number == request.number("fail_at", 0, 3, 3):
                raise Conflict("gone")
            yield b"piece"

    return File(request.path["name"], "text/csv", pieces())


@pytest.fixture
async def admin(site):
    with mock.patch("webui.desk.routes", lambda: [*routes(), echo, take, slow, give]):
        await start_bare(site)
    return await log_in(site)


async def test_parameters(admin):
    name = 'a/b {c}%20?#"\u017c'
    data = await admin.api(f"/t/{filters.segment(name)}", page=99, at="2026-07-01T12:00")
    paging = {"page": 3, "pages": 3, "per_page": 50, "total": 120}
    assert data == {"name": name, "first": 100, "paging": paging, "at": 1782900000}
    for field, value in [("page", "0"), ("page", "\u0663"), ("per_page", "501"), ("at", "noon"), ("at", "0001-01-01")]:
        reply = await admin.get("/api/t/x", **{field: value})
        assert (reply.status, reply.json["field"]) == (400, field)


async def test_a_form_returns_to_its_page_and_the_message_shows_once(admin):
    assert (await admin.post("/t/x/slow", _page="/t/y?page=2", follow=False)).headers["Location"] == "/t/y?page=2"
    assert [(await admin.get("/t/y", live=live)).message for live in (True, False, False)] == [None, "Done.", None]
    assert (await admin.post("/t/x/slow", _page="//x.invalid/t")).url == "/t/x"
    refused = await admin.post("/t/x/slow", refuse="on")
    assert (refused.status, refused.problem) == (409, "Not now.")


async def test_an_action_goes_on_when_its_sender_hangs_up_and_may_take_long(admin):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(admin.post("/t/left/slow", seconds=20), 5)
    assert (await admin.post("/t/waited/slow", seconds=300)).message == "Done."
    assert finished[-2:] == ["left", "waited"]


async def test_a_reply_leaves_before_the_port_closes(site, admin):
    under_way = asyncio.create_task(admin.post("/t/x/slow", seconds=2))
    await asyncio.sleep(1)
    await site.daemon.web.parts.host.services.change(["web=0"], "the test")
    assert (await under_way).message == "Done."
    await asyncio.sleep(1)
    with pytest.raises(aiohttp.ClientConnectorError):
        await admin.get("/account")


@pytest.mark.real_time
async def test_uploads(site, admin):
    before = set((site.folder / "state").iterdir())
    reply = await admin.post("/t/x/file", tag=["a", "b"], files={"file": ("fw.bin", bytes(900_000))})
    assert reply.message == "fw.bin: 900000 of 900000, ['a', 'b']"
    assert (await admin.call("/t/x/file", files={"file": ("empty", b"")})).json == {"message": "empty: 0 of 0, []"}
    assert (await admin.post("/t/x/file")).problem == "Choose a file."
    assert (await admin.post("/t/x/file", _csrf="stale", files={"file": ("a", b"a")})).status == 403
    both = {name: ("a", bytes(1_000_001)) for name in ("file", "other")}
    assert "at most 1.9 MiB" in (await admin.post("/t/x/file", files=both)).problem
    assert set((site.folder / "state").iterdir()) == before


async def test_downloads(admin, caplog):
    reply = await admin.get("/t/%22a%0D%0Ab%C5%BC.csv/file")
    assert reply.body == b"piece" * 3
    assert reply.headers["Content-Disposition"] == (
        "attachment; filename=\"_a__b_.csv\"; filename*=UTF-8''%22a__b%C5%BC.csv"
    )
    assert (await admin.get("/t/x/file", fail_at=0)).problem == "Gone."
    with pytest.raises(aiohttp.ClientError):
        await admin.get("/t/x/file", fail_at=2)
    assert "a download failed half way" in caplog.text
    caplog.clear()


@pytest.mark.parametrize(
    ("name", "value", "shown"),
    [
        ("number", 1234567, "1 234 567"),
        ("number", -0.2, "0"),
        ("number", None, "\u2013"),
        ("percent", 0.9999, "99 %"),
        ("percent", 1, "100 %"),
        ("size", 1536, "1.5 KiB"),
        ("duration", -3725, "-1 h 2 min"),
        ("duration", 0.2, "0 s"),
        ("age", 1_000_000 - 7300, "2 h ago"),
        ("age", 1_000_090, "in 1 min"),
        ("when", "2026-03-10T12:00:00+01:00", "2026-03-10 11:00:00"),
        ("sentence", "dcsap_ssl needs more", "dcsap_ssl needs more."),
    ],
)
def test_filters(name, value, shown):
    assert " ".join(filters.all_filters(UTC, mock.Mock(now=lambda: 1_000_000))[name](value).split()) == shown
