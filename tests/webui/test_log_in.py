import asyncio
import hashlib
import threading
from unittest import mock

import pytest

from dcu.security import passwords
from dcu.security.accounts import Role
from tests.support.host import told
from tests.support.web import PASSWORD, Client, add_user, log_in, start_bare
from webui import sessions

LOGIN, AUDIT = 161, 162
RULES = "/settings/access/rules"
REAL_COST = passwords.COST


@pytest.fixture
async def hes(site):
    return await start_bare(site)


@pytest.fixture
async def admin(site, hes):
    return await log_in(site, stays=False)


async def is_in(client, **options):
    reply = await client.get("/account", **options)
    return "Your account" in reply.words


async def test_without_a_user_the_page_says_what_to_do(site, hes):
    visitor = Client(site, "admin")
    assert "dcu user add NAME" in (await visitor.get("/account")).words
    assert [(await visitor.log_in(password)).status for password in ("", "admin")] == [403, 403]


async def test_a_user_logs_in_and_out(site, hes):
    await add_user(site, "ola", "reader")
    ola = Client(site, " Ola ")
    form = await ola.get("/account")
    assert (form.url, form.text.count('autocomplete="off"')) == ("/login?next=%2Faccount", 3)

    reply = await ola.log_in(f"{PASSWORD} ")
    assert {"HttpOnly", "SameSite=Strict"} <= set(reply.headers["Set-Cookie"].split("; "))
    assert "Name ola Role reader" in (await ola.get("/account")).words

    cookie = ola.cookie
    assert ((await ola.post("/logout")).url, ola.cookie) == ("/login", "")
    ola.cookie = cookie
    assert not await is_in(ola)
    assert await told(hes, LOGIN) == [(1, "127.0.0.1 ola"), (2, "127.0.0.1 ola (logged out)")]


async def test_the_cookies_of_other_devices_at_this_address_do_no_harm(admin):
    ours = admin.cookie
    for other in ('state={"tab": 1}', "a,b=1", "version=2", "no name", 'open="'):
        admin.cookie = f"{other}; {ours}; {other}"
        assert await is_in(admin), other


async def test_logging_in_again_replaces_the_session(admin):
    first = admin.cookie
    await admin.log_in()
    assert len((await admin.api("/settings/access"))["sessions"]) == 1
    admin.cookie = first
    assert not await is_in(admin)


async def test_only_our_own_pages_are_gone_to_after_log_in(admin):
    elsewhere = "https://x.invalid/", "//x.invalid", "/\\x.invalid", "/account\r\nX: y", "/api/account", "javascript:1"
    for wanted, expected in [("/account?a=1", "/account?a=1"), *((url, "/login") for url in elsewhere)]:
        reply = await admin.post("/login", name=admin.name, password=PASSWORD, next=wanted, _page=wanted, follow=False)
        assert reply.headers["Location"] in (expected, "/")
        assert reply.headers["Location"] == wanted or wanted in elsewhere


async def test_an_unknown_name_costs_and_says_the_same(site, hes):
    await add_user(site, "ola", "reader")
    seen = {}
    for name in ("ola", "nobody"):
        with mock.patch("hashlib.scrypt", wraps=hashlib.scrypt) as scrypt:
            replies = [await Client(site, name).log_in("not the password") for _ in range(6)]
        seen[name] = [(one.status, one.text) for one in replies], [call.kwargs["n"] for call in scrypt.mock_calls]
    assert seen["ola"] == seen["nobody"]
    assert [status for status, _ in seen["ola"][0]] == [403, 403, 403, 403, 429, 429]
    assert len(seen["ola"][1]) == 5


async def test_a_password_in_the_name_field_goes_nowhere(site, hes, caplog):
    await add_user(site, "ola", "reader")
    reply = await Client(site, PASSWORD).log_in("ola")
    assert await told(hes, LOGIN) == [(0, "127.0.0.1 (unknown user)")]
    assert PASSWORD not in reply.text + caplog.text


