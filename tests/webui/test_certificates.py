"""Renewing DCSAP's certificate, CAs and revocation lists from the web UI."""

import asyncio
import hashlib
import io
import ssl
from datetime import UTC, datetime, timedelta
from unittest import mock

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from dcu.config import settings
from dcu.doctor import trust
from dcu.doctor.findings import Patient
from dcu.recovery import backup, restore
from dcu.recovery.owner import Owner
from dcu.security import certificates
from dcu.security.certificates import PEM, Authority
from tests.support import tls
from tests.support.host import BARE, told
from tests.support.security import CONFIGURATION, make_certificates
from tests.support.web import WEB, log_in

pytestmark = pytest.mark.parametrize("plc", ["prime"])

PATH = "/settings/certificates"


def now():
    """OpenSSL goes by the machine's clock, so the site's is set to that."""
    return datetime.now(UTC)


async def restart(site):
    await site.stop_daemon()
    await site.start_daemon(**BARE, dcsap=tls.SECTION, extra=WEB)
    return await log_in(site)


@pytest.fixture
async def admin(site):
    site.clock.offset += now().timestamp() - site.clock.now()
    tls.apart(make_certificates, site.folder / "tls")
    return await restart(site)


@pytest.fixture
def ca(site, admin):
    folder = site.folder / "tls"
    return Authority(certificates.read_key(folder / "ca.key"), certificates.read_certificates(folder / "ca.pem")[0])


async def requested(admin):
    reply = await admin.post(f"{PATH}/dcsap/request", name="renewed", hosts="127.0.0.1")
    return x509.load_pem_x509_csr(reply.body)


def install(admin, part, content, **fields):
    content = content if isinstance(content, bytes) else content.public_bytes(PEM)
    return admin.post(f"{PATH}/{part}/install", files={"file": ("some.pem", content)}, **fields)


async def presented(site):
    return (await tls.connect(site)).writer.get_extra_info("peercert")["subject"][0][0][1]


async def test_the_page_shows_what_a_client_is_presented(site, admin):
    link = (await tls.connect(site)).writer.get_extra_info("ssl_object")
    shown = (await admin.api(PATH))["dcsap"]["certificate"]
    assert shown["sha256"] == hashlib.sha256(link.getpeercert(True)).digest().hex(":").upper()
    assert shown["not_after"] == ssl.cert_time_to_seconds(link.getpeercert()["notAfter"])
    assert shown["sha256"] in (await admin.get(PATH)).words


async def test_a_renewal_needs_no_file_and_holds_until_the_file_is_renewed(site, admin, ca, caplog):
    files = {path: path.read_bytes() for path in (site.folder / "tls").iterdir()}
    request = await requested(admin)
    admin = await restart(site)
    await requested(admin)
    assert await presented(site) == "DCU-0001"

    chain = ca.certificate.public_bytes(PEM) + ca.sign(request, now(), 20, server=True).public_bytes(PEM)
    page = await install(admin, "dcsap", chain.decode().replace("\n", " \r\n").encode("utf-16"))

    assert "ends soon" in page.words and await presented(site) == "renewed"
    assert "administrator from 127.0.0.1: DCSAP certificate: 'renewed'" in str(
        await told(await site.connect(), CONFIGURATION)
    )
    await site.stop_dead()
    await restart(site)
    assert await presented(site) == "renewed"
    assert files == {path: path.read_bytes() for path in (site.folder / "tls").iterdir()}
    stored = b"".join(path.read_bytes() for path in (site.folder / "state").glob("dcu.sqlite*"))
    assert b"PRIVATE KEY" not in stored and "PRIVATE KEY" not in caplog.text

    tls.command(site, "sign", site.folder / "tls/dcu.csr")
    assert await presented(site) == "DCU-0001"
    (site.folder / "tls/dcu.pem").write_bytes(files[site.folder / "tls/dcu.pem"])
    assert await presented(site) == "DCU-0001"


