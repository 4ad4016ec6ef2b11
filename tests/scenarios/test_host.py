"""DCSAP18, 19, 23 to 27 and 35 to 38, on the sandbox. tests/system has chronyd, networkd and sshd themselves."""

import asyncio

import pytest

from dcu import __version__
from dcu.dlms.data import Type, boolean, octets, u32
from dcu.dlms.services import Service
from tests.support import host
from tests.support.collection import STATUS, unix
from tests.support.hes import CLOCK, ENERGY, NAME, encoded, item, plain
from tests.support.host import DEBUG, LAN, NTP, RUN, SERVICES, WAN, application, lines, read, told, write
from tests.support.security import events
from tests.support.web import WEB, log_in

cabinet = host.cabinet
one_modem = pytest.mark.parametrize("plc", ["prime"])

STATIC = "static 192.168.1.8 255.255.255.0 192.168.1.1"
OS, ARRAY, STRUCTURE, BOOLEAN = Type.OCTETS, Type.ARRAY, Type.STRUCTURE, Type.BOOLEAN
U8, U32, I32, U64 = Type.U8, Type.U32, Type.I32, Type.U64


async def whole(hes, target):
    """Attributes 2 to 4, in one request."""
    entries, count, most = (await hes.get(0, *(f"{target}/{index}" for index in (2, 3, 4)))).values
    assert entries.type == ARRAY and all(entry.type == OS for entry in entries.value)
    assert count == u32(len(entries.value)) and most.type == U32 and most.value >= count.value
    return [entry.decode() for entry in plain(entries)]


def start(site, cabinet):
    return host.restart(site, cabinet, extra=WEB + cabinet.configuration)


async def setting_on_the_web(site, name):
    """As DCSAP spells it."""
    reader = await log_in(site, "reader")
    port = (await reader.api("/settings/network"))["ports"][name]
    assert f"Address {port['address']} Netmask {port['netmask']}" in (await reader.get("/settings/network")).words
    return f"{port['mode']} {port['address']} {port['netmask']} {port['gateway'] or '0.0.0.0'}"


async def events_on_the_web(site):
    return (await (await log_in(site, "reader")).get("/events")).words


async def assert_ntp_servers_elsewhere(site, servers):
    """On the web page, and as `dcu host ntp` has them."""
    reader = await log_in(site, "reader")
    page = (await reader.get("/settings/time")).words
    assert (await reader.api("/settings/time"))["servers"] == servers and all(server in page for server in servers)
    assert await host.order(site, "read", "ntp") == servers


async def test_dcsap18_the_debug_object(site, caplog):
    meters = site.build(2)
    hes = await site.start()
    assert "sent to" not in caplog.text

    assert (await hes.set(0, DEBUG, boolean(True))).codes == [0]

    for meter in meters:
        entry = (await hes.extended())[meter.name]
        await hes.read(entry.device_id, ENERGY)
        assert f"sent to {entry.mac.hex(':')}: {site.sent_to(meter)[-1].hex()}" in caplog.messages
        assert f"received from {entry.mac.hex(':')}: {site.sent_by(meter)[-1].hex()}" in caplog.messages


