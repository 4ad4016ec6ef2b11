"""The port: HTTPS, the switch, the limits, and health."""

import asyncio
import contextlib
import socket
import ssl
import stat
from datetime import UTC, datetime
from unittest import mock

import pytest
from cryptography import x509

from dcu.config.toml import ConfigError
from dcu.files import write_whole
from dcu.security import certificates
from tests.support import host
from tests.support.host import SERVICES, WAN, told, write
from tests.support.recovery import configured
from tests.support.security import incidents
from tests.support.virtual_time import elapsed_since, monotonic
from tests.support.web import WEB, Client, add_user, log_in, start_bare
from webui import connection, server

cabinet = host.cabinet

HTTPS = '[web]\nlisten = "127.0.0.1:0"\n'
STATIC = "static 192.0.2.77 255.255.255.0 192.0.2.1"


@contextlib.asynccontextmanager
async def connected(site, **options):
    reader, writer = await asyncio.open_connection(*site.daemon.web.address, **options)
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


async def rest_of(reader):
    with contextlib.suppress(ConnectionResetError):
        return await reader.read()
    return b""


async def exchange(site, sent):
    async with connected(site) as (reader, writer):
        writer.write(sent)
        return await rest_of(reader)


async def served_certificate(site):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    async with connected(site, ssl=context) as (_, writer):
        return x509.load_der_x509_certificate(writer.get_extra_info("ssl_object").getpeercert(True))


async def is_served(site):
    try:
        return (await Client(site).get("/healthz")).status == 200
    except OSError:
        return False


async def test_without_the_section_nothing_is_served(site):
    await start_bare(site, "")
    assert site.daemon.web is None
    assert not (site.folder / "state/web.pem").exists()


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ('listen = "0.0.0.0"\nplain_http = true', "web.plain_http: passwords would cross"),
        ("plain_http = true", "web.listen: missing"),
        ('listen = "::1"', "web.listen: write it as"),
        ('listen = "[::1]"\ncertificate = "a.pem"', "web.key: missing"),
        ('listen = "[::1]"\nplain_http = true\ncertificate = "a"\nkey = "b"', "keep one"),
    ],
)
def test_a_bad_section(tmp_path, lines, cause):
    with pytest.raises(ConfigError, match=cause):
        configured(tmp_path, f"[web]\n{lines}")


async def test_a_certificate_made_in_1970_is_good_today_and_is_kept(site):
    site.clock.offset = 100
    await start_bare(site, HTTPS)
    path = site.folder / "state/web.pem"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    first = await served_certificate(site)

    await site.stop_daemon()
    await start_bare(site, HTTPS)
    assert await served_certificate(site) == first
    await add_user(site, "ola", "reader")
    ola = Client(site, "ola", tls=ssl.create_default_context(cafile=path))
    cookie = (await ola.log_in()).headers["Set-Cookie"]
    assert cookie.startswith("__Host-") and "; Secure" in cookie
    assert "Your account" in (await ola.get("/account")).words
    assert b"https://" in await exchange(site, b"GET /login HTTP/1.1\r\nHost: x\r\n\r\n")

    await site.stop_daemon()
    path.write_bytes(path.read_bytes()[:300])
    await start_bare(site, HTTPS)
    assert await served_certificate(site) != first


async def test_an_operators_certificate_is_followed_and_a_bad_one_locks_nobody_out(site):
    now = datetime.now(UTC)
    authority = certificates.Authority.create("ours", now, 9)

    def issue(*, with_key=True):
        key = certificates.new_key()
        signed = authority.sign(certificates.signing_request(key, "unit", ["127.0.0.1"]), now, 9, server=True)
        for name, content in [
            ("web.crt", signed.public_bytes(certificates.PEM)),
            ("web.key", certificates.key_bytes(key)),
        ][: 1 + with_key]:
            write_whole(site.folder / name, content)
        return signed

    await start_bare(site, f'{HTTPS}certificate = "web.crt"\nkey = "web.key"')
    kept = site.daemon.web.parts.certificate
    assert (await served_certificate(site)).issuer != authority.certificate.subject
    assert "web.crt: cannot read it" in kept.problem

    good = issue()
    assert (await served_certificate(site), kept.problem, kept.is_own) == (good, "", False)
    issue(with_key=False)
    assert await served_certificate(site) == good
    assert "is not the key of" in kept.problem
    assert issue() == await served_certificate(site)


