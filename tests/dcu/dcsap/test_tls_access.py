import asyncio
import contextlib
import shutil
import sqlite3
import ssl
import warnings
from datetime import UTC, datetime, timedelta

import pytest
from cryptography.hazmat.primitives import hashes, serialization

from dcu.cli.common import CommandError
from dcu.dcsap.entrance import HANDSHAKE_TIMEOUT, MAX_HANDSHAKES
from dcu.dcsap.server import MAX_READ_ONLY, MAX_SESSIONS
from dcu.dlms import axdr
from dcu.dlms.data import boolean, i8, u8
from dcu.dlms.services import Item, Service
from dcu.objects.devices import Devices
from dcu.objects.numbers import Origin, is_of_session
from dcu.objects.session import Peer, SessionSettings
from dcu.security import certificates
from dcu.security.certificates import PEM, Authority
from tests.support import tls
from tests.support.hes import CACHE, CLIENT, CLOCK, DISCONNECT, PROFILE, encoded
from tests.support.proxy import count_commands
from tests.support.security import CONFIGURATION, SECURITY, client_context, events

GROUP = "1/0-100:32.1.2/2"


def stored(site):
    """All but the events, and the frame counters that reading a meter moves on."""
    with contextlib.closing(sqlite3.connect(site.folder / "state/dcu.sqlite")) as database:
        return [
            line for line in database.iterdump() if not line.startswith(('INSERT INTO "events', 'INSERT INTO "count'))
        ]


async def test_the_read_only_group_can_change_nothing(site, monkeypatch):
    """The objects are taken from the daemon's own tables, so one that is added later is tried too."""
    made, initialise = [], Devices.__init__
    monkeypatch.setattr(Devices, "__init__", lambda self, *parts: made.append(self) or initialise(self, *parts))
    [meter] = site.build(1, secured=1)
    full, commands = await tls.start(site), count_commands(meter)
    hes, [devices] = await tls.connect(site, "viewer"), made
    own = devices.concentrator(SessionSettings(Peer("", Origin.LOCAL)))
    targets = [(0, target) for target in own if not is_of_session(target.obis)]
    targets += [(2, target) for target in (*devices.about(devices.meter(2), ""), *meter.objects)]
    await events(full)
    before, tried = stored(site), 0

    for device_id, target in targets:
        for service, indices in ((Service.SET, (1, *target.attributes)), (Service.ACTION, target.methods)):
            for index in indices:
                item = Item(target.class_id, target.obis, index, data=axdr.encode(i8(0)))
                for items in ([item], [item, item]):
                    assert (await hes.send(device_id, encoded(service, *items))).codes == [3] * len(items), item
                tried += 1
    assert (await hes.set(0, CACHE, boolean(True), "40001/0-100:0.0.3/5", u8(0))).codes == [0, 3]
    assert (await hes.set(0, GROUP, u8(2))).codes == [3]
    assert (await hes.set(0, CLIENT, u8(1))).codes == [0]
    assert await hes.read(2, PROFILE)
    await asyncio.sleep(5)

    assert (tried > 200, commands, site.daemon.restart.is_set()) == (True, [], False)
    assert stored(site) == before
    assert {event.status for event in await events(full, SECURITY)} == {-9}
    assert (await (await tls.connect(site)).action(2, DISCONNECT)).codes == [0]


async def test_certificates_that_get_no_session(site):
    hes, folder, now = await tls.start(site), site.folder / "tls", datetime.now(UTC)
    (folder / "unit.pem").write_bytes((folder / "dcu.pem").read_bytes() + (folder / "dcu.key").read_bytes())

    assert not await tls.is_served(site, None)
    assert not await tls.is_served(site, "unit")
    assert not await tls.is_served(site, tls.issue(site, "hes\\7"))
    assert not await tls.is_served(site, tls.issue(site, "hes", now=now - timedelta(40)))
    assert not await tls.is_served(site, tls.issue(site, "hes", Authority.create("dcu-gateway test CA", now, 9)))

    refusals = [event.comment.decode() for event in await events(hes, SECURITY)]
    assert (len(refusals), "unknown permission group" in refusals[2], "expired" in refusals[3]) == (5, True, True)
    assert await tls.is_served(site, tls.issue(site, "hes\\2"))


async def test_tls_1_2_is_the_oldest(site):
    await tls.start(site)
    context = client_context(site.folder / "tls/ca.pem", site.folder / "tls/hes.pem")
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    assert await (await site.connect(site.daemon.dcsap_tls, context)).read(2, CLOCK)

    context.set_ciphers("ALL:@SECLEVEL=0")
    with warnings.catch_warnings(action="ignore"):
        context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_1
    with pytest.raises(OSError):
        await site.connect(site.daemon.dcsap_tls, context)


async def test_revocation_takes_effect_at_once_and_ends_open_sessions(site):
    await tls.start(site)
    revoked, other = await tls.connect(site), await tls.connect(site, "viewer")
    await revoked.send(0, b"")

    tls.command(site, "revoke", site.folder / "tls/hes.pem")

    assert not await tls.is_served(site, "hes")
    await asyncio.wait_for(revoked.closed, 31)
    assert await other.read(0, GROUP) == 3


