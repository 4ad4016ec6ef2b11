"""What the head-end must never notice, and what must never happen to a meter."""

import asyncio
import random
from collections import Counter
from dataclasses import replace

import pytest

from dcu.dlms import apdu, axdr
from dcu.dlms.cosem import Attribute, CosemObject, ObjectTable, constant
from dcu.dlms.data import i8, octets, u8, u32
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
    await site.start()
    hes = await site.direct()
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
    assert meter.model.display == [value.value]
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
    await site.start(extra=site.own_family(services='offer = ["general_block_transfer"]'))
    hes = await site.direct()
    device_id, value = await hes.id_of(meter), octets(random.Random(1).randbytes(1000))
    await hes.set(0, TIMEOUT, u32(3000))
    expected = own_buffer(meter)

    assert (await hes.set(device_id, DISPLAY, value)).codes == [0]
    site.lab.line.loss = loss
    assert (await hes.get(device_id, PROFILE)).value == expected

    assert meter.model.display == [value.value]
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
    assert meter.model.display == messages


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

    assert meter.model.display == [b"a" * 1020, b"b" * 1020]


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
    assert meter.model.display == [b"%d" % number for number in range(10)]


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
    await site.start()
    hes = await site.direct()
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


@pytest.mark.parametrize("items", [1, 2])
async def test_a_command_that_is_carried_out_and_refused_all_the_same_is_not_repeated(site, one, items):
    hes, meter, device_id = one
    carried_out = count_commands(meter)
    site.disturb(starts("c7"), rewritten(lambda _: bytes.fromhex("D80103")), times=9)

    reply = await hes.action(device_id, *[DISCONNECT, i8(0)] * items)

    assert (reply.payload.hex(), len(carried_out)) == ("d80103", items)


@pytest.mark.parametrize(("shared_password", "wait"), [(True, 0), (False, 0), (False, 120)])
async def test_a_modem_reboot_that_goes_unheard_sends_no_command_astray(site, shared_password, wait):
    meters = site.build(6)
    for meter in site.lab.meters.values() if shared_password else []:
        meter.policies[1] = replace(meter.policies[1], password=b"12345678")
    hes = await site.start(extra='[meters.passwords]\nenerga = "12345678"' * shared_password)
    carried_out = {meter: count_commands(meter) for meter in meters}
    listed, modem, write = await hes.extended(), site.lab.modem, site.lab.modem.cable.write
    polled = asyncio.Event()
    modem.cable.write = lambda wire: (write(wire), polled.set())
    await polled.wait()
    await asyncio.sleep(0.1)
    modem.cable.write = lambda _: None
    modem.reboot()
    await asyncio.sleep(9.6)
    modem.cable.write = write
    await asyncio.sleep(wait)
    holders = {address: member.station for address, member in modem.network.connected.items()}
    victim = next(meter for meter in meters if holders.get(listed[meter.name].plc_address, meter) is not meter)

    assert (await hes.action(listed[victim.name].device_id, DISCONNECT)).codes == [0]

    assert [meter for meter, commands in carried_out.items() if commands] == [victim]


async def test_late_general_blocks_do_not_get_into_the_next_value(site):
    [meter] = site.build(1)
    offer(meter, Conformance.GET | Conformance.GENERAL_BLOCK_TRANSFER, 128)
    texts = [CosemObject(1, Obis(0, 0, 128, 0, n), {2: constant(octets(bytes([n]) * 300))}) for n in (1, 2)]
    meter.objects = ObjectTable([*meter.objects, *texts])
    hes = await site.start(extra=site.own_family(services='offer = ["general_block_transfer"]'))

    for number, late_block, lateness in ((1, 2, 12), (2, 1, 5)):
        site.disturb(starts(f"e0{'44' if late_block == 2 else '04'}000{late_block}"), delayed(lateness))
        assert await hes.read(2, f"1/0-0:128.0.{number}/2") == bytes([number]) * 300


