"""A client of the web UI on the `site` fixture.

await site.start(extra=WEB)
admin = await log_in(site)                       # or log_in(site, "reader")
assert "3 meters" in (await admin.get("/meters")).words
page = await admin.post("/meters/X/relay", state="off")   # as a form does, and on to the page that follows
assert page.message and not page.problem
data = await admin.api("/meters", sort="name")   # GET /api/meters, which must succeed
reply = await admin.call("/meters/X/relay", state="on")   # POST JSON with a token: reply.status, reply.json
"""

import html
import json
import re
from typing import NamedTuple
from unittest import mock

import aiohttp
from yarl import URL

from dcu.security.accounts import Role

WEB = '[web]\nlisten = "127.0.0.1:0"\nplain_http = true\n'
PASSWORD = "correct horse battery"


def quick_hashes():
    return mock.patch("dcu.security.passwords.COST", (16, 1, 1))


def words_in(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


class Reply(NamedTuple):
    status: int
    headers: dict
    body: bytes
    url: str

    @property
    def text(self):
        return self.body.decode()

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def words(self):
        """What is read on the page, with single plain spaces."""
        return words_in(self.text)

    @property
    def message(self):
        return self._notice("message")

    @property
    def problem(self):
        return self._notice("problem")

    def _notice(self, name):
        found = re.search(f'<div id="{name}"[^>]*>(.*?)</div>', self.text, re.DOTALL)
        return words_in(found[1]) if found else None


class Client:
    """Logged out until `log_in`. It holds no connection, so there is nothing to close."""

    def __init__(self, site, name=None, *, stays=False, tls=False):
        """One that `stays` logs in again by itself, after a long virtual wait or a restart."""
        self.site, self.name, self.stays, self.tls = site, name, stays, tls
        self.cookie = self.csrf = self.token = ""

    async def send(self, method, path, *, headers=None, follow=False, **options):
        web = self.site.daemon.web
        url = URL(web.parts.settings.web.url(web.address).rstrip("/") + path, encoded=True)
        sent = ({"Cookie": self.cookie} if self.cookie else {}) | (headers or {})
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(), cookie_jar=aiohttp.DummyCookieJar()) as session,
            session.request(method, url, headers=sent, allow_redirects=False, ssl=self.tls, **options) as response,
        ):
            reply = Reply(response.status, response.headers, await response.read(), path)
        if "Set-Cookie" in reply.headers:
            self.cookie = "" if "Max-Age=0" in (line := reply.headers["Set-Cookie"]) else line.partition(";")[0]
        if found := re.search(rb'name="_csrf" value="([^"]+)"', reply.body):
            self.csrf = found[1].decode()
        if follow and reply.status == 303:
            return await self.send("GET", reply.headers["Location"].partition("#")[0], follow=True)
        return reply

    async def log_in(self, password=PASSWORD):
        """Gives the answer to the form itself: 303 if it went well."""
        reply = await self.send("POST", "/login", data={"name": self.name, "password": password})
        if reply.status == 303:
            self.csrf = self._session().csrf
        return reply

    async def get(self, path, *, live=False, **query):
        await self._stay()
        return await self.send("GET", _with(path, query), headers={"X-Live": "1"} if live else {}, follow=True)

    async def post(self, path, /, *, files=None, follow=True, **fields):
        """`files` maps a field to (name, bytes). A list repeats a field, and `_page` names the form's page."""
        await self._stay()
        return await self.send("POST", path, data=_form({"_csrf": self.csrf} | fields, files), follow=follow)

    async def api(self, path, /, **query):
        reply = await self.send("GET", _with(f"/api{path}", query), headers=self.bearer)
        assert reply.status == 200, reply.text
        return reply.json

    async def call(self, path, /, *, files=None, **fields):
        body = {"data": _form(fields, files)} if files else {"json": fields}
        return await self.send("POST", f"/api{path}", headers=self.bearer, **body)

    @property
    def bearer(self):
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}

    def _session(self):
        return self.site.daemon.web.parts.sessions.find(self.cookie.partition("=")[2])

    async def _stay(self):
        if self.stays and not self._session():
            await self.log_in()


def _with(path, query):
    return f"{path}?{URL().with_query(query).raw_query_string}" if query else path


def _form(fields, files):
    form = aiohttp.FormData()
    for name, value in fields.items():
        for one in value if isinstance(value, list) else [value]:
            form.add_field(name, str(one))
    for name, (filename, content) in (files or {}).items():
        form.add_field(name, content, filename=filename, content_type="application/octet-stream")
    return form


async def add_user(site, name, role):
    with quick_hashes():
        await site.daemon.web.parts.accounts.add(name, Role(role), PASSWORD, "the test")


async def log_in(site, role="administrator", name=None, *, stays=True):
    """The user is made if need be, and is by default named like the role. `site.daemon.web.parts` has the services."""
    client, accounts = Client(site, name or role, stays=stays), site.daemon.web.parts.accounts
    if client.name not in accounts.book.users:
        await add_user(site, client.name, role)
    client.token = await accounts.add_token(client.name, f"test{len(accounts.book.tokens)}", None, "the test")
    reply = await client.log_in()
    assert reply.status == 303, reply.problem
    return client


async def start_bare(site, web=WEB, **configuration):
    """Without a modem or meters. Gives a DCSAP session."""
    await site.start_daemon(modem='kind = "none"', wired="", extra=web, **configuration)
    return await site.connect()
