"""Starting the network, and keeping it through the loss of either side."""

import asyncio
import random

import pytest

from plc.emulator.g3_attributes import DEMO_GROUP_KEY
from plc.emulator.g3_figures import FCC, REBUILT
from plc.emulator.line import INSTANT, Kind
from plc.g3 import messages as m
from plc.g3 import probe
from plc.g3.numbers import DEMO_PSK, PAN_MASK, Adp, Lbp, Mac
from plc.g3.options import Band
from plc.modem import Datagram, NotSent
from plc.serial_port import PortError
from tests.plc.g3_support import HOUR, bench_fixture  # noqa: F401
from tests.support.virtual_time import until


def joins_from_now(b):
    joins = []
    b.line.taps.append(lambda packet: packet.kind is Kind.REGISTER and joins.append(packet.mac))
    return joins


async def test_the_demo_keys_are_gone_before_the_network_starts(bench):
    b, at_start = bench(0), []

    def note(message):
        if isinstance(message, m.StartConfirm):
            values = b.emulator.stack.bootstrap.values
            at_start.extend(
                [values[Lbp.PSK], values[Lbp.GROUP_KEY], *b.emulator.stack.attributes.keyring.keys.values()]
            )

    b.intercept(note)
    await b.form()
    assert b.memory.network.key in at_start
    assert not {DEMO_PSK, DEMO_GROUP_KEY} & set(at_start)


async def test_a_neighbours_pan_id_is_avoided(bench, monkeypatch):
    b, draws = bench(0), iter([0x1334, 0x4321, 0])
    b.network.foreign_pans = [0x1034]
    monkeypatch.setattr(random, "getrandbits", lambda _: next(draws))
    await b.form()
    assert b.memory.network.pan_id == b.emulator.stack.attributes.number(Mac.PAN_ID) == 0x4321 & PAN_MASK


async def test_meters_join_only_on_their_own_band(bench):
    b = bench(2, timing=FCC, band=Band.FCC)
    b.start()
    await asyncio.sleep(120)
    assert b.up and not b.nodes
    await b.stop()
    await b.form(band=Band.FCC)
    assert await b.all_echo()


async def test_settings_reach_the_modem_and_those_it_refuses_are_reported(bench):
    b = await bench(0, radio=True).form(
        pan_id=0x781D, route_lifetime=180, tone_mask=bytes(range(9)), rf_channel=3, rf_duty_cycle_limit=360, rf_mode=9
    )
    attributes = b.emulator.stack.attributes
    numbers = Mac.PAN_ID, Adp.MAX_HOPS, Adp.ROUTE_LIFETIME, Mac.RF_CHANNEL, Mac.RF_DUTY_CYCLE_LIMIT
    assert [attributes.number(each) for each in numbers] == [0x781D, 14, 180, 3, 360]
    assert attributes.mac[Mac.TONE_MASK] == bytes(range(9))
    assert b.problems == ["the modem refuses 9 as its rf mode"]


async def test_radio_settings_without_a_radio_are_reported(bench):
    assert (await bench(0).form(rf_channel=3)).problems == ["the modem has no radio, so the RF settings do nothing"]


async def test_no_network_starts_whose_key_is_not_on_disk(bench):
    b = bench(1)
    b.memory.is_full = True
    b.start(pan_id=1)
    await asyncio.sleep(60)
    assert not b.up and not b.network.members
    b.memory.is_full = False
    await b.joined(1)


async def test_a_restart_of_the_daemon_disturbs_nothing_and_writes_nothing(bench):
    b = await bench(5).form()
    await asyncio.sleep(1)
    before = b.emulator.stack, b.memory.writes, {node.serial for node in b.nodes.values()}
    joins = joins_from_now(b)
    await b.stop()
    await b.form()
    assert await b.all_echo() and not joins
    assert (b.emulator.stack, b.memory.writes, {node.serial for node in b.nodes.values()}) == before