@one_modem
async def test_dcsap19_every_global_object(site, cabinet):
    model = {
        "40000/0-100:0.0.0": [ARRAY, U32, U32, STRUCTURE],
        "40001/0-100:0.0.3": [ARRAY, U32, U32, STRUCTURE],
        "40002/0-100:0.0.5": [U64] * 8,
        "40101/0-100:0.0.1": [OS, OS, U32, I32, I32, U8],
        "40103/0-100:0.0.2": [U32, OS, U32],
        "40051/0-100:0.128.0": {112: U32, 113: BOOLEAN},
        "40054/0-100:0.131.0": {3: ARRAY, 6: U32, 7: U8},
        "40055/0-100:0.132.0": [U32, U32],
        "40900/0-100:200.0.0": [ARRAY, ARRAY, ARRAY, ARRAY, STRUCTURE],
        "3/0-100:0.100.0": [STRUCTURE, STRUCTURE],
        "3/0-100:0.99.0": [U32, STRUCTURE],
        "1/0-100:0.130.0": [BOOLEAN],
        **{target.removesuffix("*255"): [ARRAY, U32, U32] for target in (NTP, SERVICES, WAN, LAN)},
        **dict.fromkeys(["1/0-100:128.0.0", "1/0-100:128.0.1", "1/0-0:96.1.0", "1/0-0:42.0.0", "8/0-0:1.0.0"], (OS,)),
    }
    hes = await site.start(meters=0, extra=WEB + cabinet.configuration)

    for target, types in model.items():
        logical_name = bytes(map(int, target.split("/")[1].replace("-", ".").replace(":", ".").split("."))) + b"\xff"
        assert (await hes.get(0, f"{target}/1")).value == octets(logical_name)
        for index, kind in types.items() if isinstance(types, dict) else enumerate(types, 2):
            assert (await hes.get(0, f"{target}/{index}")).value.type == kind, (target, index)

    reader = await log_in(site, "reader")
    assert (await reader.api("/settings/time"))["servers"] == await read(hes, NTP)
    switches = (await reader.api("/settings/services"))["services"]
    assert [f"{name}={bool(on):d}" for name, on in switches.items()] == await read(hes, SERVICES)
    for name, port in (("wan", WAN), ("lan", LAN)):
        assert [await setting_on_the_web(site, name)] == await read(hes, port)
    modem = (await reader.api("/settings/modem"))["prime"]["in_use"]
    assert 1 << modem["channel"] - 1 == await hes.read(0, "40051/0-100:0.128.0/112")
    assert modem["mac_bc"] == await hes.read(0, "40051/0-100:0.128.0/113")
    schedule, updates = await reader.api("/firmware/schedule"), await reader.api("/firmware")
    assert [schedule["rules"], schedule["threshold"], updates["paused"]] == [
        await hes.read(0, f"40054/0-100:0.131.0/{index}") for index in (3, 6, 7)
    ]
    assert (await reader.api("/firmware/unit"))["version"].encode() == await hes.read(0, "40101/0-100:0.0.1/2")
    assert (await reader.api("/settings"))["name"].encode() == await hes.read(0, NAME)
    assert [meter["name"] for meter in (await reader.api("/meters"))["meters"]] == list(await hes.meters())
    shown = (await reader.api("/events", after=0))["events"]
    assert [(one["seq"], one["time"], one["status"], one["comment"].encode()) for one in shown] == [
        (event.seq, event.time, event.status, event.comment) for event in await events(hes)
    ]


async def test_dcsap23_basic_information(site, cabinet, caplog):
    hes = await site.start(meters=0, extra=WEB + cabinet.configuration)
    await cabinet.contacts.set("top", True)

    found = await application(hes)

    assert found.time == int(site.clock.now())
    assert found.status_flags == await hes.read(0, STATUS) == 4
    assert found.version == await hes.read(0, "40101/0-100:0.0.1/2") == __version__.encode()
    assert found.uptime == await hes.read(0, f"{RUN}/4") > 0
    assert found.dev_id1 == await hes.read(0, "1/0-0:96.1.0/2") == (await hes.read(0, NAME))[3:] != b""
    assert found.dev_id2 == await hes.read(0, "1/0-100:128.0.0/2") == b"LAB-0001"
    assert found.version == await hes.read(0, "1/0-100:128.0.1/2")
    assert f"address {found.plc_mac.hex(':')}" in caplog.text and any(found.plc_mac)
    assert found.ntp_sync == (await told(hes, host.TIME_VALIDATION))[-1][0] == 1
    assert unix(await hes.read(0, CLOCK)) == found.time

    reader = await log_in(site, "reader")
    shown, words = await reader.api("/settings"), (await reader.get("/settings")).words
    assert (shown["time"], shown["uptime_seconds"]) == pytest.approx((found.time, found.uptime), abs=2)
    assert f"Device id {found.dev_id1.decode()} Second id LAB-0001 Modem address {found.plc_mac.hex(':')}" in words
    assert f"Version {__version__} " in words and shown["time_valid"] and "Status flags 4 (cover open)" in words


@one_modem
@pytest.mark.parametrize("mode", ["off", "sandbox"])
async def test_dcsap24_restart(site, cabinet, mode):
    """Also row 65 of the second utility's tests."""
    hes = await host.start(site, cabinet, extra=f'[host]\nmode = "{mode}"')
    count, began = (await hes.get(0, f"{RUN}/2", f"{RUN}/3")).values
    assert (count.type, len(began.value)) == (U32, 12)

    assert (await hes.send(0, encoded(Service.ACTION, item(f"{RUN}/1")))).codes == [0]  # without parameters
    await asyncio.wait_for(site.daemon.restart.wait(), 10)
    await site.stop_daemon()
    await hes.closed

    hes = await host.start(site, cabinet, extra=f'[host]\nmode = "{mode}"')
    assert await hes.read(0, f"{RUN}/2") == count.value + 1
    assert [(event.device_id, event.time > unix(began.value)) for event in await events(hes, 1)] == [(0, True)]


