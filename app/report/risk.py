"""The share of days with a violation, and what each figure for it assumes."""

from app.report.blocks import Tile
from app.report.words import percent
from solver_core import Job
from solver_core.schema.result import RECENT_DAYS, Risk

ASSUMPTIONS = {
    "independent": "assumes that each bus errs by itself, anywhere in its range, so that errors largely cancel.",
    "shared": "assumes that the job's shared errors move buses together, and that otherwise each errs by itself.",
    "history": "lays each past day's errors on this forecast, and assumes that days to come will be like those.",
}
IF_CORRELATED = (
    "takes the same ranges, but assumes that all buses err partly together (a correlation of 0.3), as they do when "
    "the weather is misjudged."
)
WITH_CORRECTION = "counts on the controller, and on meters that work."
NO_ERRORS_DRAWN = (
    "No forecast errors were drawn, since the job gives them no size. So the random days say nothing of the risk."
)


def basis_of(job: Job) -> str:
    """For a study that gives a PoCV with no `Risk` beside it."""
    return "history" if job.uncertainty.history else "shared" if job.uncertainty.shared else "independent"


def days_name(basis: str) -> str:
    return "past days" if basis == "history" else "random days"


def risk_tiles(risk: Risk | None, no_errors: bool) -> list[Tile]:
    if risk is None:
        return []
    if no_errors:
        return [Tile("Risk", "Not measured", "No errors were drawn")]
    confidence = f"At most {percent(risk.pocv_upper_95)}, with 95\xa0% confidence"
    tiles = [Tile(_label(risk), f"{round(risk.pocv * risk.samples):,} of {risk.samples:,}", confidence)]
    if risk.pocv_uncorrected is not None:
        days = f"{round(risk.pocv_uncorrected * risk.samples):,} of {risk.samples:,}"
        tiles.append(Tile("Without correction", days, "Days unsafe if the meters or the controller fail"))
    if risk.pocv_recent is not None:
        recent = f"{round(risk.pocv_recent * RECENT_DAYS)} of {RECENT_DAYS}"
        tiles.append(Tile("Recent days unsafe", recent, "The latest days of the history"))
    if risk.pocv_if_correlated is not None:
        against = f"Of days unsafe, against {percent(risk.pocv)}"
        tiles.append(Tile("If errors are correlated", percent(risk.pocv_if_correlated), against))
    return tiles


def risk_notes(risk: Risk | None, no_errors: bool) -> list[str]:
    if risk is None:
        return []
    if no_errors:
        return [NO_ERRORS_DRAWN]
    notes = [f"“{_label(risk)}” (PoCV) {ASSUMPTIONS[risk.basis]}"]
    if risk.pocv_uncorrected is not None:
        notes.append(f"It {WITH_CORRECTION} “Without correction” is the same days if the controller never acted.")
    if risk.pocv_if_correlated is not None:
        notes.append(f"“If errors are correlated” {IF_CORRELATED}")
    return notes


def _label(risk: Risk) -> str:
    return f"{days_name(risk.basis).capitalize()} unsafe"
