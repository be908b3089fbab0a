"""Swagger UI, from the service's own files."""

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse

from app.http.access import DOCS_ASSETS
from app.http.browser import ViewerDep
from app.report.templating import render

router = APIRouter(include_in_schema=False)


@router.get("/docs")
def get_swagger_ui(request: Request, viewer: ViewerDep) -> HTMLResponse:
    root = request.scope.get("root_path", "")
    html = render("swagger.html", assets=root + DOCS_ASSETS, spec=f"{root}/openapi.json", tomorrow=viewer.tomorrow())
    return HTMLResponse(html, headers={"Cache-Control": "no-cache"})
