"""Long values and long lists are handled out of the head-end's sight."""

import random

import pytest

from dcu.dlms import axdr
from dcu.dlms.cosem import Attribute, CosemObject, ObjectTable
from dcu.dlms.data import octets, u8, u32
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance
from dcu.dlms.obis import Obis
from tests.support.hes import (
    CLOCK,
    DISPLAY,
    INFORMATION,
    NAME,
    PROFILE,
    TIMEOUT,
)
from tests.support.proxy import FIRMWARE, offer, tags
from tests.support.site import rewritten, starts

REGISTERS = [f"3/1-0:{code}/{n}" for code in ("1.8.0", "1.8.1", "1.8.2", "2.8.0", "3.8.0", "4.8.0") for n in (1, 3)]
ECHO = "1/0-0:128.0.0/1"


def own_buffer(meter):
    return axdr.decode(axdr.join_array([row.encoded for row in meter.instrument.profiles[0].rows]))


def add_echo_method(meter):
    echo = CosemObject(1, Obis(0, 0, 128, 0, 0), {2: Attribute(lambda: u8(0))}, {1: lambda data: data})
    meter.objects = ObjectTable([*meter.objects, echo])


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


async def test_a_meter_that_offers_no_limit_still_gets_apdus_that_the_modem_can_carry(site):
    [meter] = site.build(1)
    offer(meter, USUAL_CONFORMANCE, 0xFFFF)
    hes = await site.start()
    device_id, flags = await hes.id_of(meter), octets(b"\x7e" * 1024)

    assert (await hes.set(device_id, DISPLAY, flags)).codes == [0]
    assert (await hes.get(device_id, DISPLAY)).value == flags


@pytest.mark.parametrize("code", [15, 19])
async def test_a_result_about_blocks_is_forwarded_where_there_were_none(site, one, code):
    hes, _, device_id = one
    site.disturb(starts("c401"), rewritten(lambda raw: raw[:3] + bytes([1, code])), times=9)
    assert (await hes.get(device_id, CLOCK)).codes == [code]


async def test_an_object_list_shorter_than_its_count_is_mended_and_no_other_value(site, one, caplog):
    hes, _, device_id = one
    object_list = await hes.read(device_id, "15/0-0:40.0.0/2")
    site.disturb(starts("c402"), rewritten(lambda raw: raw[:13] + bytes([raw[13] + 3]) + raw[14:]))
    assert await hes.read(device_id, "15/0-0:40.0.0/2") == object_list
    assert "shorter than it says" in caplog.text

    site.disturb(starts("c4"), rewritten(lambda raw: b"\xc4\x01" + raw[2:3] + bytes.fromhex("0001021101")), times=4)
    assert await hes.read(device_id, "15/0-0:40.0.0/2") == [1]
    assert (await hes.get(device_id, "11/0-0:11.0.0/2")).codes == [250]
