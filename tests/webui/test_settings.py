"""The settings pages, on the sandbox. tests/scenarios/test_host.py has the scenarios' web steps."""

import asyncio
import io

import pytest

from dcu.recovery import restore
from dcu.store import values
from tests.support import host, tls
from tests.support.collection import STATUS
from tests.support.host import NTP, TIME_VALIDATION, WAN, application, read, told
from tests.support.security import CONFIGURATION, SECURITY
from tests.support.web import WEB, log_in

cabinet = host.cabinet
one_modem = pytest.mark.parametrize("plc", ["prime"])

WHO = "web user administrator from 127.0.0.1"
PASSPHRASE = "a long enough phrase"


async def start(site, cabinet, **configuration):
    hes = await host.restart(site, cabinet, **{"extra": WEB + cabinet.configuration} | configuration)
    return hes, await log_in(site)


async def audited(hes):
    return [text.removeprefix(f"{WHO}: ") for _, text in await told(hes, CONFIGURATION) if text.startswith(WHO)]


@one_modem
async def test_row34_the_clock_is_shown_and_set(site, cabinet):
    hes, admin = await start(site, cabinet)
    assert (await admin.api("/settings/time"))["time"] == (await application(hes)).time
    cabinet.time_server.answers = False
    machine = site.clock.now()

    page = await admin.post("/settings/time/clock", time="2031-07-01T14:00:00")

    assert "14:00:00 2031-07-01, Europe/Warsaw NTP Not synchronised" in page.words and "Left alone" in page.words
    found = await application(hes)
    assert (found.time, found.ntp_sync, await hes.read(0, STATUS)) == (1940673600, False, 2)
    assert (await audited(hes))[-1].endswith("-> 2031-07-01 12:00:00 UTC")
    assert (await told(hes, TIME_VALIDATION))[-1][0] == 0
    assert site.clock.now() == pytest.approx(machine, abs=1)

    hes, admin = await start(site, cabinet)
    assert (await application(hes)).time == pytest.approx(1940673600, abs=10)
    cabinet.time_server.answers = True
    await asyncio.sleep(100)
    shown = await admin.api("/settings/time")
    assert shown["synchronised"] and shown["time"] == pytest.approx(site.clock.now(), abs=1)


@one_modem
async def test_a_time_set_by_hand_is_not_valid_without_servers_either(site, cabinet):
    hes, admin = await start(site, cabinet, extra=WEB + '[host]\nmode = "sandbox"')
    assert (await application(hes)).ntp_sync
    assert (await admin.call("/settings/time/clock", time=int(site.clock.now()) - 3600)).status == 200
    await asyncio.sleep(100)
    assert not (await application(hes)).ntp_sync


@one_modem
async def test_bad_input_names_its_cause_and_changes_nothing(site, cabinet):
    hes, admin = await start(site, cabinet)
    pages = [f"/settings/{name}" for name in ("network", "services", "head-ends")]
    before = [await read(hes, NTP), *[await admin.api(page) for page in pages]]
    static = {"mode": "static", "address": "192.168.1.8", "netmask": "24"}

    for path, fields, cause in [
        ("time/clock", {"time": "1999-01-01T00:00"}, "2020 to 2099"),
        ("time/servers", {"servers": "127.0.0.2\n<b>"}, "'<b>' is not an NTP server"),
        ("time/servers", {"servers": ""}, "at least one"),
        ("network/wan", static | {"netmask": "255.0.255.0"}, "not a netmask"),
        ("network/wan", static | {"gateway": "192.168.2.1"}, "not the address of a host in 192.168.1.0/24"),
        ("network/wan/confirm", {}, "WAN"),
        ("network/wifi", static, "wan and lan"),
        ("services", {"dcsap": 0}, "cannot both be off"),
        ("services", {}, "at least one"),
        ("head-ends/dcsap", {"allow": "127.0.0.1/8"}, "127.0.0.1 for that machine alone"),
        ("head-ends/dcsap", {"allow": "localhost"}, "not an IP address"),
        ("head-ends/dcsap", {"allow": [f"127.0.0.{n}" for n in range(33)]}, "at most 32"),
        ("head-ends/dcsap", {}, "Give allow"),
        ("head-ends/dcsap_ssl", {"allow": "127.0.0.1"}, "[dcsap.tls]"),
        ("certificates/dcsap/request", {"name": "a"}, "[dcsap.tls]"),
        ("modem/prime", {"channels": 1}, "no PRIME modem"),
        ("modem/group-key", {}, "no G3 modem"),
        ("backup", {"passphrase": "short"}, "at least 12"),
        ("backup", {"passphrase": PASSPHRASE, "again": "another"}, "differ"),
    ]:
        page = await admin.post(f"/settings/{path}", **fields)
        assert 400 <= page.status < 500 and cause.lower() in page.words.lower(), (path, page.problem)
        assert "<b>" not in page.text and PASSPHRASE not in page.text
    with site.failing_disk():
        assert "cannot be written" in (await admin.post("/settings/head-ends/dcsap", allow="127.0.0.2")).problem

    assert [await read(hes, NTP), *[await admin.api(page) for page in pages]] == before


@one_modem
async def test_with_mode_off_the_pages_say_why_nothing_can_be_changed(site, cabinet):
    _, admin = await start(site, cabinet, extra=WEB)
    for name in ("time", "network", "services"):
        page = await admin.get(f"/settings/{name}")
        assert "cannot be changed here" in page.words and '[host] mode = "off"' in page.words
        assert f'action="/settings/{name}/' not in page.text
    for path, fields in [
        ("time/clock", {"time": 1940673600}),
        ("network/lan", {"mode": "dhcp"}),
        ("services", {"ssh": 0}),
    ]:
        reply = await admin.call(f"/settings/{path}", **fields)
        assert reply.status == 409 and "host.mode" in reply.json["error"]


