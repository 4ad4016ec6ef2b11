import asyncio
import shutil

import pytest

from dcu.dlms.data import u8, u32, u64
from dcu.meters import registry
from dcu.meters.fleet import GRACE
from plc.emulator.line import INSTANT, Kind
from tests.support.hes import CLIENT, CLOCK, INFORMATION, NAME, TIMEOUT
from tests.support.site import rewritten, starts


async def restart(site, **configuration):
    await site.stop_daemon()
    await site.start_daemon(**configuration)
    return await site.connect()


async def test_a_restart_changes_nothing_and_costs_no_air_time(site):
    hes = await site.start(meters=10)
    await site.switch_off(site.lab.households[3])
    before = await hes.extended()
    site.sniffed.clear()

    hes = await restart(site)
    assert await hes.extended() == before
    await asyncio.sleep(2 * GRACE)

    assert {name: entry[:13] for name, entry in (await hes.extended()).items()} == {
        n: e[:13] for n, e in before.items()
    }
    assert site.sniffed == []
    assert await hes.read(before["SAG2030000001"].device_id, NAME) == b"SAG2030000001"


async def test_what_happened_while_the_daemon_was_down_continues_the_sequence(site):
    gone, came = site.build(2)
    await site.lab.set_power(came, False)
    before = await (await site.start()).meters()
    await site.stop_daemon()
    await site.lab.set_power(came, True)
    await site.switch_off(gone)

    await site.start_daemon()
    after = await (await site.settle(within=15)).meters()

    last = max(entry.seq for entry in before.values())
    assert [(after[meter.name].seq, after[meter.name].present) for meter in (gone, came)] == [
        (last + 1, False),
        (last + 2, True),
    ]
    assert after[came.name].device_id == 3


async def test_whatever_the_list_has_shown_is_on_disk(site):
    site.build(5)
    await site.lab.start()
    await site.start_daemon()
    hes = await site.connect()
    while len(shown := await hes.meters()) < 4:
        await asyncio.sleep(0.05)
    await site.stop_dead()

    await site.start_daemon()

    assert await (await site.connect()).meters() == shown


async def test_meters_keep_their_ids_through_a_modem_reboot(site):
    hes = await site.start(meters=20)
    before = await hes.extended()

    site.lab.modem.reboot()
    await asyncio.sleep(3)
    waiting = {name: hes.get(entry.device_id, NAME) for name, entry in before.items()}

    assert {name: (await reply).value.value.decode() for name, reply in waiting.items()} == {
        name: name for name in before
    }
    after = await hes.extended()
    assert all(after[name].device_id == entry.device_id and after[name].present for name, entry in before.items())
    assert any(after[name].plc_address != entry.plc_address for name, entry in before.items())


async def test_a_short_loss_of_the_modem_is_no_change_and_a_long_one_is(site):
    hes = await site.start()
    before, cable = await hes.meters(), site.lab.modem.cable

    cable.unplug()
    await asyncio.sleep(GRACE / 2)
    cable.plug()
    await asyncio.sleep(2 * GRACE)
    assert await hes.meters() == before

    cable.unplug()
    await asyncio.sleep(GRACE + 1)
    assert await hes.present() == {site.lab.balancing.name}
    modem_events = [event[4] for event in await hes.read(0, "40001/0-100:0.0.3/2") if event[3] == 166]
    assert modem_events == [1, 0, 1, 0]


async def test_a_deleted_meters_id_goes_to_nobody_else(site):
    first, deleted, newcomer = site.build(3)
    for meter in (deleted, newcomer):
        await site.lab.set_power(meter, False)
    await site.start()
    await site.lab.set_power(deleted, True)
    hes = await site.settle()
    entry = (await hes.meters())[deleted.name]
    await site.switch_off(deleted)
    waiting = hes.get(entry.device_id, CLOCK)

    assert (await hes.action(entry.device_id, f"{INFORMATION}/2")).codes == [0]
    assert (await waiting).size == (await hes.get(entry.device_id, CLOCK)).size == -1

    await restart(site)
    await site.lab.set_power(newcomer, True)
    listed = await (await site.settle()).meters()
    assert listed[newcomer.name].device_id > entry.device_id > listed[first.name].device_id
    assert listed[newcomer.name].seq > entry.seq + 2

    await site.lab.set_power(deleted, True)
    hes = await site.settle()
    assert await hes.read(entry.device_id, NAME) == deleted.serial


async def test_a_meter_is_known_by_its_name_and_not_by_its_modem(site):
    hes = await site.start()
    one, other = site.lab.households
    ids = {meter: await hes.id_of(meter) for meter in (one, other)}
    for meter in (one, other):
        await site.switch_off(meter)

    one.mac, other.mac = other.mac, one.mac
    site.lab.line.stations = {meter.mac: meter for meter in (one, other)}
    for meter in (one, other):
        await site.lab.set_power(meter, True)

    hes = await site.settle()
    for meter, device_id in ids.items():
        assert await hes.read(device_id, NAME) == meter.name.encode()
        assert (await hes.extended())[meter.name].mac == meter.mac


