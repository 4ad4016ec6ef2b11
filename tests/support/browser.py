"""Real Chromium, and a real demo for it to look at."""

import contextlib
import re
import shutil
from pathlib import Path
from typing import NamedTuple

from playwright.sync_api import sync_playwright

from tests.support.processes import BIN, PATIENCE, eventually, run, started

QUIET = [
    *("--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"),
    "--no-first-run",
]


class Demo(NamedTuple):
    url: str
    """With no slash at its end."""
    user: str
    password: str
    state: Path
    dcsap_port: int

    def lab(self, *arguments):
        """As in lab("power", "off", name)."""
        result = run("lab", "--state", self.state, *arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout


@contextlib.contextmanager
def running_demo(state, *options):
    with started(BIN / "dcu", "demo", "--state", state, "--dcsap-port", 0, "--instant", *options) as process:
        port = process.port_when_ready()
        found = eventually(lambda: re.search(r"(http://\S+)/ +user (\w+), password (\S+)\n", process.output))
        yield Demo(*found.groups(), state, port)


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        with contextlib.closing(browser):
            yield browser


@contextlib.contextmanager
def watched_page(browser, url, **options):
    """Fails at the end on any console error. A test that provokes a 4xx takes it out of `page.errors`."""
    with contextlib.closing(browser.new_context(base_url=url, **options)) as context:
        context.set_default_timeout(1000 * PATIENCE)
        page = context.new_page()
        page.errors = []
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        try:
            yield page
        finally:
            _log_out(page)
        assert not page.errors


def log_in(page, user, password):
    page.goto("/login?next=/account")
    page.get_by_label("Name").fill(user)
    page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Log in").click()
    page.get_by_role("button", name="Log out").wait_for()


def _log_out(page):
    """Only so many may be logged in at once."""
    if token := re.search(r'name="_csrf" value="([^"]+)"', page.request.get("/account").text()):
        page.request.post("/logout", form={"_csrf": token[1]})
