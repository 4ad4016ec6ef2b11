"""A web server on loopback that misbehaves on request, and a site that updates itself in its sandbox."""

import asyncio
import contextlib
import ssl
from datetime import UTC, datetime

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from dcu.dlms.data import octets, u32
from dcu.host.update import signing
from dcu.lab.bundles import sample
from dcu.security import certificates
from dcu.security.certificates import PEM, Authority
from tests.support.security import events
from tests.support.virtual_time import until

KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
OTHER_KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(1, 33)))
NEWER, NEWEST = "98.0", "99.0"
FIRMWARE = "40101/0-100:0.0.1*255"
START, INIT, FINI = 0, 2, 3


def bundle_of(version=NEWER, model="generic", key=KEY, starts=True):
    return sample(key, model, version, starts=starts)


def trust(folder, key=KEY):
    (folder / "update-keys").mkdir(exist_ok=True)
    (folder / "update-keys/release.pub").write_bytes(signing.public_bytes(key.public_key()))


def server_context(ca_file, host="127.0.0.1", days=30, since=None):
    """With a new authority, whose certificate goes to `ca_file`."""
    authority, key = Authority.create(ca_file.stem, datetime.now(UTC), 30), certificates.new_key()
    request = certificates.signing_request(key, "updates", [host])
    certificate = authority.sign(request, since or datetime.now(UTC), days, server=True)
    ca_file.write_bytes(authority.certificate.public_bytes(PEM))
    ca_file.with_suffix(".server").write_bytes(certificate.public_bytes(PEM) + certificates.key_bytes(key))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(ca_file.with_suffix(".server"))
    return context


def head(status=200, **headers):
    lines = [f"HTTP/1.1 {status} X", "Connection: close", *(f"{k.replace('_', '-')}: {v}" for k, v in headers.items())]
    return "\r\n".join([*lines, "", ""]).encode()


class WebServer:
    """A file is bytes, or a list of raw pieces and of seconds to wait between them."""

    def __init__(self, files):
        self.files = files
        self.requests = []
        self.url = None
        self.handlers = set()

    async def attend(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.IncompleteReadError):
            self.requests.append((await reader.readuntil(b"\r\n\r\n")).decode())
            answer = self.files.get(self.requests[-1].split()[1].partition("?")[0][1:], [head(404)])
            for piece in [head(Content_Length=len(answer)), answer] if isinstance(answer, bytes) else answer:
                if isinstance(piece, bytes):
                    writer.write(piece)
                    await writer.drain()
                else:
                    await asyncio.sleep(piece)


@contextlib.asynccontextmanager
async def web_server(files, tls=None):
    web = WebServer(files)
    server = await asyncio.start_server(
        lambda *ends: web.handlers.add(asyncio.create_task(web.attend(*ends))), "127.0.0.1", 0, ssl=tls
    )
    web.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    try:
        yield web
    finally:
        server.close()
        for handler in web.handlers:
            handler.cancel()
        await asyncio.gather(*web.handlers, return_exceptions=True)


class Unit:
    """A concentrator without meters, and its head-end."""

    def __init__(self, site):
        self.site, self.folder = site, site.folder
        self.hes = self._configuration = None
        trust(site.folder)

    async def start(self, update="", mode="sandbox"):
        self._configuration = f'[host]\nmode = "{mode}"\n[update]\nca = "ca.pem"\n{update}'
        await self.boot()
        return self

    async def boot(self):
        await self.site.start_daemon(modem='kind = "none"', wired="", extra=self._configuration)
        self.hes = await self.site.connect()

    async def reboot(self):
        """Waits for the daemon to ask for it, as dcu serve does."""
        await asyncio.wait_for(self.site.daemon.restart.wait(), 600)
        await self.site.stop_daemon()
        await self.boot()

    async def order(self, url):
        reply = await self.hes.action(0, f"{FIRMWARE}/1", octets(url))
        assert reply.value == u32(reply.value.value)
        return reply.value.value

    async def read(self, attribute):
        return await self.hes.read(0, f"{FIRMWARE}/{attribute}")

    async def status(self):
        return await self.read(6)

    async def is_updating(self):
        return bool(await self.hes.read(0, "3/0-100:0.99.0*255/2") & 16)

    async def outcome(self):
        """The status, once the update is over."""

        async def is_over():
            return not await self.is_updating()

        await until(is_over, step=1)
        return await self.status()

    async def story(self):
        """The update events: reason, status and update id."""
        return [(e.reason, e.status, e.data) for e in await events(self.hes) if e.reason in (INIT, FINI)]

    async def last_words(self):
        return (await events(self.hes, FINI))[-1].comment.decode()