async def test_a_second_device_with_a_listed_name_does_not_take_over(site, caplog):
    real, impostor = site.build(2)
    await site.lab.set_power(impostor, False)
    hes = await site.start()
    rename = rewritten(lambda raw: raw.replace(impostor.serial, real.serial))
    site.disturb(lambda packet: packet.mac == impostor.mac, rename, times=1000)

    await site.lab.set_power(impostor, True)
    await asyncio.sleep(300)

    assert (await hes.extended())[real.name].mac == real.mac
    assert caplog.text.count(f"it is named {real.name}, like the meter at") == 1


async def test_a_meter_that_is_hard_to_hear_is_identified_in_the_end(site):
    [meter] = site.build(1)
    site.disturb(lambda packet: packet.uplink, times=9)
    hes = await site.start()
    assert (await hes.extended())[meter.name].firmware == b"V2.14"


async def test_a_name_is_only_ever_text_and_an_unknown_one_gets_no_password(site, caplog):
    [meter] = site.build(1)
    name = b"X');DROP\n\x1b[2J"
    site.disturb(starts("c4"), rewritten(lambda raw: raw.replace(meter.serial, name)), times=1000)
    await site.lab.start()
    await site.start_daemon()
    await asyncio.sleep(60)

    hes = await restart(site)
    entry = (await hes.extended())[name.decode()]
    assert (entry.name, entry.family) == (name, b"generic")
    assert "\x1b" not in caplog.text
    assert r"X');DROP\x0a\x1b[2J (device 2) is present" in caplog.text
    assert not any(b"\x8b\x07" in request for request in site.sent_to(meter))
    await hes.set(0, CLIENT, u8(3))
    assert (await hes.get(entry.device_id, CLOCK)).size == -6


async def test_meters_whose_link_is_no_longer_configured_are_inaccessible(site):
    before = await (await site.start()).meters()

    hes = await restart(site, modem='kind = "none"', wired="")

    assert await hes.present() == set()
    for entry in before.values():
        assert (await hes.get(entry.device_id, CLOCK)).size == -6
        assert await hes.read(entry.device_id, f"{INFORMATION}/5") == entry.name


@pytest.mark.parametrize(
    ("method", "seen", "takes_children"), [(5, Kind.DISCONNECT, False), (4, Kind.UNREGISTER, True)]
)
async def test_a_meter_can_be_made_to_connect_or_register_again(site, method, seen, takes_children):
    hes = await site.start(meters=12)
    switch = site.lab.households[7]
    child = next(meter for meter in site.lab.households if meter.relay == switch.mac)
    before = await hes.meters()

    assert (await hes.action(before[switch.name].device_id, f"{INFORMATION}/{method}")).codes == [0]

    assert [packet.kind for packet in site.sniffed if packet.mac == switch.mac][-1] is seen
    assert switch.name not in await hes.present()
    after = await (await site.settle()).meters()
    assert (after[child.name].seq > before[child.name].seq) == takes_children


async def test_a_full_registry_says_so(site, caplog, monkeypatch):
    monkeypatch.setattr(registry, "CAPACITY", 3)
    site.build(4)
    await site.lab.start()
    await site.start_daemon()
    await asyncio.sleep(120)

    assert len(await (await site.connect()).meters()) == 3
    assert "the list is full at 3 meters" in caplog.text


@pytest.mark.slow
async def test_three_hundred_meters_on_an_instant_line(site):
    site.build(300, days=0, timing=INSTANT)
    hes = await site.start()
    await hes.set(0, TIMEOUT, u32(60))
    listed = await hes.meters()

    replies = await asyncio.gather(*(hes.get(entry.device_id, NAME) for entry in listed.values()))

    assert [reply.value.value.decode() for reply in replies] == list(listed)
    assert sorted(entry.device_id for entry in listed.values()) == list(range(1, 302))
    assert site.lab.modem.dropped_requests == 0


async def test_an_association_left_open_by_the_former_daemon_is_released(site):
    hes = await site.start(meters=1)
    await hes.set(0, CLIENT, u8(2))
    assert await hes.read(2, CLOCK)

    hes = await restart(site)
    await hes.set(0, TIMEOUT, u32(10))

    assert await hes.read(2, CLOCK)


async def test_the_sequence_that_is_shown_never_gets_ahead_of_the_disk(site):
    hes = await site.start()
    last, meter = max(entry.seq for entry in (await hes.meters()).values()), site.lab.households[0]

    with site.failing_disk():
        await site.switch_off(meter)
        entry = (await hes.meters(u64(last)))[meter.name]
        assert (entry.seq, entry.present) == (last, False)

    assert (await hes.meters(u64(last)))[meter.name].seq == last + 1


async def test_a_meter_that_holds_a_strangers_association_is_identified_at_once(site):
    site.build(1)
    await site.start()
    await site.stop_daemon()
    shutil.rmtree(site.folder / "state")

    await site.start_daemon()

    assert len(await (await site.settle(within=15)).present()) == 2
