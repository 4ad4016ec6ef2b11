"""Every route that is declared, as every role and logged out, as a page and through the API."""

import re
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest

from dcu.security.accounts import Role
from tests.support.web import WEB, Client, log_in, start_bare
from webui import api_docs
from webui.routing import Done, File, Kind, Router, routes

OPEN_TO_ALL = {"/login", "/session", "/healthz"}
A_READERS_OWN = "/logout", "/account/"


def filled(path, value="x"):
    return re.sub("{.*?}", value, path)


def doors(route):
    """Each path, and whether it is for scripts."""
    return [(path, path == route.api) for path in {route.path, route.api} if path]


@pytest.fixture
async def reached(site):
    """The real routes, whose handlers only note that they were reached: else this would restart the unit, and worse."""
    reached = []

    def disarmed(route):
        async def handler(request):
            reached.append(route)
            return {Kind.ACTION: Done(""), Kind.DOWNLOAD: File(None, "text/plain", b"")}.get(route.kind, {})

        return replace(route, handler=handler, template="base.html")

    with mock.patch("webui.desk.routes", lambda: list(map(disarmed, routes()))):
        await start_bare(site)
    return reached


def test_only_the_intended_routes_are_open_and_a_reader_changes_nothing():
    assert {route.path for route in routes() if route.role is None} == OPEN_TO_ALL
    readers = [route.path for route in routes() if route.kind is Kind.ACTION and route.role is Role.READER]
    assert [path for path in readers if not path.startswith(A_READERS_OWN)] == []


def test_a_path_is_declared_once():
    with pytest.raises(ValueError, match="twice"):
        Router([*routes(), replace(routes()[0], handler=print)])


@pytest.mark.parametrize("role", [None, *Role])
async def test_a_route_is_reached_by_its_role_and_those_above(site, reached, role):
    client, ranks = Client(site), [None, "reader", "operator", "administrator"]
    if role:
        await site.daemon.web.parts.accounts.add("u", role, "long enough, this", "the test")
        session = site.daemon.web.parts.sessions.begin(site.daemon.web.parts.accounts.book.user("u"), "")
        client.token = await site.daemon.web.parts.accounts.add_token("u", "t", None, "the test")
        client.cookie, client.csrf = f"{site.daemon.web.desk.cookie}={session.key}", session.csrf
    for route in routes():
        for path, for_script in doors(route):
            reached.clear()
            form = {"_csrf": client.csrf} if route.method == "POST" else None
            headers = client.bearer | {"Cookie": ""} if for_script else {}
            reply = await client.send(route.method, filled(path), data=form, headers=headers)
            where = route.method, path
            if ranks.index(role) >= ranks.index(route.role):
                assert (reached, reply.status in (200, 303)) == ([route], True), where
            elif role or for_script:
                assert (reached, reply.status) == ([], 403 if role else 401), where
            else:
                to_log_in = reply.headers.get("Location", "").startswith("/login") or "X-Logged-Out" in reply.headers
                assert (reached, to_log_in, reply.body) == ([], True, b""), where
            assert "default-src 'none'" in reply.headers["Content-Security-Policy"], where
            assert reply.headers["Cache-Control"] == "no-store", where


async def test_no_action_is_reached_by_a_cookie_alone(site, reached):
    admin, accounts = Client(site), site.daemon.web.parts.accounts
    await accounts.add("u", Role.ADMINISTRATOR, "long enough, this", "the test")
    session, other = (site.daemon.web.parts.sessions.begin(accounts.book.user("u"), "") for _ in range(2))
    admin.cookie = f"{site.daemon.web.desk.cookie}={session.key}"
    for route in (route for route in routes() if route.kind is Kind.ACTION and route.role):
        for path, for_script in doors(route):
            form = {"_csrf": session.csrf if for_script else other.csrf}
            assert (await admin.send("POST", filled(path), data=form)).status == (401 if for_script else 403), path
    for headers in ({"Origin": "https://x.invalid"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}):
        for path in ("/logout", "/login"):
            assert (await admin.send("POST", path, data={"_csrf": session.csrf}, headers=headers)).status == 403
    assert (await admin.send("POST", "/logout")).status == 403
    assert [route.path for route in reached if route.kind is Kind.ACTION] == []


async def test_every_real_page_renders_for_every_role_within_the_policy(site):
    [meter] = site.build(1, days=1)
    await site.start(extra=WEB)
    for role in Role:
        client = await log_in(site, role)
        for route in (one for one in routes() if one.method == "GET" and role.covers(one.role or Role.READER)):
            name = "administrator" if route.path.startswith("/settings/access") else meter.name
            for path, for_script in doors(route):
                reply = await client.send("GET", filled(path, name), headers=client.bearer if for_script else {})
                is_plain_page = route.kind is Kind.VIEW and "{" not in path
                assert reply.status == 200 if is_plain_page else reply.status in (200, 400, 404, 409), (role, path)
                if reply.headers["Content-Type"].startswith("text/html"):
                    assert not re.search(r"<[^>]* (style|on\w+)=|<style|<script(?! src=\"/static/)", reply.text), path
                    assert not re.search(r'(src|href|action)="(\w+:|//)', reply.text), path


def test_the_api_is_documented():
    assert [route.api for route in routes() if route.api and not route.description] == []
    written = (Path(__file__).parents[2] / "docs/api.md").read_text()
    assert written == api_docs.text(), "run: python -m webui.api_docs > docs/api.md"
