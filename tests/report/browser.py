"""Headless Chromium, driven through its DevTools pipe."""

import base64
import fcntl
import json
import os
import select
import shutil
import subprocess
import tempfile
from itertools import count

from tests.waiting import until

PROGRAM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = """--headless --remote-debugging-pipe --disable-quic --no-first-run --disable-background-networking
    --disable-sync --disable-component-update --use-angle=swiftshader --enable-unsafe-swiftshader --hide-scrollbars"""


class Browser:
    def __init__(self):
        self.heard, self._ids, self._unread, self._session = [], count(1), b"", {}
        self._profile = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        (its_in, self._out), (self._in, its_out) = os.pipe(), os.pipe()

        def as_3_and_4():
            for number, end in enumerate([fcntl.fcntl(each, fcntl.F_DUPFD, 10) for each in (its_in, its_out)], 3):
                os.dup2(end, number)

        command = [
            PROGRAM,
            *FLAGS.split(),
            f"--user-data-dir={self._profile.name}",
            *["--no-sandbox"] * (os.geteuid() == 0),
        ]
        self._process = subprocess.Popen(
            [*command, "about:blank"], preexec_fn=as_3_and_4, close_fds=False, stderr=subprocess.DEVNULL
        )
        os.close(its_in)
        os.close(its_out)
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in "Runtime", "Log", "Network":
            self.call(f"{domain}.enable")

    def call(self, method, **parameters):
        number = next(self._ids)
        os.write(
            self._out,
            json.dumps({"id": number, "method": method, "params": parameters, **self._session}).encode() + b"\0",
        )
        while (message := self._next()).get("id") != number:
            self.heard.append(message)
        return message["result"]

    def open(self, path, width=1100):
        self.heard.clear()
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=900, deviceScaleFactor=1, mobile=False)
        self.call("Page.navigate", url=path.as_uri())
        until(lambda: self.value("document.body?.dataset.drawn") or self.errors(), 120)

    def value(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"].get("value")

    def drag(self, start, end):
        for kind, (x, y) in ("Moved", start), ("Pressed", start), ("Moved", end), ("Released", end):
            self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", x=x, y=y, button="left", clickCount=1)

    def errors(self):
        return [
            each
            for each in self.heard
            if each["method"] == "Runtime.exceptionThrown"
            or "error" in (each["params"].get("type"), each["params"].get("entry", {}).get("level"))
        ]

    def requests(self):
        urls = [
            each["params"]["request"]["url"] for each in self.heard if each["method"] == "Network.requestWillBeSent"
        ]
        return [url for url in urls if not url.startswith(("data:", "blob:"))]

    def picture(self, top, height):
        clip = {"x": 0, "y": top, "width": self.value("innerWidth"), "height": height, "scale": 1}
        return base64.b64decode(self.call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)["data"])

    def close(self):
        self._process.terminate()
        self._process.wait()
        os.close(self._in)
        os.close(self._out)
        self._profile.cleanup()

    def _next(self):
        while b"\0" not in self._unread:
            data = os.read(self._in, 1 << 20) if select.select([self._in], [], [], 120)[0] else b""
            assert data, "Chromium does not answer"
            self._unread += data
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)