@pytest.mark.parametrize("fault", ["reboot", "no power", "no port"])
async def test_meters_stay_joined_through_the_loss_of_the_modem(bench, fault):
    b = await bench(5).form()
    joins, addresses, former, modem = joins_from_now(b), b.addresses(), b.node(b.stations[0]), b.emulator
    cut, restore = {
        "reboot": (modem.reboot, lambda: None),
        "no power": (modem.power_off, modem.power_on),
        "no port": (modem.cable.unplug, modem.cable.plug),
    }[fault]
    cut()
    await until(lambda: b.losses)
    await asyncio.sleep(30)
    restore()
    await b.joined(5)
    assert await b.all_echo() and b.addresses() == addresses and not joins
    with pytest.raises(NotSent):
        await b.modem.send(former, Datagram(16, 1, b"late"))


@pytest.mark.parametrize("answers", range(1, 22, 2))
async def test_a_reboot_at_any_step_of_the_start(bench, answers):
    b, count = bench(1), iter(range(1000))
    b.intercept(lambda _: next(count) == answers and b.emulator.reboot())
    b.start()
    await asyncio.sleep(60)
    await b.joined(1)
    assert await b.all_echo()
    assert b.member(b.stations[0]).keyring.keys == {0: b.memory.network.key}


async def test_a_missing_port_is_awaited_and_reported_once(bench, caplog):
    b = bench(1)
    b.emulator.cable.unplug()
    b.start()
    await asyncio.sleep(60)
    with pytest.raises(NotSent):
        await b.modem.broadcast(Datagram(16, 1, b"early"))
    assert caplog.text.count("it does not exist") == 1
    b.emulator.cable.plug()
    await b.joined(1)


async def test_the_network_forms_through_noise_on_the_cable(bench):
    b = bench(10)
    b.start()
    for _ in range(400):
        b.emulator.make_noise(40)
        await asyncio.sleep(0.25)
    await b.joined(10)
    assert await b.all_echo() and b.modem.dropped and not b.losses


async def test_meters_move_to_a_new_pan_id_when_they_miss_the_old_one(bench):
    b = bench(2)
    b.doze()
    await b.form(pan_id=1)
    addresses = b.addresses()
    await b.stop()
    b.start(pan_id=2)
    await until(lambda: b.up)
    assert not b.nodes
    await until(lambda: len(b.nodes) == 2, 25 * HOUR, 900)
    assert await b.all_echo() and b.addresses() == addresses


async def test_an_instant_line(bench):
    b = bench(30, timing=INSTANT)
    b.chain(*b.stations[:4])
    await b.form()
    assert await b.all_echo() and b.modem.position(b.node(b.stations[3])).level == 3


@pytest.mark.slow
async def test_two_thousand_meters_join_and_keep_their_addresses_through_a_reboot(bench):
    b, dice = bench(2000, tables=REBUILT), random.Random(0)
    for number, station in enumerate(b.stations[900:], 900):
        station.relay = b.stations[dice.randrange(0, min(number, 1500), 8)].mac
    b.doze()
    b.start()
    await b.joined(2000, within=12 * HOUR)
    addresses, joins = b.addresses(), joins_from_now(b)
    assert sorted(addresses.values()) == list(range(1, 2001))
    b.emulator.reboot()
    await until(lambda: b.losses, HOUR, 10)
    await b.joined(2000)
    assert b.addresses() == addresses and not joins
    for node in list(b.nodes.values()):
        assert await b.modem.send(node, Datagram(16, 1, b"ping"))
    await until(lambda: len({mac for mac, _ in b.datagrams}) == 2000)


async def test_a_probe_tells_what_answers_and_changes_nothing(bench):
    b = bench(1, radio=True)
    port = str(b.emulator.cable.path)
    assert await probe.describe(port, 115200) == {"state": "not initialised"}
    assert b.emulator.stack is None
    await b.form(pan_id=0x781D)
    assert await b.all_echo()
    await b.stop()
    assert await probe.describe(port, 115200) == {
        "state": "running a network",
        "version": "1.0.1",
        "EUI-64": "02:00:00:ff:fe:ff:fe:01",
        "PLC": "present",
        "RF": "present",
        "PAN id": "0x781D",
        "routes": "1",
    }
    b.emulator.power_off()
    assert await probe.describe(port, 115200) is None
    b.emulator.cable.unplug()
    with pytest.raises(PortError, match="does not exist"):
        await probe.describe(port, 115200)
