"""The settings for the service that needs a key, and a proxy in front of it that fails as it is told to."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from essop import client as client_module


@pytest.fixture(autouse=True)
def _settings(keyed, monkeypatch):
    monkeypatch.setenv("ESSOP_URL", keyed.url)
    monkeypatch.setenv("ESSOP_API_KEY", keyed.key)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(client_module, "_FIRST_PAUSE_S", 0.01)


class _Relay(BaseHTTPRequestHandler):
    def do_GET(self):
        proxy = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        proxy.requests.append((self.command, self.headers.get("Idempotency-Key")))
        proxy.encodings.append(self.headers.get("Content-Encoding"))
        fault = proxy.script.pop(0) if proxy.script else proxy.afterwards
        if isinstance(fault, tuple):
            return self._answer(*fault)
        path = self.path.removeprefix("/essop")
        reply = proxy.upstream.request(self.command, path, content=body, headers=dict(self.headers))
        if fault != "lose the reply":
            self._answer(reply.status_code, {}, reply.content)

    do_POST = do_GET

    def _answer(self, status, headers, body=b"<html>A proxy's own page</html>"):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def proxy(keyed):
    """Each request meets the next of `script`, and then `afterwards`: None, "lose the reply" or (status, headers)."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Relay) as server:
        server.upstream, server.script, server.afterwards, server.requests = keyed.http, [], None, []
        server.encodings = []
        server.url = f"http://127.0.0.1:{server.server_port}/essop"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def jobs_named(keyed):
    """The ids of the service's jobs with this name."""
    return lambda name: [job["id"] for job in keyed.http.get("/jobs?limit=500").json()["items"] if job["name"] == name]
