"""Broadcasts of the time and of calendars where things go wrong, and those that a head-end sends."""

import argparse
import asyncio
import json
from datetime import UTC
from unittest import mock
from zoneinfo import ZoneInfo

import pytest

from dcu.cli.commands import broadcast as commands
from dcu.cli.common import CommandError
from dcu.cli.wiring import broadcasts as wiring
from dcu.control import Declined
from dcu.dlms import axdr
from dcu.dlms.data import array, i8, i16, octets, u8
from dcu.dlms.services import Request, Service
from dcu.dlms.timestamp import DateTime, DeviationSign
from dcu.line.broadcasting.broadcasts import NotBroadcast
from dcu.meters.links.power_line import PowerLineLinks
from plc.modem import NotSent
from tests.support.broadcasts import (
    CALENDAR,
    TWO_SEASONS,
    active,
    calendar_of,
    deafen,
    drift,
    frames,
    heard,
    held,
    logged,
    order,
    order_calendar,
    outcome,
    reports,
    states,
)
from tests.support.collection import WARSAW, stamp
from tests.support.hes import CLOCK, DISCONNECT, item
from tests.support.virtual_time import until

OTHER = TWO_SEASONS.replace("G12W", "G11").replace("= 3", "= 1")


@pytest.fixture
def relay():
    made, wire = [], wiring.wire

    def send(service, *items):
        return made[-1].relay(Request(service, 0, items), "a head-end")

    with mock.patch.object(wiring, "wire", lambda *parts: made.append(wire(*parts)) or made[-1]):
        yield send


async def idis(site, *offsets, **configuration):
    """Gives a session, and the meters."""
    meters = site.build(len(offsets), days=0, family="idis")
    hes = await site.start(**configuration)
    drift(meters, *offsets)
    return hes, meters


def name_of(site, meter):
    return held(site, meter, f"{CALENDAR}/2").value


def sets(parts):
    return [item(f"{CALENDAR}/{int(part)}", value) for part, value in parts.items() if part]


async def test_no_time_goes_out_while_ours_is_not_valid(site):
    hes, [meter] = await idis(site, 100)
    site.clock.synchronised = False
    with pytest.raises(Declined, match="own time is not valid"):
        await order(site, "time", True)

    site.clock.synchronised = True
    await asyncio.sleep(-site.clock.now() % 300)  # so that it has to wait
    await order(site, "time", True)
    site.clock.synchronised = False

    assert await states(site, "time") == ["off"]
    assert (frames(site), meter.instrument.clock.offset) == ([], 100)
    assert [status for status, _ in await reports(hes)] == [-1, -1]


async def test_each_attempt_has_a_fresh_stamp_and_a_stuck_one_is_dropped(site):
    _, [meter] = await idis(site, 40)
    real, troubles = PowerLineLinks.broadcast, ["stuck", "busy"]

    async def broadcast(*arguments):
        trouble = troubles and troubles.pop()
        if trouble == "busy":
            raise NotSent("busy")
        await asyncio.sleep(30 * (trouble == "stuck"))
        await real(*arguments)

    with mock.patch.object(PowerLineLinks, "broadcast", broadcast):
        await order(site, "time", False)
        await outcome(site, "time")
        with pytest.raises(Declined, match="in the last 60 s"):
            await order(site, "time", False)
        await asyncio.sleep(60)

    assert (len(frames(site)), troubles) == (1, [])
    assert abs(meter.instrument.clock.offset) <= 1


async def test_no_clock_is_carried_across_the_end_of_a_period(site):
    _, [meter] = await idis(site, -12)
    await asyncio.sleep(-site.clock.now() % 900 + 2)
    boundary = site.clock.now() // 900 * 900

    await order(site, "time", False)
    await outcome(site, "time")

    assert abs(meter.instrument.clock.offset) <= 1
    assert boundary in [row.time for row in meter.instrument.profiles[0].rows]


async def test_a_meter_refuses_a_long_step_and_is_taken_part_of_the_way(site):
    _, (_, far) = await idis(site, 10, 400)
    await order(site, "time", True)
    entry = (await outcome(site, "time"))[far.name]
    assert (entry["state"], entry["note"]) == ("off", "its family allows steps of 120 s")
    assert 280 <= far.instrument.clock.offset <= 290


