"""A technician's visit, in real Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.processes import eventually

pytestmark = pytest.mark.system

LIVE, DEAD = "LAB2030000002", "SAG2030000007"


def until_all_are_present(page):
    eventually(lambda: page.request.get("/api/overview").json()["meters"]["present"] == 9)


def test_find_a_dead_meter_and_see_its_repair(page, demo):
    until_all_are_present(page)
    page.goto("/")
    demo.lab("power", "off", DEAD)
    try:
        page.get_by_role("link", name="1 meter gone from the network").click()  # it comes without a reload
        expect(page.get_by_role("rowheader")).to_have_text([DEAD])
        page.get_by_role("link", name=DEAD).click()
        expect(page.get_by_text("Check the meter's fuse and supply")).to_be_visible()
    finally:
        demo.lab("power", "on", DEAD)
    until_all_are_present(page)
    page.get_by_role("button", name="Read now").click()
    expect(page.locator("#message")).to_have_text("The meter answers.")
    expect(page.get_by_text("has been gone")).to_have_count(0)


def test_search_and_read_a_live_meter_by_keyboard(page):
    until_all_are_present(page)
    page.goto("/meters")
    page.get_by_label("Search").fill(LIVE.lower())
    page.keyboard.press("Enter")
    expect(page.get_by_role("rowheader")).to_have_text([LIVE])
    page.get_by_role("link", name=LIVE).press("Enter")
    page.get_by_role("button", name="Read now").press("Enter")
    expect(page.locator(".readings")).to_contain_text(re.compile(r"Voltage L1\s*2\d\d(\.\d)? V"))

    page.get_by_role("link", name="Data").press("Enter")
    page.get_by_role("button", name="Read these days").press("Enter")
    expect(page.get_by_text(re.compile(r"The days are read|Last read on demand"))).to_be_visible()
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").press("Enter")
    assert download.value.path().read_text().count(f"{LIVE},") > 24


def test_switch_a_relay(page, demo):
    def relay():
        return re.search(rf"{LIVE}.*?(\w*connected)", demo.lab("status"))[1]

    until_all_are_present(page)
    page.goto(f"/meters/{LIVE}")
    page.get_by_role("link", name="Disconnect").click()
    page.get_by_role("link", name="Cancel").click()
    assert relay() == "connected"
    for order, words, state in ("Disconnect", "is open", "disconnected"), ("Reconnect", "is closed", "connected"):
        page.get_by_role("link", name=order).click()
        page.get_by_role("button", name=f"{order} now").click()
        expect(page.locator("#message")).to_contain_text(words)
        assert relay() == state


def test_no_page_scrolls_sideways_on_a_phone(page):
    until_all_are_present(page)
    page.set_viewport_size({"width": 375, "height": 700})
    one = [f"/meters/{LIVE}{rest}" for rest in ("", "?days=31", "/rows", "/events", "/keys", "/relay")]
    for path in ("/", "/meters", "/balance", *one):
        page.goto(path)
        assert page.locator("html").evaluate("root => root.scrollWidth") <= 375, path
