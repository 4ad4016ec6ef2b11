"""dcu modem upgrade, against the whole daemon."""

import argparse
import asyncio
import json
from unittest import mock

import pytest

from dcu.cli.commands import modem
from dcu.cli.common import CommandError, Exit
from dcu.line.upgrades.modem_upgrades import IMAGE_FILE
from plc.emulator.prime_node import AS_DELIVERED
from plc.prime import messages as m
from plc.prime.numbers import UpgradeCode, UpgradeState
from tests.support.hes import CLOCK
from tests.support.security import CONFIGURATION, events
from tests.support.virtual_time import until

MODEM_UPGRADE = 173
LAB = "--version", "2.0", "--vendor", "LAB", "--model", "PL1"
HOUR = 3600

pytestmark = pytest.mark.usefixtures("many_days")


class Operator:
    def __init__(self, site, capsys):
        self.site, self._capsys, self.file = site, capsys, site.folder / "modem.bin"
        self._parser = argparse.ArgumentParser()
        modem.register(self._parser.add_subparsers())

    async def __call__(self, *words):
        config = [] if words[0] == "lab-image" else ["--config", self.site.folder / "dcu.toml"]
        options = self._parser.parse_args(map(str, ["modem", *words, *config]))
        self._capsys.readouterr()
        await options.run(options)
        out = self._capsys.readouterr().out
        return json.loads(out) if "--json" in words else out

    async def prepare(self, meters=2, *image_options):
        self.meters = self.site.build(meters, days=0)
        self.hes = await self.site.start()
        await self("lab-image", self.file, "--version", "2.0", "--size", 8000, *image_options)
        self.image, self.base = self.file.read_bytes(), self.site.lab.modem
        self.nodes = [self.base.nodes[meter.mac] for meter in self.meters]

    async def start(self, *more):
        await self("upgrade", "start", self.file, *LAB, *more or ["--all"])

    async def status(self):
        return await self("upgrade", "status", "--json")

    async def column(self, key):
        nodes = {node["name"]: node[key] for node in (await self.status())["nodes"]}
        return [nodes.get(meter.name) for meter in self.meters]

    async def outcomes(self, within=2 * HOUR):
        async def has_ended():
            return not (await self.status())["running"]

        await until(has_ended, within, step=within / 120)
        assert not (self.site.folder / "state" / IMAGE_FILE).exists()
        return await self.column("state")

    async def refused(self, *words):
        with pytest.raises(CommandError) as refusal:
            await self(*words)
        return refusal.value.code, str(refusal.value)

    async def until_pages(self, count):
        await until(lambda: self.nodes[0].status[1] >= count)

    async def until_all(self, state):
        await until(lambda: all(node.state == state for node in self.nodes))

    @property
    def images(self):
        return [node.image for node in self.nodes]


@pytest.fixture
async def dcu(site, capsys):
    return Operator(site, capsys)


async def test_all_meters_on_a_lossy_line(dcu, site):
    await dcu.prepare(10)
    site.lab.modem.nodes.fit(dcu.meters[1].mac, AS_DELIVERED._replace(model=b"PL\x1b2"))
    site.lab.modem.nodes.fit(dcu.meters[2].mac, AS_DELIVERED._replace(version=b"2.0"))
    assert "no upgrade" in await dcu("upgrade", "status")
    site.lab.line.loss = 0.05
    await dcu.start()
    await dcu.until_pages(30)
    assert 0 < (await dcu.column("percent"))[0] < 100
    assert "receiving" in await dcu("upgrade", "status")
    assert await dcu.hes.read((await dcu.hes.extended())[dcu.meters[0].name].device_id, CLOCK)
    assert "is running" in (await dcu.refused("upgrade", "start", dcu.file, *LAB, "--all"))[1]

    watched = await dcu("upgrade", "status", "--watch")
    assert "restarting" in watched and "ended: 1 current, 1 skipped, 8 upgraded" in watched
    assert "its modem is model PL\\x1b2 of LAB" in watched
    assert [dcu.base.nodes[meter.mac].image for meter in dcu.meters] == [dcu.image, b"", b"", *[dcu.image] * 7]
    hes = await site.settle()
    versions = {node["name"]: node["version"] for node in await dcu("versions", "--json")}
    assert [versions[meter.name] for meter in dcu.meters] == ["2.0", "1.0", *["2.0"] * 8]
    begun, *each, ended = await events(hes, MODEM_UPGRADE)
    assert (begun.status, ended.status, ended.device_id) == (1, 0, 0)
    assert len({event.device_id for event in each if event.status == 0} - {0}) == len(each) == 8
    assert any(b"upgrade is ordered to 2.0 for 10" in event.comment for event in await events(hes, CONFIGURATION))


