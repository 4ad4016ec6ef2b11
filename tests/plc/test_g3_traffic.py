"""Datagrams, and what the driver learns of the ways that they take."""

import asyncio

import pytest

from plc import usi
from plc.emulator.g3_figures import STOCK
from plc.g3 import ipv6
from plc.g3 import messages as m
from plc.g3.numbers import Status
from plc.modem import Carrier, Datagram, NotSent, Position
from tests.plc.g3_support import bench_fixture  # noqa: F401
from tests.support.virtual_time import until

PING = Datagram(16, 1, b"ping")
PLC, RF = Carrier


async def test_the_longest_payload_passes_both_ways_for_many_at_once(bench):
    b = await bench(12).form()
    longest = Datagram(16, 1, b"\x7e" * b.modem.max_payload)
    assert all(await asyncio.gather(*(b.modem.send(node, longest) for node in b.nodes.values())))
    await until(lambda: len(b.datagrams) == 12)
    assert dict(b.datagrams) == dict.fromkeys(b.nodes, Datagram(1, 16, longest.payload))


async def test_a_longer_one_passes_alone_and_one_that_would_overrun_the_modem_is_not_sent(bench):
    b = await bench(1).form()
    assert await b.echoes(b.stations[0], bytes(900))
    with pytest.raises(NotSent, match="too long"):
        await b.modem.send(b.node(b.stations[0]), Datagram(16, 1, bytes(1000)))


async def test_with_the_modems_buffers_full_each_packet_waits_and_goes_once(bench):
    b, refused = await bench(6, tables=STOCK._replace(small_buffers=0, medium_buffers=1)).form(), []
    b.intercept(lambda each: isinstance(each, m.DataConfirm) and each.status == Status.NO_BUFFERS and refused.append(1))
    assert all(await asyncio.gather(*(b.modem.send(node, PING) for node in b.nodes.values())))
    assert [station.heard for station in b.stations] == [[b"ping"]] * 6
    assert 0 < len(refused) < 12


async def test_a_multicast_reaches_all_and_the_tap_sees_each_packet(bench):
    b, tapped = bench(3), []
    b.chain(*b.stations)
    await b.form(pan_id=0x781D)
    b.modem.tap = tapped.append
    await b.modem.broadcast(PING)
    await until(lambda: len(b.datagrams) == 3)
    await b.modem.send(node := b.node(b.stations[2]), PING)
    await until(lambda: len(tapped) == 6)
    coordinator, meter = ipv6.link_local(0x781D, 0), ipv6.link_local(0x781D, node.address)
    assert [(*each[:3], *ipv6.parse_packet(each.packet)[:2]) for each in (tapped[0], *tapped[4:])] == [
        (None, False, PING, coordinator, ipv6.ALL_NODES),
        (node.mac, False, PING, coordinator, meter),
        (node.mac, True, Datagram(1, 16, b"ping"), meter, coordinator),
    ]


async def test_meters_listen_on_one_port(bench):
    b = await bench(1).form(meter_port=4059)
    assert not await b.all_echo()


async def test_pushes_arrive_and_nothing_else_does(bench):
    b = await bench(1).form(pan_id=1)
    us, meter, push = ipv6.link_local(1, 0), ipv6.link_local(1, 1), Datagram(1, 102, b"alarm")
    good = ipv6.build_packet(meter, us, 61616, 61617, ipv6.wrap(push))
    for packet in [
        good[:-1] + b"?",
        good[:6] + b"\x3a" + good[7:],
        ipv6.build_packet(meter, us, 123, 123, bytes(48)),
        ipv6.build_packet(meter, ipv6.link_local(1, 2), 61616, 61617, ipv6.wrap(push)),
        ipv6.build_packet(ipv6.link_local(1, 2), us, 61616, 61617, ipv6.wrap(push)),
        ipv6.build_packet(ipv6.link_local(2, 1), us, 61616, 61617, ipv6.wrap(push)),
    ]:
        b.emulator.cable.write(usi.encode(m.DataIndication(100, packet).frame()))
    b.emulator.send_up(b.member(b.stations[0]), push)
    await asyncio.sleep(5)
    assert b.datagrams == [(b.node(b.stations[0]).mac, push)] and b.modem.dropped == 1


