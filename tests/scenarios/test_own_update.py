"""UPG01 to 08, and row 66 of the Bulgarian acceptance list."""

import asyncio

import pytest

from dcu import __version__
from dcu.dlms.data import i32, octets, u32
from dcu.lab.bundles import samples
from tests.support.processes import free_port
from tests.support.security import events
from tests.support.updates import FINI, FIRMWARE, INIT, KEY, NEWER, START, Unit, bundle_of, server_context, web_server

TEMPORARY_FAILURE = 2


@pytest.fixture
def plc():
    """No modem takes part."""
    return "prime"


@pytest.fixture
def expected(tmp_path):
    """A server certificate that the concentrator accepts."""
    return server_context(tmp_path / "ca.pem")


@pytest.fixture
async def unit(site, expected):
    return await Unit(site).start()


async def fails_with(unit, url, status):
    update_id = await unit.order(url)
    await asyncio.sleep(5)
    assert (await unit.hes.get(0, f"{FIRMWARE}/6")).value == i32(status)
    assert (await unit.story())[-2:] == [(INIT, 0, update_id), (FINI, status, update_id)]
    assert not unit.site.daemon.restart.is_set()


async def succeeds(unit, url, version=NEWER):
    update_id = await unit.order(url)
    assert 1 <= await unit.status() <= 7

    await unit.reboot()

    assert (await unit.hes.get(0, f"{FIRMWARE}/6")).value == i32(0)
    assert await unit.read(2) == await unit.hes.read(0, "1/0-100:128.0.1*255/2") == version.encode()
    first, *rest = [event for event in await events(unit.hes) if event.reason in (INIT, FINI, START)][-3:]
    assert (first.reason, first.device_id, first.data) == (INIT, 0, update_id)
    assert [(event.reason, event.status, event.data) for event in rest] == [(FINI, 0, update_id), (START, 0, None)]
    assert await unit.outcome() == 0


async def test_upg01_https_invalid_certificate(unit, tmp_path):
    async with web_server({"fw.tgz": bundle_of()}, server_context(tmp_path / "stranger.pem")) as web:
        await fails_with(unit, f"{web.url}/fw.tgz", -3)
    assert not web.requests


async def test_upg02_https_invalid_url(unit, expected):
    async with web_server({}, expected) as web:
        await fails_with(unit, f"{web.url}/fw.tgz", -4)


async def test_upg03_https_incorrect_firmware_file(unit, expected):
    async with web_server({"zeros.tgz": bytes(1024 * 1024)}, expected) as web:
        await fails_with(unit, f"{web.url}/zeros.tgz", -7)


async def test_upg04_https_firmware_for_another_model(unit, expected):
    async with web_server({"incorrect-dcu-model.tgz": bundle_of(model="another")}, expected) as web:
        await fails_with(unit, f"{web.url}/incorrect-dcu-model.tgz", -7)


async def test_upg05_update_aborted(unit):
    async with web_server({}) as silent:  # it takes the connection, and waits for an HTTP request
        url = f"{silent.url.replace('http', 'https')}/fw.tgz"
        update_id = await unit.order(url)
        await asyncio.sleep(20)
        assert await unit.status() == 1
        assert (await unit.hes.action(0, f"{FIRMWARE}/1", octets(url))).codes == [TEMPORARY_FAILURE]
        assert (await unit.hes.action(0, f"{FIRMWARE}/2", u32(update_id))).codes == [0]
        assert await unit.status() == -1
        assert await unit.story() == [(INIT, 0, update_id), (FINI, -1, update_id)]


async def test_upg06_https_correct_update(unit, expected):
    async with web_server({"DCUFW.tgz": bundle_of()}, expected) as web:
        await succeeds(unit, f"{web.url}/DCUFW.tgz")


async def test_upg07_http_invalid_url(unit):
    await fails_with(unit, "http://127.0.0.1:xxx/fw.tgz", -4)
    await fails_with(unit, f"http://127.0.0.1:{free_port()}/fw.tgz", -4)


async def test_upg08_http_correct_update(unit):
    async with web_server({"DCUFW.tgz": bundle_of()}) as web:
        await succeeds(unit, f"{web.url}/DCUFW.tgz")


async def test_bg66_the_current_an_equivalent_and_a_damaged_firmware(site):
    unit = await Unit(site).start("allow_older = true")
    files = {name: content for name, (_, content) in samples(KEY, "generic", __version__).items()}
    files["no-crc.tgz"] = files["newer.tgz"][:-8]
    async with web_server(files) as web:
        await succeeds(unit, f"{web.url}/newer.tgz", f"{__version__}+sample1")
        await fails_with(unit, f"{web.url}/damaged.tgz", -5)
        await fails_with(unit, f"{web.url}/no-crc.tgz", -5)
        assert await unit.read(2) == f"{__version__}+sample1".encode()
        await succeeds(unit, f"{web.url}/current.tgz", __version__)
