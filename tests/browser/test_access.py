"""Logging in, the keyboard, and idle log-out."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import log_in, watched_page
from tests.support.processes import run

pytestmark = pytest.mark.system

PASSWORD = "correct horse battery"


def tab_to(page, target):
    for _ in range(60):
        page.keyboard.press("Tab")
        if target.evaluate("one => one === document.activeElement"):
            assert target.evaluate("one => getComputedStyle(one).outlineStyle") != "none"
            return
    pytest.fail(f"the Tab key does not reach {target}")


def test_logging_in_leads_to_the_page_that_was_wanted(visitor, demo):
    visitor.goto("/settings/access")
    visitor.get_by_label("Name").fill(demo.user)
    visitor.get_by_label("Password").fill("not this one")
    visitor.get_by_role("button", name="Log in").click()
    expect(visitor.get_by_role("alert")).to_have_text("The name or the password is wrong.")
    assert "403" in visitor.errors.pop()

    visitor.get_by_label("Name").fill(demo.user)
    visitor.get_by_label("Password").fill(demo.password)
    visitor.get_by_role("button", name="Log in").click()
    expect(visitor.get_by_role("heading", level=1)).to_have_text("Access")
    assert visitor.evaluate("document.cookie") == ""

    visitor.get_by_role("button", name="Log out").click()
    expect(visitor.get_by_role("button", name="Log in")).to_be_visible()
    visitor.go_back()
    expect(visitor.get_by_role("button", name="Log in")).to_be_visible()


def test_by_keyboard_alone(visitor, demo):
    page, keys = visitor, visitor.keyboard
    page.goto("/account")
    expect(page.get_by_label("Name")).to_be_focused()
    keys.type(demo.user)
    keys.press("Tab")
    keys.type(f"{demo.password}\n")
    expect(page.get_by_role("heading", level=1)).to_have_text("Your account")

    keys.press("Tab")
    expect(page.get_by_role("link", name="Skip to the content")).to_be_focused()
    keys.press("Enter")
    tab_to(page, page.get_by_label("Name of a new token"))
    keys.type("typed\n")
    expect(page.locator("#token")).to_contain_text("dcu_")

    revoke = page.get_by_role("button", name="Revoke typed")
    tab_to(page, revoke)
    keys.press("Enter")
    expect(page.get_by_role("button", name="Cancel")).to_be_focused()
    keys.press("Escape")
    expect(revoke).to_be_focused()
    keys.press("Enter")
    tab_to(page, page.get_by_role("dialog").get_by_role("button", name="Revoke"))
    keys.press("Enter")
    expect(page.locator("#message")).to_have_text("The token is revoked.")


def test_forms_work_without_javascript_on_a_phone(browser, demo):
    with watched_page(browser, demo.url, java_script_enabled=False, viewport={"width": 375, "height": 700}) as page:
        log_in(page, demo.user, demo.password)
        page.goto("/settings/access")
        page.get_by_label("Name").fill("ola")
        for label in ("Password", "Once more"):
            page.get_by_label(label, exact=True).fill(PASSWORD)
        page.get_by_role("button", name="Add user").click()
        page.get_by_role("link", name="ola").click()
        page.get_by_role("button", name="Remove").click()
        expect(page.locator("#message")).to_have_text("ola is removed.")


def test_a_live_part_keeps_the_focus_and_what_is_typed(page, demo):
    def user(*arguments):
        assert run("user", *arguments, "--config", demo.state / "dcu.toml", input=PASSWORD).returncode == 0

    page.goto("/settings/access")
    page.get_by_label("Name").fill("half typed")
    mine = page.locator("#users").get_by_role("link", name=demo.user)
    mine.focus()
    user("add", "jan", "--role", "reader")
    try:
        expect(page.get_by_role("link", name="jan")).to_be_visible()
        expect(mine).to_be_focused()
        expect(page.get_by_label("Name")).to_have_value("half typed")
    finally:
        user("remove", "jan")


def test_a_page_that_updates_itself_is_logged_out_when_idle(page, demo):
    def set_idle_minutes(minutes):
        page.goto("/settings/access")
        page.get_by_label("Idle minutes").fill(str(minutes))
        page.get_by_role("button", name="Save rules").click()
        expect(page.locator("#message")).to_be_visible()

    polls = []
    page.on("request", lambda request: "x-live" in request.headers and polls.append(request.url))
    set_idle_minutes(1)
    try:
        expect(page.get_by_text("Your session has ended")).to_be_visible(timeout=180_000)
        assert len(polls) > 2
        page.goto("/account")
        expect(page.get_by_role("button", name="Log in")).to_be_visible()
    finally:
        log_in(page, demo.user, demo.password)
        set_idle_minutes(15)
