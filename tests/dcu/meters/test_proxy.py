"""What the head-end must never notice, and what must never happen to a meter."""

import asyncio
import random
from collections import Counter
from dataclasses import replace

import pytest

from dcu.config import toml
from dcu.dlms import apdu, axdr
from dcu.dlms.cosem import Attribute, CosemObject, ObjectTable
from dcu.dlms.data import octets, u8, u32
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance, Terms
from dcu.dlms.obis import Obis
from dcu.lab.supply import RelayState
from plc.modem import Datagram
from tests.support.hes import (
    CLIENT,
    CLOCK,
    DISCONNECT,
    DISPLAY,
    ENERGY,
    INFORMATION,
    NAME,
    PROFILE,
    RECONNECT,
    TIMEOUT,
    URGENT,
)
from tests.support.site import delayed, rewritten, starts
from tests.support.virtual_time import elapsed_since, monotonic

FIRMWARE = "1/1-0:0.2.0/2"
REGISTERS = [f"3/1-0:{code}/{n}" for code in ("1.8.0", "1.8.1", "1.8.2", "2.8.0", "3.8.0", "4.8.0") for n in (1, 3)]
ECHO = "1/0-0:128.0.0/1"


@pytest.fixture
async def one(site):
    """A session, a meter, and its device id."""
    hes = await site.start()
    meter = site.lab.households[0]
    site.sniffed.clear()
    return hes, meter, await hes.id_of(meter)


def tags(payloads):
    return [payload[:1].hex() for payload in payloads]


def count_commands(meter):
    carried_out = []
    meter.on_command = lambda _time, _service, item: carried_out.append(item)
    return carried_out


def own_buffer(meter):
    return axdr.decode(axdr.join_array([row.encoded for row in meter.instrument.profiles[0].rows]))


def offer(meter, conformance, max_pdu):
    meter.policies[1] = replace(meter.policies[1], offer=Terms(conformance, max_pdu))


def add_echo_method(meter):
    echo = CosemObject(1, Obis(0, 0, 128, 0, 0), {2: Attribute(lambda: u8(0))}, {1: lambda data: data})
    meter.objects = ObjectTable([*meter.objects, echo])


async def test_an_association_is_reused_and_opened_again_when_it_has_lapsed(site, one):
    hes, meter, device_id = one
    for pause in (0, 100, 200):
        await asyncio.sleep(pause)
        assert await hes.read(device_id, NAME) == meter.serial
    assert tags(site.sent_to(meter)) == ["c0", "c0", "60", "c0"]


@pytest.mark.parametrize("says_so", [True, False])
async def test_an_association_that_the_meter_dropped_is_reopened_for_a_read_and_a_command(site, one, says_so):
    hes, meter, device_id = one
    carried_out = count_commands(meter)
    if not says_so:
        site.disturb(starts("d8"), times=100)

    meter.connection_closed()
    assert await hes.read(device_id, NAME) == meter.serial
    await asyncio.sleep(10)
    meter.connection_closed()
    assert (await hes.action(device_id, DISCONNECT)).codes == [0]

    assert len(carried_out) == tags(site.sent_to(meter)).count("c3") == 1


async def test_a_lost_aare_does_not_leave_the_meter_blocked(site, one):
    hes, meter, device_id = one
    await asyncio.sleep(200)
    site.disturb(starts("61"))

    assert await hes.read(device_id, NAME) == meter.serial
    assert tags(site.sent_by(meter)) == ["61", "d8", "63", "61", "c4"]


async def test_sessions_with_different_clients_share_a_meter(site, one):
    hes, meter, device_id = one
    public, reader = await site.connect(), await site.connect()
    await public.set(0, CLIENT, u8(16))
    await reader.set(0, CLIENT, u8(2))

    replies = await asyncio.gather(*(session.get(device_id, ENERGY) for session in (public, reader, hes)))

    assert [reply.codes for reply in replies] == [[3], [0], [0]]
    assert (await reader.action(device_id, DISCONNECT)).codes == [3]
    assert (await public.action(device_id, DISCONNECT)).payload == bytes.fromhex("D80102")
    assert meter.instrument.relay.state is RelayState.CONNECTED


async def test_a_long_reply_arrives_as_one_apdu(site):
    site.build(3, days=40)
    hes = await site.start()
    for meter in site.lab.households:
        reply = await hes.get(await hes.id_of(meter), PROFILE, NAME)
        assert reply.values == [own_buffer(meter), octets(meter.name)]
        assert reply.size > 30_000
        assert max(map(len, site.sent_by(meter))) <= 500


