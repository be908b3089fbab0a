"""An appraisal's report: one HTML page that needs no network and runs no script."""

from essop.appraisal import Appraisal


def render_appraisal(appraisal: Appraisal) -> str:
    # The terminal shows this package's tables, and has no use for matplotlib.
    from app.report.appraisal.page import build_page
    from app.report.templating import render

    return render("report.html", page=build_page(appraisal), job_id=None, zone=None)