async def test_named_meters_from_a_url_whose_secret_is_not_kept(dcu, site):
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 8000\r\n\r\n" + dcu.image)
        writer.close()

    await dcu.prepare(3, "--signed")
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/m.bin?token=hush"
        options = "--unicast", "--page-size", 64, "--signature", "ecdsa-256", "--signature-size", 64
        await dcu("upgrade", "start", url, *LAB, *options, dcu.meters[0].name.lower(), dcu.meters[2].mac.hex("-"))
    assert await dcu.outcomes() == ["upgraded", None, "upgraded"]
    assert dcu.images == [dcu.image, b"", dcu.image]
    assert not any(b"hush" in path.read_bytes() for path in (site.folder / "state").glob("dcu.sqlite*"))


async def test_another_model_fails_if_it_is_named_and_gets_the_image_with_any_model(dcu):
    await dcu.prepare(1, "--model", "PL2")
    node = dcu.base.nodes.fit(dcu.meters[0].mac, AS_DELIVERED._replace(model=b"PL2"))
    await dcu.start(dcu.meters[0].name)
    assert (await dcu.outcomes(), dcu.base.upgrades.campaign) == (["failed"], None)
    await dcu("upgrade", "start", dcu.file, "--version", "2.0", "--any-model", "--all")
    assert (await dcu.outcomes(), node.image) == (["upgraded"], dcu.image)


async def test_after_a_reboot_of_the_modem_only_missing_pages_are_sent(dcu):
    await dcu.prepare()
    await dcu.start()
    await dcu.until_pages(30)
    dcu.base.reboot()
    await dcu.until_all(UpgradeState.COUNTDOWN)
    assert dcu.base.upgrades.campaign.pages_sent <= 42 - 30
    assert await dcu.outcomes() == ["upgraded"] * 2
    assert dcu.images == [dcu.image] * 2


async def test_nodes_that_restart_while_the_modem_reboots_are_confirmed_all_the_same(dcu):
    await dcu.prepare()
    await dcu.start()
    await dcu.until_all(UpgradeState.ON_TRIAL)
    dcu.base.reboot()
    assert await dcu.outcomes() == ["upgraded"] * 2
    assert [(node.state, node.restarts, node.image) for node in dcu.nodes] == [(UpgradeState.IDLE, 1, dcu.image)] * 2


@pytest.mark.parametrize(("moment", "down_for", "rounds"), [("loading", 1, 2), ("sending", 1, 1), ("sending", 600, 1)])
async def test_a_power_cut_of_the_daemon(dcu, site, moment, down_for, rounds):
    await dcu.prepare()
    await dcu.start()
    await (until(lambda: dcu.base.upgrades._file, step=0.1) if moment == "loading" else dcu.until_pages(5))
    await site.stop_dead()
    await asyncio.sleep(down_for)
    await site.start_daemon()
    assert await dcu.outcomes() == ["upgraded"] * 2
    assert await dcu.column("rounds") == [rounds] * 2
    assert [(node.restarts, node.image) for node in dcu.nodes] == [(1, dcu.image)] * 2


