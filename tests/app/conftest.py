"""A real server, and real Chromium. Without them these tests skip, except in CI."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from urllib.parse import urlparse

import pytest

WAIT_MS = 120_000


def unavailable(reason):
    (pytest.fail if os.environ.get("METAPOP_REQUIRE_BROWSER") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def serving():
    if not find_spec("solara"):
        unavailable('the page needs: pip install ".[viz]"')

    @contextmanager
    def start(*arguments, program=("-m", "metapop", "viz", "--port", "0", "--no-browser", "--seed", "1")):
        command = [sys.executable, *program, *arguments]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                process.address = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline()).group()
                yield process
            finally:
                process.kill()

    return start


@pytest.fixture(scope="module")
def browser():
    names = (os.environ.get("METAPOP_CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if not path or not find_spec("playwright"):
        unavailable("needs Playwright, and Chromium on PATH or named in METAPOP_CHROMIUM")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=WAIT_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic"])


@pytest.fixture
def open_tab(browser):
    """Opens tabs. Afterwards, checks that they asked no other host, and that nothing failed."""
    context, asked, failed = browser.new_context(viewport={"width": 1366, "height": 768}), [], []
    context.set_default_timeout(WAIT_MS)

    def only_this_machine(route):
        asked.append(route.request.url)
        (route.continue_ if urlparse(asked[-1]).hostname == "127.0.0.1" else route.abort)()

    context.route(re.compile("^https?:"), only_this_machine)
    context.on("response", lambda response: response.status >= 400 and failed.append(response.url))

    def open_one(server, ready=".main img"):
        tab = context.new_page()
        tab.on("pageerror", lambda error: failed.append(str(error)))
        tab.on("websocket", lambda socket: asked.append(socket.url))
        tab.goto(server.address)
        tab.wait_for_selector(ready)
        return tab

    yield open_one
    context.close()
    assert {urlparse(url).hostname for url in asked} == {"127.0.0.1"}
    assert not failed
