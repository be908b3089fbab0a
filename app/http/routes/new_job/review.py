"""The job that a draft stands for, and its summary. This runs in a helper process."""

import hashlib
import json
import re
from dataclasses import dataclass, field, replace

from app.http.intake import read_submission
from app.http.routes.imports import Imported
from app.http.routes.new_job.draft import Draft
from app.http.routes.new_job.reading import placed, read_files
from app.http.routes.new_job.sections import SECTIONS, designed
from app.http.routes.new_job.sites import FROM_FILES, OTHER_BUSES
from app.http.routes.new_job.suggestions import suggestions
from app.report.job_summary import SummaryRow, job_summary
from app.settings import Settings
from app.store.jobs import Submission
from solver_core import InvalidJobError, Job
from solver_core.formats.refusal import fault
from solver_core.schema.failure import Fault


@dataclass(frozen=True)
class Plan:
    """A job that can be sent. `fingerprint` stands for all of it, and for the notes on its files."""

    document: str
    submission: Submission
    summary: list[SummaryRow]
    fingerprint: str


@dataclass(frozen=True)
class Review:
    """`draft` has its suggestions renewed. There is a `plan`, or there are `faults`, which name fields of the form."""

    draft: Draft
    imported: Imported | None = None
    plan: Plan | None = None
    faults: list[Fault] = field(default_factory=list)


def review_of(draft: Draft, settings: Settings) -> Review:
    try:
        imported = read_files(draft.files, draft.values, settings)
    except InvalidJobError as refusal:
        # A file that was left out need not be called missing too.
        left_out = {found.field for found in draft.faults}
        return Review(draft, faults=[*draft.faults, *(each for each in refusal.faults if each.field not in left_out)])
    from_files = Job.model_validate(imported.job)
    draft = replace(draft, suggested=suggestions(from_files, imported.candidate_sites, draft))
    if "prices" not in draft.files:
        draft = replace(draft, typed=draft.typed | {"day": from_files.horizon.start.date().isoformat()})
    if from_files.devices and draft.values["site"] != FROM_FILES:
        imported.notes.insert(0, "The devices in the files are not used, since another site is chosen.")
    try:
        plan = _plan(draft, imported, settings)
    except InvalidJobError as refusal:
        return Review(draft, imported, faults=[*draft.faults, *refusal.faults])
    return Review(draft, imported, None if draft.faults else plan, draft.faults)


def _plan(draft: Draft, imported: Imported, settings: Settings) -> Plan:
    job = designed(imported, draft.values)
    try:
        submission = read_submission(json.dumps(job).encode(), settings)
    except InvalidJobError as refusal:
        raise InvalidJobError([_beside_its_field(found, draft, imported) for found in refusal.faults]) from None
    # From the very text that the worker will read.
    summary = job_summary(Job.model_validate_json(submission.document))
    fingerprint = hashlib.sha256(ascii((submission.sha256, imported.notes)).encode()).hexdigest()
    return Plan(json.dumps(job, indent=1), submission, summary, fingerprint)


def _beside_its_field(found: Fault, draft: Draft, imported: Imported) -> Fault:
    values = draft.values
    for declared in (each for section in SECTIONS if section.is_used(values, imported) for each in section.fields):
        if declared.sets and re.fullmatch(declared.sets, found.field):
            is_at_an_open_point = declared.name.endswith("_bus") and values["site"] != OTHER_BUSES
            return fault("site" if is_at_an_open_point else declared.name, found.message)
    if found.field.startswith("devices") and values["site"] != FROM_FILES:
        return fault("site", found.message)
    return placed(found, draft.files)
