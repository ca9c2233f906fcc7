"""Headless Chromium, driven through its DevTools pipe."""

import base64
import json
import os
import select
import shutil
import subprocess
from itertools import count

NAMES = ("chromium", "chromium-browser", "google-chrome")
PATIENCE_S = 120
FLAGS = (
    "--headless", "--remote-debugging-pipe", "--no-sandbox", "--disable-gpu", "--no-first-run",
    "--disable-dev-shm-usage", "--disable-background-networking", "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND", "--window-size=1600,1000",
)  # fmt: skip
DRAWN = """new Promise((done) => {
    const drawn = () => document.querySelector("#views[aria-busy=false]");
    const poll = () => (drawn() ? done() : setTimeout(poll, 5));
    poll();
})"""


def find_chromium():
    return next(filter(None, map(shutil.which, NAMES)), None)


class Browser:
    def __init__(self, profile):
        # Chromium reads descriptor 3 and writes 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null </dev/null', "sh"]
        self.process = subprocess.Popen(
            [*shell, find_chromium(), *FLAGS, f"--user-data-dir={profile}", "about:blank"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self.numbers, self.unread, self.events, self.session = count(1), b"", [], {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def _next(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], PATIENCE_S)[0], self.errors
            more = os.read(self.process.stdout.fileno(), 1 << 20)
            assert more, "Chromium has stopped"
            self.unread += more
        text, self.unread = self.unread.split(b"\0", 1)
        message = json.loads(text)
        if "method" in message:
            self.events.append(message)
        return message

    def call(self, method, **params):
        request = {"id": next(self.numbers), "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(request).encode() + b"\0")
        self.process.stdin.flush()
        while (reply := self._next()).get("id") != request["id"]:
            pass
        assert "error" not in reply, reply
        return reply["result"]

    def _seen(self, *methods):
        return [event["params"] for event in self.events if event["method"] in methods]

    @property
    def errors(self):
        return self._seen("Runtime.exceptionThrown", "Log.entryAdded")

    @property
    def requests(self):
        return [each["request"]["url"] for each in self._seen("Network.requestWillBeSent")]

    def open(self, path):
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not (self.requests and self._seen("Page.loadEventFired")):
            self._next()
        assert not self.errors
        self.run(DRAWN)

    def run(self, expression):
        reply = self.call(
            "Runtime.evaluate", expression=expression, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def text(self, selector):
        return self.run(f"[...document.querySelectorAll('{selector}')].map(e => e.textContent)")

    def slide(self, **values):
        for name, value in values.items():
            self.run(f"""{{
                const slider = document.getElementById('{name}');
                slider.value = {value};
                slider.dispatchEvent(new Event('input', {{bubbles: true}}));
            }}""")
        self.run(DRAWN)

    def box(self, selector, number=0):
        return self.run(
            f"document.querySelectorAll('{selector}')[{number}].getBoundingClientRect().toJSON()"
        )

    def click(self, selector, number=0, across=0.5, down=0.5):
        self.run(f"document.querySelectorAll('{selector}')[{number}].scrollIntoViewIfNeeded()")
        box = self.box(selector, number)
        place = {"x": box["x"] + across * box["width"], "y": box["y"] + down * box["height"]}
        for kind in ("mouseMoved", "mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)
        self.run(DRAWN)

    def screenshot(self, **params):
        return base64.b64decode(self.call("Page.captureScreenshot", **params)["data"])

    def close(self):
        self.process.stdin.close()
        try:
            self.process.wait(PATIENCE_S)
        finally:
            self.process.kill()
            self.process.stdout.close()
