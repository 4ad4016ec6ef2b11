"""The overview, the list of meters, and the pages of one."""

import asyncio
import csv
import io
import re
from types import SimpleNamespace

import pytest

from dcu.dlms.data import enum, octets
from dcu.dlms.services import Service
from dcu.events.reasons import Reason
from dcu.meters.on_demand import PATIENCE
from dcu.store.events import Filter
from tests.support.collection import DAY, HOUR, own_rows, until_local
from tests.support.firmware import FIRMWARE
from tests.support.hes import DISCONNECT, item
from tests.support.virtual_time import elapsed_since, monotonic, until
from tests.support.web import WEB, log_in

pytestmark = pytest.mark.usefixtures("many_days")


async def started(site, role="administrator", **more):
    await site.start(**{"collection": "", "extra": WEB} | more)
    return await log_in(site, role)


async def problems(web, meter):
    return {problem["kind"]: problem for problem in (await web.api(f"/meters/{meter.name}"))["problems"]}


async def names(web, **query):
    return [meter["name"] for meter in (await web.api("/meters", **query))["meters"]]


async def comments(site, reason):
    events = await site.daemon.web.parts.events.walk(Filter(reasons=[reason]))
    return [(event.status, event.comment.decode()) for event in events]


async def test_a_unit_without_meters_says_what_to_do(site):
    await site.start_daemon(modem='kind = "prime"\nport = "modem"', wired="", extra=WEB)
    site.clock.synchronised = False
    web = await log_in(site, "reader")

    assert [problem["kind"] for problem in (await web.api("/overview"))["problems"]] == ["modem", "time", "head_end"]
    assert "modem does not answer. Check its supply" in (await web.get("/")).words
    assert "No meters yet" in (await web.get("/meters")).words
    assert "No whole day yet" in (await web.get("/balance")).words
    assert (await web.get("/meters/7")).status == 404
    with site.failing_disk():
        site.daemon.web.parts.events.audit("the test", "a change")
        await asyncio.sleep(5)
        assert "The database cannot be written: database or disk is full." in (await web.get("/")).words


async def test_a_dead_meter_is_found_and_its_repair_shows(site):
    well, dead = site.build(2, days=2)
    web = await started(site)
    assert "All is well" in (await web.get("/")).words
    overview = await web.api("/overview")
    assert overview["read_rates"][-1] == {"day": "2026-03-09", "due": 3, "read": 3}

    await site.switch_off(dead)
    await until_local(site, 1, 30)
    overview = await web.api("/overview")
    [problem] = overview["problems"]
    assert (problem["kind"], problem["meters"][0]["name"]) == ("gone", dead.name)
    assert overview["read_rates"][-1] == {"day": "2026-03-10", "due": 3, "read": 2}
    assert "66.7 % 2 of 3 meters" in (await web.get("/")).words
    first, *_ = (await web.api("/meters"))["meters"]
    assert (first["name"], first["completeness"][-4:]) == (dead.name, ["none", "complete", "complete", "partly_read"])
    assert "2026-03-10: partly read" in (await web.get("/meters")).text
    assert await names(web, show="trouble") == await names(web, show="gone") == [dead.name]
    assert await names(web, show="well", sort="-name") == [well.name, site.lab.balancing.name]
    assert await names(web, q=f" {well.name[:3].lower()} energa") == await names(web, q="v2.14") == [well.name]
    assert await names(web, q=f"#{first['id']}") == await names(web, q=dead.mac.hex(":")) == [dead.name]
    assert await names(web, sort="rows", per_page=1) == await names(web, sort="heard", per_page=1) == [dead.name]
    assert "No meter matches" in (await web.get("/meters", family="idis")).words
    assert (await web.get("/meters", sort="colour")).status == 400
    assert "not connected, so nothing was sent" in (await web.post(f"/meters/{dead.name}/read")).problem

    await site.lab.set_power(dead, True)
    await site.settle()
    assert "no row for 12 periods of yesterday" in (await problems(web, dead))["gaps"]["what"]
    load = (await web.api(f"/meters/{dead.name}"))["load"]
    assert [point["lack"] for point in load["points"]] == [None] * 12 + ["gap"] * 12 + ["unread"] + ["future"] * 23
    assert "gap in the meter" in (await web.get(f"/meters/{dead.name}")).words
    assert (await web.api("/overview"))["read_rates"][-1]["read"] == 3
    for path in ("", "/rows", "/events", "/keys", "/relay", "?days=7", "?days=31", "?to=2020-01-01"):
        assert (await web.get(f"/meters/{dead.name}{path}")).status == 200