async def test_long_values_go_to_the_meter_in_blocks(site):
    [_, meter] = site.build(2)
    add_echo_method(meter)
    hes = await site.start()
    device_id, value = await hes.id_of(meter), octets(random.Random(1).randbytes(1000))

    assert (await hes.set(device_id, DISPLAY, value)).codes == [0]
    assert (await hes.action(device_id, ECHO, value)).values == [value]
    assert meter.display == [value.value]
    assert max(map(len, site.sent_to(meter))) <= 256


async def test_a_value_that_the_meter_has_no_way_to_take_is_refused(site):
    [meter] = site.build(1)
    offer(meter, Conformance.GET | Conformance.SET, 128)
    hes = await site.start()
    assert (await hes.set(await hes.id_of(meter), DISPLAY, octets(bytes(200)))).codes == [250]


@pytest.mark.parametrize("loss", [0, 0.1])
async def test_general_block_transfer(site, loss):
    [meter] = site.build(1, days=20)
    offer(meter, Conformance.GET | Conformance.SET | Conformance.GENERAL_BLOCK_TRANSFER, 128)
    family = toml.shipped("families/energa.toml").read_text()
    (site.folder / "own").mkdir()
    (site.folder / "own/energa.toml").write_text(
        family.replace("[services]", "[services]\ngeneral_block_transfer = true")
    )
    hes = await site.start(extra='[meters]\nfamilies_dir = "own"')
    device_id, value = await hes.id_of(meter), octets(random.Random(1).randbytes(1000))
    await hes.set(0, TIMEOUT, u32(3000))
    expected = own_buffer(meter)

    assert (await hes.set(device_id, DISPLAY, value)).codes == [0]
    site.lab.line.loss = loss
    assert (await hes.get(device_id, PROFILE)).value == expected

    assert meter.display == [value.value]
    assert tags(site.sent_by(meter)).count("e0") > 2 * tags(site.sent_to(meter)).count("e0") > 0


async def test_lists_are_split_to_what_each_meter_takes(site):
    hes = await site.start(meters=3)
    targets = [*REGISTERS * 3, "1/0-0:200.0.0/2", NAME]
    for meter, requests, limit in zip(site.lab.households, (3, 5, 38), (16, 8, 1), strict=True):
        device_id = await hes.id_of(meter)
        singly = [(await hes.get(device_id, target)).response.results[0] for target in targets]

        assert list((await hes.get(device_id, *targets)).response.results) == singly
        site.sniffed.clear()
        assert list((await hes.get(device_id, *targets)).response.results) == singly

        assert len(site.sent_to(meter)) == requests
        assert await hes.read(device_id, f"{INFORMATION}/6") == limit


async def test_a_list_of_commands_that_is_refused_is_carried_out_once_and_in_order(site):
    hes = await site.start()
    meter = site.lab.households[1]
    messages = [b"%d" % number for number in range(12)]

    reply = await hes.set(await hes.id_of(meter), *(part for text in messages for part in (DISPLAY, octets(text))))

    assert reply.codes == [0] * 12
    assert meter.display == messages


async def test_a_list_may_mix_the_meters_objects_with_ours(one):
    hes, meter, device_id = one
    reply = await hes.get(device_id, NAME, f"{INFORMATION}/5", "1/0-100:1.2.3/2", FIRMWARE)
    assert reply.codes == [0, 0, 4, 0]
    assert reply.values == [octets(meter.name), octets(meter.name), None, octets("V2.14")]


async def test_a_malformed_answer_to_a_list_is_asked_for_item_by_item(site, one):
    hes, meter, device_id = one
    site.disturb(
        starts("c403"), rewritten(lambda raw: raw[:3] + bytes.fromhex("02000002051202D0120CA81118111F0FC0")), 9
    )

    assert (await hes.get(device_id, NAME, FIRMWARE)).values == [octets(meter.name), octets("V2.14")]
    assert await hes.read(device_id, f"{INFORMATION}/4") == 1


@pytest.mark.parametrize(
    "body", ["0001021101", "00" + "0101" * 200, "07", "000984FFFFFFFF"], ids=lambda body: body[:12]
)
async def test_a_reply_that_stays_garbled_fails_that_request_alone(site, one, body):
    hes, meter, device_id = one
    site.disturb(starts("c401"), rewritten(lambda raw: raw[:3] + bytes.fromhex(body)), times=3)

    assert (await hes.get(device_id, CLOCK)).codes == [250]
    assert await hes.read(device_id, f"{INFORMATION}/4") == 3
    assert await hes.read(device_id, NAME) == meter.serial


async def test_pushes_and_junk_in_the_middle_of_a_request_are_not_its_reply(site, one):
    hes, meter, device_id = one
    site.disturb(starts("c401"), delayed(6))
    reply = hes.get(device_id, NAME)
    await asyncio.sleep(1)

    for junk in ("", "0F00000001001101", "C20000010000600100FF021101", "E04000010000040F000000", "C4", "FFFF", "D8"):
        site.lab.modem.send_up(site.lab.modem.network.members[meter.mac], Datagram(1, 1, bytes.fromhex(junk)))

    assert (await reply).value == octets(meter.name)
    assert await hes.read(device_id, f"{INFORMATION}/4") == 4


