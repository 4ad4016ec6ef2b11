import asyncio

import pytest

from dcu.dlms.data import array, octets, u32
from dcu.dlms.services import Code
from plc.emulator.line import INSTANT, Kind
from plc.g3.numbers import DEMO_PSK
from tests.support.collection import HOUR
from tests.support.hes import CLOCK, INFORMATION, NETWORK
from tests.support.security import SECURITY, events, incidents, order
from tests.support.virtual_time import until

both = pytest.mark.parametrize("plc", ["prime", "g3"])
only_g3 = pytest.mark.parametrize("plc", ["g3"])
CHANNELS = "40051/0-100:0.128.0/112"


def joins(site):
    return [packet.mac for packet in site.sniffed if packet.kind is Kind.REGISTER]


def psk_list(site, *meters):
    return "MAC;PSK\n" + "".join(f"{site.lab.mac_of(meter).hex('-')};{meter.key.hex()}\n" for meter in meters)


@both
async def test_topology_phase_link_quality_and_counters(site):
    first, second, third = meters = site.build(3)
    second.relay, third.relay = first.mac, second.mac
    hes = await site.start()
    await asyncio.sleep(120)
    listed = await hes.extended()
    assert [listed[meter.name].phase for meter in meters] == [meter.phase for meter in meters] == [2, 3, 1]

    for meter in meters:
        assert (await hes.action(listed[meter.name].device_id, f"{INFORMATION}/6")).codes == [0]

    nodes = {node[0]: node for node in await hes.read(0, f"{NETWORK}/2")}
    for level, (meter, parent) in enumerate(zip(meters, [b"", *map(site.lab.mac_of, meters)], strict=False)):
        _, mac, _, *place, snr, hops = nodes[listed[meter.name].device_id]
        assert (mac, place, hops) == (site.lab.mac_of(meter), [parent, level, meter.phase], [0] * (level + 1))
        assert 0 < snr < 500
    assert dict(await hes.read(0, f"{NETWORK}/3"))[b"data_sent"] > 0
    assert (await hes.action(1, f"{INFORMATION}/6")).codes == [Code.TEMPORARY_FAILURE]


@only_g3
async def test_a_hybrid_network_tells_each_hops_medium(site):
    meters = site.build(5, radio=True)
    meters[4].relay = meters[0].mac
    hes = await site.start(modem_options="rf_enabled = true")
    device_id = await hes.id_of(meters[4])
    await hes.action(device_id, f"{INFORMATION}/6")
    assert [node[-1] for node in await hes.read(0, f"{NETWORK}/2") if node[0] == device_id] == [[0, 1]]


@both
async def test_the_allow_list(site):
    allowed, stranger = site.build(2)
    hes = await site.start()
    assert (await hes.set(0, f"{NETWORK}/4", array([octets(bytes(7))]))).codes == [12]
    with site.failing_disk():
        assert (await hes.set(0, f"{NETWORK}/4", array([octets(site.lab.mac_of(stranger))]))).codes == [2]
    assert await hes.read(0, f"{NETWORK}/4") == []

    assert (await hes.set(0, f"{NETWORK}/4", array([octets(site.lab.mac_of(allowed))]))).codes == [0]

    await asyncio.sleep(300)
    assert await hes.present() == {allowed.name, site.lab.balancing.name}
    assert stranger.mac not in site.lab.modem.network.members


@both
async def test_a_meter_unheard_for_too_long_is_reported_once_and_again_when_it_is_back(site, many_days):
    silent, _merely_unasked = site.build(2)
    limit = '[meters]\nunheard_after = "2h"'
    await site.start(extra=limit)
    await site.lab.set_power(silent, False)
    await asyncio.sleep(4 * HOUR)
    await site.stop_daemon()
    await site.start_daemon(extra=limit)
    await asyncio.sleep(2 * HOUR)
    await site.lab.set_power(silent, True)
    await asyncio.sleep(HOUR)

    reports = await events(await site.connect(), 171)
    assert [(event.status, event.comment.decode()) for event in reports] == [(1, silent.name), (0, silent.name)]


