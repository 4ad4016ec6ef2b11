"""The driver and the emulated base node, in an upgrade of the nodes' modems."""

import asyncio

import pytest

from plc import usi
from plc.emulator import prime_image
from plc.emulator.prime_node import AS_DELIVERED, NodeModems
from plc.modem import Datagram, NotSent
from plc.prime import messages as m
from plc.prime.numbers import Signature, UpgradeCode, UpgradeState
from plc.prime.upgrade import Delivery, Refused
from tests.plc.conftest import damage, requests_to
from tests.support.virtual_time import until

NEW = AS_DELIVERED._replace(version=b"2.0")
IMAGE = prime_image.make(prime_image.Contents(NEW), 4000)
PAGES = 21
QUICK = Delivery(restart_delay=5)


class Bench:
    def __init__(self, emulator, line, stations, modem, seen):
        self.emulator, self.line, self.stations, self.modem, self.seen = emulator, line, stations, modem, seen
        self.upgrader, self.macs, self.reports = modem.upgrader, [station.mac for station in stations], []
        self.upgrader.on_report = self.reports.append

    async def start(self, image=IMAGE, identity=NEW, delivery=QUICK, **more):
        return await self.upgrader.start(image, identity, self.macs, delivery, **more)

    async def upgrade(self, *arguments, **more):
        await self.start(*arguments, **more)
        await until(self.upgrader.ended.is_set, 3600, step=5)

    async def code(self, request):
        return (await self.modem._dialogue.ask(request, m.UpgradeAck)).code

    @property
    def images(self):
        return [self.emulator.nodes[mac].image for mac in self.macs]

    @property
    def troubles(self):
        return {report.mac: report.trouble.words for report in self.reports if report.trouble}


@pytest.fixture
async def bench(emulate, drive):
    """Three nodes in reach, and one behind the first."""
    emulator, line, stations = emulate(4)
    stations[3].relay = stations[0].mac
    modem, seen = drive()
    await until(lambda: len(seen.nodes) == 4 and seen.up)
    return Bench(emulator, line, stations, modem, seen)


def test_the_layouts_of_the_requests():
    mac = bytes.fromhex("404022017e7d")
    for message, payload in [
        (m.UpgradeClearTargets(), "3d"),
        (m.UpgradeTarget(mac), "3e 404022017e7d"),
        (m.UpgradeIdentity(b"AB", b"C", b"1.0"), "3f 024142 0143 03312e30"),
        (Delivery(64, True, 60, 32400).options(), "40 00 02 01 0000003c 00007e90"),
        (m.UpgradeFile(3, 1025, 512, 0x89A1897F), "41 0003 00000401 0200 89a1897f"),
        (m.UpgradeCheck(), "43"),
        (m.UpgradeAbort(mac), "44 404022017e7d"),
        (m.UpgradeEnable(1), "45 01"),
        (m.UpgradeMatch(6), "46 06"),
        (m.UpgradeGetVersion(mac), "47 404022017e7d"),
        (m.UpgradeGetState(mac), "48 404022017e7d"),
        (m.UpgradeError(17, mac), "4b 11 404022017e7d"),
        (m.UpgradeRemoved(mac), "4d 404022017e7d"),
        (m.UpgradeSignature(2, 64), "4e 02 0040"),
    ]:
        assert message.frame().payload == bytes.fromhex(payload)
        assert m.decode(bytes.fromhex(payload)) == message


async def test_a_signed_image_is_loaded_in_the_vendors_order_and_multicast_once(bench):
    image, frames = prime_image.make(prime_image.Contents(NEW), 4000, signed=True), requests_to(bench.emulator)
    await bench.upgrade(image, delivery=Delivery(signature=Signature.ECDSA_256, signature_size=64))
    commands = [frame.payload[0] for frame in frames if 0x3D <= frame.payload[0] <= 0x4E]
    assert bytes(dict.fromkeys(commands)).hex(" ") == "40 3d 3e 3f 46 4e 41 42 43 45"
    assert bench.images == [image] * 4
    assert (bench.emulator.upgrades.campaign.pages_sent, bench.emulator.dropped_requests) == (PAGES, 0)
    assert await bench.upgrader.identity(bench.macs[3]) == NEW
    assert (await bench.upgrader.state(bench.macs[3])).state == UpgradeState.IDLE
    await until(lambda: len(bench.seen.nodes) == 4)
    assert bench.seen.joins >= 8 and bench.seen.agrees_with(bench.emulator)


@pytest.mark.parametrize(("multicast", "least", "most"), [(True, PAGES + 1, 3 * PAGES), (False, 4 * PAGES + 1, 140)])
async def test_lost_pages_are_sent_again(bench, multicast, least, most):
    bench.line.loss, before = 0.1, bench.line.busy_time
    await bench.upgrade(delivery=Delivery(multicast=multicast))
    assert bench.images == [IMAGE] * 4
    assert least <= (sent := bench.emulator.upgrades.campaign.pages_sent) <= most
    assert bench.line.busy_time - before > sent * bench.line.timing.air_time(192, 1, acknowledged=False)


