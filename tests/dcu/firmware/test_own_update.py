"""The daemon's side of its own update, beyond the scenarios."""

import asyncio
import hashlib
import io
import tarfile
from unittest import mock

import pytest

from dcu import __version__
from dcu.dlms.data import i8, octets, structure, u8, u32, u64
from dcu.host.system import Refused
from dcu.host.update.stand_in import Rehearsal
from tests.support.security import EVENTS, PUSH, events
from tests.support.updates import FINI, FIRMWARE, INIT, NEWER, NEWEST, OTHER_KEY, Unit, bundle_of, head, web_server

TEMPORARY_FAILURE, TYPE_UNMATCHED = 2, 12
STORAGE_LEAP = b"carrying on from an earlier copy"


@pytest.fixture
async def web():
    files = {"good": bundle_of(), "broken": bundle_of(NEWEST, starts=False), "old": bundle_of("0.0.1")}
    files |= {"forged": bundle_of(key=OTHER_KEY), "slow": [head(Content_Length=1000), bytes(500), 100]}
    async with web_server(files) as web:
        yield web


@pytest.fixture
async def unit(site):
    return await Unit(site).start()


async def push(unit, text):
    entry = structure(u64(0), u32(0), u32(0), u8(0), i8(0), u8(0), octets(text))
    assert (await unit.hes.action(0, f"{EVENTS}/1", entry)).codes == [0]


async def pushed(unit):
    return [event.comment for event in await events(unit.hes, PUSH)]


def leftovers(unit):
    return [path.name for pattern in ("update*", "sandbox/**/work") for path in (unit.folder / "state").glob(pattern)]


async def test_the_attributes_through_an_update_and_later_restarts(unit, web):
    assert [await unit.read(number) for number in range(2, 8)] == [__version__.encode(), b"", 0, 0, 0, 0]
    await unit.order(f"{web.url}/good")
    await unit.reboot()
    ended = int(unit.site.clock.now())
    assert await unit.is_updating() and await unit.read(7) < 100
    assert (await unit.hes.action(0, f"{FIRMWARE}/1", octets(f"{web.url}/good"))).codes == [TEMPORARY_FAILURE]
    assert await unit.outcome() == 0
    assert unit.site.clock.now() - ended >= 60
    await unit.site.stop_dead()
    await unit.boot()

    with tarfile.open(fileobj=io.BytesIO(web.files["good"])) as archive:
        checksum = hashlib.sha256(archive.extractfile("package.deb").read()).digest()
    assert [await unit.read(number) for number in range(2, 8)] == [NEWER.encode(), checksum, ended, 1, 0, 100]
    assert await unit.story() == [(INIT, 0, 1), (FINI, 0, 1)]
    assert not leftovers(unit)


async def test_a_version_that_does_not_start_is_rolled_back_and_the_next_one_installs(unit, web):
    await unit.order(f"{web.url}/broken")
    await unit.reboot()
    assert (await unit.status(), await unit.read(2), await unit.read(3)) == (-2, __version__.encode(), b"")
    assert (await unit.last_words()).endswith(f"rolled back to version {__version__}")

    await unit.order(f"{web.url}/good")
    await unit.reboot()
    assert await unit.outcome() == 0
    assert await unit.story() == [(INIT, 0, 1), (FINI, -2, 1), (INIT, 0, 2), (FINI, 0, 2)]


async def test_a_power_cut_in_the_trial_puts_the_data_back_and_reuses_no_number(unit, web):
    await push(unit, "before")
    await unit.order(f"{web.url}/good")
    await unit.reboot()
    await push(unit, "on trial")
    seen = (await events(unit.hes))[-1].seq

    await unit.site.stop_dead()
    await unit.boot()
    await unit.reboot()

    assert (await unit.outcome(), await unit.read(2)) == (-2, __version__.encode())
    assert "cut off" in await unit.last_words()
    assert await pushed(unit) == [b"before"]
    assert await unit.story() == [(INIT, 0, 1), (FINI, -2, 1)]
    assert (await events(unit.hes, after=seen))[0].comment.startswith(STORAGE_LEAP)
    assert not leftovers(unit)


