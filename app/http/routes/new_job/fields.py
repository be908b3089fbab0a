"""The form's fields. Those for reading files are the fields of POST /imports/job, so the two cannot drift apart."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Literal, get_args, get_origin

from fastapi import UploadFile
from pydantic.fields import FieldInfo

from app.http.routes.imports import JobUpload, NetworkUpload, PricesUpload, SecurityOptions

Widget = Literal["file", "files", "date", "text", "number", "lines", "checkbox", "select"]
_SWITCHING = ("open", "close")


@dataclass(frozen=True)
class FormField:
    name: str
    label: str
    hint: str = ""
    widget: Widget = "number"
    # The value and the text of each entry of a select.
    choices: tuple[tuple[str, str], ...] = ()
    # A pattern for the paths of the job that it sets, so that their faults stand beside it.
    sets: str = ""

    @property
    def takes_files(self) -> bool:
        return self.widget in ("file", "files")


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)


def _import_field(name: str, declared: FieldInfo) -> FormField:
    parts = list(_parts(declared.annotation))
    is_list = any(get_origin(part) in (list, tuple) for part in parts)
    words = [word for part in parts if get_origin(part) is Literal for word in get_args(part)]
    hint = " ".join((declared.description or "").replace("`", "").split())
    field = FormField(name, name.replace("_", " ").capitalize(), hint, "text")
    if UploadFile in parts:
        return replace(field, widget="files" if is_list else "file")
    if words:
        return replace(field, widget="select", choices=(("", "As the file shows"), *((word, word) for word in words)))
    if is_list:
        return replace(field, widget="lines", hint=f"{hint} One on each line.")
    return replace(field, widget="checkbox" if bool in parts else "date" if date in parts else "text")


def _import_fields() -> dict[str, FormField]:
    # Those of security are about the device, so they come after it, in a section.
    own = {name: each for name, each in JobUpload.model_fields.items() if name not in SecurityOptions.model_fields}
    fields = {name: _import_field(name, declared) for name, declared in own.items()}
    # The route's descriptions of these point to other routes.
    for name, upload in (("network", NetworkUpload), ("prices", PricesUpload)):
        fields[name] = replace(fields[name], hint=_import_field(name, upload.model_fields["file"]).hint)
    network = fields["network"].hint.replace(" (repeat the field)", "")
    hints = {
        "network": f"{network} Or an earlier job, which may stand alone.",
        "day": "The day to schedule.",
        "history": f"{fields['history'].hint} The errors to withstand are then fitted from them.",
    }
    fields |= {name: replace(fields[name], hint=hint) for name, hint in hints.items()}
    return fields | {name: replace(fields[name], label=f"Elements to {name}") for name in _SWITCHING}


IMPORT_FIELDS = _import_fields()
MAIN_FIELDS = [IMPORT_FIELDS[name] for name in ("network", "prices", "forecast", "day")]
_HISTORY_FIELDS = [field for name, field in IMPORT_FIELDS.items() if "history" in name]
_SWITCHING_FIELDS = [IMPORT_FIELDS[name] for name in _SWITCHING]
FOLDED_IMPORT_FIELDS = {
    "A history of past days": _HISTORY_FIELDS,
    "Open or close elements": _SWITCHING_FIELDS,
    "More files, and how to read them": sorted(
        (
            field
            for field in IMPORT_FIELDS.values()
            if field not in (*MAIN_FIELDS, *_HISTORY_FIELDS, *_SWITCHING_FIELDS)
        ),
        key=lambda field: (not field.takes_files, field.widget == "checkbox"),
    ),
}
