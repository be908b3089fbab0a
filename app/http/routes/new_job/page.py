"""The form as a page, with each fault beside its field."""

import re
import secrets
from collections import defaultdict
from collections.abc import Sequence

from app.http.routes.new_job.fields import FOLDED_IMPORT_FIELDS, IMPORT_FIELDS, MAIN_FIELDS
from app.http.routes.new_job.preview import Preview
from app.http.routes.new_job.reading import field_of_flag
from app.http.routes.new_job.review import Review
from app.http.routes.new_job.sections import ALL_FIELDS, SECTIONS
from app.report.templating import render
from app.settings import name_settings
from app.store.keys import Caller

_FLAG = re.compile(r"(?<![\w-])--([a-z][a-z-]*)")


def form_page(
    review: Review,
    caller: Caller,
    max_body_bytes: int,
    preview: Preview | None = None,
    seen_rows: Sequence[str] = (),
    was_asked_for: bool = False,
    focus: str = "preview",
) -> str:
    """`seen_rows` are the marks of the summary before this one. `was_asked_for`: a press that would have sent
    or downloaded the job was not obeyed."""
    draft, by_field = review.draft, defaultdict(list)
    for found in review.faults:
        by_field[found.field if found.field in ALL_FIELDS else ""].append(_in_form_words(found.message))
    return render(
        "new.html",
        fields=ALL_FIELDS,
        main_fields=MAIN_FIELDS,
        folded_import_fields=FOLDED_IMPORT_FIELDS,
        sections=SECTIONS,
        imported=review.imported,
        draft=draft,
        values=draft.values,
        files=draft.files,
        faults={name: list(dict.fromkeys(messages)) for name, messages in by_field.items()},
        advised={field_of_flag(flag) for found in review.faults for flag in _FLAG.findall(found.message)},
        preview=preview,
        notes=[_in_form_words(note) for note in preview.notes] if preview else [],
        plan=review.plan if preview else None,
        seen_rows=seen_rows,
        was_asked_for=was_asked_for,
        focus="faults" if review.faults else focus,
        token=secrets.token_hex(16),
        limit_mb=max_body_bytes / 1e6,
        caller=caller,
    )


def _in_form_words(message: str) -> str:
    """The importer names the command's flags."""

    def label(flag: re.Match[str]) -> str:
        field = IMPORT_FIELDS.get(field_of_flag(flag[1]))
        return f"“{field.label}”" if field else flag[0]

    return _FLAG.sub(label, name_settings(message))
