import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.app.dashboard.browsing import HEIGHT, WIDE, Tab
from tests.app.dashboard.visitor import Visitor
from tests.support.needs import missing

_BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
# They keep Chromium's own services off the network.
_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@pytest.fixture
def analyst(sqlite_server):
    with Visitor(sqlite_server, sqlite_server.admin_key) as visitor:
        yield visitor


# Not for the whole session: Playwright keeps an event loop running, which breaks other tests' asyncio.run.
@pytest.fixture(scope="module")
def browser():
    found = os.environ.get("MIXWELL_TEST_BROWSER") or next(filter(None, map(shutil.which, _BROWSERS)), None)
    with sync_playwright() as playwright:
        program = found or playwright.chromium.executable_path
        if shutil.which(program) is None:
            missing("Chromium is not installed: put it on PATH, or name it in MIXWELL_TEST_BROWSER")
        expect.set_options(timeout=60_000)
        yield playwright.chromium.launch(executable_path=shutil.which(program), args=_FLAGS)


@pytest.fixture
def tab(browser, sqlite_server):
    """A page that fails its test on any console error, and on any request to another host."""
    with browser.new_context(
        base_url=sqlite_server.url, viewport={"width": WIDE, "height": HEIGHT}
    ) as context:
        context.set_default_timeout(60_000)
        opened = Tab(context.new_page(), sqlite_server)
        yield opened
        assert opened.faults == []
