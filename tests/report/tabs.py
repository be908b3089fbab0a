"""A tab of Chromium or of Firefox, with the few actions in which browsers differ."""

import itertools
import json
import subprocess
from contextlib import contextmanager

from websockets.sync.client import connect

from harness.deployment import until

_FIREFOX_PREFERENCES = {
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    # Reloading the reply to a form otherwise waits for a click in a dialog.
    "dom.confirm_repost.testing.always_accept": True,
}


class Tab:
    def text(self, selector="main"):
        return self.evaluate(f"document.querySelector({json.dumps(selector)})?.innerText ?? ''").replace("\xa0", " ")

    def value(self, field):
        return self.evaluate(f"document.getElementById({json.dumps(field)}).value")

    def fill(self, field, text):
        self.evaluate(f"document.getElementById({json.dumps(field)}).value = {json.dumps(text)}")

    def press(self, label):
        button = f"[...document.querySelectorAll('button')].find(each => each.textContent == {json.dumps(label)})"
        until(lambda: self._try(f"Boolean({button})"), timeout_s=20)
        self._leave(f"{button}.click()")

    def back(self, pages=1):
        self._leave(f"history.go({-pages})")

    def reload(self):
        self._leave("location.reload()")

    def _leave(self, script):
        """Waits for another page. One that was kept in memory comes back with the mark that it was left with."""
        mark = self.evaluate(f"setTimeout(() => {script}); window.mark = String(Math.random())")
        until(lambda: self._try(f"window.mark != '{mark}' && document.readyState == 'complete'"))

    def _try(self, script):
        try:
            return self.evaluate(script)
        except self.Error:  # The page went away meanwhile.
            return False


class ChromiumTab(Tab):
    def __init__(self, page, error):
        self._page, self.Error = page, error

    def open(self, url):
        self._page.goto(url)

    def evaluate(self, script):
        return self._page.evaluate(script)

    def choose(self, field, *paths):
        self._page.set_input_files(f"#{field}", paths)


class FirefoxTab(Tab):
    """Over WebDriver BiDi. Playwright drives only its own build of Firefox, and Debian has no geckodriver."""

    Error = RuntimeError

    def __init__(self, socket):
        self._socket, self._ids = socket, itertools.count()
        self._call("session.new", capabilities={})
        self._context = self._call("browsingContext.getTree")["contexts"][0]["context"]

    def open(self, url):
        self._call("browsingContext.navigate", context=self._context, url=url, wait="complete")

    def evaluate(self, script):
        return self._evaluated(script).get("value")

    def choose(self, field, *paths):
        element = {"sharedId": self._evaluated(f"document.getElementById({json.dumps(field)})")["sharedId"]}
        self._call("input.setFiles", context=self._context, element=element, files=list(map(str, paths)))

    def _evaluated(self, script):
        reply = self._call("script.evaluate", expression=script, target={"context": self._context}, awaitPromise=False)
        if reply["type"] != "success":
            raise RuntimeError(reply)
        return reply["result"]

    def _call(self, method, **parameters):
        self._socket.send(json.dumps({"id": next(self._ids), "method": method, "params": parameters}))
        reply = json.loads(self._socket.recv(timeout=100))
        if reply["type"] != "success":
            raise RuntimeError(reply)
        return reply["result"]


@contextmanager
def firefox_tab(executable, profile):
    lines = (f"user_pref({json.dumps(name)}, {json.dumps(value)});" for name, value in _FIREFOX_PREFERENCES.items())
    (profile / "user.js").write_text("\n".join(lines))
    command = [executable, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port", "0"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as firefox:
        try:
            announcement = profile / "WebDriverBiDiServer.json"
            server = json.loads(until(lambda: announcement.exists() and announcement.read_text()))
            with connect(f"ws://127.0.0.1:{server['ws_port']}/session", proxy=None, max_size=None) as socket:
                yield FirefoxTab(socket)
        finally:
            firefox.terminate()
