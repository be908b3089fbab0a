"""What the files held, shown before anything is sent. This runs in a helper process."""

import hashlib
from dataclasses import dataclass

from app.http.routes.imports import Imported
from app.http.routes.new_job import design
from app.report.blocks import Plot
from app.report.timeline import Timeline
from app.report.words import count
from solver_core import Job

# The importer's notes on what the rest of the form is about to supply.
_SETTLED_BY_THE_FORM = ("There is no device", "The job allows for no forecast error")
_MOST_LISTED_BUSES = 2000


@dataclass(frozen=True)
class Preview:
    facts: list[str]
    notes: list[str]
    plots: list[Plot]
    site_choices: dict[str, str]
    bus_ids: list[str]
    suggestions: dict[str, str]


def preview_of(imported: Imported) -> Preview:
    # The API's own process has no use for matplotlib.
    from app.report import canvas
    from app.report.network import sites_plot
    from app.report.schedule import inputs_plot, total_kw

    job, sites = Job.model_validate(imported.job), imported.candidate_sites
    timeline = Timeline.of(job)
    with canvas.house_style():
        plots = [sites_plot(job, [site.buses for site in sites]), inputs_plot(job, timeline)]
    peak_kw = max(float(total_kw(job, entries).max()) for entries in (job.forecast.loads, job.forecast.generation))
    buses = job.network.buses
    return Preview(
        [*timeline.facts(), count(len(buses), "bus", "buses"), count(len(sites), "open point")],
        _notes(imported),
        plots,
        design.site_choices(job, sites),
        [bus.id for bus in buses[:_MOST_LISTED_BUSES]],
        design.suggestions(job, sites, peak_kw),
    )


def fingerprint(imported: Imported) -> str:
    """Of what must be seen before a job is sent: the notes, and the sites that the form knows by number."""
    return hashlib.sha256(ascii((_notes(imported), imported.candidate_sites)).encode()).hexdigest()


def _notes(imported: Imported) -> list[str]:
    return [note for note in imported.notes if not note.startswith(_SETTLED_BY_THE_FORM)]
