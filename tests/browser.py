"""Headless Chromium through ChromeDriver. Import the fixture: `from tests.browser import browser`."""

import base64
import http.client
import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

PATIENCE = 120.0
_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Browser:
    def __init__(self, port, binary, profile):
        self._port, self._session = port, ""
        as_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium's sandbox refuses to start as root
        flags = [*_FLAGS, f"--user-data-dir={profile}", *(["--no-sandbox"] if as_root else [])]
        wanted = {
            "goog:chromeOptions": {"binary": binary, "args": flags},
            "goog:loggingPrefs": {"browser": "ALL"},
        }
        self._session = "/" + self.command("", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]

    def command(self, path, body=None, method="POST"):
        """One WebDriver command of this session."""
        connection = http.client.HTTPConnection("127.0.0.1", self._port, timeout=PATIENCE)
        try:
            payload = json.dumps(body or {}) if method == "POST" else None
            connection.request(method, f"/session{self._session}{path}", payload)
            response = connection.getresponse()
            value = json.load(response)["value"]
        finally:
            connection.close()
        if response.status != 200:
            raise RuntimeError(value["message"])
        return value

    def open(self, url, width=1280, height=800):
        self.command("/url", {"url": "about:blank"})
        self.errors()
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.command("/goog/cdp/execute", {"cmd": "Emulation.setDeviceMetricsOverride", "params": metrics})
        self.command("/url", {"url": url})

    def evaluate(self, expression, *arguments):
        """A JavaScript expression's value. It may use `arguments[i]`."""
        return self.command("/execute/sync", {"script": f"return ({expression})", "args": list(arguments)})

    def wait_for(self, expression, *arguments):
        deadline = time.monotonic() + PATIENCE
        while not (value := self.evaluate(expression, *arguments)):
            if time.monotonic() > deadline:
                raise TimeoutError(f"never true: {expression}; console: {self.errors()}")
            time.sleep(0.05)
        return value

    def texts(self, selector):
        return self.evaluate("[...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector)

    def click(self, selector):
        """A live page may redraw the element between finding and clicking it."""
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                return self.command(f"{self._element(selector)}/click")
            except RuntimeError as error:
                if "stale element" not in str(error) or time.monotonic() > deadline:
                    raise

    def type(self, selector, text):
        self.command(f"{self._element(selector)}/value", {"text": text})

    def errors(self):
        """Script errors, failed loads and policy violations since the last call."""
        entries = self.command("/se/log", {"type": "browser"})
        return [entry["message"] for entry in entries if entry["level"] == "SEVERE"]

    def screenshot(self, path):
        Path(path).write_bytes(base64.b64decode(self.command("/screenshot", method="GET")))

    def _element(self, selector):
        found = self.command("/element", {"using": "css selector", "value": selector})
        return f"/element/{next(iter(found.values()))}"


@contextmanager
def open_browser():
    binary = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not binary or not shutil.which("chromedriver"):
        pytest.skip("chromium and chromedriver are not installed")
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile,
        subprocess.Popen(["chromedriver", "--port=0"], stdout=subprocess.PIPE, text=True) as driver,
    ):
        try:
            announcements = (re.search(r"successfully on port (\d+)", line) for line in driver.stdout)
            started = Browser(int(next(filter(None, announcements))[1]), binary, profile)
            try:
                yield started
            finally:
                started.command("", method="DELETE")
        finally:
            driver.terminate()


@pytest.fixture(scope="module")
def browser():
    with open_browser() as started:
        yield started