async def test_a_limit_that_meters_do_not_keep_themselves_holds_the_frame_back(site):
    near, far = meters = site.build(2, days=0, family="idis")
    far.model.refuses_long_steps = False
    drift(meters, 0, 400)
    await site.start(extra=site.own_family("idis", broadcast="refuses_long_steps = false"))
    drift([near], 50)

    await order(site, "time", True)
    assert await states(site, "time") == ["right", "off"]
    with pytest.raises(Declined, match=rf"{far.name} would hear the frame, and its clock is off by \+28"):
        await order(site, "time", False)
    assert (frames(site), abs(near.instrument.clock.offset) <= 2) == ([], True)


async def test_a_meter_of_another_zone_with_the_same_keys_holds_the_frame_back(site):
    meters = site.build(2, days=0, family="idis")
    extra, own = site.own_family("idis"), site.folder / "own"
    text = (own / "idis.toml").read_text().replace("[time]", '[time]\nzone = "Asia/Tokyo"')
    (own / "east.toml").write_text(text.replace("[A-Z]{3}10[2-9][0-9]{10}", meters[1].name))
    await site.start(extra=extra)
    drift(meters, 50, 50)

    await order(site, "time", True)

    assert await states(site, "time") == ["right", "right"]
    assert frames(site) == []
    with pytest.raises(Declined, match="would hear the same frame, which is not right for its family"):
        await order(site, "time", False)


async def test_families_that_allow_no_broadcast_get_their_own_copies(site):
    meters = site.build(3, days=0, family="mixed")
    await site.start()
    drift(meters, -50, -50, -50)

    await order(site, "time", True)
    assert await states(site, "time") == ["right"] * 3
    parts = await order_calendar(site)
    found = await outcome(site, "calendar")

    assert [found[meter.name]["way"] for meter in meters] == ["unicast", "broadcast", "unicast"]
    assert found[meters[2].name]["note"] == "the family spodes allows no broadcast of the calendar"
    assert [active(site, meter) for meter in meters] == [parts] * 3
    assert name_of(site, site.lab.balancing) == b"G12"


async def test_a_part_that_exceeds_a_frame_goes_by_unicast_and_nothing_is_activated_twice(site):
    _, [meter] = await idis(site, 0)
    long = TWO_SEASONS.replace('"00:00" = 4', "\n".join(f'"{hour}:00" = {1 + hour % 4}' for hour in range(24)))

    parts = await order_calendar(site, long)
    [entry] = (await outcome(site, "calendar")).values()

    assert (entry["way"], entry["note"], active(site, meter)) == ("both", "too long for one frame: days", parts)
    assert {one.index for one in heard(site, meter)} == {6, 7, 8, 10}
    await order_calendar(site, long)
    assert (await states(site, "calendar"), logged(meter).count(9)) == (["active"], 1)


async def test_a_meter_that_cannot_be_read_back_activates_nothing_until_it_can(site):
    _, meters = await idis(site, 0, 0)
    _, mute = meters
    deafen(mute, lambda number: number % 6 == 5)
    site.disturb(lambda packet: packet.uplink and packet.mac == mute.mac, times=10**6)
    parts = await order_calendar(site)
    await asyncio.sleep(600)
    assert [name_of(site, meter) for meter in meters] == [b"G12W", b"G12"]
    assert held(site, mute, f"{CALENDAR}/6").value == b"G12W"
    entry = (await outcome(site, "calendar"))[mute.name]
    assert (entry["state"], entry["way"], entry["note"]) == ("waiting", "", "it does not answer")

    await site.stop_dead()
    site.lab.line.interference, sent = None, len(frames(site))
    await site.start_daemon()
    await until(lambda: active(site, mute) == parts, 3600, step=10)

    assert await states(site, "calendar") == ["active", "active"]
    assert ([logged(meter).count(9) for meter in meters], len(frames(site))) == ([1, 1], sent)


