"""The form as a page, with each fault beside its field."""

import re
import secrets
from collections import defaultdict
from collections.abc import Sequence

from app.http.routes.new_job import design
from app.http.routes.new_job.entries import Entries
from app.http.routes.new_job.fields import ALL_FIELDS, DESIGN_GROUPS, IMPORT_FIELDS, MAIN_FIELDS, MORE_FIELDS
from app.http.routes.new_job.preview import Preview
from app.report.templating import render
from solver_core.schema.failure import Fault

_FLAG = re.compile(r"(?<![\w-])--([a-z][a-z-]*)")
# The files that can have given each part of a job, the likeliest first.
_ORIGINS = {
    "network": ("network",),
    "horizon": ("prices",),
    "prices": ("prices",),
    "forecast": ("forecast", "network"),
    "uncertainty.history": ("history", "devices", "network"),
    "devices": ("devices", "network"),
    "uncertainty": ("devices", "network"),
    "flexibility": ("devices", "network"),
    "options": ("devices", "network"),
    "study": ("devices", "network"),
}


def form_page(
    entries: Entries,
    max_body_bytes: int,
    preview: Preview | None = None,
    fingerprint: str = "",
    faults: Sequence[Fault] = (),
    read_only: bool = False,
) -> str:
    faults = [*entries.faults, *faults]
    by_field: dict[str, list[str]] = defaultdict(list)
    for found in faults:
        name, message = _placed(found, entries, is_designed=preview is not None)
        by_field[name].append(_in_form_words(message))
    values = preview.suggestions | entries.values if preview else entries.values
    return render(
        "new.html",
        fields=ALL_FIELDS,
        main_fields=MAIN_FIELDS,
        more_fields=MORE_FIELDS,
        design_groups=DESIGN_GROUPS,
        values=values,
        suggested=preview.suggestions if preview else entries.suggested,
        file_names={name: [file.name for file in files] for name, files in entries.files.items() if files},
        packed=entries.packed,
        faults={name: list(dict.fromkeys(messages)) for name, messages in by_field.items()},
        advised={_field_name(flag) for found in faults for flag in _FLAG.findall(found.message)},
        preview=preview,
        notes=[_in_form_words(note) for note in preview.notes] if preview else [],
        fingerprint=fingerprint,
        token=secrets.token_hex(16),
        limit_mb=max_body_bytes / 1e6,
        read_only=read_only,
    )


def _placed(found: Fault, entries: Entries, is_designed: bool) -> tuple[str, str]:
    """The field that a fault belongs to, or "" for the form as a whole, and its message there."""
    if found.message.startswith("there are no prices for"):
        return "day", str(found)
    for name, files in entries.files.items():
        if any(re.match(rf"{re.escape(file.name)}(?![\w.\[])", found.field) for file in files):
            return name, str(found)
    if is_designed and (set_by := design.field_of(found.field, entries.values)):
        return set_by, found.message
    if (name := _field_name(found.field)) in (ALL_FIELDS if is_designed else IMPORT_FIELDS):
        return name, found.message
    origins = next((names for part, names in _ORIGINS.items() if found.field.startswith(part)), ())
    return next((name for name in origins if entries.files.get(name)), ""), str(found)


def _field_name(flag: str) -> str:
    return flag.removeprefix("--").replace("-", "_")


def _in_form_words(message: str) -> str:
    """The importer names the command's flags."""

    def label(flag: re.Match[str]) -> str:
        field = IMPORT_FIELDS.get(_field_name(flag[1]))
        return f"“{field.label}”" if field else flag[0]

    return _FLAG.sub(label, message)
