"""The emulator has the firmware's limits and defects, as a host without our driver finds them."""

import asyncio
import contextlib

import pytest

from plc import usi
from plc.emulator.g3_attributes import DEMO_GROUP_KEY
from plc.emulator.g3_figures import CENELEC_A, FCC, STOCK
from plc.emulator.g3_node import eui64
from plc.g3 import ipv6
from plc.g3 import messages as m
from plc.g3.numbers import DEMO_PSK, Lbp, Mac, SerialStatus, Status
from plc.modem import Datagram
from plc.serial_port import open_port
from tests.plc.g3_support import bench_fixture  # noqa: F401
from tests.support.vectors import vectors
from tests.support.virtual_time import until

PAN = 0x781D


class Host:
    def __init__(self):
        self.got, self.deframer = [], usi.Deframer()

    def on_bytes(self, received):
        self.got += [m.decode(frame.payload) for frame in self.deframer.feed(received)]

    async def say(self, *requests, wait=1.0):
        self.got = []
        for request in requests:
            self.port.write(request if isinstance(request, bytes) else usi.encode(request.frame()))
        await asyncio.sleep(wait)
        return self.got

    async def start(self):
        await self.say(m.Initialise(0))
        await self.say(m.MacSet(Mac.SHORT_ADDRESS, 0, bytes(2)), m.Start(PAN), wait=0.1)

    def all(self, kind):
        return [message for message in self.got if isinstance(message, kind)]

    async def admit(self, station, address):
        eui = eui64(station.mac)
        await until(lambda: m.JoinRequest(eui) in self.got)
        return await self.say(m.LbpSet(Lbp.PSK, 0, station.key), m.Assign(eui, address), wait=3)


@pytest.fixture
async def connect():
    async with contextlib.AsyncExitStack() as ports:

        async def make(bench):
            host = Host()
            host.port = await ports.enter_async_context(
                open_port(str(bench.emulator.cable.path), 115200, host.on_bytes)
            )
            assert await host.say(m.MacGet(Mac.PAN_ID), wait=3) == []  # it is booting, and does not say when it is done
            return host

        yield make


@pytest.fixture
async def one_meter(bench, connect):
    host = await connect(b := bench(1))
    await host.start()
    await host.admit(b.stations[0], 1)
    return b, host


def packet(payload=b"ping", port=61616, address=1, wrap=ipv6.wrap):
    ends = ipv6.link_local(PAN, 0), ipv6.link_local(PAN, address)
    return ipv6.build_packet(*ends, 4059, port, wrap(Datagram(16, 1, payload)))


@vectors("usi.json", lambda file: [file["g3_harmony_session"]], lambda _: "session")
async def test_it_answers_as_the_vendors_firmware_does(vector, bench, connect):
    b = bench(1)
    [station] = b.stations
    station.mac, station.key = bytes.fromhex("0080e1000001"), bytes(range(0, 256, 17))
    b.line.stations, b.network.foreign_pans = {station.mac: station}, [0x1234]
    host = await connect(b)
    made_up = (m.Beacon, m.AdpGetConfirm, m.PathConfirm, m.DataIndication)  # by the stubs under the vendor's code
    for step in vector:
        got = await host.say(bytes.fromhex(step["request"]["frame"]), wait=15.5 if step["name"] == "discovery" else 8)
        expected = [m.decode(bytes.fromhex(reply["payload"])) for reply in step["replies"]]
        if step["name"] == "kick":
            expected = [m.JoinRequest(eui64(station.mac))]
        for ours, theirs in zip(got, expected, strict=True):
            assert type(ours) is type(theirs) if isinstance(theirs, made_up) else ours == theirs, step["name"]


async def test_a_reboot_shows_only_in_the_next_answer(one_meter):
    b, host = one_meter
    b.emulator.reboot()
    assert await host.say(wait=60) == []
    assert await host.say(m.MacGet(Mac.PAN_ID)) == [m.Outcome(SerialStatus.NOT_ALLOWED, m.MacGet.command)]


