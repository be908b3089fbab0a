"""The parts of the form that are laid over the imported job. A new part is one more entry of `SECTIONS`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.http.routes.imports import Imported
from app.http.routes.new_job.answers import Answers
from app.http.routes.new_job.fields import IMPORT_FIELDS, FormField
from app.http.routes.new_job.sites import FROM_FILES, NO_DEVICE, OTHER_BUSES, site_value
from solver_core import InvalidJobError
from solver_core.formats.inputs import Entry, ReadOptions
from solver_core.formats.job_flags import security_part
from solver_core.formats.networks.draft import CandidateSite
from solver_core.schema.forecast import ENTRY_KINDS

Values = Mapping[str, str]


@dataclass(frozen=True)
class FormSection:
    """`change` gives the job's top-level fields that it replaces, and does not alter the job that it is given.

    A section that does not apply is neither shown nor used, but its values are kept.
    """

    title: str
    fields: list[FormField]
    change: Callable[[Entry, Answers, Sequence[CandidateSite]], Entry] = lambda *_: {}
    applies: Callable[[Values], bool] = lambda _: True
    folded: bool = False
    needs_phases: bool = False

    def is_used(self, values: Values, imported: Imported) -> bool:
        return self.applies(values) and (not self.needs_phases or bool(imported.job["network"].get("unbalanced")))


def designed(imported: Imported, values: Values) -> Entry:
    """Raises InvalidJobError, whose faults name fields of the form. The job's own checks are still to come."""
    job, answers = dict(imported.job), Answers(values)
    for section in SECTIONS:
        if section.is_used(values, imported):
            job |= section.change(job, answers, imported.candidate_sites)
    if answers.faults:
        raise InvalidJobError(answers.faults)
    return {name: part for name, part in job.items() if part is not None}


def _builds_a_device(values: Values) -> bool:
    return values.get("site") not in (FROM_FILES, NO_DEVICE)


def _devices(job: Entry, answers: Answers, sites: Sequence[CandidateSite]) -> Entry:
    if answers.text("site") == FROM_FILES and job.get("devices"):
        return {}
    if answers.text("site") == NO_DEVICE or not (buses := _buses(answers, sites)):
        return {"devices": []}
    rating_kva = answers.size("rating_kva", "is required")
    device: Entry = {"id": "sop" if len(buses) > 1 else "battery"}
    device["terminals"] = [{"bus": bus, "rating_kva": rating_kva} for bus in buses]
    if answers.text("power_kw") or answers.text("capacity_kwh"):
        power_kw = answers.size("power_kw", "is required with a capacity; empty both for no battery")
        capacity_kwh = answers.size("capacity_kwh", "is required with a power; empty both for no battery")
        device["storage"] = {"power_kw": power_kw, "capacity_kwh": capacity_kwh}
        if answers.text("charge_percent"):
            device["storage"]["soc_initial_kwh"] = answers.share("charge_percent") * capacity_kwh
    elif len(buses) == 1:
        answers.refuse("second_bus", "is required where there is no battery")
    return {"devices": [device]}


def _buses(answers: Answers, sites: Sequence[CandidateSite]) -> list[str]:
    site, typed = answers.text("site"), [name for name in ("first_bus", "second_bus") if answers.text(name)]
    if site == OTHER_BUSES:
        if "first_bus" not in typed:
            cause = "with the site “Other buses”" if sites else "since the network has no open point to offer as a site"
            answers.refuse("first_bus", f"is required {cause}")
            return []
        if answers.text("first_bus") == answers.text("second_bus"):
            answers.refuse("second_bus", "is the first bus again; an SOP joins two")
        return [answers.text(name) for name in typed]
    found = next((candidate.buses for candidate in sites if site_value(candidate) == site), [])
    if not found:
        answers.refuse("site", "is not in the files any more; choose again")
    for name in typed if found else ():
        answers.refuse(name, "is not used at this site; empty it, or choose “Other buses”")
    return found


def _per_phase(job: Entry, answers: Answers, _: object) -> Entry:
    if not answers.text("per_phase"):
        return {}
    return {
        "devices": [
            device | {"terminals": [terminal | {"per_phase": True} for terminal in device["terminals"]]}
            for device in job["devices"]
        ]
    }


def _errors(job: Entry, answers: Answers, _: object) -> Entry:
    uncertainty: dict[str, Any] = dict(job.get("uncertainty", {}))
    if deviation := answers.text("deviation").lower():
        uncertainty["deviation"] = deviation if deviation == "auto" else answers.share("deviation")
    if (budget := answers.text("budget").lower()) == "auto":
        uncertainty["budget"] = budget
    elif budget.isascii() and budget.isdigit() and len(budget) < 10:
        uncertainty["budget"] = int(budget)
        uncertainty.pop("target_pocv", None)
        uncertainty.pop("out_of_reach", None)
    elif budget:
        answers.refuse_as_not("budget", "a whole number of buses, or auto")
    elif deviation and uncertainty["deviation"] and not _is_above_zero(uncertainty.get("budget", 0)):
        answers.refuse("budget", "is required, or the largest error has no effect; give 0 to allow for no error")
    if answers.text("target_pocv"):
        uncertainty["target_pocv"] = answers.share("target_pocv")
    for kind in ENTRY_KINDS:
        if answers.text(f"shared_{kind}"):
            error = {"id": f"all {kind}", "applies_to": kind, "deviation": answers.share(f"shared_{kind}")}
            others = [other for other in uncertainty.get("shared", ()) if other["id"] != error["id"]]
            uncertainty["shared"] = [*others, error]
    return {"uncertainty": uncertainty}