@one_modem
async def test_a_change_of_address_shows_its_undo_until_it_is_kept(site, cabinet):
    hes, admin = await start(site, cabinet)
    await hes.close()
    new = {"mode": "static", "address": "192.168.1.8", "netmask": "/24"}

    page = await admin.post("/settings/network/wan", **new)
    assert "The WAN setting is on trial, and will be undone in 10 min" in page.words
    await asyncio.sleep(700)
    assert "on trial" not in (await admin.get("/settings/network")).words
    assert (await admin.api("/settings/network"))["ports"]["wan"]["address"] == "192.0.2.10"

    await admin.post("/settings/network/wan", **new)
    assert "on trial" not in (await admin.post("/settings/network/wan/confirm")).words
    await asyncio.sleep(700)
    assert await read(await site.connect(), WAN) == ["static 192.168.1.8 255.255.255.0 0.0.0.0"]


async def is_served(site):
    hes = await site.connect()
    await asyncio.wait([hes.send(0, b""), hes.closed], return_when=asyncio.FIRST_COMPLETED)
    return bool(hes.received)


@one_modem
async def test_row9_the_head_end_addresses_hold_at_once_and_until_the_file_is_edited(site, cabinet):
    hes, admin = await start(site, cabinet)
    assert "Connected now 127.0.0.1" in (await admin.get("/settings/head-ends")).words

    page = await admin.post("/settings/head-ends/dcsap", allow="127.0.0.7, 127.0.1.0/24\r\n127.0.0.7")

    assert "May connect 127.0.0.7 , 127.0.1.0/24 Set here" in page.words
    await asyncio.wait_for(hes.closed, 1)
    assert not await is_served(site)
    await site.stop_dead()
    await start(site, cabinet)
    assert not await is_served(site)

    hes, _ = await start(site, cabinet, dcsap='allow = ["127.0.0.1"]')
    assert await audited(hes) == ["dcsap.allow: 127.0.0.0/8 ::1 -> 127.0.0.7 127.0.1.0/24"]
    await start(site, cabinet)
    assert await is_served(site)


@one_modem
async def test_each_port_has_its_own_addresses(site):
    plain = await tls.start(site, meters=0, extra=WEB)
    secure, admin = await tls.connect(site), await log_in(site)
    await secure.send(0, b"")

    assert (await admin.call("/settings/head-ends/dcsap_ssl", allow=[])).status == 200

    await asyncio.wait_for(secure.closed, 1)
    assert not await tls.is_served(site, "hes")
    assert (-8, "closed DCSAP hes at 127.0.0.1: it is no longer in dcsap.tls.allow") in await told(plain, SECURITY)


async def test_the_modem_is_shown_and_set(site):
    hes = await site.start(meters=1, extra=WEB)
    admin = await log_in(site)
    shown = (await admin.api("/settings/modem"))["modem"]
    assert (shown["kind"], shown["up"], shown["nodes"]) == (site.plc, True, 1) and any(shown["counters"].values())

    if site.plc == "g3":
        assert "being changed" in (await admin.post("/settings/modem/group-key")).words
        await asyncio.sleep(600)
        assert (1, "the G3 group key is changed; left to join again: none") in await told(hes, SECURITY)
        return
    assert "1 to 8" in (await admin.post("/settings/modem/prime", channels=[3, 9])).problem
    assert "wait for a restart" in (await admin.post("/settings/modem/prime", channels=[3, 4], mac_bc="")).words
    assert await hes.read(0, "40051/0-100:0.128.0/112") == 12
    assert await audited(hes) == ["PRIME channel_mask None -> 12, from the next start"]
    assert values.get(site.daemon.web.parts.database, "PRIME settings") == {"channel_mask": [12, None]}


@one_modem
async def test_a_backup_is_streamed_whole_and_audited(site, caplog):
    hes = await site.start(meters=1, extra=WEB)
    admin = await log_in(site)

    reply = await admin.post("/settings/backup", passphrase=f" {PASSPHRASE} ", again=PASSPHRASE)

    assert "Content-Length" not in reply.headers and ".backup" in reply.headers["Content-Disposition"]
    assert restore.check(io.BytesIO(reply.body), PASSPHRASE).rows["meters"] == 2
    assert await audited(hes) == ["the download of a backup begins", "the download of a backup is complete"]
    assert PASSPHRASE not in caplog.text

    (site.folder / "state/device.key").write_text("damaged")
    assert "device key" in (await admin.post("/settings/backup", passphrase=PASSPHRASE)).problem
    assert "failed" in (await audited(hes))[-1]


@one_modem
async def test_switching_the_web_ui_off_from_itself_tells_the_way_back(site, cabinet):
    hes, admin = await start(site, cabinet)
    assert "dcu host services web=1" in (await admin.post("/settings/services", web=0)).message
    await asyncio.sleep(10)
    with pytest.raises(OSError):
        await admin.api("/settings")
    assert (await audited(hes))[-1].endswith("-> web=0 dcsap=1 dcsap_ssl=0")


@one_modem
async def test_restart(site, cabinet):
    _, admin = await start(site, cabinet)
    assert "restarting" in (await admin.post("/settings/restart")).message
    await asyncio.wait_for(site.daemon.restart.wait(), 10)
    hes, _ = await start(site, cabinet)
    assert await told(hes, 1) == [(0, WHO)]
