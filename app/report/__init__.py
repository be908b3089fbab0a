"""The report: one HTML page that needs no network and runs no script."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from essop.replies import AnyResult
from solver_core import Iteration, Job
from solver_core.schema.failure import JobError

if TYPE_CHECKING:
    from app.store.keys import Caller

__all__ = ["render_report"]


def render_report(
    job: Job,
    result: AnyResult | None = None,
    error: JobError | None = None,
    iterations: Sequence[Iteration] = (),
    *,
    job_id: str | None = None,
    timezone: str | None = None,
    caller: "Caller | None" = None,
) -> str:
    """The page for a job's result or its error. With `job_id`, it links to the service's other routes for that job.

    `timezone` names the zone of its times, such as Europe/London. Without it they keep the offset of the job's start.
    `caller` is the key under which the service shows it.
    """
    # The API process lists jobs with this package's templates, and has no use for matplotlib.
    from app.report.page import build_page
    from app.report.templating import render
    from app.report.zones import zone_named

    zone = zone_named(timezone) if timezone else None
    page = build_page(job, result, error, iterations, zone)
    return render("report.html", page=page, job_id=job_id, zone=zone, caller=caller)