def _security(job: Entry, answers: Answers, _: object) -> Entry:
    if (contingencies := answers.text("contingencies")) not in ("", "auto"):
        answers.refuse_as_not("contingencies", "auto")
    asked = ReadOptions(
        correction=bool(answers.text("correction")),
        contingencies="auto" if contingencies else None,
        envelopes=bool(answers.text("envelopes")),
    )
    part = security_part(job, asked)
    if out_of_reach := answers.text("out_of_reach"):
        part["uncertainty"] = job["uncertainty"] | {"out_of_reach": out_of_reach}
    return part


def _is_above_zero(budget: int | list[int] | str) -> bool:
    return isinstance(budget, str) or bool(np.any(budget))


SECTIONS = [
    FormSection(
        "Soft open point",
        [FormField("site", "Site", "An open point of the network, numbered as in the diagram.", "select")],
        _devices,
    ),
    FormSection(
        "Buses of your own choice",
        [
            FormField("first_bus", "First bus", "Only with the site “Other buses”.", "text", sets=r"devices.*0\]\.bus"),
            FormField("second_bus", "Second bus", "Empty for a battery at one bus.", "text", sets=r"devices.*1\]\.bus"),
        ],
        applies=_builds_a_device,
        folded=True,
    ),
    FormSection(
        "Ratings",
        [
            FormField("rating_kva", "Each converter's rating, kVA", sets=r"devices.*\.rating_kva"),
            FormField(
                "power_kw",
                "Battery's power, kW",
                "Empty the power and the capacity for no battery.",
                sets=r"devices.*\.(power_kw|dcdc_rating_kw)",
            ),
            FormField("capacity_kwh", "Battery's capacity, kWh", sets=r"devices.*\.capacity_kwh"),
            FormField(
                "charge_percent",
                "Charge at the start and end, %",
                "If empty, the cheapest is chosen.",
                sets=r"devices.*\.soc_initial_kwh",
            ),
        ],
        applies=_builds_a_device,
    ),
    FormSection(
        "Balancing the phases",
        [
            FormField(
                "per_phase",
                "Each phase by itself",
                "Only if the converters can give each phase its own power, within a third of the rating.",
                "checkbox",
                sets=r"devices.*\.per_phase",
            )
        ],
        _per_phase,
        applies=_builds_a_device,
        folded=True,
        needs_phases=True,
    ),
    FormSection(
        "Forecast errors",
        [
            FormField(
                "deviation",
                "Largest error at a bus, ± %",
                "Or auto, to fit it from a history.",
                "text",
                sets=r"uncertainty\.deviation",
            ),
            FormField(
                "budget",
                "Budget Γ, buses",
                "How many may be at their largest error at once. Or auto.",
                "text",
                sets=r"uncertainty\.budget",
            ),
            FormField(
                "target_pocv",
                "Days that may break a limit, %",
                "Only with the budget auto, which then meets it.",
                sets=r"uncertainty\.target_pocv",
            ),
            FormField("shared_loads", "Error shared by all loads, ± %", "Optional, on top of each bus's own."),
            FormField("shared_generation", "Error shared by all generators, ± %", "Optional, such as misjudged cloud."),
        ],
        _errors,
    ),
    FormSection(
        "Correction, faults and envelopes",
        [
            FormField(
                "correction",
                "Correct from meters",
                "Only if a controller will correct the devices while the day runs. A history sizes its reserve.",
                "checkbox",
                sets=r"correction.*",
            ),
            FormField(
                "out_of_reach",
                "If the risk target is out of reach",
                "Only with the budget auto. The default is the least risky with correction, and otherwise to fail.",
                "select",
                (("", "As the files say, or the default"), ("best", "Give the least risky schedule"), ("fail", "Fail")),
                sets=r"uncertainty\.out_of_reach",
            ),
            FormField(
                "contingencies",
                "Faults to be ready for",
                "Auto is the loss of each feeder head, source transformer and device. A list of your own goes in the "
                "JSON file under “Devices”.",
                "select",
                (("", "As the files say, or none"), ("auto", "Auto")),
                sets="contingencies",
            ),
            FormField(
                "envelopes",
                "Envelopes for a trader",
                "The power and charge within which somebody else may run each battery.",
                "checkbox",
                sets=r"options\.envelopes",
            ),
        ],
        _security,
        folded=True,
    ),
    FormSection(
        "Job",
        [FormField("name", "Name", "The list finds jobs by it, so keep one for each site.", "text", sets="name")],
        lambda job, answers, sites: {"name": answers.text("name") or None},
    ),
]
DESIGN_FIELDS = {field.name: field for section in SECTIONS for field in section.fields}
ALL_FIELDS = IMPORT_FIELDS | DESIGN_FIELDS