async def test_a_version_that_cannot_reach_the_root_helper_is_rolled_back(unit, web):
    await unit.order(f"{web.url}/good")
    with mock.patch.dict("dcu.host.root.update_verbs.VERBS", clear=True):
        await unit.reboot()
    await unit.reboot()
    assert (await unit.status(), await unit.read(2)) == (-2, __version__.encode())
    assert "does not reach its root helper" in await unit.last_words()


@pytest.mark.parametrize(("name", "words"), [("slow", "was stopped before"), ("good", "nothing was changed")])
async def test_a_power_cut_before_the_installation_ends_the_update(unit, web, name, words):
    await unit.order(f"{web.url}/{name}")
    await asyncio.sleep(1)
    await unit.site.stop_dead()
    await unit.boot()
    assert await unit.story() == [(INIT, 0, 1), (FINI, -2, 1)]
    assert words in await unit.last_words()
    assert not await unit.is_updating() and not leftovers(unit)


@pytest.mark.parametrize(
    ("name", "settings", "status", "words"),
    [
        ("forged", {}, -5, "not signed with a trusted key"),
        ("good", {"update": "keys = []"}, -5, "no signing key is trusted"),
        ("old", {}, -7, "update.allow_older is off"),
        ("good", {"update": 'model = "board-b"'}, -7, "this is board-b"),
        ("large", {"update": "max_megabytes = 1"}, -7, "larger than the limit"),
        ("good", {"mode": "off"}, -2, 'host.mode is "off"'),
    ],
)
async def test_a_refusal_says_why_and_keeps_no_file_and_no_secret(site, web, caplog, name, settings, status, words):
    web.files["large"] = bytes(1024 * 1024 + 1)
    unit = await Unit(site).start(**settings)
    await unit.order(web.url.replace("//", "//me:SECRET@") + f"/{name}?token=SECRET")
    assert await unit.outcome() == status
    assert words in await unit.last_words()
    assert not leftovers(unit)
    assert "SECRET" not in caplog.text
    assert not [path for path in (unit.folder / "state").glob("dcu.sqlite*") if b"SECRET" in path.read_bytes()]


async def test_start_unless_current(unit, web):
    for version in (__version__, NEWER):
        await unit.hes.action(0, f"{FIRMWARE}/3", structure(octets(f"{web.url}/forged"), octets(version)))
        await unit.outcome()
    assert await unit.story() == [(INIT, 0, 1), (FINI, 0, 1), (INIT, 0, 2), (FINI, -5, 2)]
    assert len(web.requests) == 1


async def test_abort_takes_the_running_id_and_ends_with_the_hand_over(unit, web):
    async def abort(update_id):
        return (await unit.hes.action(0, f"{FIRMWARE}/2", u32(update_id))).codes[0]

    await unit.order(f"{web.url}/slow")
    await asyncio.sleep(1)
    assert (await unit.status(), await unit.read(7)) == (2, 45)
    assert [await abort(2), await abort(1), await abort(1)] == [TYPE_UNMATCHED, 0, TYPE_UNMATCHED]
    assert not leftovers(unit)

    await unit.order(f"{web.url}/good")
    await asyncio.sleep(1)
    assert (await unit.status(), await abort(2)) == (7, TEMPORARY_FAILURE)


async def test_an_order_that_cannot_be_stored_is_not_taken(unit, web):
    with unit.site.failing_disk():
        assert (await unit.hes.action(0, f"{FIRMWARE}/1", octets(f"{web.url}/good"))).codes == [TEMPORARY_FAILURE]
    assert await unit.outcome() == -2
    assert not web.requests


async def test_the_root_helper_refuses(site, web):
    with mock.patch.object(Rehearsal, "hand_over", side_effect=Refused("it has its reasons")):
        unit = await Unit(site).start()
    await unit.order(f"{web.url}/good")
    assert (await unit.outcome(), await unit.last_words()) == (-2, "it has its reasons")


async def test_an_installer_that_never_runs_bars_no_later_update(site, web):
    with mock.patch.object(Rehearsal, "run", lambda _: asyncio.Event().wait()):
        unit = await Unit(site).start()
    with mock.patch("dcu.firmware.own_update._INSTALLER_TIMEOUT", 30):
        await unit.order(f"{web.url}/good")
        assert await unit.outcome() == -2
    assert "the installer does not run" in await unit.last_words()
    await unit.order(f"{web.url}/good")
    await asyncio.sleep(5)
    assert await unit.status() == 7
