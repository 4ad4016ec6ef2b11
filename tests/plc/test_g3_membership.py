"""Who gets in, who is put out, and who is still there."""

import asyncio

import pytest

from plc.emulator.g3_node import eui64
from plc.g3 import messages as m
from plc.g3.memory import MemberRecord, Standing
from plc.g3.numbers import DEMO_PSK
from plc.modem import Datagram, NotSent
from tests.plc.g3_support import HOUR, bench_fixture  # noqa: F401
from tests.support.virtual_time import until


@pytest.mark.parametrize(
    ("ours", "reason"),
    [(None, "no key"), (b"short", "16 bytes"), (DEMO_PSK, "demo key"), (bytes(16), "probably wrong")],
)
async def test_a_meter_joins_only_with_its_own_key(bench, ours, reason):
    b = bench(3)
    station, eui = b.stations[0], eui64(b.stations[0].mac)
    right, b.keys[eui] = station.key, ours
    station.key = DEMO_PSK if ours == DEMO_PSK else right
    b.start()
    await asyncio.sleep(300)
    await b.joined(2)
    assert b.refusals and all(mac == eui and reason in text for mac, text in b.refusals)
    assert b.memory.writes <= 1 + 2 + 2 + 1
    station.key = b.keys[eui] = right
    await b.joined(3)


async def test_a_denied_meter_gets_no_address_and_holds_up_nobody_behind_it(bench):
    b = bench(2)
    b.chain(*b.stations)
    b.denied = {eui64(b.stations[0].mac)}
    b.start()
    await b.joined(1)
    assert b.refusals[0] == (eui64(b.stations[0].mac), "it is not admitted")
    assert list(b.memory.members) == [eui64(b.stations[1].mac)]


async def test_a_member_that_is_denied_is_put_out_and_later_returns_to_its_address(bench):
    b = await bench(3).form()
    addresses, station = b.addresses(), b.stations[1]
    b.denied.add(eui64(station.mac))
    b.modem.admission_changed()
    assert not b.node(station)
    b.emulator.send_up(b.member(station), Datagram(1, 16, b"push"))
    await b.joined(2)
    assert not b.datagrams
    b.denied.clear()
    b.modem.admission_changed()
    await b.joined(3)
    assert b.addresses() == addresses


async def test_a_member_denied_while_the_daemon_was_down_is_put_out_even_if_a_kick_is_lost(bench):
    b = await bench(2).form()
    await b.stop()
    b.denied.add(eui64(b.stations[0].mac))
    b.start()
    await until(lambda: b.up)
    kick, bootstrap = b.emulator.stack.bootstrap.kick, b.emulator.stack.bootstrap

    async def lost(*_):
        bootstrap.kick = kick

    bootstrap.kick = lost
    assert not b.node(b.stations[0])
    await b.joined(1)
    assert bootstrap.kick is kick


async def test_an_unregistered_meter_joins_again_and_is_not_taken_for_the_same_device(bench):
    b = await bench(2).form()
    former = b.node(b.stations[0])
    await b.modem.unregister(former)
    node = await until(lambda: b.node(b.stations[0]))
    assert node.address == former.address and node.serial != former.serial
    assert await b.all_echo()


async def test_a_disconnected_meter_returns_as_the_same_device(bench):
    b = await bench(1).form()
    former = b.node(b.stations[0])
    await b.modem.disconnect(former)
    node = await until(lambda: b.node(b.stations[0]))
    assert node is not former and node.serial == former.serial


async def test_an_address_is_given_only_once_it_is_on_disk(bench):
    b = bench(2)
    b.stations[1].powered = False
    b.start()
    await b.joined(1)
    b.memory.is_full = True
    b.power(b.stations[0], False)
    for station in b.stations:
        b.power(station, True)
    await asyncio.sleep(120)
    assert await b.echoes(b.stations[0]) and not b.member(b.stations[1])
    assert {reason for _, reason in b.refusals} == {"its address cannot be stored"}
    b.memory.is_full = False
    await b.joined(2)


