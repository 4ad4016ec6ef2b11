import asyncio
import shutil
import socket
from dataclasses import replace
from unittest import mock

import pytest

from dcu.cli.common import CommandError
from dcu.dlms.ciphering import LAST_COUNTER, Ciphered
from dcu.dlms.data import octets, u16, u32
from dcu.dlms.selection import ByEntry, ByRange
from dcu.dlms.services import Code, Service
from dcu.dlms.timestamp import DateTime
from dcu.dlms_server.concentrator import MAX_CONNECTIONS
from dcu.events.reasons import Incident
from dcu.security.credentials import Role
from dcu.store.database import RESTORED, Database
from tests.support import host
from tests.support.dlms_door import (
    FRAUD_LOG,
    IDLE_TIMEOUT,
    KEY_TRANSFER,
    MANAGEMENT,
    OBJECT_LIST,
    PUBLIC,
    STANDARD_LOG,
    Mdc,
    Refused,
    Wire,
    associate,
    counter_at,
    key_transfer,
    keys_of,
    restart_door,
    section,
    start_door,
)
from tests.support.hes import CLOCK, NAME, encoded, item
from tests.support.host import BARE, RUN, WAN, cabinet, lines  # noqa: F401
from tests.support.security import incidents, order
from tests.support.web import WEB, log_in

KEYS = keys_of()
NEW_WAN = "static 203.0.113.7 255.255.255.0 203.0.113.1"
KEY_LIST = f"Role;EK;AK\nManagement;{KEYS.encryption.hex()};{KEYS.authentication.hex()}\n"


async def test_it_is_off_unless_configured(site):
    await site.start_daemon(**BARE)
    assert site.daemon.dlms is None


async def test_a_port_that_is_taken_is_named(site):
    async with await asyncio.start_server(lambda *_: None, "127.0.0.1", 0) as other:
        listen = f"127.0.0.1:{other.sockets[0].getsockname()[1]}"
        with pytest.raises(CommandError, match=f"cannot listen on {listen} for DLMS: address already in use"):
            await site.start_daemon(**BARE, extra=f'[dlms]\nlisten = "{listen}"')


async def test_keys_count_from_their_import_and_end_the_associations_under_the_old(site):
    await site.start_daemon(**BARE, extra=section())
    with pytest.raises(Refused):
        await associate(site)
    assert "no encryption key" in (await order(site, "own status"))[0]["state"]

    assert await order(site, "import own", KEY_LIST, False) == 2
    mdc = await associate(site, dedicated_key=bytes(16))
    assert await mdc.action(KEY_TRANSFER, key_transfer(encryption=bytes(16))) == Code.OTHER_REASON
    assert await order(site, "import own", f"ek\n{'11' * 16}", True) == 0
    assert await mdc.read(NAME)
    assert await order(site, "import own", f"ek\n{'11' * 16}", False) == 1
    with pytest.raises(Refused):
        await mdc.read(NAME)
    assert await associate(site, keys=replace(KEYS, encryption=b"\x11" * 16))


async def test_reading_costs_no_commits_and_a_crash_shows_no_counter_that_was_used(site):
    await start_door(site)
    mdc = await associate(site)
    await asyncio.sleep(70)
    with mock.patch.object(Database, "_commit", autospec=True, side_effect=Database._commit) as commit:
        for _ in range(50):
            await mdc.read(NAME)
            await asyncio.sleep(1)
    assert commit.call_count == 0
    await site.stop_dead()
    await restart_door(site)
    assert await counter_at(site) >= mdc.counter


async def test_a_restore_leaves_both_counters_behind(site):
    await start_door(site)
    await (await associate(site)).release()
    await site.stop_daemon()
    state, backup = site.folder / "state", site.folder / "backup"
    shutil.copytree(state, backup, ignore=shutil.ignore_patterns("*.sock"))
    await restart_door(site)
    before = await Mdc(await Wire.to(site), counter=50_000).open()
    await site.stop_daemon()
    shutil.rmtree(state)
    (backup.rename(state) / RESTORED).touch()
    await restart_door(site)

    with pytest.raises(Refused, match="invocation-counter-error"):
        await Mdc(await Wire.to(site), counter=50_000).open()
    after = await associate(site)
    assert Ciphered.decode(after.wire.received[-1]).counter > Ciphered.decode(before.wire.received[-1]).counter
    assert await after.action(KEY_TRANSFER, key_transfer(encryption=bytes(16))) == 0
    assert await counter_at(site) == 0


async def test_a_key_that_cannot_be_stored_does_not_count(site):
    await start_door(site)
    mdc = await associate(site)
    with site.failing_disk():
        assert await mdc.action(KEY_TRANSFER, key_transfer(encryption=bytes(16))) == Code.TEMPORARY_FAILURE
    assert await mdc.read(NAME)


async def test_connections_are_bounded_and_the_local_port_has_its_own(site):
    await start_door(site)
    wires = [await Wire.to(site) for _ in range(MAX_CONNECTIONS + 1)]
    assert await wires.pop().reader.read() == b""
    assert await associate(site, PUBLIC, port="dlms_local")

    wires[0].writer.write(b"GET / HTTP/1.0\r\n\r\n")
    wires[1].writer.write(bytes.fromhex("0001 0010 0001 ffff 60"))
    assert await wires[0].reader.read() == b""
    assert await associate(site, PUBLIC)
    assert await wires[1].reader.read() == b""


async def test_junk_is_refused_and_the_association_stays(site):
    await start_door(site)
    mdc = await associate(site)
    for junk in (b"", b"\x60", b"\x62\x05", b"\xc8\x00", b"\xdb\x08", b"\xe0" * 9, bytes(20_000)):
        for client, device in ((1, 1), (16, 1), (102, 1), (7, 1), (1, 999)):
            assert (await mdc.wire.exchange(client, device, junk))[0] in (0xD8, 0x61, 0x63)
    assert await mdc.read(NAME)


