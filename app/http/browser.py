"""What every page for people shares: its headers, and the reader's time zone."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from fastapi import Depends, Query, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from app.report.templating import CONTENT_SECURITY_POLICY
from app.report.zones import zone_named
from solver_core import InvalidJobError
from solver_core.schema.failure import Fault

PAGE_HEADERS = {"Content-Security-Policy": CONTENT_SECURITY_POLICY, "Cache-Control": "private, no-cache"}
_PAGE_PATH = re.compile(r"/|/(new|sign-out|jobs/[^/]+/report)(/.*)?")
_ZONE_COOKIE = "essop_timezone"
_COOKIE_LIFE_S = 400 * 86_400


@dataclass(frozen=True)
class Viewer:
    """Who looks at a page. A program that fetches one is not a browser, and gets no cookie.

    After a choice in the menu of zones, `clean_address` is the page's own address without that choice. Left there,
    it would undo a later one whenever the reader came back to the page.
    """

    is_browser: bool
    zone: ZoneInfo | None
    chose_zone: bool
    clean_address: str | None = None

    def tomorrow(self) -> str:
        return (datetime.now(self.zone or UTC).date() + timedelta(days=1)).isoformat()

    def page(self, html: str, status: int = 200, headers: Mapping[str, str] = PAGE_HEADERS) -> Response:
        return self._keeping_the_zone(HTMLResponse(html, status, headers))

    def redirect(self, address: str) -> Response:
        return self._keeping_the_zone(RedirectResponse(address, 303))

    def _keeping_the_zone(self, reply: Response) -> Response:
        if self.is_browser and self.chose_zone:
            if self.zone:
                reply.set_cookie(_ZONE_COOKIE, self.zone.key, _COOKIE_LIFE_S, httponly=True)
            else:
                reply.delete_cookie(_ZONE_COOKIE)
        return reply


def is_browser(request: Request) -> bool:
    accepted = request.headers.get("accept", "")
    return "text/html" in accepted and "json" not in accepted


def wants_a_page(request: Request) -> bool:
    """Only at a page's address, since some HTTP libraries ask for HTML by default, and their programs read problems."""
    return is_browser(request) and bool(_PAGE_PATH.fullmatch(request.scope["path"]))


def _viewer(
    request: Request,
    timezone: Annotated[
        str | None, Query(description="The zone in which to show times, such as Europe/London. A browser keeps it.")
    ] = None,
    zone_menu: Annotated[str | None, Query(include_in_schema=False)] = None,
) -> Viewer:
    clean_address = None
    if zone_menu is not None:
        timezone = zone_menu
        query = urlencode([(name, text) for name, text in request.query_params.items() if text and name != "zone_menu"])
        clean_address = (request.url.path.rpartition("/")[2] or "./") + (f"?{query}" if query else "")
    name = request.cookies.get(_ZONE_COOKIE) if timezone is None else timezone
    try:
        zone = zone_named(name) if name else None
    except ValueError as error:
        if timezone:
            raise InvalidJobError([Fault(field="timezone", message=str(error))]) from None
        zone = None  # A bad cookie must not lock its browser out of every page.
    return Viewer(is_browser(request), zone, timezone is not None, clean_address)


ViewerDep = Annotated[Viewer, Depends(_viewer)]
