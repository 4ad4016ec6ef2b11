"""Updates that cannot succeed, or meters that make it hard."""

import asyncio

import pytest

from dcu.dlms.cosem import AccessError, Attribute
from dcu.dlms.data import NULL, Data, Type, array, i8, octets, structure, u32
from dcu.dlms.image_transfer import USUAL_NAME, ImageState
from dcu.dlms.services import Code
from tests.support import firmware
from tests.support.firmware import (
    ABORTED,
    ASSOCIATION,
    CONTROL,
    FAILED,
    NEW,
    OLD,
    REFUSED,
    Campaign,
    alike,
    image_of,
    lose_blocks,
    make_eager,
    rule,
)
from tests.support.hes import INFORMATION
from tests.support.security import events
from tests.support.site import starts
from tests.support.updates import FINI, FIRMWARE, INIT, head, server_context, web_server
from tests.support.virtual_time import until

web = firmware.web


@pytest.fixture
async def one(site, web):
    """A campaign and its meter, with an image of 8 blocks."""
    [meter] = alike(site, 1)
    web.files["fw.bin"] = image_of(8)
    return await Campaign.begin(site, extra='[firmware]\nmax_megabytes = 1\nca = "ca.pem"'), meter


def transfer_of(meter):
    return meter.objects.find(18, USUAL_NAME)


def refusing(code):
    def refuse(*_):
        raise AccessError(code)

    return refuse


async def end_of(campaign, meter, url, unless=None):
    await campaign.order(meter, url, unless)
    [status] = await campaign.outcomes([meter])
    return status, (await campaign.last_words())[-1].partition(": ")[2]


async def test_a_download_that_fails_has_its_own_status_and_spares_the_meter(site, web, one):
    web.files |= {"empty": b"", "large": bytes(2**20 + 1)}
    server_context(site.folder / "ca.pem")
    async with web_server(web.files, server_context(site.folder / "stranger.pem")) as stranger:
        urls = f"{web.url}/none", "ftp://127.0.0.1/x", f"{web.url}/empty", f"{web.url}/large", f"{stranger.url}/fw.bin"
        assert [(await end_of(*one, url))[0] for url in urls] == [-4, -4, -7, -7, -3]

    assert (one[0].calls(1), list((site.folder / "state/firmware").iterdir())) == ([], [])


async def test_https_with_a_password_that_reaches_no_event_or_log(site, web, one, caplog):
    campaign, meter = one
    async with web_server(web.files, server_context(site.folder / "ca.pem")) as secure:
        url = secure.url.replace("//", "//hes:hunter2@") + "/fw.bin?token=s3cret"
        await site.switch_off(meter)
        await campaign.set_rules(rule(meter.name, OLD, url, NEW))
        read_back = (await campaign.hes.get(0, f"{CONTROL}/3")).value
        await campaign.set_rules(*read_back.value)
        await site.lab.set_power(meter, True)
        await campaign.after(30)
        await campaign.assert_updated(web.files["fw.bin"])

    assert ("token=s3cret" in secure.requests[0], "Authorization: Basic" in secure.requests[0]) == (True, True)
    written = caplog.text + str(await events(campaign.hes)) + str(read_back)
    assert ("/fw.bin" in written, "hunter2" in written, "s3cret" in written) == (True, False, False)


async def test_a_download_that_breaks_off_is_tried_again(web, one):
    (campaign, meter), image = one, web.files["fw.bin"]
    web.files["fw.bin"] = [head(Content_Length=len(image)), image[:100], 5]
    await campaign.order(meter, web.image_url)
    await asyncio.sleep(2)
    assert await campaign.read(meter, 6) == 2

    web.files["fw.bin"] = image
    await campaign.assert_updated(image)


async def test_one_update_at_a_time_and_aborting_it(site, web, one):
    (campaign, meter), hes = one, one[0].hes
    device_id, web.files["fw.bin"] = campaign.ids[meter.name], image_of(60)
    update_id = await campaign.order(meter, web.image_url)
    await campaign.reach(meter, 10)
    assert await hes.read(0, "3/0-100:0.99.0/2") == 16
    assert (await hes.action(device_id, f"{FIRMWARE}/1", octets(web.image_url))).codes == [2]
    assert (await hes.action(device_id, f"{FIRMWARE}/2", u32(update_id + 1))).codes == [12]

    assert (await hes.action(device_id, f"{FIRMWARE}/2", u32(update_id))).codes == [0]

    await asyncio.sleep(1)
    sent = len(site.sniffed)
    await asyncio.sleep(120)
    assert (len(site.sniffed), (await hes.extended())[meter.name].update_status) == (sent, ABORTED)
    assert await campaign.story(meter) == [(INIT, 0, update_id), (FINI, ABORTED, update_id)]
    assert await campaign.order(meter, web.image_url) == update_id + 1
    await until(lambda: campaign.calls(4), step=0.1)
    assert (await hes.action(device_id, f"{FIRMWARE}/2", u32(update_id + 1))).codes == [2]
    await campaign.assert_updated(web.files["fw.bin"])