async def test_special_days_without_a_passive_copy_wait_for_the_activation(site):
    _, [meter] = await idis(site, -20)
    parts = await order_calendar(site, at=int(site.clock.now()) + 1800)

    assert await states(site, "calendar") == ["scheduled"]
    assert (name_of(site, meter), active(site, meter)[0]) == (b"G12", array([]))
    await asyncio.sleep(1900)
    assert (await states(site, "calendar"), active(site, meter)) == (["active"], parts)


async def test_nothing_is_broadcast_over_a_calendar_that_waits_for_its_time(site):
    _, (present, absent) = await idis(site, 0, 0)
    first = await order_calendar(site, at=int(site.clock.now()) + 1800)
    await outcome(site, "calendar")
    await site.switch_off(absent)
    site.sniffed.clear()

    with pytest.raises(Declined, match=f"not done for 1 other meters, such as {absent.name}"):
        await order_calendar(site, OTHER, meters=[present.name])
    await order_calendar(site, OTHER, at=int(site.clock.now()) + 900)
    found = await outcome(site, "calendar")

    assert (frames(site), found[present.name]["way"], found[absent.name]["note"]) == ([], "unicast", "it is absent")
    assert held(site, absent, f"{CALENDAR}/9") == first[9]

    await order(site, "withdraw")
    await site.lab.set_power(absent, True)
    await asyncio.sleep(1800)
    assert await states(site, "calendar") == ["withdrawn"] * 2
    assert [name_of(site, meter) for meter in (present, absent)] == [b"G12"] * 2


async def test_a_calendar_for_some_meters_and_what_is_refused(site):
    _, (chosen, other) = await idis(site, 0, 0)
    with pytest.raises(Declined, match="a name of 8 characters"):
        await order_calendar(site, TWO_SEASONS.replace("G12W", "Nine long"))
    with pytest.raises(Declined, match="is past"):
        await order_calendar(site, at=int(site.clock.now()))
    with pytest.raises(Declined, match="no meter is waiting"):
        await order(site, "withdraw")
    with site.failing_disk(), pytest.raises(Declined, match="cannot be stored"):
        await order_calendar(site)

    await order_calendar(site, TWO_SEASONS.replace("= 3", "= 9"), meters=[chosen.name])
    [entry] = (await outcome(site, "calendar")).values()
    assert (entry["state"], entry["note"]) == ("failed", "it refuses the days: type-unmatched")
    assert name_of(site, chosen) == b"G12"

    await order_calendar(site, meters=[chosen.name])
    assert await states(site, "calendar") == ["active"]
    assert (frames(site), held(site, other, f"{CALENDAR}/6").value) == ([], b"G12")


async def test_a_head_end_may_broadcast_nothing_else(site, relay):
    hes, _ = await idis(site, 0)
    now = item(CLOCK, stamp(site.clock.now()))
    refused = [
        (3, Service.ACTION, item(DISCONNECT, i8(0))),
        (3, Service.SET, now, item("70/0-0:96.3.10/4", u8(0))),
        (3, Service.GET, item(CLOCK)),
        (3, Service.ACTION, item("8/0-0:1.0.0/6", i16(900))),
        (3, Service.ACTION, item("20/0-0:13.0.1/1", i8(0))),  # the relay's calendar
        (3, Service.SET, item("11/0-0:11.0.1/2", array([]))),
        (3, Service.SET, item("11/0-0:11.0.0/2", array([]))),  # which IDIS does not allow
        (3, Service.SET, item(f"{CALENDAR}/2", octets("G11"))),
        (12, Service.SET, item(f"{CALENDAR}/9", array([u8(1)]))),
        (12, Service.SET, item(CLOCK, octets(b"\xff" * 12))),
        (12, Service.SET, item(CLOCK)),
        (250, Service.SET, item(CLOCK, stamp(site.clock.now() + 3600))),
        (250, Service.SET, *[now] * 17),
    ]
    for code, service, *items in refused:
        with pytest.raises(NotBroadcast) as refusal:
            await relay(service, *items)
        assert refusal.value.code == code, items

    await asyncio.sleep(400)
    assert frames(site) == []
    assert [status for status, _ in await reports(hes)] == [-1] * len(refused)


