"""DCSAP31 and 100 to 102, and ERM Zapad's rows 38 and 39."""

import asyncio

import pytest

from dcu.dlms.acse import AssociationRequest
from dcu.dlms.data import array, boolean, octets, u32
from plc.emulator.line import Kind
from plc.emulator.prime_firmware import Firmware
from plc.emulator.prime_modem import PrimeEmulator
from tests.support.collection import HOUR, assert_cache_equals_meters, until_local
from tests.support.hes import CLOCK, INFORMATION, NETWORK
from tests.support.security import events
from tests.support.virtual_time import until

CHANNELS, MAC_BC = "40051/0-100:0.128.0*255/112", "40051/0-100:0.128.0*255/113"
MODEM_EVENT, METER_STATE = 166, 4
only_prime = pytest.mark.parametrize("plc", ["prime"])


async def restarted(site):
    await site.stop_daemon()
    await site.start_daemon()
    await asyncio.sleep(30)
    return await site.settle()


async def refusals(hes):
    return [event.comment for event in await events(hes, MODEM_EVENT) if event.status == -1]


@only_prime
async def test_dcsap31_closing_a_switchs_connection_and_unregistering_it(site):
    l1, child, other = site.build(3)
    child.relay = l1.mac
    hes, members = await site.start(), site.lab.modem.network.members
    ids, node_id = [await hes.id_of(meter) for meter in (l1, child)], members[l1.mac].node_id

    async def changes(after):
        return [(event.comment.decode(), event.status) for event in await events(hes, METER_STATE, after)]

    assert await hes.read(ids[0], CLOCK)
    last, sent = (await events(hes))[-1].seq, len(site.sent_to(l1))
    assert (await hes.action(ids[0], f"{INFORMATION}/5")).codes == [0]
    assert await hes.read(ids[1], CLOCK)
    await asyncio.sleep(30)
    assert [packet.mac for packet in site.sniffed if packet.kind is Kind.DISCONNECT] == [l1.mac]
    assert await changes(last) == [(l1.name, 0), (l1.name, 1)]
    assert (members[l1.mac].node_id, members[child.mac].parent) == (node_id, members[l1.mac])
    assert await hes.read(ids[0], CLOCK)
    assert site.sent_to(l1)[sent][0] == AssociationRequest.TAG
    extended = await hes.extended()
    assert [extended[meter.name].topology for meter in (l1, child)] == [[0, 0], [ids[0], 1]]

    last = (await events(hes))[-1].seq
    assert (await hes.action(ids[0], f"{INFORMATION}/4")).codes == [0]
    await asyncio.sleep(120)
    assert {packet.mac for packet in site.sniffed if packet.kind is Kind.UNREGISTER} == {l1.mac, child.mac}
    assert sorted(await changes(last)) == sorted((meter.name, state) for meter in (l1, child) for state in (0, 1))
    assert members[l1.mac].node_id != node_id
    assert {l1.name, child.name, other.name} <= await hes.present()


@pytest.mark.parametrize("plc", ["g3"])
@pytest.mark.parametrize(("method", "joins"), [(5, 0), (4, 1)])
async def test_dcsap31_as_far_as_g3_has_such_things(site, method, joins):
    [meter] = site.build(1)
    hes = await site.start()
    site.sniffed.clear()
    last = (await events(hes))[-1].seq

    assert (await hes.action(2, f"{INFORMATION}/{method}")).codes == [0]

    assert await hes.read(2, CLOCK)
    assert [event.status for event in await events(hes, METER_STATE, last)] == [0, 1]
    assert [packet.mac for packet in site.sniffed if packet.kind is Kind.REGISTER] == [meter.mac] * joins


@only_prime
@pytest.mark.parametrize("built_with", [False, True])
async def test_dcsap100_backward_compatibility_as_far_as_the_modem_allows(site, built_with):
    site.build(1)
    site.lab.modem = PrimeEmulator(site.lab.line, site.folder / "modem", firmware=Firmware(mac_bc=built_with))
    hes = await site.start()
    assert await hes.read(0, MAC_BC) is built_with

    assert (await hes.set(0, MAC_BC, boolean(not built_with))).codes == [0]
    hes = await restarted(site)

    assert await hes.read(0, MAC_BC) is not built_with
    assert [b"mac_bc" in refusal for refusal in await refusals(hes)] == [True]
    assert await hes.read(2, CLOCK)


@only_prime
async def test_dcsap101_one_channel(site):
    hes, modem = await site.start(meters=1), site.lab.modem
    for channel in range(1, 9):
        assert (await hes.set(0, CHANNELS, u32(1 << channel - 1))).codes == [0]
        await asyncio.sleep(30)
        assert modem.attributes.channel == max(channel - 1, 1)

        hes = await restarted(site)

        assert modem.attributes.channel == channel
        assert await hes.read(2, CLOCK)
    assert await refusals(hes) == []


@only_prime
async def test_dcsap102_several_channels_as_far_as_the_modem_allows(site):
    hes, masks = await site.start(meters=1), {3: 1, 7: 1, 15: 1, 31: 1, 63: 1, 127: 1, 255: 1, 0b10100100: 3}
    for mask, lowest in masks.items():
        assert (await hes.set(0, CHANNELS, u32(mask))).codes == [0]
        hes = await restarted(site)
        assert (await hes.read(0, CHANNELS), site.lab.modem.attributes.channel) == (mask, lowest)
    assert len(await refusals(hes)) == len(masks)
    assert (await hes.set(0, CHANNELS, u32(0), CHANNELS, u32(256))).codes == [12, 12]


async def test_erm38_the_deny_list(site):
    newcomer, active, other = site.build(3)
    await site.lab.set_power(newcomer, False)
    hes = await site.start()
    ids = await hes.meters()

    denied = array(octets(site.lab.mac_of(meter)) for meter in (newcomer, active))
    assert (await hes.set(0, f"{NETWORK}/5", denied)).codes == [0]
    await site.lab.set_power(newcomer, True)
    await asyncio.sleep(300)
    await site.stop_dead()
    await site.start_daemon()
    await asyncio.sleep(300)

    hes = await site.connect()
    assert await hes.present() == {site.lab.balancing.name, other.name}
    assert (await hes.get(ids[active.name].device_id, CLOCK)).size == -6
    assert site.sent_to(newcomer) == []
    assert [event for event in await events(hes, 168) if site.lab.mac_of(newcomer).hex(":").encode() in event.comment]

    assert (await hes.set(0, f"{NETWORK}/5", array([]))).codes == [0]
    assert await (await site.settle()).read(ids[active.name].device_id, CLOCK)


@pytest.mark.usefixtures("many_days")
async def test_erm39_a_meter_without_power_is_deregistered_and_collected_on_its_return(site):
    [meter] = site.build(1, days=1)
    hes = await site.start(collection="")

    await site.switch_off(meter)
    assert meter.name not in await hes.present()
    await asyncio.sleep(9 * HOUR)
    await site.lab.set_power(meter, True)

    await until(lambda: meter.mac in site.lab.modem.network.members)
    await until_local(site, 0)
    await assert_cache_equals_meters(site)
