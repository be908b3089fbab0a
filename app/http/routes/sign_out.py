"""Signing out. A browser holds the key as a password, and forgets a password only when it is refused."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from app.http.access import CHALLENGE, SIGN_OUT_PATH
from app.http.browser import PAGE_HEADERS
from app.report.templating import render

router = APIRouter(include_in_schema=False)

_REFUSE_ONCE = "essop_signing_out"


@router.post(SIGN_OUT_PATH)
def sign_out() -> Response:
    reply = RedirectResponse("sign-out", 303)
    reply.set_cookie(_REFUSE_ONCE, "1", max_age=60, httponly=True, samesite="strict")
    return reply


@router.get(SIGN_OUT_PATH)
def refuse_the_key_once(request: Request) -> Response:
    """The browser then asks for another key, and comes back here with it."""
    if _REFUSE_ONCE not in request.cookies:
        return RedirectResponse("./", 303)
    detail = "This browser has forgotten the key. To sign in again, open the list of jobs."
    html = render("refusal.html", title="Signed out", detail=detail, home="./")
    reply = HTMLResponse(html, 401, PAGE_HEADERS | CHALLENGE | {"Cache-Control": "no-store"})
    reply.delete_cookie(_REFUSE_ONCE)
    return reply
