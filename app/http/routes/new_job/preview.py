"""What the files held, in pictures. This runs in a helper process."""

from dataclasses import dataclass

from app.http.routes.imports import Imported
from app.http.routes.new_job.sites import site_choices
from app.report.blocks import Plot
from app.report.mesh import shape_in_words
from app.report.timeline import Timeline
from app.report.words import count
from solver_core import Job

_MOST_LISTED_BUSES = 2000


@dataclass(frozen=True)
class Preview:
    facts: list[str]
    notes: list[str]
    plots: list[Plot]
    site_choices: dict[str, str]
    bus_ids: list[str]


def preview_of(imported: Imported) -> Preview:
    # The API's own process has no use for matplotlib.
    from app.report import canvas
    from app.report.network import sites_plot
    from app.report.schedule import inputs_plot

    job, sites = Job.model_validate(imported.job), imported.candidate_sites
    timeline = Timeline.of(job)
    with canvas.house_style():
        plots = [sites_plot(job, [site.buses for site in sites]), inputs_plot(job, timeline)]
    buses = job.network.buses
    network = [count(len(buses), "bus", "buses"), *shape_in_words(job.network), count(len(sites), "open point")]
    return Preview(
        [*timeline.facts(), *network],
        imported.notes,
        plots,
        site_choices(bool(job.devices), sites),
        [bus.id for bus in buses[:_MOST_LISTED_BUSES]],
    )