async def test_the_switch_is_obeyed_at_once_and_after_a_restart(site, cabinet):
    hes = await host.start(site, cabinet, extra=cabinet.configuration + WEB)
    admin = await log_in(site, stays=False)
    assert await write(hes, SERVICES, "web=0") == 0
    await asyncio.sleep(2)
    assert not await is_served(site)

    assert await write(hes, SERVICES, "web=1") == 0
    assert (await admin.get("/account")).url.startswith("/login")

    assert await write(hes, SERVICES, "web=0") == 0
    port = site.daemon.web.address.port
    hes = await host.restart(site, cabinet, extra=cabinet.configuration + WEB.replace(":0", f":{port}"))
    assert not await is_served(site)
    with socket.create_server(("127.0.0.1", port)):
        assert await write(hes, SERVICES, "web=1") != 0
    assert "web=0" in await host.read(hes, SERVICES)


async def test_a_taken_port_stops_neither_the_daemon_nor_the_other_switches(site, cabinet):
    with socket.create_server(("127.0.0.1", 0)) as other:
        web = WEB.replace(":0", f":{other.getsockname()[1]}")
        hes = await host.start(site, cabinet, extra=cabinet.configuration + web)
        assert "already in use" in site.daemon.web.problem
        assert await write(hes, SERVICES, "ssh=0") == 0
    await asyncio.sleep(31)
    assert await is_served(site)


@pytest.mark.parametrize("is_authorised", [True, False])
async def test_only_an_authorised_request_confirms_a_network_change(site, cabinet, is_authorised):
    hes = await host.start(site, cabinet, extra=cabinet.configuration + WEB)
    client = await log_in(site, "reader") if is_authorised else Client(site)
    assert await write(hes, WAN, STATIC) == 0
    await hes.close()
    await asyncio.sleep(10)
    await client.get("/account")
    await asyncio.sleep(1200)
    assert [status for status, _ in await told(await site.connect(), host.NETWORK_EVENT)] == (
        [1] if is_authorised else [1, 0]
    )


async def test_an_address_that_is_not_allowed_is_turned_away(site):
    hes = await start_bare(site, f'{WEB}allow = ["127.0.0.2"]')
    assert await exchange(site, b"GET /healthz HTTP/1.0\r\n\r\n") == b""
    assert await incidents(hes) == [-8]


@pytest.mark.parametrize(
    ("web", "sent"), [(HTTPS, b""), (HTTPS, b"\x16\x03"), (WEB, b""), (WEB, b"GET /login HTTP/1.1\r\nHo")]
)
async def test_a_connection_that_stalls_is_closed(site, web, sent):
    await start_bare(site, web)
    began = monotonic()
    assert await exchange(site, sent) == b""
    assert elapsed_since(began) == pytest.approx(connection.PATIENCE, abs=1)


async def test_idle_strangers_cannot_hold_every_place(site):
    await start_bare(site)
    async with contextlib.AsyncExitStack() as stack:
        _, writer = await stack.enter_async_context(connected(site))
        held = []
        for _ in range(server.MOST_CONNECTIONS + 5):
            held.append((await stack.enter_async_context(connected(site, local_addr=("127.0.0.2", 0))))[0])
        assert await is_served(site)
        await asyncio.sleep(1)
        assert [reader.at_eof() for reader in held] == [True] * 7 + [False] * (server.MOST_CONNECTIONS - 2)
        assert not writer.is_closing()