async def test_a_connection_that_breaks_frees_its_logical_device(site):
    await start_door(site)
    (await associate(site)).wire.writer.transport.abort()
    await asyncio.sleep(0.1)
    assert await associate(site)


async def test_a_peer_that_takes_no_replies_is_dropped(site):
    await start_door(site)
    [listener] = site.daemon.dlms._listeners["dlms"]._sockets
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    mdc = await associate(site)
    mdc.wire.writer.transport.pause_reading()
    for _ in range(400):
        mdc.wire.send(1, 1, mdc.context.seal(encoded(Service.GET, item(OBJECT_LIST))))
    await asyncio.sleep(170)
    assert await counter_at(site) < mdc.counter
    await asyncio.sleep(20)
    assert site.daemon.dlms.peers("dlms") == []
    assert await associate(site)


async def test_the_end_of_our_own_counter_is_announced_and_never_passed(site):
    hes = await start_door(site)
    mdc = await associate(site)
    site.daemon.dlms._parts.keys.counter(Role.MANAGEMENT).keep_at_least(LAST_COUNTER - 3)
    assert await mdc.read(NAME) == await mdc.read(NAME)
    with pytest.raises(Refused):
        await mdc.read(NAME)
    assert (await incidents(hes))[-2:] == [Incident.COUNTER_ENDING, Incident.CONNECTION_REFUSED]


async def test_the_clock_the_covers_and_a_restart(site, cabinet):  # noqa: F811
    await start_door(site, extra=cabinet.configuration)
    mdc = await associate(site)
    await asyncio.sleep(30)
    opened = site.clock.now()
    await cabinet.contacts.set("top", True)
    await asyncio.sleep(30)
    assert await mdc.set("1/0-0:97.98.20/2", u32(0)) == 0
    assert await mdc.read("1/0-0:97.98.0/2") == 0x2000
    assert await mdc.set("1/0-0:97.98.10/2", u32(1)) == 0
    assert await mdc.read("1/0-0:97.98.0/2") == 0
    await cabinet.contacts.set("top", False)
    await asyncio.sleep(30)

    assert await mdc.codes(FRAUD_LOG) == [44, 45]
    assert await mdc.read(FRAUD_LOG, ByEntry(2, 0, 2).to_selection()) == [[45]]
    bounds = (octets(DateTime.at(opened + seconds).encode()) for seconds in (-5, 15))
    assert [code for _, code in await mdc.read(FRAUD_LOG, ByRange(*bounds).to_selection())] == [44]

    wanted = int(site.clock.now()) + 86400
    assert await mdc.set(CLOCK, octets(DateTime().encode())) == Code.TYPE_UNMATCHED
    assert await mdc.set(CLOCK, octets(DateTime.at(wanted).encode())) == 0
    assert DateTime.decode(await mdc.read(CLOCK)).unix() == pytest.approx(wanted, abs=2)
    assert 47 in (await mdc.codes(STANDARD_LOG))[-2:]

    assert await mdc.action(f"{RUN}/1") == 0
    await site.daemon.restart.wait()


async def test_the_allow_list_is_changed_in_the_web_ui(site):
    await start_door(site, extra=WEB)
    mdc, web = await associate(site), await log_in(site)
    assert "127.0.0.1 management" in (await web.get("/settings/head-ends")).words
    assert 'dcu_dlms_connections{port="dlms"} 1\n' in (await web.get("/metrics")).text
    await web.post("/settings/head-ends/dlms", allow="127.0.0.2")
    assert await mdc.wire.reader.read() == b""

    await restart_door(site)
    assert await (await Wire.to(site)).reader.read() == b""
    assert await Mdc(await Wire.to(site, source="127.0.0.2"), PUBLIC).open()


async def test_a_key_change_repeats_no_nonce_under_the_dedicated_key(site):
    await start_door(site)
    mdc = await associate(site, dedicated_key=bytes(16))
    assert await mdc.action(KEY_TRANSFER, key_transfer(encryption=b"\x11" * 16)) == 0
    for _ in range(5):
        await mdc.read(NAME)
    counters = [Ciphered.decode(raw).counter for raw in mdc.wire.received[1:]]
    assert counters == sorted(set(counters))


async def test_a_new_key_takes_the_counter_0_once(site):
    await start_door(site)
    await restart_door(site)
    await Mdc(await Wire.to(site), counter=-1).greet()
    await restart_door(site)
    with pytest.raises(Refused, match="invocation-counter-error"):
        await Mdc(await Wire.to(site), counter=-1).greet()

    mdc = await associate(site)
    assert await mdc.action(KEY_TRANSFER, key_transfer(encryption=bytes(16))) == 0
    mdc.context.keys, mdc.counter = replace(KEYS, encryption=bytes(16)), -1
    assert await mdc.set(IDLE_TIMEOUT, u16(100)) == 0
    await site.stop_dead()
    await restart_door(site)
    with pytest.raises(Refused, match="invocation-counter-error"):
        await Mdc(await Wire.to(site), keys=mdc.context.keys, counter=-1).greet()


async def test_a_change_of_the_wan_is_confirmed_by_a_new_secured_association(site, cabinet):  # noqa: F811
    await start_door(site, extra=cabinet.configuration)
    for client in (PUBLIC, MANAGEMENT):
        mdc = await associate(site)
        assert await mdc.set(f"{WAN}/2", lines(NEW_WAN)) == 0
        await mdc.release()
        await asyncio.sleep(20)
        await (await associate(site, client)).release()
        await asyncio.sleep(700)
        assert (await host.order(site, "read", "wan") == [NEW_WAN]) == (client == MANAGEMENT)