@one_modem
@pytest.mark.parametrize("attribute", [1, 2])
async def test_dcsap25_the_ntp_list_is_changed(site, cabinet, attribute):
    hes = await start(site, cabinet)
    modified = [*await whole(hes, NTP), "127.0.0.7"]

    assert (await hes.set(0, f"{NTP}/{attribute}", lines(*modified))).codes == [0]

    assert await whole(hes, NTP) == modified
    await assert_ntp_servers_elsewhere(site, modified)


@one_modem
async def test_dcsap26_the_limits_of_the_ntp_list(site, cabinet):
    hes = await start(site, cabinet)
    before = await read(hes, NTP)
    assert before

    assert await write(hes, NTP) == 12
    assert await read(hes, NTP) == before

    most = await hes.read(0, f"{NTP}/4")
    assert most > 1
    addresses = [f"127.0.0.{number + 1}" for number in range(most + 1)]
    assert await write(hes, NTP, *addresses) == 12
    assert await read(hes, NTP) == before

    assert await write(hes, NTP, *addresses[:most]) == 0
    assert await read(hes, NTP) == addresses[:most]
    await assert_ntp_servers_elsewhere(site, addresses[:most])


@one_modem
async def test_dcsap27_synchronise_now(site, cabinet):
    cabinet.time_server.answers = False
    hes = await start(site, cabinet)
    reader = await log_in(site, "reader")
    await asyncio.sleep(30)
    assert "Not synchronised" in (await reader.get("/settings/time")).words
    assert not (await application(hes)).ntp_sync

    cabinet.time_server.answers = True
    assert not (await application(hes)).ntp_sync

    assert (await hes.action(0, f"{NTP}/1")).codes == [0]
    await asyncio.sleep(10)
    assert (await application(hes)).ntp_sync
    assert await told(hes, host.TIME_VALIDATION) == [(1, "synchronised with 127.0.0.1")]
    assert "Synchronised with 127.0.0.1" in (await reader.get("/settings/time")).words
    assert "The clock is valid synchronised with 127.0.0.1" in await events_on_the_web(site)


@one_modem
@pytest.mark.parametrize("service", ["web", "ssh"])
async def test_dcsap35_services_off_and_on(site, cabinet, service):
    hes = await start(site, cabinet)
    reader = await log_in(site, "reader")
    original = await whole(hes, SERVICES)
    assert original == ["web=1", "ssh=1", "dcsap=1", "dcsap_ssl=0"]

    assert await write(hes, SERVICES, *(line.replace(f"{service}=1", f"{service} = 0") for line in original)) == 0
    assert await read(hes, SERVICES) == [line.replace(f"{service}=1", f"{service}=0") for line in original]
    await asyncio.sleep(10)
    if service == "web":
        with pytest.raises(OSError):
            await reader.api("/settings/services")
    else:
        assert "SSH off" in (await reader.get("/settings/services")).words

    assert await write(hes, SERVICES, *original) == 0
    assert await read(hes, SERVICES) == original
    assert "Web UI on" in (words := (await reader.get("/settings/services")).words) and "SSH on" in words


async def change_and_come_back(site, hes, port, setting):
    assert await write(hes, port, setting) == 0
    await hes.close()
    await asyncio.sleep(10)
    return await site.connect()


@one_modem
@pytest.mark.parametrize(("port", "name"), [(WAN, "WAN"), (LAN, "LAN")], ids=["dcsap36", "dcsap38"])
async def test_a_static_address(site, cabinet, port, name):
    hes = await host.start(site, cabinet)
    [before] = await whole(hes, port)
    assert before.startswith("static") and before != STATIC

    hes = await change_and_come_back(site, hes, port, STATIC)

    assert await whole(hes, port) == [STATIC]
    await asyncio.sleep(1200)
    hes = await start(site, cabinet)
    assert await whole(hes, port) == [STATIC]
    assert await told(hes, host.NETWORK_EVENT) == [(1, f"{name}: {STATIC}")]
    assert await setting_on_the_web(site, name.lower()) == STATIC
    assert f"address changed {name}: {STATIC}" in await events_on_the_web(site)


@one_modem
async def test_dcsap37_dhcp(site, cabinet):
    hes = await start(site, cabinet)
    assert (await whole(hes, WAN))[0].startswith("static")

    hes = await change_and_come_back(site, hes, WAN, "dhcp")

    assert await read(hes, WAN) == ["dhcp", "192.0.2.100 255.255.255.0 192.0.2.1"]
    assert await told(hes, host.NETWORK_EVENT) == [(1, "WAN: dhcp")]
    assert await setting_on_the_web(site, "wan") == "dhcp 192.0.2.100 255.255.255.0 192.0.2.1"
    assert "address changed WAN: dhcp" in await events_on_the_web(site)