async def test_a_lock_is_lifted_by_an_administrator_and_not_by_a_crowd_of_names(site, admin):
    assert (await admin.post(RULES, failures=1)).message
    await add_user(site, "ola", "reader")
    ola = Client(site, "ola")
    await ola.log_in("wrong")
    with mock.patch.object(sessions, "_MOST_STRANGERS", 2):
        for name in "abcd":
            await Client(site, name).log_in("wrong")
    assert "Try again in 5 min" in (await ola.log_in()).problem
    assert "Locked for 5 min" in (await admin.get("/settings/access")).words

    await admin.post("/settings/access/users/ola/unlock")
    assert (await ola.log_in()).status == 303


async def test_a_success_wipes_the_failures(site, admin):
    for _ in range(2):
        assert [(await admin.log_in("wrong")).status for _ in range(4)] == [403] * 4
        assert (await admin.log_in()).status == 303


async def test_idle_log_out_holds_against_live_updates_and_a_step_of_the_clock(site, hes, admin):
    await admin.post(RULES, idle_minutes=2)
    await asyncio.sleep(110)
    site.clock.offset += 86400
    assert await is_in(admin)

    site.clock.offset -= 7 * 86400
    for _ in range(11):
        await asyncio.sleep(10)
        assert await is_in(admin, live=True)
        assert (await admin.send("GET", "/api/account")).status == 200
    await asyncio.sleep(60)

    assert (await told(hes, LOGIN))[-1] == (2, "127.0.0.1 administrator (logged out: idle)")
    assert "X-Logged-Out" in (await admin.get("/account", live=True)).headers
    assert "Your session has ended" in (await admin.get("/account")).words
    assert (await admin.post(RULES, idle_minutes=9)).url.startswith("/login")
    assert (await admin.api("/settings/access"))["rules"]["idle_minutes"] == 2


async def test_two_sessions_are_allowed_and_a_third_is_refused(site, hes, admin):
    await admin.post(RULES, sessions=2)
    second, third = await log_in(site, "reader", stays=False), Client(site, "reader")
    assert "No more than 2" in (await third.log_in()).problem
    assert (await told(hes, LOGIN))[-1] == (0, "127.0.0.1 reader (too many sessions)")
    assert await is_in(admin) and await is_in(second) and not await is_in(third)

    await second.post("/logout")
    assert (await third.log_in()).status == 303


@pytest.mark.parametrize(
    ("verb", "fields"), [("role", {"role": "reader"}), ("password", {"password": "quite another one"}), ("remove", {})]
)
async def test_a_change_of_a_user_ends_their_sessions_and_tokens(site, hes, admin, verb, fields):
    ola = await log_in(site, "operator", "ola", stays=False)
    assert (await admin.post(f"/settings/access/users/ola/{verb}", **fields)).message
    assert not await is_in(ola)
    assert (await ola.send("GET", "/api/account", headers=ola.bearer)).status == 401
    assert (await told(hes, AUDIT))[-1][1].startswith("web user administrator from 127.0.0.1: web user ola")
    assert await is_in(admin)


async def test_the_last_administrator_stays(site, admin):
    me = "/settings/access/users/administrator"
    for reply in (await admin.post(f"{me}/remove"), await admin.post(f"{me}/role", role="operator")):
        assert (reply.status, reply.problem) == (400, "This is the last administrator; add another first.")

    await add_user(site, "ola", "administrator")
    accounts = site.daemon.web.parts.accounts
    both = accounts.remove("ola", "a"), accounts.set_role("administrator", Role.READER, "b")
    assert [type(one) for one in await asyncio.gather(*both, return_exceptions=True)] == [type(None), ValueError]