async def test_a_meter_that_comes_back_gets_a_round_of_its_own_and_one_that_does_not_is_given_up(dcu, site):
    await dcu.prepare(3)
    await site.switch_off(dcu.meters[2])
    await dcu.start("--all", "--safety-timer", 600)
    await dcu.until_pages(10)
    await site.lab.set_power(dcu.meters[1], False)
    await asyncio.sleep(900)
    await site.stop_dead()
    await site.start_daemon()
    assert await dcu.column("state") == ["upgraded", "away", "away"]
    await site.lab.set_power(dcu.meters[1], True)
    with mock.patch("dcu.line.upgrades.upgrade_runner._PATIENCE", HOUR):
        assert await dcu.outcomes() == ["upgraded", "upgraded", "failed"]
    assert "waiting for nodes that are away" in (await dcu.column("note"))[2]
    assert (dcu.images, await dcu.column("rounds")) == ([dcu.image, dcu.image, b""], [1, 2, 0])


@pytest.mark.parametrize(
    ("image", "options", "restarts", "words"),
    [
        (["--model", "PL2"], [], 0, "does not accept the file as an image"),
        ([], ["--signature", "rsa-3072", "--signature-size", 384], 0, "signature"),
        (["--version", "2.1"], [], 2, "another version"),
        (["--broken"], ["--safety-timer", 900], 2, "went back to its former firmware"),
    ],
)
async def test_a_bad_image_is_tried_once(dcu, image, options, restarts, words):
    await dcu.prepare(1, *image)
    await dcu.start("--all", *options)
    assert await dcu.outcomes() == ["failed"]
    assert words in (await dcu.column("note"))[0]
    assert (dcu.nodes[0].restarts, dcu.images, await dcu.column("rounds")) == (restarts, [b""], [1])
    assert await dcu.refused("upgrade", "status", "--watch") == (Exit.FAILED, "modems that were not upgraded: 1")
    assert [event.status for event in await events(await dcu.site.connect(), MODEM_UPGRADE)] == [1, -2, -2]


async def test_a_base_node_that_refuses_the_file_is_tried_three_times(dcu):
    await dcu.prepare(1)
    dcu.base.upgrades._check = lambda: UpgradeCode.BAD_FILE_CRC
    await dcu.start()
    assert await dcu.outcomes() == ["failed"]
    assert "check the modem's cable; tried 3 times" in (await dcu.column("note"))[0]


async def test_a_modem_that_reboots_at_each_start_is_not_tried_for_ever(dcu):
    await dcu.prepare(1)
    dcu.base._serve, serve = lambda r: dcu.base.reboot() if r == m.UpgradeEnable(1) else serve(r), dcu.base._serve
    await dcu.start()
    assert await dcu.outcomes() == ["failed"]
    assert "begun 10 times" in (await dcu.column("note"))[0]


async def test_no_indication_is_needed(dcu):
    await dcu.prepare()
    emit, desk = dcu.base.upgrades._emit, dcu.base.upgrades
    desk._emit = lambda message: (desk.is_running and not isinstance(message, m.UpgradeAck)) or emit(message)
    await dcu.start()
    assert await dcu.outcomes() == ["upgraded"] * 2


async def test_a_base_node_that_stalls_is_stopped(dcu):
    await dcu.prepare(1)
    with (
        mock.patch("plc.emulator.prime_campaign.Campaign._transfer", lambda _: asyncio.Event().wait()),
        mock.patch("dcu.line.upgrades.upgrade_runner._STALLED_AFTER", 200),
    ):
        await dcu.start()
        assert await dcu.outcomes() == ["failed"]
    assert await dcu.column("note") == ["the base node made no progress; tried 3 times"]
    assert not dcu.base.upgrades.is_running