async def test_a_request_that_the_meter_ignores_does_not_block_the_others(site, one):
    hes, meter, device_id = one
    site.disturb(lambda packet: bytes(Obis(1, 0, 0, 2, 0)) in packet.datagram.payload, times=1000)
    began = monotonic()

    ignored, in_a_list = hes.get(device_id, FIRMWARE), hes.get(device_id, FIRMWARE, NAME)
    assert (await hes.action(device_id, f"{INFORMATION}/1")).codes == [0]

    assert await (await site.connect()).read(device_id, NAME) == meter.serial
    assert ((await ignored).size, (await in_a_list).codes) == (-5, [250, 0])
    assert elapsed_since(began) < 400


@pytest.mark.parametrize("code", [15, 19])
async def test_a_result_about_blocks_is_forwarded_where_there_were_none(site, one, code):
    hes, _, device_id = one
    site.disturb(starts("c401"), rewritten(lambda raw: raw[:3] + bytes([1, code])), times=9)
    assert (await hes.get(device_id, CLOCK)).codes == [code]


async def test_a_mixed_list_keeps_its_place_in_the_sessions_order(one):
    hes, meter, device_id = one
    hes.action(device_id, "8/0-0:1.0.0/6", i8(0), f"{INFORMATION}/9", i8(0), DISCONNECT, i8(0))
    assert (await hes.action(device_id, RECONNECT)).codes == [0]
    await asyncio.sleep(30)
    assert meter.instrument.relay.state is RelayState.CONNECTED


async def test_a_list_of_commands_that_is_half_done_says_which_half(site):
    *_, meter = site.build(3)
    hes = await site.start()
    device_id = await hes.id_of(meter)

    def change_the_password(*_):
        meter.policies[1] = replace(meter.policies[1], password=b"changed!")
        asyncio.get_running_loop().call_soon(meter.connection_closed)

    meter.on_command = change_the_password
    assert (await hes.set(device_id, DISPLAY, octets("1"), DISPLAY, octets("2"), DISPLAY, octets("3"))).codes == [
        0,
        250,
        250,
    ]


async def test_a_command_does_not_go_out_once_its_meter_is_deleted(site, one):
    hes, meter, device_id = one
    command = hes.action(device_id, DISCONNECT)
    await asyncio.sleep(0.1)
    await hes.action(device_id, f"{INFORMATION}/2")
    assert ((await command).size, tags(site.sent_to(meter))) == (-1, ["c0"])


async def test_an_object_list_shorter_than_its_count_is_mended_and_no_other_value(site, one, caplog):
    hes, _, device_id = one
    object_list = await hes.read(device_id, "15/0-0:40.0.0/2")
    site.disturb(starts("c402"), rewritten(lambda raw: raw[:13] + bytes([raw[13] + 3]) + raw[14:]))
    assert await hes.read(device_id, "15/0-0:40.0.0/2") == object_list
    assert "shorter than it says" in caplog.text

    site.disturb(starts("c4"), rewritten(lambda raw: b"\xc4\x01" + raw[2:3] + bytes.fromhex("0001021101")), times=4)
    assert await hes.read(device_id, "15/0-0:40.0.0/2") == [1]
    assert (await hes.get(device_id, "11/0-0:11.0.0/2")).codes == [250]


@pytest.mark.parametrize(
    ("setting", "forms"),
    [('assume = ["multiple_references"]', ["c003"]), ('avoid = ["multiple_references"]', ["c001"] * 2)],
)
async def test_a_family_overrides_the_conformance_bits(site, setting, forms):
    [meter] = site.build(1)
    if "assume" in setting:
        site.disturb(starts("61"), rewritten(lambda raw: raw.replace(b"\x7e\x1f", b"\x7c\x1f")), times=9)
    hes = await site.start(extra=site.own_family(services=setting))
    site.sniffed.clear()

    assert (await hes.get(2, NAME, FIRMWARE)).codes == [0, 0]
    assert [request[:2].hex() for request in site.sent_to(meter)] == forms