async def test_an_order_that_cannot_be_stored_is_refused(site, web, one):
    campaign, meter = one
    with site.failing_disk():
        assert (await campaign.hes.action(campaign.ids[meter.name], f"{FIRMWARE}/1", octets(web.image_url))).codes == [
            2
        ]
        assert (await campaign.hes.set(0, f"{CONTROL}/6", u32(9))).codes == [2]

    await asyncio.sleep(60)
    assert (await campaign.read(meter, 6), campaign.calls(1), await campaign.hes.read(0, f"{CONTROL}/6")) == (
        FAILED,
        [],
        2,
    )


async def test_wrong_arguments_change_nothing(web, one):
    (campaign, meter), hes, good = one, one[0].hes, rule("ABC", OLD, web.image_url, NEW)
    await campaign.set_rules(good)
    for rules in (
        good,
        array([u32(1)]),
        array([rule("", OLD, "u", NEW)]),
        array([rule("A", OLD, "", NEW)]),
        array([good] * 65),
    ):
        assert (await hes.set(0, f"{CONTROL}/3", rules)).codes == [12]
    for method, argument in (
        (1, i8(0)),
        (1, octets("x" * 3000)),
        (3, octets("u")),
        (3, structure(octets("u"), array([]))),
    ):
        assert (await hes.action(campaign.ids[meter.name], f"{FIRMWARE}/{method}", argument)).codes == [12]

    assert ((await hes.get(0, f"{CONTROL}/3")).value, await campaign.read(meter, 5)) == (array([good]), 0)


async def test_a_hardware_fault_on_the_second_block(web, one):
    campaign, meter = one
    store = transfer_of(meter).methods[2]
    transfer_of(meter).methods[2] = lambda block: (refusing(Code.HARDWARE_FAULT) if block.value[0].value else store)(
        block
    )

    assert await end_of(*one, web.image_url) == (REFUSED, "it does not take block 1: hardware-fault")
    assert len(campaign.blocks()) <= 10


async def test_a_block_that_is_acknowledged_and_never_stored(web, one):
    lose_blocks(one[1], [3] * 100)

    assert await end_of(*one, web.image_url) == (REFUSED, "it does not take block 3")


@pytest.mark.usefixtures("many_days")
@pytest.mark.parametrize(("hours", "status"), [(2, 0), (30, FAILED)])
async def test_long_frames_that_do_not_pass_are_tried_for_a_day(site, web, one, hours, status):
    campaign, meter = one
    await campaign.order(meter, web.image_url)
    await campaign.reach(meter, 50)
    site.disturb(lambda packet: len(packet.datagram.payload) > 150, times=10**6)

    await campaign.after(hours * 3600)
    site.lab.line.interference = None

    assert (await campaign.outcomes(step=300), len(campaign.calls(1))) == ([status], 1)


@pytest.mark.parametrize("request_", ["c3 01", "c0 03"], ids=["initiate", "bitmap"])
async def test_one_kind_of_request_is_never_answered(site, web, one, request_):
    (campaign, meter), (tag, index) = one, bytes.fromhex(request_)

    def answers_it(packet):
        asked = site.sent_to(meter)[-1]
        return packet.uplink and (asked[0], asked[5:12]) == (tag, bytes([*USUAL_NAME, index]))

    lost = site.disturb(answers_it, times=10**6)
    await campaign.order(meter, web.image_url)

    await campaign.assert_updated(web.files["fw.bin"])
    assert (bool(lost), len(campaign.calls(1))) == (True, 1)


@pytest.mark.usefixtures("many_days")
@pytest.mark.parametrize("status", [ABORTED, FAILED])
async def test_a_meter_that_dies_on_activation(site, web, one, status):
    campaign, meter = one
    update_id = await campaign.order(meter, web.image_url)
    await until(lambda: meter.model.flash.running)
    await site.lab.set_power(meter, False)

    await campaign.after(3600 if status == ABORTED else 90000)
    await campaign.hes.action(campaign.ids[meter.name], f"{FIRMWARE}/2", u32(update_id))

    assert await campaign.read(meter, 6) == status