async def test_read_now_is_bounded_and_does_not_wait_for_a_back_off(site):
    [meter] = site.build(1, days=1)
    web = await started(site, "operator")
    ours = site.daemon.web.parts.registry.named(meter.name)
    site.disturb(lambda packet: packet.datagram is not None, times=10**6)
    began = monotonic()
    assert "did not answer within 30 s" in (await web.post(f"/meters/{meter.name}/read")).problem
    assert elapsed_since(began) < PATIENCE + 1

    await until_local(site, 18, 0)
    await until(lambda: ours.failures > 8 and ours.ready_in() > 400, 4 * HOUR, step=10)
    assert "did not get through" in (await problems(web, meter))["unheard"]["what"]
    site.lab.line.interference = None
    began = monotonic()
    reading = (await web.call(f"/meters/{meter.name}/read")).json
    assert elapsed_since(began) < 15
    values = {one["name"]: (one["value"], one["unit"]) for one in reading["values"]}
    assert values["Voltage L1"] == (meter.instrument.decivolts / 10, "V")
    assert (reading["relay"], await problems(web, meter)) == ("connected", {})
    assert "Voltage L1" in (await web.get(f"/meters/{meter.name}")).words
    await until(lambda: site.daemon.web.parts.cache.first_of(ours, "load").read_at > site.clock.now() - 60, 60)


async def test_read_now_tries_a_wired_meter_at_once(site):
    site.build(0, days=0)
    web, meter = await started(site), site.lab.balancing
    await site.lab.set_power(meter, False)
    await asyncio.sleep(600)
    assert "its cable" in (await problems(web, meter))["gone"]["check"]
    assert "not connected" in (await web.post(f"/meters/{meter.name}/read")).problem

    await site.lab.set_power(meter, True)
    assert (await web.post(f"/meters/{meter.name}/read")).message == "The meter answers."


async def test_the_relay_needs_confirming_and_is_recorded_as_through_dcsap(site):
    [meter] = site.build(1, days=0)
    web, path = await started(site), f"/meters/{meter.name}/relay"
    words = (await web.get(f"/meters/{meter.name}")).words
    assert "Disconnect" in words and "round trip" in words
    assert "loses all supply" in (await web.get(path, state="off")).words
    assert (await web.call(path, state="off")).status == 400
    assert (await (await log_in(site, "operator")).call(path, state="off", confirm=True)).status == 403
    assert meter.instrument.relay.state.name == "CONNECTED"

    assert "its relay is open" in (await web.post(path, state="off", confirm="true")).message
    assert meter.instrument.relay.state.name == "DISCONNECTED"
    await (await site.connect()).action(2, DISCONNECT)
    (status, ours), (_, theirs) = await comments(site, Reason.COMMAND)
    assert (status, ours) == (1, f"web user administrator from 127.0.0.1: {theirs[theirs.index(meter.name) :]}")
    assert re.match("web user administrator.*disconnect its relay", (await comments(site, Reason.CONFIGURATION))[-1][1])

    meter.carry_out(int(site.clock.now()), Service.SET, item("70/0-0:96.3.10/4", enum(1)))
    assert (await web.call(path, state="on", confirm=True)).json["relay"] == "ready"
    meter.carry_out(int(site.clock.now()), Service.SET, item("70/0-0:96.3.10/4", enum(0)))
    assert "it refuses: read-write-denied" in (await web.call(path, state="off", confirm=True)).json["error"]
    site.disturb(lambda packet: packet.uplink and packet.datagram and packet.datagram.payload[0] == 0xC7)
    assert "may have switched all the same" in (await web.call(path, state="on", confirm=True)).json["error"]
    assert [status for status, _ in await comments(site, Reason.COMMAND)] == [1, 1, 1, 0, -1]
    assert sum(payload[0] == 0xC3 for payload in site.sent_to(meter)) == 5