async def test_the_web_ui_gets_a_certificate_that_browsers_trust(site, ca):
    async def restart_securely():
        await site.stop_daemon()
        await site.start_daemon(**BARE, extra='[web]\nlisten = "127.0.0.1:0"')
        return await log_in(site)

    admin = await restart_securely()
    own = (await admin.api(PATH))["web"]
    request = x509.load_pem_x509_csr((await admin.post(f"{PATH}/web/request", name="unit", hosts="127.0.0.1")).body)

    assert "installed here" in (await install(admin, "web", ca.sign(request, now(), 20, server=True))).words

    admin = await restart_securely()
    admin.tls = ssl.create_default_context(cafile=site.folder / "tls/ca.pem")
    assert not (await admin.api(PATH))["web"]["self_signed"]
    state = site.folder / "state"
    patient = Patient(settings.load(site.folder / "dcu.toml"), Owner.of(state), site.clock, mock.Mock(), quick=True)
    assert "'unit' in the installed web certificate expires" in str(list(trust.certificates(patient)))

    admin.tls = False
    await admin.post(f"{PATH}/web/remove")
    assert (await admin.api(PATH))["web"] == own


async def test_a_backup_holds_what_is_installed(site, admin, ca):
    await install(admin, "dcsap", ca.sign(await requested(admin), now(), 90, server=True).public_bytes(Encoding.DER))
    path, phrase = site.folder / "dcu.toml", "a long enough phrase"
    saved = b"".join(backup.stream(settings.load(path), phrase, 0, backup.Contents()))
    await admin.post(f"{PATH}/dcsap/remove")
    assert await presented(site) == "DCU-0001"
    await site.stop_daemon()

    restore.restore(io.BytesIO(saved), phrase, path, "a test", site.clock.now())

    await restart(site)
    assert await presented(site) == "renewed"


async def test_what_does_not_fit_replaces_nothing(site, admin, ca):
    request, stranger = await requested(admin), Authority.create("stranger", now(), 30)
    good, before = ca.sign(request, now(), 90, server=True), await admin.api(PATH)
    long_ago = now() - timedelta(400)

    for part, content, cause in [
        ("dcsap", b"", "not a whole certificate"),
        ("dcsap", good.public_bytes(PEM)[:-40], "not a whole certificate"),
        ("dcsap", request, "not a whole certificate"),
        ("dcsap", stranger.certificate, "not for a key of this unit"),
        ("dcsap", ca.sign(request, long_ago, 30, server=True), "this unit's clock says"),
        ("dcsap", ca.sign(request, now(), 30, server=False), "not for a server"),
        ("authorities", good, "is not a CA"),
        ("authorities", Authority.create("old", long_ago, 30).certificate, "this unit's clock says"),
        ("revocations", good, "not a whole revocation list"),
        ("revocations", stranger.revoke([1], now(), 30), "not signed by a trusted CA"),
        ("revocations", Authority(stranger.key, ca.certificate).revoke([1], now(), 30), "not signed by a trusted CA"),
        ("revocations", ca.revoke([], long_ago, 800), "older than the one in use"),
    ]:
        assert cause in (await install(admin, part, content)).problem
    with site.failing_disk():
        assert "cannot be written" in (await install(admin, "dcsap", good)).problem

    assert await admin.api(PATH) == before and await presented(site) == "DCU-0001"
    assert (await install(await restart(site), "dcsap", good)).message


async def test_a_revocation_ends_the_session_at_once_and_lasts(site, admin, ca):
    hes = await tls.connect(site)
    await hes.send(0, b"")
    number = certificates.read_certificates(site.folder / "tls/hes.pem")[0].serial_number

    assert "Revokes 1 certificate" in (await install(admin, "revocations", ca.revoke([number], now(), 30))).words

    await asyncio.wait_for(hes.closed, 1)
    admin = await restart(site)
    assert [await tls.is_served(site, name) for name in ("hes", "viewer")] == [False, True]
    await admin.post(f"{PATH}/revocations/remove")
    assert await tls.is_served(site, "hes")


async def test_a_ca_is_added_and_then_replaces_the_old_one(site, admin):
    new = Authority.create("<i>next</i>", now(), 300)
    newcomer = tls.issue(site, "newcomer", new)

    async def served():
        return [await tls.is_served(site, name) for name in ("hes", newcomer)]

    assert await served() == [True, False]
    page = await install(admin, "authorities", new.certificate)
    assert "<i>next</i>" in page.words and "<i>" not in page.text
    assert await served() == [True, True]
    await install(admin, "authorities", new.certificate, replace=1)
    admin = await restart(site)
    assert await served() == [False, True]
    await admin.post(f"{PATH}/authorities/remove")
    assert await served() == [True, False]
