"""`make test-browser` runs these tests: `afa app` as a process of its own, and Chromium as its visitors."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

# They need a browser, so a plain `pytest` leaves them out.
collect_ignore_glob = [] if os.environ.get("AFA_BROWSER_TESTS") else ["*.py"]

# Without these Chromium itself calls Google.
FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
FLAGS += ["--disable-component-update", "--disable-sync"]
# A stock Firefox is driven through WebDriver BiDi, which cannot imitate a visitor's preferences.
FIREFOX = os.environ.get("FIREFOX")
PREFERENCES = dict.fromkeys(["color_scheme", "reduced_motion", "forced_colors", "contrast"] * bool(FIREFOX), "null")
PATIENCE = 120_000  # milliseconds


@dataclass
class RunningApp:
    process: subprocess.Popen
    url: str
    scratch: Path  # its folder for temporary files
    log: Path

    def files(self):
        return [path for path in self.scratch.glob("afa-app-*/**/*") if path.is_file()]


@contextmanager
def running_app(folder, **variables):
    scratch, log = folder / "scratch", folder / "log"
    scratch.mkdir()
    command = [sys.executable, "-c", "import sys, afa_command; sys.exit(afa_command.main())", "app", "--port", "0"]
    environment = os.environ | {"TMPDIR": str(scratch)} | variables
    with (
        log.open("w") as errors,
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=errors, text=True) as process,
    ):
        try:
            url = next((found[0] for line in process.stdout if (found := re.search(r"http://\S+", line))), None)
            assert url, log.read_text()
            yield RunningApp(process, url, scratch, log)
        finally:
            process.send_signal(signal.SIGTERM)
            try:
                process.wait(60)
            finally:
                process.kill()


@pytest.fixture(scope="session")
def start_app():
    return running_app


@pytest.fixture(scope="session")
def app(tmp_path_factory):
    with running_app(tmp_path_factory.mktemp("app")) as app:
        yield app
    assert "Traceback" not in app.log.read_text(), app.log.read_text()


@pytest.fixture(scope="session")
def browser():
    from playwright.sync_api import expect, sync_playwright

    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    program = shutil.which(FIREFOX) if FIREFOX else next(filter(None, map(shutil.which, names)), None)
    assert program, "Install Chromium, or name a browser's program in the variable CHROMIUM or FIREFOX."
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        if FIREFOX:
            yield playwright.firefox.launch(executable_path=program, channel="moz-firefox")
        else:
            yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture
def open_page(browser):
    """Open an address as a new visitor. A request for any other is aborted, and fails the test, as do script errors."""
    contexts, faults = [], []

    def open_page(url, width=1280, **settings):
        context = browser.new_context(viewport={"width": width, "height": 800}, **settings | PREFERENCES)
        contexts.append(context)
        context.set_default_timeout(PATIENCE)
        context.route(lambda asked: not asked.startswith(url), lambda route: route.abort())
        page = context.new_page()
        page.requested = []
        context.on("request", lambda request: page.requested.append(request.url))
        context.on("request", lambda request: request.url.startswith((url, "blob:")) or faults.append(request.url))
        # A request that the page's own policy stops never reaches the route above.
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        page.goto(url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert faults == []
