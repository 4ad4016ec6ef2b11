"""Changing settings, in Chromium."""

import io
import re

import pytest
from playwright.sync_api import expect

from dcu.recovery import restore

pytestmark = pytest.mark.system


def test_a_setting_is_changed_after_a_mistake(page):
    page.goto("/settings")
    page.get_by_role("link", name="Time").first.click()
    servers, save = page.get_by_label("Servers", exact=True), page.get_by_role("button", name="Save servers")
    before = servers.input_value()

    servers.fill("127.0.0.256")
    save.click()
    expect(page.get_by_role("alert")).to_contain_text("is not an NTP server")
    expect(servers).to_have_value("127.0.0.256")
    page.errors[:] = [error for error in page.errors if "status of 400" not in error]

    for wanted in (f"{before}\n127.0.0.2", before):
        servers.fill(wanted)
        save.click()
        expect(page.locator("#message")).to_contain_text("saved")
        page.goto("/settings/time")
        expect(servers).to_have_value(wanted)

    page.get_by_role("button", name="Use this device's time").click()
    expect(page.locator("#message")).to_contain_text("The clock is set")
    page.get_by_role("button", name="Synchronise now").click()
    expect(page.locator("#message")).to_contain_text("being asked")
    expect(page.locator("#clock")).to_contain_text(re.compile(r"Synchronised\s+with 127.0.0.1"))


def test_a_service_is_switched_off_only_after_a_question(page):
    page.goto("/settings/services")
    page.get_by_role("button", name="Switch off SSH").click()
    page.get_by_role("button", name="Cancel").click()
    page.get_by_role("button", name="Switch off SSH").click()
    page.get_by_role("dialog").get_by_role("button", name="Switch off").click()
    page.get_by_role("button", name="Switch on SSH").click()
    expect(page.locator("#message")).to_have_text("Switched ssh on.")


def test_a_backup_is_downloaded(page):
    page.goto("/settings/backup")
    for label in ("Passphrase", "Once more"):
        page.get_by_label(label).fill("zażółć gęślą jaźń")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    assert restore.check(io.BytesIO(download.value.path().read_bytes()), "zażółć gęślą jaźń").rows["secrets"]