async def test_left_to_itself_it_uses_the_demo_keys(bench, connect):
    b = bench(1)
    b.stations[0].key = DEMO_PSK
    host = await connect(b)
    await host.start()
    [request] = await until(lambda: host.all(m.JoinRequest))
    await host.say(m.Assign(request.eui, 1), wait=3)
    assert b.member(b.stations[0]).keyring.keys == {0: DEMO_GROUP_KEY}


async def test_a_later_applicant_gets_the_answer_meant_for_an_earlier_one(bench, connect):
    b = bench(2)
    b.stations[1].key = b.stations[0].key
    host = await connect(b)
    await host.start()
    first, second = await until(lambda: len(host.got) == 4 and host.all(m.JoinRequest))
    await host.say(m.LbpSet(Lbp.PSK, 0, b.stations[0].key), m.Assign(first.eui, 7), wait=3)
    assert host.all(m.JoinComplete) == [m.JoinComplete(second.eui, 7)]


@pytest.mark.parametrize(
    "wrong",
    [packet()[:-1] + b"?", packet(port=61617), packet(wrap=lambda datagram: datagram.payload * 3)],
    ids=["checksum", "port", "wrapper"],
)
async def test_a_meter_drops_a_wrong_packet_that_the_modem_confirms(one_meter, wrong):
    b, host = one_meter
    assert await host.say(m.DataRequest(1, True, 0, wrong), wait=20) == [m.DataConfirm(Status.SUCCESS, 1)]
    assert not b.stations[0].heard


async def test_a_meter_answers_to_the_port_that_asked(one_meter):
    _, host = one_meter
    _, answer = await host.say(m.DataRequest(1, True, 0, packet()), wait=20)
    assert ipv6.parse_packet(answer.packet).udp == (61616, 4059, ipv6.wrap(Datagram(1, 16, b"ping")))


async def test_what_the_modem_itself_refuses(one_meter):
    _, host = one_meter
    packets = [(True, packet()[:-1]), (False, packet()), (True, packet(address=2))]
    await host.say(*(m.DataRequest(n, discover, 0, each) for n, (discover, each) in enumerate(packets)), wait=45)
    assert [each.status for each in host.all(m.DataConfirm)] == [Status.INVALID_PACKET, *[Status.NO_ROUTE] * 2]
    assert await host.say(m.Start(PAN)) == [m.StartConfirm(Status.INVALID_REQUEST)]


@pytest.mark.parametrize(("size", "taken"), [(40, 7), (340, 4), (400, 1)])
async def test_it_has_few_buffers(one_meter, size, taken):
    _, host = one_meter
    await host.say(*(m.DataRequest(handle, True, 0, packet(bytes(size))) for handle in range(8)), wait=30)
    statuses = [confirm.status for confirm in host.all(m.DataConfirm)]
    assert statuses == [Status.NO_BUFFERS] * (8 - taken) + [Status.SUCCESS] * taken


@pytest.mark.parametrize(
    ("payloads", "arriving"), [([bytes(940)], 1), ([b"\x7e" * 500], 0), ([bytes(344)] * 2, 2), ([bytes(345)] * 2, 1)]
)
async def test_long_packets_are_lost_without_a_word(one_meter, payloads, arriving):
    b, host = one_meter
    for payload in payloads:
        b.emulator.send_up(b.member(b.stations[0]), Datagram(1, 16, payload))
    assert len(await host.say(wait=10)) == arriving


async def test_its_tables_are_only_as_large_as_it_was_built_with(bench):
    b = await bench(4, tables=STOCK._replace(routes=2, neighbours=3)).form()
    for station in b.stations:
        b.emulator.send_up(b.member(station), Datagram(1, 16, b"push"))
    await asyncio.sleep(1800)
    assert (len(b.datagrams), len(b.nodes), len(b.emulator.stack.mesh.routes)) == (3, 3, 2)


@pytest.mark.parametrize(("timing", "least", "most"), [(CENELEC_A, 0.2, 0.6), (FCC, 0.06, 0.2)])
def test_a_short_exchange_takes_as_much_air_time_as_is_planned_for(timing, least, most):
    assert least < timing.air_time(13, 1) + timing.air_time(20, 1) < most