async def test_a_packet_that_may_have_arrived_is_never_repeated_or_called_unsent(bench):
    b, outcomes = await bench(1).form(), {}
    b.line.loss = 0.2
    for number in range(100):
        try:
            node = await until(lambda: b.node(b.stations[0]))
            outcomes[bytes([number])] = await b.modem.send(node, Datagram(16, 1, bytes([number])))
        except NotSent:
            outcomes[bytes([number])] = None
    heard = b.stations[0].heard
    assert len(heard) == len(set(heard))
    assert {outcomes[payload] for payload in heard} == {True, False}
    assert all(payload in heard for payload, confirmed in outcomes.items() if confirmed)


async def test_a_meter_without_a_route_is_not_sent_to_and_soon_leaves(bench):
    b = await bench(1).form()
    b.power(b.stations[0], False)
    with pytest.raises(NotSent, match="no route"):
        await b.modem.send(b.node(b.stations[0]), PING)
    await until(lambda: not b.nodes)


async def test_a_busy_line_is_tried_again_but_not_for_ever(bench):
    b = await bench(1).form()
    b.network.jammed = True
    with pytest.raises(NotSent, match="channel access failure"):
        await b.modem.send(b.node(b.stations[0]), PING)
    asyncio.get_running_loop().call_later(3, setattr, b.network, "jammed", False)
    assert await b.all_echo()
    assert (await b.modem.counters())["access_failures"] > 4


async def test_a_lost_confirm_does_not_hold_up_a_request_that_is_answered(bench):
    b = await bench(1).form()
    b.lose(m.DataConfirm)
    async with asyncio.timeout(30):
        assert not await b.modem.send(b.node(b.stations[0]), PING)
    assert len(b.datagrams) == 1


async def test_a_reboot_leaves_earlier_requests_in_doubt_and_later_ones_unsent(bench):
    b = await bench(2).form()
    first, second = map(b.node, b.stations)
    earlier = asyncio.create_task(b.modem.send(first, PING))
    await asyncio.sleep(0.1)
    b.emulator.reboot()
    await asyncio.sleep(2.5)
    with pytest.raises(NotSent):
        await b.modem.send(second, PING)
    assert await earlier is False


async def test_topology_phase_and_signal(bench):
    b = bench(4)
    b.chain(*b.stations[:3])
    for station, phase in zip(b.stations, (2, 1, 3, 1), strict=True):
        station.phase = phase
    await b.form()
    a, c, d, _ = nodes = list(map(b.node, b.stations))
    for node in nodes:
        await b.modem.measure(node)
    near, far = (b.member(b.stations[n]).lqi / 4 - 10 for n in (0, 3))
    assert list(map(b.modem.position, nodes)) == [
        Position(None, 0, near, 2, (PLC,)),
        Position(a.mac, 1, near, 1, (PLC,) * 2),
        Position(c.mac, 2, near, 3, (PLC,) * 3),
        Position(None, 0, far, 1, (PLC,)),
    ]
    b.power(b.stations[1], False)
    await b.modem.measure(d)
    assert b.modem.position(d) == Position(a.mac, 1, near, 3, (PLC,) * 2)
    assert await b.echoes(b.stations[2])


async def test_each_hop_of_a_hybrid_network_has_its_medium(bench):
    b = bench(4, radio=True)
    b.chain(*b.stations[:3])
    b.network.by_radio, b.network.rf_channel = {b.stations[1].mac, b.stations[3].mac}, 5
    await b.form(rf_channel=5)
    assert await b.all_echo()
    positions = await until(lambda: all(found := list(map(b.modem.position, map(b.node, b.stations)))) and found)
    assert [(each.hops, each.phase, each.snr is None) for each in positions] == [
        ((PLC,), 1, False),
        ((PLC, RF), 0, False),
        ((PLC, RF, PLC), 0, False),
        ((RF,), 0, True),
    ]
    await b.stop()
    b.start(rf_enabled=False)
    await until(lambda: b.up and len(b.nodes) == 3, 1800)
    assert not b.node(b.stations[3])


async def test_counters(bench):
    b = await bench(2).form()
    assert await b.all_echo()
    counters = await b.modem.counters()
    assert (counters["data_sent"], counters["data_received"], counters["no_ack"]) == (2, 2, 0)
    b.emulator.power_off()
    with pytest.raises(NotSent):
        await b.modem.counters()
