"""Who may ask what. It runs before any route, so a new route is closed by default and no stranger's body is read."""

import base64
import ipaddress
import logging
from urllib.parse import urlsplit

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.http.encoding import require_known_encoding
from app.http.problems import ProblemError, reply_for
from app.settings import Settings, variable
from app.store import keys, schema
from app.store.database import Store

log = logging.getLogger("essop.api")

DOCS_ASSETS = "/docs/assets"
PUBLIC_PATHS = ("/healthz", "/readyz", "/docs", "/openapi.json")
SIGN_OUT_PATH = "/sign-out"
# The form leaves out a file that is too large, and comes back with the rest. It reads this many times the limit.
_FORM_OVERRUN = 20
_READ_ONLY_METHODS = ("GET", "HEAD", "OPTIONS")
# Chromium ignores the whole header if either scheme lacks its realm.
CHALLENGE = {
    "WWW-Authenticate": 'Basic realm="essop: any user name, and the API key as password", Bearer realm="essop"'
}
_REPLY_HEADERS = [(b"x-content-type-options", b"nosniff"), (b"x-frame-options", b"DENY")]


def is_loopback(host: str) -> bool:
    """By its spelling alone. A name that merely resolves to this machine is how DNS rebinding works."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class AccessMiddleware:
    """Admits a request and limits its body, and turns whatever it raises into a problem."""

    def __init__(self, app: ASGIApp, settings: Settings, store: Store) -> None:
        self._app, self._settings, self._store = app, settings, store
        # Neither goes back to false in a running process, so each is asked of the database only until it is true.
        self._schema_is_current = self._keys_exist = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        replying = False

        async def send_with_headers(message: Message) -> None:
            nonlocal replying
            if message["type"] == "http.response.start":
                replying = True
                message["headers"] = [*message.get("headers", ()), *_REPLY_HEADERS]
            await send(message)

        try:
            headers = Headers(scope=scope)
            await self._admit(scope, headers)
            # The server leaves the body out of its reply to HEAD.
            routed = {**scope, "method": "GET"} if scope["method"] == "HEAD" else scope
            await self._app(routed, self._limited(scope, receive, headers), send_with_headers)
        except ClientDisconnect:
            return
        except Exception as error:
            reply = reply_for(Request(scope), error)
            if reply.status_code in (401, 403):
                client = scope["client"][0] if scope.get("client") else None
                request = {"method": scope["method"], "path": scope["path"][:200], "client": client}
                log.warning("refused a request", extra={"status": reply.status_code, **request})
            if not replying:
                await reply(scope, receive, send_with_headers)

    async def _admit(self, scope: Scope, headers: Headers) -> None:
        public = scope["path"] in PUBLIC_PATHS or scope["path"].startswith(f"{DOCS_ASSETS}/")
        local = self._settings.allow_anonymous or is_loopback(_host_name(headers.get("host", "")))
        if public and (local or self._keys_exist):
            return
        key = _presented_key(headers)
        caller = await run_in_threadpool(self._identify, key)
        if not self._keys_exist and not local:
            raise ProblemError(403, "Until `essop keys create` has made a key, only localhost is served.")
        if public:
            return
        if caller is None:
            detail = "Send a live API key, as `Authorization: Bearer KEY` or as the Basic password."
            raise ProblemError(401, f"That key is not recognised. {detail}" if key else detail, CHALLENGE)
        # With a key too: a browser attaches a Basic password to any site's form.
        if scope["method"] not in _READ_ONLY_METHODS and _is_cross_site(headers):
            raise ProblemError(403, "A page of another site may not send this request.")
        if scope["method"] not in _READ_ONLY_METHODS and caller.read_only and scope["path"] != SIGN_OUT_PATH:
            raise ProblemError(403, "This key is read-only.")
        scope.setdefault("state", {})["caller"] = caller

    def _identify(self, key: str | None) -> keys.Caller | None:
        if not self._schema_is_current:
            schema.require_current(self._store)
            self._schema_is_current = True
        if not self._keys_exist:
            if not keys.any_exist(self._store):
                return keys.NOBODY
            self._keys_exist = True
        return keys.identify(self._store, key) if key else None

    def _limited(self, scope: Scope, receive: Receive, headers: Headers) -> Receive:
        limit = self._settings.max_body_bytes
        too_large = f"The body is over the limit of {limit} bytes ({variable('max_body_bytes')})."
        if scope["path"] == "/new" and headers.get("content-type", "").startswith("multipart/form-data;"):
            limit *= _FORM_OVERRUN
        if int(headers.get("content-length", 0)) > limit:
            raise ProblemError(413, too_large)
        require_known_encoding(scope["method"], scope["path"], headers)
        received = 0

        async def counting_receive() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > limit:
                raise ProblemError(413, too_large)
            return message

        return counting_receive


def _host_name(host_header: str) -> str:
    try:
        return "" if "@" in host_header else urlsplit(f"//{host_header}").hostname or ""
    except ValueError:
        return ""


def _presented_key(headers: Headers) -> str | None:
    scheme, _, credentials = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(credentials).decode().partition(":")[2]
        except ValueError:
            return None
    return credentials.strip() if scheme.lower() == "bearer" else None


def _is_cross_site(headers: Headers) -> bool:
    """Browsers say where a request came from; other clients send neither header."""
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2].lower() != headers.get("host", "").lower()
