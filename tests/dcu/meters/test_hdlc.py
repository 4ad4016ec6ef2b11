"""Meters on RS-485, through the whole daemon."""

import asyncio
from itertools import pairwise

import pytest

from dcu.dlms.data import octets
from dcu.dlms.hdlc.frames import Kind
from dcu.lab.bus import FIRST_ADDRESS
from tests.support.collection import assert_cache_equals_meters
from tests.support.hes import CLOCK, DISCONNECT, DISPLAY, NAME, RECONNECT
from tests.support.proxy import count_commands
from tests.support.security import notified, subscriber
from tests.support.virtual_time import elapsed_since, monotonic, until


async def start(site, count, family="energa", *, tcp=False, more="", **configuration):
    """Gives a session and the meters. The bus has one more address configured, where there is no meter."""
    site.build(0, days=1, family=family, on_bus=count)
    url = f"hdlc+tcp://127.0.0.1:{await site.lab.bus.serve_tcp()}" if tcp else f"hdlc://{site.folder}/rs485"
    wired = "".join(f'[[wired]]\nurl = "{url}"\naddress = {FIRST_ADDRESS + n}\n{more}\n' for n in range(count + 1))
    await site.lab.set_power(site.lab.balancing, False)
    return await site.start(modem="", wired=wired, **configuration), site.lab.on_bus


@pytest.mark.parametrize(
    ("tcp", "echo", "more"), [(False, False, ""), (True, False, "address_size = 4"), (False, True, "frame_size = 256")]
)
async def test_meters_of_three_families_share_a_bus(site, caplog, tcp, echo, more):
    hes, meters = await start(site, 3, "mixed", tcp=tcp, more=more, collection="")
    site.lab.bus.echo = echo
    await asyncio.sleep(300)

    await assert_cache_equals_meters(site, meters)
    listed = await hes.extended()
    replies = await asyncio.gather(*(hes.action(listed[meter.name].device_id, DISCONNECT) for meter in meters))
    assert [reply.codes for reply in replies] == [[0]] * 3
    assert [(listed[meter.name].medium, meter.failures) for meter in meters] == [(1, [])] * 3
    assert caplog.text.count("no meter answers at") == 1


async def test_a_meter_alone_needs_no_address(site):
    site.build(0, on_bus=1)
    await site.lab.set_power(site.lab.balancing, False)
    hes = await site.start(modem="", wired=f'[[wired]]\nurl = "hdlc://{site.folder}/rs485"')
    assert await hes.read(1, NAME) == site.lab.on_bus[0].name.encode()


async def test_on_a_bad_wire_frames_are_repeated_and_commands_are_not(site):
    hes, [meter] = await start(site, 1)
    carried_out, frames, done = count_commands(meter), [], 0
    site.lab.bus.taps.append(frames.append)
    site.lab.bus.damage = 0.1

    for number in range(30):
        text = bytes([number]) * 600
        before, reply = len(carried_out), await hes.set(1, DISPLAY, octets(text))
        assert len(carried_out) - before in ((1,) if reply.size > 0 else (0, 1))
        if reply.size > 0:
            assert await hes.read(1, DISPLAY) == text
            done += 1

    sent = [frame for frame in frames if frame.kind is Kind.INFORMATION and frame.source.physical]
    assert done > 25 and any(frame.segmented for frame in sent)
    assert any(first == second for first, second in pairwise(sent))


async def test_a_dead_meter_is_noticed_holds_up_nobody_and_comes_back(site):
    hes, (dead, alive) = await start(site, 2)
    ids = [await hes.id_of(meter) for meter in (dead, alive)]
    await site.lab.set_power(dead, False)
    waiting, began = hes.action(ids[0], RECONNECT), monotonic()

    assert await hes.read(ids[1], CLOCK)
    assert elapsed_since(began) < 15
    await asyncio.sleep(120)
    assert await hes.present() == {alive.name}

    await site.lab.set_power(dead, True)
    assert (await waiting).codes == [0]


async def test_a_port_that_vanishes_and_a_daemon_that_died_leave_nothing_stuck(site):
    hes, [meter] = await start(site, 1, "idis")
    wired = "[[wired]]" + (site.folder / "dcu.toml").read_text().split("[[wired]]")[1]
    site.lab.bus.cable.unplug()
    reply = hes.get(1, CLOCK)
    await asyncio.sleep(90)
    assert await hes.present() == set()
    site.lab.bus.cable.plug()
    assert (await reply).codes == [0]

    await site.stop_dead()
    await site.start_daemon(modem="", wired=wired)
    assert await (await site.connect()).read(1, CLOCK)
    assert meter.failures == []


async def test_an_alarm_comes_with_the_next_poll_and_is_confirmed(site):
    hes, [meter] = await start(site, 1, "spodes")
    await hes.read(1, CLOCK)
    listener = await subscriber(site)

    site.lab.set_cover(meter, True)

    await until(lambda: meter.pusher.unconfirmed is None, 60)
    assert [device_id for device_id, _ in notified(listener)] == [1]
