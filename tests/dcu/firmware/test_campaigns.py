"""Many meters, restarts, and other traffic."""

import asyncio
import random
from collections import Counter

import pytest

from dcu.dlms.data import u8, u32
from plc.emulator.line import EVERYONE
from tests.support import firmware
from tests.support.collection import assert_cache_equals_meters, until_local
from tests.support.firmware import (
    CONTROL,
    FAILED,
    OLD,
    WAITING,
    Campaign,
    alike,
    image_of,
    lose_blocks,
    lose_broadcasts,
    make_eager,
    makes,
    rule,
    share_keys,
)
from tests.support.hes import CLOCK, DISCONNECT
from tests.support.security import setup_of
from tests.support.updates import FINI, FIRMWARE, INIT
from tests.support.virtual_time import elapsed_since, monotonic, until

web = firmware.web
both_modems = pytest.mark.parametrize("plc", ["prime", "g3"])


async def test_each_block_size_has_its_own_broadcast_and_takes_no_other(site, web):
    meters = site.build(6, days=0)
    campaign, image = await Campaign.begin(site), web.files["fw.bin"]

    await campaign.order_all(web.image_url, [*meters, site.lab.balancing])
    await campaign.assert_updated(image, [*meters, site.lab.balancing])

    assert Counter(block.to for block in campaign.blocks()) == {
        EVERYONE: sum(-(-len(image) // n) for n in (192, 128, 200))
    }
    assert len(web.requests) == 1
    assert not list((site.folder / "state/firmware").iterdir())


async def test_meters_are_grouped_by_key(site, web):
    meters = alike(site, 7)
    share_keys(meters[2:4], "firmware", broadcast=b"another key 0123")
    share_keys(meters[:5], "firmware", authentication=b"one for them all")
    campaign = await Campaign.begin(site)
    for meter in meters[:6]:
        await campaign.secure(meter, 3, broadcast_key=meter is not meters[4])

    await campaign.order_all(web.image_url)
    await until(campaign.broadcasts, within=60)  # sooner than the others' associations would lapse
    await campaign.assert_updated(web.files["fw.bin"])

    assert Counter(block.to for block in campaign.blocks()) == {EVERYONE: 120} | {meter.mac: 60 for meter in meters[4:]}
    assert not any(meter.failures for meter in meters)


async def test_a_family_without_broadcast_gets_unicast(site, web):
    meters = site.build(3, days=0, family="mixed")[1:]
    campaign = await Campaign.begin(site, threshold=1)

    await campaign.order_all(web.image_url, meters)
    await campaign.assert_updated(web.files["fw.bin"], meters)

    assert Counter(block.to for block in campaign.blocks()) == {meters[0].mac: 60, meters[1].mac: 45}


async def test_a_meter_that_is_partway_through_one_image_hears_no_other(site, web):
    first, *others = alike(site, 3)
    campaign, web.files["other.bin"] = await Campaign.begin(site), image_of(60, b"V4")
    await campaign.order(first, web.image_url)
    await campaign.reach(first, 30)

    await campaign.order_all(f"{web.url}/other.bin", others)
    await campaign.reach(first, 60)
    assert [await campaign.read(meter, 6) for meter in others] == [WAITING] * 2

    await campaign.assert_updated(web.files["fw.bin"], [first])
    await campaign.assert_updated(web.files["other.bin"], others)
    assert [block.to for block in campaign.blocks()] == [first.mac] * 60 + [EVERYONE] * 60


async def pre_established(site):
    """A campaign for three meters that hear broadcasts without any association."""
    meters = site.build(3, days=0, family="idis")
    for meter in meters:
        meter.model.broadcast_rights.add(18)
    return await Campaign.begin(site, extra=site.own_family("idis", firmware='broadcast_as = "broadcast"')), *meters


@pytest.mark.parametrize("eager", [False, True])
async def test_a_meter_that_took_a_foreign_image_while_silent(site, web, eager):
    campaign, first, *others = await pre_established(site)
    if eager:
        make_eager(first, 60)
    web.files["other.bin"] = image_of(60, b"V4")
    await campaign.order(first, web.image_url)
    await campaign.reach(first, 30)
    site.disturb(lambda packet: packet.uplink and packet.mac == first.mac, times=10**6)

    await campaign.order_all(f"{web.url}/other.bin", others)
    await campaign.assert_updated(web.files["other.bin"], others)
    site.lab.line.interference = None

    assert await campaign.outcomes([first]) == [FAILED if eager else 0]
    assert first.model.flash.running == web.files["other.bin" if eager else "fw.bin"]


async def test_a_meter_whose_update_is_aborted_takes_no_more_blocks(site, web):
    campaign, first, *others = await pre_established(site)
    make_eager(first, 60)
    ids = await campaign.order_all(web.image_url)
    await campaign.reach(first, 10)

    assert (await campaign.hes.action(campaign.ids[first.name], f"{FIRMWARE}/2", u32(ids[0]))).codes == [0]

    await campaign.assert_updated(web.files["fw.bin"], others)
    assert first.model.flash.running is None


async def test_a_meter_that_comes_and_goes_without_a_word_holds_nobody_up_for_long(site, web):
    first, *others = alike(site, 3)
    campaign, web.files["other.bin"] = await Campaign.begin(site), image_of(8, b"V4")
    await campaign.order(first, web.image_url)
    await campaign.reach(first, 30)
    site.disturb(lambda packet: packet.uplink and packet.mac == first.mac, times=10**6)
    await campaign.order_all(f"{web.url}/other.bin", others)

    for _ in range(5):
        await site.switch_off(first)
        await site.lab.set_power(first, True)
        await campaign.after(200)

    assert [await campaign.standing(meter) for meter in others] == [(0, 100)] * 2


async def test_a_meter_that_was_off_during_another_broadcast_keeps_its_blocks(site, web):
    first, *others = alike(site, 3)
    campaign, web.files["other.bin"] = await Campaign.begin(site), image_of(8, b"V4")
    await campaign.order(first, web.image_url)
    await campaign.reach(first, 84)
    await site.switch_off(first)
    await site.stop_dead()
    await site.start_daemon()
    await campaign.reconnect()

    await campaign.order_all(f"{web.url}/other.bin", others)
    await campaign.assert_updated(web.files["other.bin"], others)
    await site.lab.set_power(first, True)

    await campaign.assert_updated(web.files["fw.bin"], [first])
    assert [to for to, _ in campaign.calls(1)].count(first.mac) == 1


async def test_a_spell_of_lost_broadcasts_does_not_mean_unicast_for_all(site, web):
    alike(site, 4)
    campaign, web.files["fw.bin"] = await Campaign.begin(site), image_of(110)
    site.disturb(lambda packet: packet.datagram.payload[:3] == b"\xc3\x01\x80", times=4 * 70)

    await campaign.order_all(web.image_url)
    await campaign.assert_updated(web.files["fw.bin"])

    assert {block.to for block in campaign.blocks()} == {EVERYONE}


async def test_a_meter_without_a_bitmap_that_misses_its_first_block_still_hears_the_rest(site, web):
    meters = alike(site, 2)
    meters[0].model.flash.traits = meters[0].model.flash.traits._replace(has_bitmap=False)
    lose_blocks(meters[0], [0])
    campaign, web.files["fw.bin"] = await Campaign.begin(site), image_of(80)

    await campaign.order_all(web.image_url)
    await campaign.assert_updated(web.files["fw.bin"])

    assert campaign.blocks(meters[0]) == [0]


async def test_a_pause_leaves_time_to_abort_all_that_were_not_told_to_activate(site, web):
    meters = alike(site, 12)
    campaign, web.files["fw.bin"] = await Campaign.begin(site), image_of(2)
    ids = await campaign.order_all(web.image_url)
    await until(lambda: campaign.calls(4), step=0.05)
    await campaign.hes.set(0, f"{CONTROL}/7", u8(1))

    for meter, update_id in zip(meters, ids, strict=True):
        await campaign.hes.action(campaign.ids[meter.name], f"{FIRMWARE}/2", u32(update_id))
    await campaign.hes.set(0, f"{CONTROL}/7", u8(0))

    assert (await campaign.outcomes()).count(0) == sum(bool(meter.model.flash.running) for meter in meters) <= 4


async def test_rules_that_are_done_leave_room_for_other_images(site, web):
    *scheduled, last = alike(site, 9)
    campaign = await Campaign.begin(site)
    web.files |= {f"{number}": image_of(1, b"%d" % number) for number in range(9)}
    await campaign.set_rules(*(rule(m.name, OLD, f"{web.url}/{n}", f"{n}") for n, m in enumerate(scheduled)))
    assert await campaign.outcomes(scheduled) == [0] * 8

    await campaign.order(last, f"{web.url}/8")

    await campaign.assert_updated(web.files["8"], [last])


async def test_a_later_order_gets_the_file_that_is_there_by_then(site, web):
    absent, meter = alike(site, 2)
    campaign = await Campaign.begin(site)
    await site.switch_off(absent)
    await campaign.order(absent, web.image_url)
    await campaign.after(900)

    web.files["fw.bin"] = image_of(4, b"mended")
    await campaign.order(meter, web.image_url)

    await campaign.assert_updated(web.files["fw.bin"], [meter])


async def test_a_group_that_has_hardly_begun_makes_way_for_a_larger_one(site, web):
    with makes("LAB", "SAG", "SAG", "SAG", "SAG", "LAB", "LAB"):
        early, *others = meters = site.build(7, days=0)
    campaign = await Campaign.begin(site, threshold=3)
    await campaign.order(early, web.image_url)
    await campaign.reach(early, 5)

    await campaign.order_all(web.image_url, others)
    await campaign.assert_updated(web.files["fw.bin"], meters)

    assert len(campaign.blocks()) < 60 + 90 + 45


async def test_a_gap_is_repaired_in_the_way_that_takes_less_air_time(site, web):
    meters = alike(site, 24)
    for meter in meters[:12]:
        lose_blocks(meter, [5])
    lose_blocks(meters[0], [40])
    campaign, web.files["fw.bin"] = await Campaign.begin(site), image_of(45)

    await campaign.order_all(web.image_url)
    await campaign.assert_updated(web.files["fw.bin"])

    assert campaign.blocks()[45:] == [(EVERYONE, 5), (meters[0].mac, 40)]


async def test_a_meter_that_hears_no_broadcast_is_found_early_and_gets_unicast(site, web):
    meters = alike(site, 2)
    campaign, web.files["fw.bin"] = await Campaign.begin(site), image_of(120)
    for meter in meters:
        await campaign.secure(meter, 2)
    setup = setup_of(meters[1], "firmware")
    setup.received = dict.fromkeys(setup.received, 10**6)  # as a former concentrator left them

    await campaign.order_all(web.image_url)
    await campaign.assert_updated(web.files["fw.bin"])

    assert len(campaign.broadcasts()) < 70
    assert sorted(campaign.blocks(meters[1])) == list(range(120))


async def test_more_meters_than_can_be_kept_alive_take_turns(site, web):
    meters = alike(site, 8)
    campaign = await Campaign.begin(site, extra=site.own_family(services="idle_timeout = 4"))
    web.files["fw.bin"] = image_of(10)

    await campaign.order_all(web.image_url)
    await campaign.assert_updated(web.files["fw.bin"], meters)

    assert campaign.blocks() == [(EVERYONE, number) for number in range(10)] * 2


@both_modems
@pytest.mark.parametrize("count", [1, 3], ids=["unicast", "broadcast"])
async def test_nothing_is_sent_again_after_a_modem_reboot_or_a_power_cut(site, web, count):
    meters = alike(site, count, robust=True)
    campaign, resent = await Campaign.begin(site), []

    def watch(meter):
        methods = meter.objects.find(18, firmware.USUAL_NAME).methods
        store = methods[2]
        methods[2] = lambda block: (
            resent.append(block) if block.value[0].value in meter.model.flash.blocks else store(block)
        )

    watch(meters[0])
    ids = await campaign.order_all(web.image_url)

    await campaign.reach(meters[0], 20)
    site.lab.modem.reboot()
    await campaign.reach(meters[0], 50)
    await site.stop_dead()
    await site.start_daemon()
    await campaign.reconnect()

    await campaign.assert_updated(web.files["fw.bin"])
    assert (len(campaign.calls(1)), len(web.requests)) == (count, 1)
    assert len(resent) <= 2 * (count > 1)  # a broadcast that only the others had missed
    assert await campaign.story(meters[0]) == [(INIT, 0, ids[0]), (FINI, 0, ids[0])]


@pytest.mark.parametrize("method", [1, 3, 4], ids=["initiate", "verify", "activate"])
async def test_a_power_cut_just_after_each_command(site, web, method):
    with makes("LAB"):
        [meter] = site.build(1, days=0)
    campaign, web.files["fw.bin"] = await Campaign.begin(site), image_of(4)
    await campaign.order(meter, web.image_url)

    await until(lambda: campaign.calls(method), step=0.05)
    await site.stop_dead()
    await site.start_daemon()
    await campaign.reconnect()

    await campaign.assert_updated(web.files["fw.bin"])
    assert (campaign.blocks(meter), len(campaign.calls(4))) == (list(range(6)), 1)


@pytest.mark.parametrize("damage", ["gone", "changed"])
async def test_a_stored_image_that_is_lost_is_downloaded_again(site, web, damage):
    [meter] = alike(site, 1)
    campaign = await Campaign.begin(site)
    await campaign.order(meter, web.image_url)
    await campaign.reach(meter, 50)
    await site.stop_daemon()
    [stored] = (site.folder / "state/firmware").iterdir()
    stored.unlink() if damage == "gone" else stored.write_bytes(bytes(len(stored.read_bytes())))

    await site.start_daemon()
    await campaign.reconnect()

    await campaign.assert_updated(web.files["fw.bin"])
    assert (len(web.requests), len(campaign.calls(1))) == (2, 1)


async def test_a_pause_outlasts_a_restart(site, web):
    [meter] = alike(site, 1)
    campaign = await Campaign.begin(site)
    assert (await campaign.hes.set(0, f"{CONTROL}/7", u8(1))).codes == [0]
    await campaign.order(meter, web.image_url)
    await site.stop_dead()
    await site.start_daemon()
    await campaign.reconnect()

    await asyncio.sleep(300)
    assert (await campaign.read(meter, 6), campaign.calls(1)) == (WAITING, [])

    assert (await campaign.hes.set(0, f"{CONTROL}/7", u8(0))).codes == [0]
    await campaign.assert_updated(web.files["fw.bin"])


@pytest.mark.parametrize("threshold", [0, 2], ids=["unicast", "broadcast"])
async def test_collection_and_the_head_end_go_on_meanwhile(site, web, threshold):
    meters = alike(site, 6, robust=True)
    site.clock.offset += 2700  # the next run is at noon
    campaign = await Campaign.begin(
        site, threshold, collection='default_tasks = true\n[[tasks]]\nname = "load"\nwhat = "load"\nevery = "1h"'
    )
    web.files["fw.bin"] = image_of(60 if threshold == 0 else 300)
    hes, target = campaign.hes, campaign.ids[meters[0].name]
    await until_local(site, 12, 58)
    await campaign.order_all(web.image_url)
    await campaign.reach(meters[0], 10)

    await until_local(site, 13, 2)
    await assert_cache_equals_meters(site, meters, until=site.clock.now() // 3600 * 3600)
    began = monotonic()
    assert (await hes.action(target, DISCONNECT)).codes == [0]
    assert len(await hes.read(campaign.ids[meters[1].name], CLOCK)) == 12
    assert elapsed_since(began) < 15
    assert await campaign.read(meters[-1], 6) > 0

    await campaign.assert_updated(web.files["fw.bin"])
    assert len(campaign.calls(1)) == 6


@both_modems
async def test_a_mixed_line_with_loss_and_outages(site, web):
    dice, meters = random.Random(3), site.build(10, days=0, secured=4)
    campaign, web.files["fw.bin"] = await Campaign.begin(site), image_of(25)
    site.lab.line.loss = 0.08
    lose_broadcasts(meters, 0.1, dice)

    await campaign.order_all(web.image_url)
    for meter in dice.sample(meters, 4):
        await site.lab.set_power(meter, False)
        await asyncio.sleep(dice.uniform(10, 90))
        await site.lab.set_power(meter, True)

    await campaign.assert_updated(web.files["fw.bin"], step=60)