async def test_abort_one_meter_and_then_all_in_their_countdown(dcu):
    await dcu.prepare(3)
    await dcu.start()
    await dcu.until_pages(5)
    assert "aborted: 1" in await dcu("upgrade", "abort", dcu.meters[1].name)
    assert "not being upgraded" in (await dcu.refused("upgrade", "abort", dcu.meters[1].name))[1]
    await until(lambda: dcu.nodes[0].state == dcu.nodes[2].state == UpgradeState.COUNTDOWN)
    assert dcu.nodes[1].status == (UpgradeState.IDLE, 0)
    assert await dcu("upgrade", "abort", "--all", "--json") == {"aborted": 2}
    assert await dcu.outcomes() == ["aborted"] * 3
    await asyncio.sleep(120)
    assert [(node.state, node.restarts) for node in dcu.nodes] == [(UpgradeState.IDLE, 0)] * 3
    await dcu.start()
    assert await dcu.outcomes() == ["upgraded"] * 3


async def test_an_abort_outlasts_a_loose_cable_and_a_power_cut(dcu, site):
    await dcu.prepare(2, "--size", 100_000)
    await dcu.start()
    await dcu.until_pages(5)
    dcu.base.cable.unplug()
    await dcu("upgrade", "abort", "--all")
    await site.stop_dead()
    dcu.base.cable.plug()
    await site.start_daemon()
    assert await dcu.outcomes() == ["aborted"] * 2
    assert [(node.status, node.restarts) for node in dcu.nodes] == [((UpgradeState.IDLE, 0), 0)] * 2


async def test_a_stored_image_that_is_damaged_is_not_sent(dcu, site):
    await dcu.prepare(1)
    await dcu.start()
    (site.folder / "state" / IMAGE_FILE).write_bytes(dcu.image[:-1])
    assert await dcu.outcomes() == ["failed"]
    assert await dcu.column("note") == ["the stored image is gone or damaged"]


async def test_orders_that_are_turned_down(dcu, site):
    await dcu.prepare(1)
    empty, large = site.folder / "empty", site.folder / "large"
    empty.touch()
    large.write_bytes(bytes(384 * 1024 + 1))
    for words, code, cause in [
        ((dcu.file, *LAB), Exit.USAGE, "--all"),
        ((dcu.file, "--version", "2", "--all"), Exit.USAGE, "--any-model"),
        ((dcu.file, *LAB, "--all", "--signature", "rsa-3072"), Exit.USAGE, "--signature-size"),
        ((dcu.file, *LAB, "nobody"), Exit.UNKNOWN_METER, "'nobody' is not"),
        ((dcu.file, *LAB, site.lab.balancing.name), Exit.UNKNOWN_METER, "on the power line"),
        ((empty, *LAB, "--all"), Exit.USAGE, "empty"),
        ((large, *LAB, "--all"), Exit.USAGE, "larger than 393216"),
        ((site.folder / "missing", *LAB, "--all"), Exit.USAGE, "cannot read it"),
        (("ftp://127.0.0.1/m.bin", *LAB, "--all"), Exit.FAILED, "not an http"),
    ]:
        refusal = await dcu.refused("upgrade", "start", *words)
        assert refusal[0] == code and cause in refusal[1]
    with site.failing_disk():
        assert "cannot store the order" in (await dcu.refused("upgrade", "start", dcu.file, *LAB, "--all"))[1]
    assert "no upgrade is running" in (await dcu.refused("upgrade", "abort", "--all"))[1]
    await site.stop_daemon()
    assert (await dcu.refused("upgrade", "status"))[0] == Exit.NO_CONNECTION
    await site.start_daemon()
    assert await dcu.status() is None
    assert not (site.folder / "state" / IMAGE_FILE).exists()


@pytest.mark.parametrize(
    ("section", "words"), [('kind = "none"', "no modem"), ('kind = "g3"\nport = "x"', "a G3 modem")]
)
async def test_it_is_primes_alone(dcu, site, section, words):
    await site.start_daemon(modem=section, wired="")
    for command in (["versions"], ["upgrade", "status"], ["upgrade", "start", dcu.file, *LAB, "--all"]):
        message = (await dcu.refused(*command))[1]
        assert message.startswith("only PRIME") and message.endswith(words)