async def test_ones_own_password_takes_the_present_one(site, hes):
    ola, elsewhere = [await log_in(site, "reader", stays=False) for _ in range(2)]
    new = {"password": "za\u017c\u00f3\u0142\u0107 g\u0119\u015bl\u0105", "current": PASSWORD}
    for wrong, cause in [({"current": "x"}, "present password"), ({"again": "x"}, "differ"), ({"password": "x"}, "10")]:
        reply = await ola.post("/account/password", **new | wrong)
        assert cause in reply.problem
        assert PASSWORD not in reply.text and new["password"] not in reply.text

    assert "is changed" in (await ola.post("/account/password", **new)).message
    assert await is_in(ola) and not await is_in(elsewhere)
    assert (await elsewhere.log_in()).status == 403
    assert (await elsewhere.log_in("zaz\u0307o\u0301\u0142c\u0301 ge\u0328s\u0301la\u0328")).status == 303


async def test_a_token_is_shown_once_and_stored_as_a_hash(site, hes, admin, caplog):
    script = Client(site)
    page = await admin.post("/account/tokens", label="Grafana", role="reader")
    [script.token] = [word for word in page.words.split() if word.startswith("dcu_")]
    assert script.token not in (await admin.get("/account")).text
    assert (await script.api("/account"))["role"] == "reader"
    assert (await script.call(RULES, sessions=1)).status == 403

    await site.stop_daemon()
    kept = b"".join(path.read_bytes() for path in (site.folder / "state").iterdir()) + caplog.text.encode()
    assert script.token.encode() not in kept and PASSWORD.encode() not in kept
    await start_bare(site)
    assert (await script.api("/account"))["name"] == "administrator"

    assert (await admin.call("/settings/access/users/administrator/tokens/grafana/revoke")).status == 200
    assert (await script.send("GET", "/api/account", headers=script.bearer)).status == 401


async def test_a_token_cannot_outrank_its_user(site, hes):
    reader = await log_in(site, "reader")
    assert "cannot do more" in (await reader.post("/account/tokens", label="x", role="operator")).problem


async def test_a_bad_form_comes_back_as_typed_but_for_its_secrets(admin):
    reply = await admin.post("/settings/access/users", name='<b>"Ola"', role="operator", password=PASSWORD)
    assert (reply.status, "1 to 40" in reply.problem) == (400, True)
    assert 'value="&lt;b&gt;&#34;Ola&#34;"' in reply.text and '"operator" selected' in reply.text
    assert PASSWORD not in reply.text


async def test_a_change_that_cannot_be_stored_does_not_hold(site, admin):
    with site.failing_disk():
        reply = await admin.call("/settings/access/users", name="ola", role="reader", password=PASSWORD)
    assert (reply.status, "disk is full" in reply.json["error"]) == (409, True)
    assert (await admin.call("/settings/access/users", name="jan", role="reader", password=PASSWORD)).status == 200
    await site.stop_dead()
    await start_bare(site)
    assert [user["name"] for user in (await admin.api("/settings/access"))["users"]] == ["administrator", "jan"]


@pytest.mark.real_time
async def test_hashes_are_slow_ones_made_one_at_a_time_beside_the_event_loop(site, admin):
    loop, entered, go_on, calls = asyncio.get_running_loop(), asyncio.Event(), threading.Event(), []

    def held(password, **options):
        calls.append(128 * options["n"] * options["r"] * options["p"])
        loop.call_soon_threadsafe(entered.set)
        assert go_on.wait(60)
        return b""

    with mock.patch("hashlib.scrypt", held), mock.patch.object(passwords, "COST", REAL_COST):
        tries = [asyncio.create_task(Client(site, "nobody").log_in()) for _ in range(3)]
        await entered.wait()
        assert "Too many log-ins" in (await next(asyncio.as_completed(tries))).problem
        assert await is_in(admin)
        assert calls == [96 * 2**20]
        go_on.set()
        assert sorted(reply.status for reply in await asyncio.gather(*tries)) == [403, 403, 429]
