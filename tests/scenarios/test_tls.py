"""DCSAP50 to 53."""

import asyncio
from datetime import UTC, datetime

import pytest

from dcu.config.values import Endpoint
from dcu.security import certificates
from dcu.security.certificates import PEM, Authority, key_bytes
from tests.support import tls
from tests.support.host import NTP, read, write
from tests.support.security import incidents

ORIGIN, COMMON_NAME, GROUP = (f"1/0-100:32.1.{number}*255/2" for number in range(3))
HANDSHAKE = b"\x16\x03"


@pytest.fixture
async def sniffer(site):
    """Gives its address, and what has passed it."""
    await tls.start(site, extra='[host]\nmode = "sandbox"\nntp_servers = ["127.0.0.5"]')
    seen, pumps = bytearray(), []

    async def pump(reader, writer):
        while received := await reader.read(65536):
            seen.extend(received)
            writer.write(received)

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection(*site.daemon.dcsap_tls)
        pumps.extend((asyncio.create_task(pump(r, w)), w) for r, w in ((reader, far_writer), (far_reader, writer)))

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    yield Endpoint(*server.sockets[0].getsockname()), seen
    server.close()
    for task, writer in pumps:
        task.cancel()
        writer.close()


async def test_dcsap50_a_session_with_a_signed_certificate(site, sniffer):
    address, seen = sniffer
    hes = await tls.connect(site, "hes", address)
    assert seen.startswith(HANDSHAKE)

    assert "SAG2030000001" in await hes.meters()
    assert b"SAG2030000001" not in seen

    assert [await hes.read(0, target) for target in (ORIGIN, COMMON_NAME, GROUP)] == [2, b"hes", 2]


async def test_dcsap51_a_self_signed_certificate_is_rejected(site):
    hes = await tls.start(site)
    own = Authority.create("hes", datetime.now(UTC), 30)
    (site.folder / "tls/own.pem").write_bytes(own.certificate.public_bytes(PEM) + key_bytes(own.key))

    assert not await tls.is_served(site, "own")
    assert await incidents(hes) == [-8]


async def test_dcsap52_the_concentrator_shows_its_name(site, sniffer):
    address, seen = sniffer

    hes = await tls.connect(site, "hes", address)

    assert seen.startswith(HANDSHAKE)
    assert hes.writer.get_extra_info("peercert")["subject"] == ((("commonName", "DCU-0001"),),)
    assert certificates.read_certificates(site.folder / "tls/dcu.pem")[0].subject.rfc4514_string() == "CN=DCU-0001"


@pytest.mark.parametrize("name", ["viewer\\3", "viewer\\\\3", "viewer\\\\ 3"])
async def test_dcsap53_the_read_only_group(site, sniffer, name):
    address, seen = sniffer
    hes = await tls.connect(site, tls.issue(site, name), address)
    assert seen.startswith(HANDSHAKE)

    assert "SAG2030000001" in await hes.meters()
    assert b"SAG2030000001" not in seen
    assert [await hes.read(0, target) for target in (ORIGIN, COMMON_NAME, GROUP)] == [2, name.encode(), 3]

    assert await write(hes, NTP, "127.0.0.6") == 3
    assert await read(hes, NTP) == ["127.0.0.5"]

    permitted = await tls.connect(site)
    assert await write(permitted, NTP, "127.0.0.6") == 0
    assert await read(hes, NTP) == ["127.0.0.6"]