async def test_an_image_full_of_flags_fits_the_serial_link_while_meters_are_served(bench):
    image, frames = IMAGE[:200] + b"\x7e\x7d" * 8000, requests_to(bench.emulator)
    loading = asyncio.create_task(bench.start(image))
    for _ in ("while it is loaded", "while it is on the line"):
        await asyncio.sleep(0.5)
        assert await bench.modem.send(bench.seen.nodes[bench.macs[1]], Datagram(1, 1, b"hello"))
        assert loading.done() == bench.emulator.upgrades.is_running == (len(bench.stations[1].heard) == 2)
        await loading
    await bench.upgrader.ended.wait()
    assert bench.images == [image] * 4
    assert max(len(usi.encode(frame)) for frame in frames) <= usi.MODEM_TRANSMIT_LIMIT


async def test_every_step_survives_the_loss_of_its_ack(bench):
    emit, lost = bench.emulator.upgrades._emit, set()

    def losing(message):
        if isinstance(message, m.UpgradeAck) and message not in lost and message.code == UpgradeCode.OK:
            lost.add(message)
        else:
            emit(message)

    bench.emulator.upgrades._emit = losing
    await bench.upgrade()
    assert bench.images == [IMAGE] * 4
    assert len(lost) == 8 + 16


async def test_a_modem_that_never_acks_is_given_up(bench):
    damage(bench.emulator, m.UpgradeAck, times=3)
    with pytest.raises(NotSent, match="does not answer"):
        await bench.start()


async def test_damage_that_the_frames_check_misses_fails_the_files_crc(bench):
    serve = bench.emulator.upgrades.serve
    bench.emulator.upgrades.serve = lambda request: serve(
        m.UpgradeData(2, request.data[::-1]) if getattr(request, "number", 0) == 2 else request
    )
    with pytest.raises(Refused, match="refuses the file: it has arrived damaged"):
        await bench.start()
    assert await bench.code(m.UpgradeEnable(1)) == UpgradeCode.ERROR


async def test_the_base_node_takes_no_other_order_and_no_second_upgrade(bench):
    for request, code in [
        (m.UpgradeEnable(1), UpgradeCode.ERROR),
        (m.UpgradeData(1, b"x"), UpgradeCode.ERROR),
        (QUICK.options(), UpgradeCode.OK),
        (m.UpgradeTarget(bench.macs[0]), UpgradeCode.ERROR),
        (m.UpgradeClearTargets(), UpgradeCode.OK),
        (m.UpgradeTarget(b"nobody"), UpgradeCode.BAD_MAC),
        (m.UpgradeTarget(bench.macs[0]), UpgradeCode.OK),
        (m.UpgradeIdentity(b"", b"", b"1" * 33), UpgradeCode.BAD_MODEL),
        (m.UpgradeIdentity(*NEW), UpgradeCode.OK),
        (m.UpgradeMatch(6), UpgradeCode.OK),
        (m.UpgradeFile(0, 384 * 1024 + 1, 512, 0), UpgradeCode.ERROR),
        (m.UpgradeFile(0, 4, 2, 0), UpgradeCode.OK),
        (m.UpgradeData(2, b"ab"), UpgradeCode.BAD_DATA),
        (m.UpgradeData(1, b"a"), UpgradeCode.BAD_DATA),
    ]:
        assert await bench.code(request) == code, request
    assert not await bench.upgrader.is_running(QUICK)
    await bench.start()
    assert await bench.upgrader.is_running(QUICK)
    with pytest.raises(Refused, match="another upgrade is running"):
        await bench.start()


async def test_loading_ends_when_the_modem_reboots(bench):
    with pytest.raises(NotSent, match="rebooted"):
        await bench.start(on_progress=lambda loaded: loaded == 1024 and bench.emulator.reboot())
    assert not await bench.upgrader.is_running(QUICK)


async def test_other_makes_and_a_node_that_goes_away_are_left_out(bench):
    _, second, third, fourth = bench.macs
    bench.emulator.nodes.fit(second, AS_DELIVERED._replace(vendor=b"ELSE"))
    bench.emulator.nodes.fit(third, AS_DELIVERED._replace(model=b"PL2"))
    await bench.start()
    await until(lambda: bench.emulator.nodes[fourth].status[1])
    assert {report.mac for report in await bench.upgrader.progress()} == {bench.macs[0], fourth}
    bench.stations[3].powered = False
    bench.emulator.network.power_changed(bench.stations[3])
    await bench.upgrader.ended.wait()
    assert bench.images == [IMAGE, b"", b"", b""]
    assert [words.split()[-1] for words in bench.troubles.values()] == ["vendor", "model", "node"]
    assert await bench.upgrader.identity(fourth) is None


async def test_an_unconfirmed_node_goes_back_when_its_safety_timer_ends(bench):
    await bench.start(delivery=Delivery(restart_delay=30, safety_timer=600))
    await until(lambda: all(bench.emulator.nodes[mac].state == UpgradeState.COUNTDOWN for mac in bench.macs))
    bench.emulator.reboot()
    await asyncio.sleep(120)
    assert (bench.images, await bench.upgrader.progress()) == ([IMAGE] * 4, [])
    await asyncio.sleep(600)
    assert bench.images == [b""] * 4
    assert "safety timer" in (await bench.upgrader.state(bench.macs[0])).trouble.words


async def test_the_lab_keeps_confirmed_versions(emulate, drive, tmp_path):
    bench = Bench(*emulate(1, versions=tmp_path / "versions"), *drive())
    await until(lambda: bench.seen.nodes)
    await bench.upgrade()
    assert NodeModems(bench.emulator.network, tmp_path / "versions")[bench.macs[0]].identity == NEW
