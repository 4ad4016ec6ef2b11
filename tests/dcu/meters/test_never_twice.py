"""No command is carried out twice or by the wrong meter, and no reply is taken for another request's."""

import asyncio
import random
from collections import Counter
from dataclasses import replace

import pytest

from dcu.dlms import axdr
from dcu.dlms.cosem import CosemObject, ObjectTable, constant
from dcu.dlms.data import i8, octets, u32
from dcu.dlms.initiate import Conformance
from dcu.dlms.obis import Obis
from plc.modem import Datagram
from tests.support.hes import (
    DISCONNECT,
    DISPLAY,
    INFORMATION,
    NAME,
    TIMEOUT,
)
from tests.support.proxy import FIRMWARE, count_commands, offer, tags
from tests.support.site import delayed, rewritten, starts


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


async def test_a_long_set_is_not_repeated_for_an_error_about_its_last_block(site, one):
    hes, meter, device_id = one
    site.disturb(starts("c503"), rewritten(lambda raw: raw[:3] + b"\x11" + raw[4:]), times=9)

    assert (await hes.set(device_id, DISPLAY, octets(bytes(1020)))).codes == [17]
    assert len(meter.model.display) == 1


async def test_a_long_set_that_a_slow_ack_has_broken_off_starts_over(site, one):
    hes, meter, device_id = one
    site.disturb(lambda packet: starts("c502")(packet) and packet.datagram.payload[-1] == 2, delayed(8.2))

    assert (await hes.set(device_id, DISPLAY, octets(bytes(1020)))).codes == [0]
    assert len(meter.model.display) == 1