@pytest.mark.parametrize("fault", ["reply lost", "reply garbled", "request lost", "modem reboots", "cable pulled"])
async def test_a_command_in_doubt_is_not_sent_again(site, one, fault):
    hes, meter, device_id = one
    carried_out = count_commands(meter)

    async def break_the_modem(_):
        if fault == "cable pulled":
            site.lab.modem.cable.unplug()
            asyncio.get_running_loop().call_later(5, site.lab.modem.cable.plug)
        else:
            site.lab.modem.reboot()

    effects = {"reply lost": None, "request lost": None, "reply garbled": rewritten(lambda raw: raw + b"\x07")}
    site.disturb(starts("c3", False) if fault == "request lost" else starts("c7"), effects.get(fault, break_the_modem))

    assert (await hes.action(device_id, DISCONNECT)).size == -5
    await asyncio.sleep(120)

    assert await hes.read(device_id, NAME) == meter.serial
    assert tags(site.sent_to(meter)).count("c3") == 1
    assert len(carried_out) == (fault != "request lost")


async def test_a_command_whose_reply_is_only_slow_succeeds(site, one):
    hes, _, device_id = one
    site.disturb(starts("c7"), delayed(25))
    assert (await hes.action(device_id, DISCONNECT)).codes == [0]


async def test_a_long_set_starts_over_after_a_lost_block_but_not_after_its_last(site, one):
    hes, meter, device_id = one
    site.disturb(starts("c502"), times=1)
    site.disturb(lambda packet: starts("c502")(packet) and packet.datagram.payload[-1] == 2)
    assert (await hes.set(device_id, DISPLAY, octets(b"a" * 1020))).codes == [0]

    site.disturb(starts("c503"))
    assert (await hes.set(device_id, DISPLAY, octets(b"b" * 1020))).size == -5

    assert meter.display == [b"a" * 1020, b"b" * 1020]


async def test_a_command_waits_for_a_meter_whose_absence_is_not_known_yet(site, one):
    hes, meter, device_id = one
    await site.lab.set_power(meter, False)
    command = hes.action(device_id, DISCONNECT)
    await asyncio.sleep(10)
    await site.lab.set_power(meter, True)

    assert (await command).codes == [0]


@pytest.mark.parametrize("lateness", [9, 20, 45, 100, 400])
async def test_a_late_reply_is_never_taken_for_another_requests(site, one, lateness):
    hes, meter, device_id = one
    site.disturb(starts("c401"), delayed(lateness))
    assert await hes.read(device_id, FIRMWARE) == b"V2.14"
    # Every later request is slow too, so one of them is waiting whenever the late reply comes.
    site.disturb(starts("c401"), delayed(5), times=1000)

    replies = await asyncio.gather(*(hes.get(device_id, NAME) for _ in range(90)))

    assert {reply.value for reply in replies} == {octets(meter.name)}


async def test_replies_to_abandoned_requests_are_not_taken_either(site, one):
    hes, meter, device_id = one
    site.disturb(starts("c401"), delayed(60), times=16)
    await hes.set(0, TIMEOUT, u32(1))
    for _ in range(20):
        assert (await hes.get(device_id, FIRMWARE)).size == -5
    await hes.set(0, TIMEOUT, u32(600))
    site.disturb(starts("c401"), delayed(5), times=1000)

    replies = await asyncio.gather(*(hes.get(device_id, NAME) for _ in range(30)))

    assert {reply.value for reply in replies} == {octets(meter.name)}


async def test_a_late_refusal_does_not_get_a_command_sent_twice(site, one):
    hes, meter, device_id = one
    carried_out = count_commands(meter)
    meter.connection_closed()
    site.disturb(starts("d8"), delayed(45))
    assert await hes.read(device_id, NAME) == meter.serial
    site.disturb(starts("c7"), delayed(30))

    assert (await hes.action(device_id, DISCONNECT)).codes == [0]
    assert len(carried_out) == 1


async def test_on_a_bad_line_reads_are_right_and_commands_happen_at_most_once(site):
    hes = await site.start(meters=12)
    await hes.set(0, TIMEOUT, u32(7200))
    dice, carried_out, asked = random.Random(5), {}, []

    async def jitter(packet):
        await asyncio.sleep(dice.choice([0] * 17 + [10, 30, 90]) if packet.uplink else 0)
        return packet

    site.lab.line.loss, site.lab.line.interference = 0.1, jitter
    for meter in site.lab.households:
        device_id, carried_out[meter] = await hes.id_of(meter), count_commands(meter)
        for number in range(25):
            message = octets(b"%d" % number)
            write = hes.set(device_id, DISPLAY, message)
            asked.append((meter, message, write, hes.get(device_id, NAME), hes.get(device_id, FIRMWARE, NAME)))

    outcomes = Counter()
    for meter, message, write, single, double in asked:
        assert (await single).values == [octets(meter.name)] == (await double).values[1:]
        times = sum(axdr.decode(item.data) == message for item in carried_out[meter])
        outcomes["confirmed" if (await write).size > 0 else "in doubt", times] += 1
    assert set(outcomes) == {("confirmed", 1), ("in doubt", 0), ("in doubt", 1)}


