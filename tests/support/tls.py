"""A site with DCSAP over TLS."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial

from dcu.security import certificates
from dcu.security.certificates import PEM, Authority
from tests.support.security import client_context, make_certificates, tls_command

SECTION = '[dcsap.tls]\nlisten = "127.0.0.1:0"\ncrl = "tls/crl.pem"\n'


def apart(function, *arguments):
    """A command runs an event loop of its own."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def command(site, *arguments):
    apart(tls_command, site.folder / "tls", *arguments)


async def start(site, meters=1, more="", **configuration):
    """Gives a plain session."""
    apart(make_certificates, site.folder / "tls")
    return await site.start(meters, dcsap=SECTION + more, **configuration)


def issue(site, common_name, authority=None, *, days=30, now=None):
    """Gives the name of the certificate's file."""
    folder, key = site.folder / "tls", certificates.new_key()
    ours = certificates.read_key(folder / "ca.key"), certificates.read_certificates(folder / "ca.pem")[0]
    request = certificates.signing_request(key, common_name)
    certificate = (authority or Authority(*ours)).sign(request, now or datetime.now(UTC), days, server=False)
    (folder / "issued.pem").write_bytes(certificate.public_bytes(PEM) + certificates.key_bytes(key))
    return "issued"


async def connect(site, name="hes", address=None):
    folder = site.folder / "tls"
    context = client_context(folder / "ca.pem", name and folder / f"{name}.pem")
    return await site.connect(address or site.daemon.dcsap_tls, context)


async def is_served(site, name):
    try:
        hes = await connect(site, name)
    except OSError:
        return False
    await asyncio.wait([hes.send(0, b""), hes.closed], return_when=asyncio.FIRST_COMPLETED)
    return bool(hes.received)


def insist(site):
    """Makes the site serve TLS alone, and connect by it. Gives the sessions."""
    apart(make_certificates, site.folder / "tls")
    start_daemon, plain_connect, sessions = site.start_daemon, site.connect, []

    async def connect_securely():
        context = client_context(site.folder / "tls/ca.pem", site.folder / "tls/hes.pem")
        sessions.append(await plain_connect(site.daemon.dcsap_tls, context))
        return sessions[-1]

    site.start_daemon = partial(start_daemon, dcsap=f"allow = []\n{SECTION}")
    site.connect = connect_securely
    return sessions
