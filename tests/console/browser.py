"""Headless Chromium, driven through ChromeDriver with the standard library alone."""

import base64
import json
import os
import re
import shutil
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any

ELEMENT = "element-6066-11e4-a52e-4f735466cecf"
ENTER, LEFT, RIGHT, DOWN = "\ue007", "\ue012", "\ue014", "\ue015"
FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Refused(Exception):
    """A server answered with an error."""


def call(method: str, url: str, body: object = None, key: str = "") -> Any:
    """Sends JSON to a server on this machine, and gives the JSON of its answer."""
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {key}"} if key else {})
    request = urllib.request.Request(url, None if body is None else json.dumps(body).encode(), headers, method=method)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=300) as response:
            return json.load(response)
    except urllib.error.HTTPError as error:
        raise Refused(error.read().decode()[:500]) from None


def eventually(what: Callable[[], str], reached: Callable[[], Any]) -> Any:
    """Waits until `reached` gives something. The deadline is only there to end a test that has failed."""
    deadline = time.monotonic() + 90
    while time.monotonic() < deadline:
        try:
            if found := reached():
                return found
        except Refused:
            pass  # The page was changing.
        time.sleep(0.05)
    raise AssertionError(f"it never happened that {what()}")


class Browser:
    """One window. Elements are named by CSS selectors, and each step waits for its element."""

    def __init__(self) -> None:
        self.folder = tempfile.TemporaryDirectory(prefix="tagward-browser-", ignore_cleanup_errors=True)
        log = Path(self.folder.name, "driver.log")
        with log.open("w") as output:
            self.driver = subprocess.Popen(["chromedriver", "--port=0"], stdout=output, stderr=output)
        try:
            port = eventually(log.read_text, lambda: re.search(r"successfully on port (\d+)", log.read_text()))[1]
            flags = [*FLAGS, f"--user-data-dir={self.folder.name}/profile", *["--no-sandbox"] * (os.geteuid() == 0)]
            wanted = {
                "goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags},
                "goog:loggingPrefs": {"browser": "ALL"},
            }
            self.url = f"http://127.0.0.1:{port}/session"
            self.url += "/" + self.send("", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]
            size = {"width": 1360, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            self.send("/goog/cdp/execute", {"cmd": "Emulation.setDeviceMetricsOverride", "params": size})
        except BaseException:
            self.driver.terminate()
            raise

    def close(self) -> None:
        try:
            call("DELETE", self.url)
        finally:
            self.driver.terminate()
            self.driver.wait()
            self.folder.cleanup()

    def send(self, path: str, body: object = None) -> Any:
        return call("GET" if body is None else "POST", self.url + path, body)["value"]

    def open(self, url: str) -> None:
        self.send("/url", {"url": url})

    def script(self, source: str, *arguments: object) -> Any:
        return self.send("/execute/sync", {"script": source, "args": arguments})

    def act(self, selector: str, action: str, body: object) -> None:
        find = {"using": "css selector", "value": selector}
        element = eventually(lambda: f"{selector} is in:\n{self.text('body')}", lambda: self.send("/element", find))
        self.send(f"/element/{element[ELEMENT]}/{action}", body)

    def click(self, selector: str) -> None:
        self.act(selector, "click", {})

    def type(self, selector: str, text: str) -> None:
        self.act(selector, "value", {"text": text})

    def fill(self, name: str, text: str) -> None:
        self.act(f"[name={name}]:not([type=hidden])", "clear", {})
        self.type(f"[name={name}]:not([type=hidden])", text)

    def texts(self, selector: str) -> list[str]:
        source = "return [...document.querySelectorAll(arguments[0])].map(it => it.innerText)"
        return [" ".join(text.split()) for text in self.script(source, selector)]

    def text(self, selector: str) -> str:
        return "\n".join(self.texts(selector))

    def sees(self, selector: str, text: str) -> None:
        """Waits until the page has loaded, and shows `text` there."""
        eventually(
            lambda: f"{selector} shows {text!r}, in:\n{self.text('body')}",
            lambda: text in self.text(selector) and self.script("return document.readyState") == "complete",
        )

    def complaints(self) -> list[str]:
        """Errors of the script and violations of the content security policy, since the last call."""
        entries = self.send("/se/log", {"type": "browser"})
        return [it["message"] for it in entries if it["level"] == "SEVERE" and it["source"] != "network"]

    def photograph(self, name: str) -> None:
        """Saves a picture of the page, where TAGWARD_SCREENSHOTS names a folder."""
        if folder := os.environ.get("TAGWARD_SCREENSHOTS"):
            Path(folder, f"{name}.png").write_bytes(base64.b64decode(self.send("/screenshot")))