@pytest.mark.parametrize(
    ("state", "outcome"),
    [
        (ImageState.IDLE, (FAILED, "after the activation its version is still V2.14")),
        (ImageState.ACTIVATING, (FAILED, "it is still activating after half an hour")),
        (ImageState.ACTIVATION_FAILED, (REFUSED, "the meter could not activate the image")),
    ],
)
async def test_an_activation_that_is_accepted_and_comes_to_nothing(web, one, state, outcome):
    transfer_of(one[1]).methods[4] = lambda _: setattr(one[1].model.flash, "_state", state)

    assert await end_of(*one, web.image_url) == outcome


async def test_a_version_that_cannot_be_read_at_first(web, one):
    flash, entry, refused = one[1].model.flash, one[1].objects.find(1, USUAL_NAME.parse("1-0:0.2.0")), []

    def read():
        if flash.running and not refused:
            refused.append(True)
            raise AccessError(Code.OBJECT_UNAVAILABLE)
        return octets(flash.version)

    entry.attributes[2] = Attribute(read)

    assert (await end_of(*one, web.image_url), refused) == ((0, "version V2.14 -> V3.00"), [True])


async def test_a_version_that_was_changed_on_site_is_no_success(site, web, one):
    (campaign, meter), flash = one, one[1].model.flash
    await campaign.order(meter, web.image_url)
    await until(lambda: len(flash.blocks) > 2)
    await site.switch_off(meter)
    flash.version, flash.blocks, flash._state = b"V2.15", {}, ImageState.IDLE
    await site.lab.set_power(meter, True)

    assert await campaign.outcomes() == [FAILED]
    assert await campaign.last_words() == [f"{meter.name}: its version has changed to V2.15, and not by this image"]


async def test_the_update_of_a_deleted_meter_stays_ended(site, web, one):
    campaign, meter = one
    await site.switch_off(meter)
    await campaign.order(meter, web.image_url)
    await campaign.hes.action(campaign.ids[meter.name], f"{INFORMATION}/2")

    for _ in range(2):
        await site.stop_daemon()
        await site.start_daemon()
        await site.lab.set_power(meter, True)
        await campaign.after(300)
        assert (await campaign.read(meter, 6), meter.model.flash.version) == (ABORTED, OLD)


@pytest.mark.parametrize(
    ("method", "code", "words"),
    [
        (1, Code.READ_WRITE_DENIED, "it refuses to begin the transfer: read-write-denied"),
        (1, Code.OTHER_REASON, "it refuses to begin the transfer: other-reason"),
        (3, Code.OTHER_REASON, "it will not verify the image: other-reason"),
        (4, Code.HARDWARE_FAULT, "it will not activate the image: hardware-fault"),
        (4, Code.TEMPORARY_FAILURE, "it does not activate the image"),
    ],
)
async def test_a_refused_command(web, one, method, code, words):
    transfer_of(one[1]).methods[method] = refusing(code)

    assert await end_of(*one, web.image_url) == (REFUSED, words)


@pytest.mark.parametrize("method", [1, 2, 3, 4])
async def test_a_power_cut_disables_the_transfer_just_before_a_command(web, one, method):
    (campaign, meter), methods = one, transfer_of(one[1]).methods
    usual = methods[method]

    def once_disabled(argument):
        methods[method] = usual
        meter.model.flash.lose_power()
        usual(argument)

    methods[method] = once_disabled
    await campaign.order(meter, web.image_url)

    await campaign.assert_updated(web.files["fw.bin"])


async def test_the_reply_to_each_command_is_lost(site, web, one):
    campaign, meter = one
    commands = (b"\x01", b"\x03", b"\x04")
    lost = site.disturb(lambda p: starts("c7")(p) and site.sent_to(meter)[-1][11:12] == commands[len(lost)], times=3)

    await campaign.order(meter, web.image_url)
    await campaign.assert_updated(web.files["fw.bin"])

    assert (len(lost), campaign.blocks(meter), len(campaign.calls(3)), len(campaign.calls(4))) == (
        3,
        list(range(8)),
        1,
        1,
    )