async def test_revoking_a_ca_between_shuts_out_its_clients(site):
    await tls.start(site)
    folder, now, key = site.folder / "tls", datetime.now(UTC), certificates.new_key()
    root = Authority(certificates.read_key(folder / "ca.key"), certificates.read_certificates(folder / "ca.pem")[0])
    request = certificates.signing_request(key, "between")
    builder = certificates._builder(request, root.certificate.subject, root.key, now, 30, is_authority=True)
    between = builder.sign(root.key, hashes.SHA256())
    chain = folder / f"{tls.issue(site, 'hes', Authority(key, between))}.pem"
    chain.write_bytes(chain.read_bytes() + between.public_bytes(PEM))
    assert await tls.is_served(site, chain.stem)

    (folder / "crl.pem").write_bytes(root.revoke([between.serial_number], now, 30).public_bytes(PEM))

    assert (await tls.is_served(site, chain.stem), await tls.is_served(site, "hes")) == (False, True)


async def test_neither_a_damaged_file_nor_a_renewal_halfway_holds_up_a_revocation(site):
    await tls.start(site)
    hes, folder = await tls.connect(site), site.folder / "tls"
    whole = (folder / "ca.pem").read_bytes()
    der = certificates.read_certificates(folder / "ca.pem")[0].public_bytes(serialization.Encoding.DER)
    (folder / "ca.pem").write_bytes(der.replace(b"test CA", b"\xffest CA"))
    await asyncio.sleep(40)
    (folder / "ca.pem").write_bytes(whole)
    (folder / "dcu.key").write_bytes(certificates.key_bytes(certificates.new_key()))

    tls.command(site, "revoke", folder / "hes.pem")

    await asyncio.wait_for(hes.closed, 31)
    assert (await tls.is_served(site, "hes"), await tls.is_served(site, "viewer")) == (False, True)


async def test_dropping_a_ca_ends_its_sessions_and_no_others(site):
    await tls.start(site)
    file, other = site.folder / "tls/ca.pem", Authority.create("other", datetime.now(UTC), 9)
    ours = file.read_bytes()
    file.write_bytes(ours + other.certificate.public_bytes(PEM))
    dropped, kept = await tls.connect(site, tls.issue(site, "hes", other)), await tls.connect(site)
    assert await dropped.read(0, GROUP) == 2

    file.write_bytes(ours)

    await asyncio.wait_for(dropped.closed, 31)
    assert await kept.read(0, GROUP) == 2


async def test_a_renewal_needs_no_restart_and_files_halfway_through_one_do_no_harm(site):
    async def serial_number():
        return (await tls.connect(site)).writer.get_extra_info("peercert")["serialNumber"]

    hes, folder = await tls.start(site), site.folder / "tls"
    session, first = await tls.connect(site), await serial_number()
    (folder / "dcu.key").unlink()
    tls.command(site, "request", "DCU-0001", "--host", "127.0.0.1")
    assert await serial_number() == first
    assert b"is not the key" in (await events(hes, SECURITY))[-1].comment

    tls.command(site, "sign", folder / "dcu.csr")

    assert await serial_number() != first
    assert b"read anew" in (await events(hes, CONFIGURATION))[-1].comment
    await asyncio.sleep(60)
    assert await session.read(0, GROUP) == 2


async def test_the_end_of_the_certificate_is_announced_and_an_old_revocation_list_shuts_nobody_out(site):
    await tls.start(site)
    for days, words in (
        (710, b"certificate ends in"),
        (4000, b"revocation list of dcu-gateway test CA is out of date"),
    ):
        site.clock.offset += (datetime.now(UTC) + timedelta(days)).timestamp() - site.clock.now()
        assert words in (await events(await tls.connect(site), SECURITY))[-1].comment


@pytest.mark.parametrize(
    ("name", "content", "problem"),
    [
        ("ca.pem", None, "cannot read it"),
        ("dcu.pem", "hes.pem", "is not the key"),
        ("dcu.key", "ca.pem", "in PEM"),
        ("crl.pem", "ca.pem", "not a whole revocation list"),
        ("ca.pem", "dcu.pem", "is not signed by"),
    ],
)
async def test_bad_files_at_the_start_are_named(site, name, content, problem):
    await tls.start(site, meters=0)
    await site.stop_daemon()
    (site.folder / "tls" / name).unlink()
    if content:
        shutil.copy(site.folder / "tls" / content, site.folder / "tls" / name)
    with pytest.raises(CommandError, match=problem):
        await site.start_daemon(dcsap=tls.SECTION)


async def test_the_tls_port_has_an_allow_list_of_its_own(site):
    hes = await tls.start(site, more='allow = ["192.0.2.7"]')
    assert not await tls.is_served(site, "hes")
    assert b"not in dcsap.tls.allow" in (await events(hes, SECURITY))[0].comment


async def test_idle_strangers_cannot_lock_out_the_head_end(site):
    await tls.start(site)
    strangers = [await site.connect(site.daemon.dcsap_tls) for _ in range(3 * MAX_HANDSHAKES)]
    strangers += [await site.connect() for _ in range(MAX_SESSIONS)]
    viewers = [await tls.is_served(site, "viewer") for _ in range(MAX_READ_ONLY + 1)]

    assert await (await tls.connect(site)).read(2, CLOCK)

    assert viewers == [True] * MAX_READ_ONLY + [False]
    await asyncio.sleep(HANDSHAKE_TIMEOUT + 1)
    assert all(stranger.closed.done() for stranger in strangers[: 3 * MAX_HANDSHAKES])


async def test_a_last_reply_arrives_before_the_session_is_closed(site):
    await tls.start(site, meters=0)
    hes = await tls.connect(site)
    hes.writer.write(bytes(12) + b"\x7f\xff\xff\xff" + bytes(1000))
    await hes.closed
    assert [reply.size for reply in hes.received] == [-2]