async def test_keys_are_written_and_never_shown(site, caplog):
    [meter] = site.build(1, days=0, family="idis")
    web, path = await started(site, with_keys=False), f"/meters/{meter.name}/keys"
    key = meter.model.securities[1].setup.keys.encryption.hex()
    assert "there is no encryption key" in (await problems(web, meter))["keys"]["what"]

    refused = await web.post(path, encryption=key[:-1])
    assert refused.problem == "The encryption key must be 32 hex digits, not 31."
    await web.post(path, encryption="00" * 16)
    assert "cannot be asked" in (await web.post(f"/meters/{meter.name}/read")).problem
    assert "Try once more" in (await web.get(path)).words
    assert (await web.post(f"{path}/retry")).message
    stored = await web.post(path, encryption=f" {key.upper()} ")
    assert (await web.post(f"/meters/{meter.name}/read")).message == "The meter answers."
    assert await problems(web, meter) == {}
    keys, audit = await web.api(path), await comments(site, Reason.CONFIGURATION)
    assert (keys["clients"][0]["stored"], keys["clients"][0]["proven"]) == (["encryption"], True)
    assert "encryption key written" in audit[-1][1]
    assert key[:-1] not in f"{refused.text} {stored.text} {keys} {audit} {caplog.text}".lower()


async def test_each_other_trouble_has_its_words(site):
    denied, late, outdated = site.build(3, days=1)
    late.instrument.set_clock(late.instrument.meter_time - 2 * HOUR)
    web = await started(site, collection="default_tasks = false")
    assert re.match(r"Its clock is [12].h.* behind", (await problems(web, late))["clock"]["what"])
    parts = site.daemon.web.parts
    await parts.network.set_list("deny", frozenset([denied.mac]), "the test")
    ours = parts.registry.named(outdated.name)
    await (await site.connect()).action(ours.record.device_id, f"{FIRMWARE}/1", octets("not a URL"))
    await asyncio.sleep(5)
    site.clock.offset += 13 * HOUR

    assert list(await problems(web, denied)) == ["denied"]
    assert list(await problems(web, outdated)) == ["unread", "update"]
    assert (await web.api(f"/meters/{outdated.name}"))["update"]["running"] is False
    assert "never been read" in (await web.get(f"/meters/{outdated.name}")).words
    assert "3 meters with days that are not read yet" in (await web.get("/")).words


async def test_events_have_meanings_and_what_a_meter_sends_stays_text(site):
    name = "=<b>/../x"
    [meter] = site.build(1, days=2)
    meter.set_cover(int(site.clock.now()) - DAY, True)
    meter.model.logs[0].add(meter.instrument.meter_time, enum(222))
    web = await started(site, "reader")
    events = (await web.api("/meters/2/events"))["events"]
    assert [(one["log_name"], one["code"], one["meaning"]) for one in events][:2] == [
        ("Standard", 222, None),
        ("Fraud", 40, "Terminal cover opened"),
    ]
    assert "Code 222" in (await web.get("/meters/2/events")).words

    ours = site.daemon.web.parts.registry.get(2)
    ours.record.name = ours.record.firmware = name.encode()
    for path in ("/meters", "/meters/2", "/meters/2/rows", "/meters/2/events", "/meters/2/keys"):
        text = (await web.get(path)).text
        assert "<b>" not in text
        assert "=&lt;b&gt;" in text
    head, *lines = csv.reader(io.StringIO((await web.get("/meters/2/rows.csv", **{"from": "2026-03-01"})).text))
    assert {line[0] for line in lines} == {f"'{name}"}
    energy = [int(line[head.index("1.8.0 [Wh]")]) for line in lines]
    assert energy == [row[2] for row in own_rows(meter.instrument.profiles[0])]


async def test_the_units_covers_storage_and_certificates(site, monkeypatch):
    await site.start_daemon(modem='kind = "none"', wired="", extra=WEB)
    web, parts = await log_in(site, "reader"), site.daemon.web.parts
    await (await site.connect()).meters()
    assert [problem["kind"] for problem in (await web.api("/overview"))["problems"]] == ["no_meters"]

    for name, active, problem in [("top", True, None), ("power_fail", True, None), ("side", False, "no such device")]:
        parts.host.inputs[name] = SimpleNamespace(active=active, problem=problem)
    ends = {"certificate": site.clock.now() + 10 * DAY, "revocation list of CA": site.clock.now() - 1}
    object.__setattr__(parts, "trust", SimpleNamespace(trust=SimpleNamespace(ends=ends)))
    monkeypatch.setattr(parts.database, "free_bytes", lambda: 2**20)
    await until(lambda: parts.retention.blocked, 1000, step=100)
    assert [problem["what"] for problem in (await web.api("/overview"))["problems"]] == [
        "The unit's power is failing.",
        "Collection has stopped, since the disk has only 1\u00a0MiB free.",
        "The DCSAP revocation list of CA is out of date.",
        "The top cover is open.",
        "The input \u201cside\u201d cannot be read: no such device.",
        "The DCSAP certificate ends in 10 days.",
        "No meter has been found yet.",
    ]
