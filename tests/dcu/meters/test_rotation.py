import asyncio

import pytest

from dcu.control import Declined
from dcu.dlms.data import array, enum, octets, structure
from dcu.dlms.services import Code, Result
from tests.support.hes import CLOCK
from tests.support.security import MANAGEMENT, incidents, order, setup_of
from tests.support.virtual_time import until

NEW = {"encryption": b"new unicast key.", "authentication": b"new authentic...", "broadcast": b"new broadcast..."}
STATE = f"{MANAGEMENT}/13"


def new_keys(meter, kinds=NEW):
    return f"meter,{','.join(kinds)}\n{meter.name},{','.join(NEW[kind].hex() for kind in kinds)}\n"


def is_transfer(site, meter, uplink):
    def matches(packet):
        sent = site.sent_to(meter)
        is_action = packet.uplink == uplink and packet.datagram.payload[0] in (0xCB, 0xCF)
        return is_action and len(sent[-1]) > 100  # the answer to a challenge is shorter

    return matches


async def assert_rotated(site, meter, kinds=NEW):
    await asyncio.sleep(1800)
    hes = await site.connect()
    assert {kind: getattr(setup_of(meter).keys, kind) for kind in kinds} == {kind: NEW[kind] for kind in kinds}
    assert await hes.read(2, STATE) == 0
    assert await hes.read(2, CLOCK)
    assert 1 in await incidents(hes)
    assert not [packet for packet in site.sniffed if packet.datagram and b"new " in packet.datagram.payload]


@pytest.mark.parametrize("family", ["energa", "idis", "spodes"])
@pytest.mark.parametrize("mishap", [None, "request lost", "reply lost", "crash before", "crash after"])
async def test_a_meter_gets_its_new_keys(site, family, mishap):
    [meter] = site.build(1, family=family, secured=1)
    await site.start()
    hit = site.disturb(is_transfer(site, meter, uplink=mishap in ("reply lost", "crash after"))) if mishap else None

    await order(site, "rotate", new_keys(meter))
    if mishap:
        await until(lambda: hit, step=0.05)
    if mishap and mishap.startswith("crash"):
        await site.stop_dead()
        await site.start_daemon()

    await assert_rotated(site, meter)
    assert len(meter.failures) <= (0 if family == "idis" or mishap is None else 1)


@pytest.mark.parametrize("kind", NEW)
async def test_one_key_alone_for_a_meter_that_is_away(site, kind):
    [meter] = site.build(1, family="idis")
    hes = await site.start()
    await site.switch_off(meter)
    key_id = {"encryption": 0, "broadcast": 1, "authentication": 2}[kind]

    assert (await hes.action(2, f"{MANAGEMENT}/1", array([structure(enum(key_id), octets(NEW[kind]))]))).codes == [0]
    assert await hes.read(2, STATE) == 1
    await site.lab.set_power(meter, True)

    await assert_rotated(site, meter, [kind])


async def test_a_meter_that_reports_failure_and_switches_all_the_same(site):
    def switch_and_fail(time, service, item):
        result = carry_out(time, service, item)
        return Result(Code.OTHER_REASON) if item.class_id == 64 else result

    [meter] = site.build(1, secured=1)
    carry_out, meter.carry_out = meter.carry_out, switch_and_fail
    await site.start()

    await order(site, "rotate", new_keys(meter))

    await assert_rotated(site, meter)


async def test_with_a_wrong_master_key_the_old_keys_stay(site):
    [meter] = site.build(1, secured=1)
    hes, before = await site.start(), setup_of(meter).keys
    await hes.set(2, f"{MANAGEMENT}/9", octets(bytes(16)))

    await order(site, "rotate", new_keys(meter))
    await asyncio.sleep(1800)

    hes = await site.connect()
    assert (setup_of(meter).keys, await hes.read(2, STATE), await incidents(hes)) == (before, 2, [-7])
    assert await hes.read(2, CLOCK)


async def test_an_order_is_all_or_nothing(site):
    first, second = site.build(2, secured=2)
    await site.start()
    for name, problem in ((first.name, "no master key"), ("XYZ1", "row 3: no such meter")):
        with pytest.raises(Declined, match=problem):
            await order(site, "rotate", f"meter,ek\n{second.name},{'11' * 16}\n{name},{'22' * 16}")
    assert {line["rotation"] for line in await order(site, "status")} == {None}


@pytest.mark.parametrize("family", ["energa", "spodes"])
async def test_requests_that_are_lost_again_and_again_cost_no_refusal(site, family):
    [meter] = site.build(1, family=family, secured=1)
    await site.start()
    lost = site.disturb(is_transfer(site, meter, uplink=False), times=5)

    await order(site, "rotate", new_keys(meter))
    await asyncio.sleep(600)

    await assert_rotated(site, meter)
    assert (len(lost), meter.failures) == (5, [])


async def test_a_key_that_stays_the_same_is_no_proof_of_the_others(site):
    [meter] = site.build(1, family="idis")
    await site.start()
    lost = site.disturb(lambda p: not p.uplink and p.datagram.payload[0] == 0xCB and len(p.datagram.payload) > 55)
    keys = f"meter,ek,bk\n{meter.name},{setup_of(meter).keys.encryption.hex()},{NEW['broadcast'].hex()}"

    for _ in range(2):
        await order(site, "rotate", keys)
        await assert_rotated(site, meter, ["broadcast"])

    assert (len(lost), await incidents(await site.connect())) == (1, [1])


async def test_a_rotation_whose_master_key_is_taken_away_fails(site):
    [meter] = site.build(1, family="idis")
    await site.start()
    await site.switch_off(meter)
    await order(site, "rotate", new_keys(meter))
    await (await site.connect()).set(2, f"{MANAGEMENT}/9", octets(b""))

    await site.lab.set_power(meter, True)
    await asyncio.sleep(1800)

    hes = await site.connect()
    assert (await hes.read(2, STATE), await incidents(hes)) == (2, [-7])