async def test_a_stranger_cannot_queue_requests_without_end(site):
    await start_bare(site)
    async with connected(site) as (_, writer):
        with mock.patch.object(site.daemon.web.desk, "answer", wraps=site.daemon.web.desk.answer) as answer:
            writer.write(b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n" * 2000)
            await asyncio.sleep(100)
    assert answer.call_count == 1


async def test_a_user_may_ask_without_end_but_not_far_ahead(site):
    await start_bare(site)
    token = (await log_in(site, "reader")).bearer["Authorization"]
    request = f"GET /api/account HTTP/1.1\r\nHost: a\r\nAuthorization: {token}\r\nA: {'b' * 1000}\r\n\r\n".encode()
    async with connected(site) as (reader, writer):
        for _ in range(50):
            writer.write(request)
            assert (await reader.read(65536)).startswith(b"HTTP/1.1 200")
        writer.write(request * 100)
        assert (await rest_of(reader)).count(b"HTTP/1.1 200") <= 1


async def test_bad_requests_get_a_plain_refusal_and_are_not_repeated(site, caplog):
    await start_bare(site)
    admin = await log_in(site)
    start = (
        b"POST /login HTTP/1.1\r\nHost: x\r\nConnection: close\r\nContent-Type: application/x-www-form-urlencoded\r\n"
    )
    for sent, status in [
        (b"password=hunter2 oops\r\n\r\n", b"400"),
        (start + b"Cookie hunter2\r\n\r\n", b"400"),
        (start + b"Content-Length: 5000\r\n\r\n" + b"x" * 5000, b"413"),
        (start + b"Content-Length: 50\r\n\r\npassword=hunter2", b"408"),
        (start + b"Cookie: \xff=\xfe\r\nContent-Length: 14\r\n\r\nname=%ff\xff&x=%0", b"403"),
        (b"GET /static/../desk.py HTTP/1.0\r\n\r\n", b"404"),
        (b"GET /account?\xff=%ff HTTP/1.0\r\n\r\n", (b"303", b"400")),
        (b"DELETE /login HTTP/1.0\r\n\r\n", b"405"),
    ]:
        answer = await exchange(site, sent)
        assert answer[9:].startswith(status), sent
        assert b"Content-Security-Policy" in answer and b"hunter2" not in answer
    assert "hunter2" not in caplog.text

    rules = "/api/settings/access/rules"
    for kind, body, status in [
        ("application/json", b"{", 400),
        ("application/json", b"[" * 100_000, 400),
        ("application/json", b'{"sessions": {"a": 1}}', 400),
        ("application/json", b'{"sessions": 1.5}', 400),
        ("application/json", b'{"sessions": "\\ud800"}', 400),
        ("application/json", b" " * 300_000, 413),
        ("multipart/form-data", b"x", 400),
        ("multipart/form-data; boundary=b", b'--b\r\nContent-Disposition: form-data; name="a"\r\n\r\nxx', 400),
        ("text/xml", b"<a/>", 415),
        ("application/x-www-form-urlencoded", b'\xef\xbb\xbf{"sessions": 3}', 200),
    ]:
        reply = await admin.send("POST", rules, data=body, headers=admin.bearer | {"Content-Type": kind})
        assert (reply.status, "error" in reply.json) == (status, status != 200), body[:30]


async def test_a_failure_in_a_page_shows_no_traceback(site, caplog):
    await start_bare(site)
    admin = await log_in(site)
    with mock.patch("webui.pages.account._tokens", side_effect=KeyError("inner detail")):
        for path in ("/account", "/api/account"):
            reply = await admin.get(path)
            assert (reply.status, "inner detail" in reply.text, "Traceback" in reply.text) == (500, False, False)
    assert "the answer to GET /account failed" in caplog.text
    caplog.clear()


async def test_health(site):
    site.build(0)
    await site.start(extra=WEB)

    async def health():
        reply = await Client(site).get("/healthz")
        assert reply.json.keys() == {"status", "checks"}
        return (
            reply.status,
            reply.json["status"],
            [name for name, is_well in reply.json["checks"].items() if not is_well],
        )

    assert await health() == (200, "ok", [])
    site.clock.synchronised = False
    assert await health() == (200, "degraded", ["time"])
    site.clock.synchronised = True
    with site.failing_disk():
        site.daemon.web.parts.events.audit("the test", "something to write")
        await site.daemon.web.parts.events.flush()
        assert (await health())[:2] == (503, "failing")

    await site.stop_daemon()
    await site.start_daemon(modem='kind = "prime"\nport = "unplugged"', extra=WEB)
    assert await health() == (503, "failing", ["modem"])


async def test_an_address_that_cannot_be_read_is_refused_without_a_traceback(site):
    await start_bare(site)
    cookie = (await log_in(site)).cookie.encode()
    assert (await exchange(site, b"GET http://[/ HTTP/1.1\r\nHost: x\r\n\r\n"))[9:12] in (b"400", b"")
    assert (await exchange(site, b"GET /?\xff=1 HTTP/1.1\r\nHost: x\r\nCookie: %s\r\n\r\n" % cookie))[9:12] == b"400"
    assert await is_served(site)
