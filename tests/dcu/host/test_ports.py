"""Network changes, on the sandbox, and the verbs' own checks."""

import asyncio
import contextlib
import socket
from unittest import mock

import pytest

from dcu.control import Declined
from dcu.host.ports import Port
from dcu.host.reach import Contact
from dcu.host.root import helper_socket
from dcu.host.root.helper import Verbs
from dcu.host.sandbox import Sandbox
from dcu.host.system import Refused
from tests.support import config, host
from tests.support.host import LAN, NETWORK_EVENT, NTP, RUN, SERVICES, WAN, lines, read, told, write
from tests.support.virtual_time import monotonic

DELIVERED = "static 192.0.2.10 255.255.255.0 192.0.2.1"
NEW = "static 203.0.113.7 255.255.255.0 203.0.113.1"
UNDONE = [(1, f"WAN: {NEW}"), (0, f"WAN: {NEW} was not confirmed; back to {DELIVERED}")]


async def in_force(site):
    return await host.order(site, "read", "wan")


async def test_a_change_that_nobody_confirms_is_undone_on_time(site, cabinet):
    hes = await host.start(site, cabinet)
    assert await write(hes, WAN, NEW) == 0
    await asyncio.sleep(20)
    await (await site.connect()).close()  # a connection without a request proves nothing

    await asyncio.sleep(570)
    assert await in_force(site) == [NEW]
    await asyncio.sleep(40)
    assert await in_force(site) == [DELIVERED]
    assert await told(await site.connect(), NETWORK_EVENT) == UNDONE


async def test_the_deadline_outlasts_the_daemon(site, cabinet):
    await write(await host.start(site, cabinet), WAN, NEW)
    await asyncio.sleep(300)
    await site.stop_dead()
    await site.start_daemon(**host.BARE, extra=cabinet.configuration)
    assert await in_force(site) == [NEW]

    await asyncio.sleep(330)
    assert await told(await site.connect(), NETWORK_EVENT) == UNDONE


async def test_a_session_that_survives_the_change_confirms_it(site, cabinet):
    hes = await host.start(site, cabinet)
    await write(hes, WAN, NEW)
    await asyncio.sleep(20)
    await hes.send(0, b"")
    await hes.send(0, b"")
    await asyncio.sleep(700)
    assert await in_force(site) == [NEW]


async def test_a_second_change_falls_back_to_the_last_confirmed_one(site, cabinet):
    await host.start(site, cabinet)
    await host.order(site, "write", "wan", NEW)
    await host.order(site, "confirm", "wan")
    for setting in ("dhcp", DELIVERED):
        await host.order(site, "write", "wan", setting)
        await asyncio.sleep(100)
        assert (await in_force(site))[0] == setting
    await asyncio.sleep(600)
    assert await in_force(site) == [NEW]
    with pytest.raises(Declined, match="no change of the WAN is on trial"):
        await host.order(site, "confirm", "wan")


async def test_the_address_stays_until_the_whole_reply_has_left(site, cabinet):
    hes, replies_by_then, run = await host.start(site, cabinet), [], Sandbox.run

    async def watched(sandbox, *command):
        if command[:2] == ("systemctl", "disable"):
            await asyncio.sleep(20)
        if command == ("networkctl", "reload"):
            replies_by_then.append(len(hes.received))
        return await run(sandbox, *command)

    with mock.patch.object(Sandbox, "run", watched):
        assert (await hes.set(0, f"{WAN}/2", lines(NEW), f"{SERVICES}/2", lines("ssh=0"))).codes == [0, 0]
        await asyncio.sleep(10)
    assert replies_by_then == [1]


async def test_what_is_malformed_or_cannot_be_stored_changes_nothing(site, cabinet):
    hes = await host.start(site, cabinet)
    own, mask, gateway = "203.0.113.7", "255.255.255.0", "203.0.113.1"
    bad = [
        *([], [""], ["auto"], ["dhcp now"], ["dhcp", "junk"], [NEW, NEW], [f"{NEW}\nDNS=1.1.1.1"]),
        [f"static {own} {mask}"],
        *([f"static {own} {other} {gateway}"] for other in ("255.0.255.0", "0.0.0.255", "0.0.0.0", "24")),
        *([f"static {other} {mask} 0.0.0.0"] for other in ("203.0.113.0", "203.0.113.255", "127.0.0.2", "224.0.0.9")),
        *([f"static {own} {mask} {other}"] for other in (own, "192.0.2.1", "203.0.113.255", "::1")),
    ]
    assert [await write(hes, WAN, *entries) for entries in bad] == [12] * len(bad)
    with site.failing_disk():
        assert await write(hes, WAN, NEW) == 2
    assert await write(hes, WAN, f" {DELIVERED.upper()} ") == 0
    await asyncio.sleep(30)
    assert (await read(hes, WAN), await told(hes, NETWORK_EVENT)) == ([DELIVERED], [])