async def test_one_sessions_requests_to_a_meter_keep_their_order_through_an_outage(site, one):
    hes, meter, device_id = one
    await site.lab.set_power(meter, False)
    writes = [hes.set(device_id, DISPLAY, octets(b"%d" % number)) for number in range(10)]
    await asyncio.sleep(100)
    await site.lab.set_power(meter, True)
    await asyncio.gather(*writes)
    assert meter.display == [b"%d" % number for number in range(10)]


async def test_an_urgent_request_overtakes_reads_but_not_its_own_sessions_commands(site, one):
    hes, meter, device_id = one
    other = await site.connect()
    reads = [session.get(device_id, CLOCK) for session in (other, hes) for _ in range(10)]
    hes.action(device_id, DISCONNECT)

    assert (await hes.action(device_id, RECONNECT, invoke=URGENT)).payload == bytes.fromhex("C701C10000")

    assert sum(read.done() for read in reads) <= 1
    await asyncio.gather(*reads)
    assert [apdu.decode(raw).items[0].index for raw in site.sent_to(meter) if raw[0] == 0xC3] == [1, 2]


async def test_a_long_read_and_silent_meters_hold_up_nobody(site):
    site.build(8, days=60)
    hes = await site.start()
    ids = [await hes.id_of(meter) for meter in site.lab.households]
    deaf = {meter.mac for meter in site.lab.households[3:7]}
    site.disturb(lambda packet: packet.uplink and packet.mac in deaf, times=10_000)
    others = [hes.get(device_id, PROFILE) for device_id in ids[:7]]
    await asyncio.sleep(60)

    began = monotonic()
    assert await hes.read(ids[7], CLOCK)

    assert elapsed_since(began) < 6
    assert not any(other.done() for other in others)
    await asyncio.gather(*others)
    assert all(len(site.sent_to(meter)) < 45 for meter in site.lab.households[3:7])


async def test_a_refused_password_is_tried_once_until_someone_asks(site, caplog):
    [meter] = site.build(1)
    right = meter.policies[1]
    meter.policies[1] = replace(right, password=b"changed!")
    hes = await site.start()
    device_id = await hes.id_of(meter)

    for _ in range(10):
        assert (await hes.get(device_id, CLOCK)).size == -15
        await asyncio.sleep(500)

    assert sum(right.password in request for request in site.sent_to(meter)) == 1
    assert (await hes.extended())[meter.name].association_errors == 0b11
    assert "authentication failure" in caplog.text
    assert "changed!" not in caplog.text

    meter.policies[1] = right
    assert (await hes.action(device_id, f"{INFORMATION}/1")).codes == [0]
    assert await hes.read(device_id, CLOCK)
    await asyncio.sleep(10)
    entry = (await hes.extended())[meter.name]
    assert (entry.association_errors, entry.firmware) == (0, b"V2.14")


async def test_a_meter_that_refuses_for_a_while_is_tried_again(site, one):
    hes, meter, device_id = one
    await asyncio.sleep(200)
    receive, busy = meter.receive, [Datagram(1, 1, bytes.fromhex("D80101"))]
    meter.receive = lambda datagram: busy if datagram.payload[0] == 0x60 else receive(datagram)
    assert (await hes.get(device_id, NAME)).size == -15

    meter.receive = receive
    assert await hes.read(device_id, NAME) == meter.serial


async def test_the_password_rule_can_be_configured(site, caplog):
    [meter] = site.build(1)
    meter.policies[1] = replace(meter.policies[1], password=b"SAG-0001{}")
    hes = await site.start(extra='[meters.passwords]\nenerga = "{name[:3]}-{name[9:]}{{}}"')

    assert await hes.read(await hes.id_of(meter), ENERGY)
    assert "SAG-0001" not in caplog.text


async def test_a_meter_that_offers_no_limit_still_gets_apdus_that_the_modem_can_carry(site):
    [meter] = site.build(1)
    offer(meter, USUAL_CONFORMANCE, 0xFFFF)
    hes = await site.start()
    device_id, flags = await hes.id_of(meter), octets(b"\x7e" * 1024)

    assert (await hes.set(device_id, DISPLAY, flags)).codes == [0]
    assert (await hes.get(device_id, DISPLAY)).value == flags
