"""Tests in real Chromium. They share one demo and one browser, so each puts back what it changes.

Mark them with `pytest.mark.system`. `page` is logged in as the demo's administrator, and takes paths: page.goto("/").
"""

import os
import shutil

import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium, log_in, running_demo, watched_page
from tests.support.processes import PATIENCE

expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture(scope="package")
def browser():
    if not shutil.which("chromium"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("the browser tests need chromium")
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="package")
def demo(browser, tmp_path_factory):
    with running_demo(tmp_path_factory.mktemp("demo"), "--meters", 8, "--days", 3) as demo:
        yield demo


@pytest.fixture
def visitor(browser, demo):
    """A page that is not logged in."""
    with watched_page(browser, demo.url) as page:
        yield page


@pytest.fixture
def page(visitor, demo):
    log_in(visitor, demo.user, demo.password)
    return visitor