@pytest.mark.parametrize(("plc", "options"), [("prime", "security_profile = 1"), ("g3", "")])
async def test_only_meters_whose_key_is_known_join(site, options):
    known, late = site.build(2)
    site.lab.key_list = psk_list(site, known)
    await site.lab.start()
    await site.start_daemon(modem_options=options)
    await asyncio.sleep(300)
    assert await (await site.connect()).present() == {known.name, site.lab.balancing.name}

    assert (await order(site, "import", psk_list(site, late), False))["nodes"] == 1

    await site.settle()


@only_g3
async def test_the_published_demo_key_is_refused_by_name(site):
    [meter] = site.build(1)
    meter.key = DEMO_PSK
    site.lab.key_list = psk_list(site, meter)
    await site.lab.start()
    await site.start_daemon()
    await asyncio.sleep(HOUR / 2)
    refusals = [event for event in await events(await site.connect(), SECURITY) if event.status == -12]
    assert (joins(site), len(refusals), b"demo key" in refusals[0].comment) == ([], 5, True)


@only_g3
async def test_meters_stay_joined_through_a_dead_stop_and_a_new_group_key(site, caplog):
    meters = site.build(4)
    hes, members = await site.start(), site.lab.modem.network.members
    before, old_keys = await hes.extended(), set(members[meters[0].mac].keyring.keys.values())
    assert (await hes.action(0, f"{NETWORK}/1")).codes == [0]
    await asyncio.sleep(2)
    assert (await hes.action(0, f"{NETWORK}/1")).codes == [2]
    await site.stop_dead()
    await site.start_daemon()
    await asyncio.sleep(300)
    hes = await site.connect()
    await hes.action(0, f"{NETWORK}/1")
    await asyncio.sleep(300)

    keys = {key for member in members.values() for key in member.keyring.keys.values()}
    assert (len(joins(site)), len(keys), keys & old_keys, await incidents(hes)) == (4, 2, set(), [1])
    for meter in meters:
        assert (await hes.extended())[meter.name][:9] == before[meter.name][:9]
        assert await hes.read(before[meter.name].device_id, CLOCK)
    on_disk = b"".join(path.read_bytes() for path in (site.folder / "state").glob("dcu.sqlite*")) + caplog.text.encode()
    assert not [key for key in (*keys, meters[0].key) if key in on_disk or key.hex().encode() in on_disk]


@only_g3
async def test_a_wrong_device_key_does_not_cost_the_network(site):
    await site.start(meters=1)
    await site.stop_daemon()
    (site.folder / "state/device.key").rename(site.folder / "kept")
    await site.start_daemon(with_keys=False)
    await asyncio.sleep(120)
    await site.stop_daemon()
    (site.folder / "kept").replace(site.folder / "state/device.key")
    await site.start_daemon(with_keys=False)

    assert await (await site.settle()).read(2, CLOCK)
    assert len(joins(site)) == 1


async def test_of_the_file_and_the_head_end_the_later_word_on_the_channel_counts(site):
    hes = await site.start(meters=0, modem_options="channel_mask = 4")
    await hes.set(0, CHANNELS, u32(16))
    for written, expected in ((4, 16), (8, 8), (4, 4)):
        await site.stop_daemon()
        await site.start_daemon(modem_options=f"channel_mask = {written}")
        assert await (await site.connect()).read(0, CHANNELS) == expected


@both
@pytest.mark.full_size
async def test_2000_meters_register_and_keep_their_ids_through_a_modem_reboot(site, caplog):
    async def all_present():
        return len(await hes.present()) == 2001

    caplog.set_level("WARNING", "dcu")
    meters = site.build(2000, days=0, timing=INSTANT)
    site.lab.line.taps.clear()
    await site.lab.start()
    await site.start_daemon()
    hes = await site.connect()
    await until(all_present, 4 * HOUR, step=400)
    ids = {name: entry.device_id for name, entry in (await hes.meters()).items()}

    site.lab.modem.reboot()
    await asyncio.sleep(120)

    await until(all_present, 4 * HOUR, step=400)
    assert {name: entry.device_id for name, entry in (await hes.meters()).items()} == ids
    for meter in meters[::40]:
        assert await hes.read(ids[meter.name], "1/0-0:42.0.0/2") == meter.name.encode()
