"""First values for the fields that the user has not set. They are made afresh whenever the files are read."""

from collections.abc import Sequence

import numpy as np

from app.http.routes.new_job.draft import Draft
from app.http.routes.new_job.sites import FROM_FILES, OTHER_BUSES, site_choices, site_value
from app.report.totals import total_kw
from app.report.words import visible
from solver_core import Job
from solver_core.formats.networks.draft import CandidateSite

# A large network has many feeders, not larger ones.
_LARGEST_SUGGESTED_KW = 1000


def suggestions(job: Job, sites: Sequence[CandidateSite], draft: Draft) -> dict[str, str]:
    """`job` is what the files give."""
    peak_kw = max(float(total_kw(job, entries).max()) for entries in (job.forecast.loads, job.forecast.generation))
    size_kw = min(max(float(f"{peak_kw / 10:.1g}"), 1), _LARGEST_SUGGESTED_KW)
    values = {"site": _site(job, sites, draft), "name": visible(job.name or "").strip(), "charge_percent": "50"}
    values |= {"rating_kva": f"{size_kw:.0f}", "power_kw": f"{size_kw:.0f}", "capacity_kwh": f"{2 * size_kw:.0f}"}
    return {name: text for name, text in (values | _errors(job, draft)).items() if name not in draft.typed}


def _site(job: Job, sites: Sequence[CandidateSite], draft: Draft) -> str:
    """Leaving the first open point as it is may have been a choice, so it stays while the network has it."""
    if job.devices:
        return FROM_FILES
    earlier = draft.suggested.get("site", "")
    if earlier == OTHER_BUSES and draft.typed.get("first_bus"):
        return earlier
    return earlier if earlier in map(site_value, sites) else next(iter(site_choices(False, sites)))


def _errors(job: Job, draft: Draft) -> dict[str, str]:
    """A field stays empty where the files have a value for it."""
    uncertainty, values = job.uncertainty, {"deviation": "", "budget": "", "target_pocv": ""}
    if "budget" not in uncertainty.model_fields_set:
        entries = (*job.forecast.loads, *job.forecast.generation)
        buses = {entry.bus for entry in entries if np.any(entry.p_kw) or np.any(entry.q_kvar)}
        values["budget"] = "auto" if uncertainty.history and not job.study else str(len(buses))
    if "deviation" not in uncertainty.model_fields_set and (values["budget"] or uncertainty.budget):
        values["deviation"] = "auto" if uncertainty.history else "10"
    if (values | draft.typed)["budget"].lower() == "auto" and uncertainty.target_pocv is None:
        values["target_pocv"] = "5"
    return values