async def test_when_the_addresses_run_out(bench):
    b = bench(1)
    b.memory.members[bytes(8)] = MemberRecord(bytes(8), 0x7FFF, Standing.OUTSIDE, 1, 0)
    b.start()
    assert (await until(lambda: b.refusals))[0][1] == "no short address is left"


async def test_a_join_is_found_out_if_the_word_of_it_is_lost(bench):
    b = bench(1)
    b.lose(m.JoinComplete)
    await b.form()
    assert await b.all_echo()


async def test_a_meter_that_slips_in_with_anothers_address_is_put_right(bench):
    b, strays = bench(2), []
    first, second = b.stations
    second.key = b.keys[eui64(second.mac)] = first.key
    second.powered = False

    def displace(message):
        """The second meter asks just as the answer to the first is on the cable, and its request is garbled."""
        if isinstance(message, m.JoinComplete) and message.eui == eui64(second.mac) and message.address == 1:
            strays.append(message)
        return message == m.JoinRequest(eui64(second.mac)) and not strays

    b.intercept(displace)
    b.start()
    await until(lambda: b.up)
    bootstrap = b.emulator.stack.bootstrap

    def late(eui, address):
        del bootstrap.assign
        b.power(second, True)
        asyncio.get_running_loop().call_later(7, bootstrap.assign, eui, address)

    bootstrap.assign = late
    await b.joined(2)
    assert strays and await b.all_echo()


@pytest.mark.parametrize("seed", range(3))
async def test_the_network_forms_on_a_lossy_line(bench, seed):
    b = bench(20, seed=seed)
    b.chain(*b.stations[:5])
    b.line.loss = 0.1
    b.doze()
    b.start()
    await b.joined(20, within=6 * HOUR)


async def test_a_doubted_meter_leaves_only_if_it_is_gone(bench):
    b = await bench(2).form()
    there, gone = map(b.node, b.stations)
    b.power(b.stations[1], False)
    b.modem.doubt(there)
    b.modem.doubt(gone)
    await asyncio.sleep(600)
    assert list(b.nodes.values()) == [there]
    with pytest.raises(NotSent):
        await b.modem.measure(gone)
    b.power(b.stations[1], True)
    await b.joined(2)


async def test_a_meter_that_goes_unasked_is_missed_at_little_cost(bench):
    b = bench(10)
    b.doze()
    await b.form()
    await asyncio.sleep(HOUR)
    b.power(b.stations[0], False)
    b.line.busy_time = 0
    await asyncio.sleep(5 * HOUR)
    assert len(b.nodes) == 9 and b.leaves == 1
    assert b.line.busy_time < 0.007 * 5 * HOUR


async def test_a_meter_that_is_heard_is_not_probed(bench):
    b, probes = bench(1), []
    b.doze()
    await b.form()
    await asyncio.sleep(60)
    b.intercept(lambda message: isinstance(message, m.PathConfirm) and probes.append(message))
    for _ in range(10):
        b.emulator.send_up(b.member(b.stations[0]), Datagram(1, 16, b"push"))
        await asyncio.sleep(100)
    assert not probes


@pytest.mark.parametrize("pushes", [False, True])
async def test_a_meter_that_was_out_of_reach_is_back_without_joining(bench, pushes):
    b = await bench(1).form()
    former, b.line.loss = b.node(b.stations[0]), 1
    await until(lambda: not b.nodes, HOUR, 10)
    b.line.loss = 0
    if pushes:
        b.emulator.send_up(b.member(b.stations[0]), Datagram(1, 16, b"push"))
    assert (await until(lambda: b.node(b.stations[0]))).serial == former.serial
    assert len(b.datagrams) == pushes


async def test_a_meter_that_takes_its_leave_is_gone_at_once(bench):
    b = bench(1)
    b.network.waits = b.network.waits._replace(silence=100)
    await b.form()
    b.intercept(lambda message: isinstance(message, m.JoinRequest))
    await asyncio.sleep(105)
    assert not b.nodes
    assert [record.standing for record in b.memory.members.values()] == [Standing.OUTSIDE]