@pytest.mark.parametrize("bitmap", [NULL, Data(Type.BITS, ""), Data(Type.BITS, "11"), octets(b"")], ids=repr)
async def test_a_useless_bitmap_gives_way_to_the_first_missing_block(web, one, bitmap):
    campaign, meter = one
    transfer_of(meter).attributes[3] = Attribute(lambda: bitmap)
    lose_blocks(meter, [2, 6])

    await campaign.order(meter, web.image_url)
    await campaign.assert_updated(web.files["fw.bin"])

    assert campaign.blocks(meter) == [*range(8), 2, 6]


async def test_a_meter_that_verifies_and_activates_unasked(web, one):
    campaign, meter = one
    make_eager(meter, 8)

    await campaign.order(meter, web.image_url)
    await campaign.assert_updated(web.files["fw.bin"])
    assert (len(campaign.blocks()), campaign.calls(4)) == (8, [])


async def test_a_meter_that_keeps_dropping_the_transfer(web, one):
    _, meter = one
    methods, flash = transfer_of(meter).methods, meter.model.flash
    store = methods[2]

    def forgetful(block):
        store(block)
        if len(flash.blocks) == 5:
            flash.blocks, flash._state = {}, ImageState.IDLE

    methods[2] = forgetful

    assert await end_of(*one, web.image_url) == (FAILED, "it has dropped the transfer, 4 times over")


async def test_the_version_that_is_read_back_must_be_the_one_ordered(web, one):
    assert await end_of(*one, web.image_url, b"V9") == (-7, "it has taken the image, but has version V3.00, not V9")
    assert await end_of(*one, web.image_url, b"V9") == (FAILED, "after the activation its version is still V3.00")
    assert await end_of(*one, web.image_url) == (0, "the image is activated; its version is still V3.00")


async def test_a_wrong_password_is_tried_once(web, one):
    campaign, meter = one
    await campaign.hes.set(campaign.ids[meter.name], f"{ASSOCIATION}/4", octets("wrong"))

    status, words = await end_of(*one, web.image_url)

    assert (status, words.startswith("no association: "), meter.failures) == (REFUSED, True, [None])


async def test_a_locked_spodes_meter_is_not_touched(site, web):
    [meter] = site.build(1, days=0, family="spodes")
    meter.model.flash.is_locked = True
    campaign = await Campaign.begin(site)

    assert await end_of(campaign, meter, web.image_url) == (REFUSED, "its firmware is locked for good")
    assert campaign.calls(1) == []


async def test_deleting_a_meter_that_is_away_ends_its_update(site, web, one):
    campaign, meter = one
    await site.switch_off(meter)
    update_id = await campaign.order(meter, web.image_url)

    await campaign.hes.action(campaign.ids[meter.name], f"{INFORMATION}/2")
    await campaign.after(610)

    assert (await campaign.story(meter))[-1] == (FINI, ABORTED, update_id)


@pytest.mark.usefixtures("many_days")
async def test_the_schedule_tries_a_refused_image_once_and_a_bad_url_a_few_times(site, web, one):
    (campaign, meter), good = one, web.files["fw.bin"]
    web.files["fw.bin"] = image_of(8, corrupt=True)
    refused = rule(meter.name, OLD, web.image_url, NEW)

    async def ends_after(seconds):
        await campaign.after(seconds)
        return [status for reason, status, _ in await campaign.story(meter) if reason == FINI]

    await campaign.set_rules(refused)
    assert await ends_after(3600) == [REFUSED]
    await site.stop_daemon()
    await site.start_daemon()
    await campaign.reconnect()
    await campaign.set_rules(refused)
    assert await ends_after(7200) == [REFUSED]

    await campaign.set_rules(refused, rule(meter.name, b"", f"{web.url}/none", NEW, priority=101))
    assert await ends_after(4 * 86400) == [REFUSED, *[-4] * 6]

    web.files["mended.bin"] = good
    await campaign.set_rules(rule(meter.name, OLD, f"{web.url}/mended.bin", NEW))
    await campaign.assert_updated(good)


async def test_rules_that_undo_each_other_run_once_each(web, one):
    campaign, meter = one
    web.files["old.bin"] = image_of(8, OLD)

    await campaign.set_rules(
        rule(meter.name, OLD, web.image_url, NEW), rule(meter.name, NEW, f"{web.url}/old.bin", OLD)
    )
    await asyncio.sleep(400)

    assert await campaign.last_words() == [
        f"{meter.name}: version V2.14 -> V3.00",
        f"{meter.name}: version V3.00 -> V2.14",
    ]