@pytest.mark.parametrize(
    ("zone", "sign"), [(UTC, DeviationSign.STANDARD), (WARSAW, DeviationSign.REVERSED), (ZoneInfo("Asia/Tokyo"), 1)]
)
async def test_a_head_ends_time_is_stamped_anew_and_sent_once(site, relay, zone, sign):
    _, [meter] = await idis(site, 45)
    theirs = item(CLOCK, octets(DateTime.at(site.clock.now() - 20, zone, sign).encode()))

    for _ in range(3):
        await relay(Service.SET, theirs)
    await relay(Service.SET, item("8/0-0:1.0.0/3", i16(120)))
    await outcome(site, "time")
    await asyncio.sleep(10)

    assert sorted(one.index for one in heard(site, meter)) == [2, 3]
    assert abs(meter.instrument.clock.offset) <= 1


async def test_a_head_ends_activation_waits_for_each_meters_read_back(site, relay):
    _, meters = await idis(site, 0, 0)
    deafen(meters[1], lambda number: number > 3)
    parts = calendar_of(site.folder).parts | {0: array([])}

    for _ in range(2):
        for one in sets(parts):
            await relay(Service.SET, one)
            await asyncio.sleep(3)
        await relay(Service.ACTION, item(f"{CALENDAR}/1", i8(0)))

    assert await states(site, "calendar") == ["active"] * 2
    assert [(active(site, meter), logged(meter).count(9)) for meter in meters] == [(parts, 1)] * 2
    assert {one.index for one in heard(site, meters[0])} == {6, 7, 8, 9, 10}


async def test_a_head_end_activates_what_it_has_written_to_each_meter(site, relay):
    hes, meters = await idis(site, 0, 0)
    present, absent = meters
    for meter, name in zip(meters, "AB", strict=True):
        await hes.set(await hes.id_of(meter), f"{CALENDAR}/6", octets(name))

    await relay(Service.SET, item(f"{CALENDAR}/10", stamp(site.clock.now() + 60)))
    await asyncio.sleep(70)
    assert [name_of(site, meter) for meter in meters] == [b"A", b"B"]
    assert DateTime.decode(axdr.decode(next(heard(site, present)).data).value).deviation == 60

    await order_calendar(site)
    await outcome(site, "calendar")
    await site.switch_off(absent)
    await order_calendar(site, OTHER)
    await outcome(site, "calendar")
    with pytest.raises(NotBroadcast, match=f"{absent.name} would hear the frame, and it may have only a part"):
        await relay(Service.ACTION, item(f"{CALENDAR}/1", i8(0)))


async def test_the_commands(site, capsys):
    async def dcu(*arguments):
        parser = argparse.ArgumentParser()
        commands.register(parser.add_subparsers())
        options = parser.parse_args(["broadcast", *map(str, arguments), "--config", str(site.folder / "dcu.toml")])
        await options.run(options)
        return " ".join(capsys.readouterr().out.split())

    _, (present, absent) = await idis(site, 40, 0)
    assert "calendar: none has been ordered" in await dcu("status")
    assert (await dcu("time", "--watch")).endswith("2 right")

    await site.switch_off(absent)
    calendar_of(site.folder)
    with pytest.raises(CommandError, match="1 of 2 meters are not as ordered"):
        await dcu("calendar", site.folder / "calendar.toml", "--watch")
    assert f"{present.name} active broadcast {absent.name} waiting - it is absent" in await dcu("status")
    assert json.loads(await dcu("status", "--json"))["calendar"]["name"] == "G12W"
    assert "calendar: withdrawn" in await dcu("withdraw", "--watch")


async def test_passive_special_days_are_broadcast_where_a_family_allows_it(site, relay):
    [meter] = site.build(1, days=0)
    meter.model.broadcast_rights |= {11, 20}
    await site.start(extra=site.own_family(broadcast='allows = ["calendar", "special_days"]'))

    parts = await order_calendar(site)
    [entry] = (await outcome(site, "calendar")).values()
    assert (entry["way"], active(site, meter)) == ("broadcast", parts)

    await relay(Service.SET, item("11/0-0:11.0.4/2", array([])))
    await until(lambda: held(site, meter, "11/0-0:11.0.4/2") == array([]))
    with pytest.raises(NotBroadcast, match="exceeds one frame"):
        await relay(Service.SET, item("11/0-0:11.0.4/2", array(parts[0].value * 20)))