async def test_a_list_with_its_lease_can_be_written_back(site, cabinet):
    hes = await host.start(site, cabinet)
    await write(hes, LAN, "dhcp")
    await asyncio.sleep(10)
    assert len(entries := await read(hes, LAN)) == 2
    assert await write(hes, LAN, *entries) == 0


@pytest.mark.parametrize(("mode", "code"), [("off", 3), ("helper", 2)])
async def test_with_no_helper_to_ask_writes_are_refused_and_a_restart_is_the_daemons(site, cabinet, caplog, mode, code):
    hes = await host.start(site, cabinet, extra=f'[host]\nmode = "{mode}"\nsocket = "none.sock"\nwan = "wan0"')

    for target, entry in ((NTP, "127.0.0.5"), (WAN, "dhcp"), (SERVICES, "ssh=0")):
        assert await write(hes, target, entry) == code
    assert (await hes.action(0, f"{NTP}/1")).codes == [code]
    assert (await write(hes, LAN, "dhcp"), await read(hes, LAN)) == (3, [])
    assert ("leaves this machine alone" if mode == "off" else "cannot be reached") in caplog.text
    assert await read(hes, SERVICES) == ["web=1", "dcsap=1", "dcsap_ssl=0"]

    await hes.action(0, f"{RUN}/1")
    await asyncio.wait_for(site.daemon.restart.wait(), 10)


@pytest.fixture
async def verbs(tmp_path):
    """On a sandbox, as if that were the machine."""
    text = 'state_dir = "state"\n[host]\nmode = "helper"\nsocket = "h.sock"\nwan = "wan0"\nlan = "lan0"'
    settings = config.load(tmp_path, text).host
    sandbox = Sandbox(tmp_path / "root", mock.Mock(), settings.interfaces)
    verbs = Verbs(sandbox, lambda: settings)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(settings.socket))
        listener.listen()
        parts = asyncio.gather(verbs.run(), helper_socket.serve(listener, verbs, lambda _: True))
        yield helper_socket.HelperClient(settings.socket), sandbox, settings
        parts.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await parts


@pytest.mark.parametrize(
    ("name", "peer", "own", "age", "confirms"),
    [
        ("wan", "192.0.2.99", "203.0.113.7", 0, True),
        ("wan", "10.8.0.1", "10.8.0.6", 0, True),
        ("lan", "192.0.2.99", "192.0.2.10", 0, True),
        ("wan", "192.0.2.99", "192.0.2.10", 10, False),
        ("wan", "198.51.100.2", "198.51.100.1", 0, False),
        ("wan", "203.0.113.7", "203.0.113.7", 0, False),
        ("lan", "127.0.0.1", "127.0.0.2", 0, False),
    ],
    ids=["the head-end", "through a tunnel", "lan by wan", "too early", "on site", "itself", "loopback"],
)
async def test_who_confirms_a_change(verbs, name, peer, own, age, confirms):
    helper, _, settings = verbs
    contacts, store = [], mock.Mock(flush=mock.AsyncMock(return_value=True), query=lambda *_: [])
    port = Port(name, settings, helper, mock.AsyncMock(contacts=lambda: contacts), store, store)
    running = asyncio.create_task(port.run())
    await port.change([NEW], "a test")
    await asyncio.sleep(5)

    contacts.append(Contact(peer, own, monotonic() - age))
    await asyncio.sleep(700)

    assert (await port.entries() == [NEW]) == confirms
    running.cancel()


async def test_the_verbs_check_their_arguments_themselves(verbs):
    helper, sandbox, _ = verbs
    sandbox.commands = {name: mock.AsyncMock() for name in ("chronyc", "ip", "networkctl", "systemctl")}
    for request in (
        *(["network-try", *more] for more in ([], ["wan"], ["eth0", "dhcp"], ["wan", 1], [["wan"], "dhcp"])),
        ["network-try", "wan", f"{NEW}\n[Link]"],
        *(["time-servers", *more] for more in ([1], [None], ["a\nallow"], ["a"] * 9)),
        *(["ssh", *more] for more in ([], [1], ["false"], [True, "other.service"])),
        *([verb, "../x"] for verb in ("network-status", "network-confirm", "reboot", "time-status", "ping")),
    ):
        with pytest.raises(Refused):
            await helper.call(*request)
    assert not any(command.called for command in sandbox.commands.values())
    assert not [path for path in sandbox.root.rglob("*") if path.is_file()]


async def test_an_undo_is_tried_again_until_networkd_has_been_told(verbs):
    helper, sandbox, _ = verbs
    await helper.call("network-try", "wan", NEW)
    with mock.patch.dict(sandbox.commands, networkctl=mock.AsyncMock(side_effect=Refused("no bus"))):
        await asyncio.sleep(700)
        with pytest.raises(Refused, match="no change"):
            await helper.call("network-confirm", "wan")
        assert (await helper.call("network-status", "wan"))[2] == ["203.0.113.7"]
    await asyncio.sleep(11)
    assert await helper.call("network-status", "wan") == [DELIVERED, "", ["192.0.2.10"], None]
