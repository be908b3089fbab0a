"""The form's fields. Those for reading files are the fields of POST /imports/job, so the two cannot drift apart."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Literal, get_args, get_origin

from fastapi import UploadFile
from pydantic.fields import FieldInfo

from app.http.routes.imports import JobUpload, NetworkUpload, PricesUpload

Widget = Literal["file", "files", "date", "text", "number", "lines", "checkbox", "select"]


@dataclass(frozen=True)
class FormField:
    name: str
    label: str
    hint: str = ""
    widget: Widget = "number"
    # The value and the text of each entry of a select.
    choices: tuple[tuple[str, str], ...] = ()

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
    hint = (declared.description or "").replace("`", "")
    field = FormField(name, name.replace("_", " ").capitalize(), hint, "text")
    if UploadFile in parts:
        return replace(field, widget="files" if is_list else "file")
    if words:
        return replace(field, widget="select", choices=(("", "As the file shows"), *((word, word) for word in words)))
    if is_list:
        return replace(field, widget="lines", hint=f"{hint} One on each line.")
    return replace(field, widget="checkbox" if bool in parts else "date" if date in parts else "text")


def _import_fields() -> dict[str, FormField]:
    fields = {name: _import_field(name, declared) for name, declared in JobUpload.model_fields.items()}
    # The route's descriptions of these point to other routes.
    for name, upload in (("network", NetworkUpload), ("prices", PricesUpload)):
        fields[name] = replace(fields[name], hint=_import_field(name, upload.model_fields["file"]).hint)
    fields["network"] = replace(fields["network"], hint=fields["network"].hint.replace(" (repeat the field)", ""))
    fields["day"] = replace(fields["day"], hint="The day to schedule.")
    return fields


IMPORT_FIELDS = _import_fields()
MAIN_FIELDS = [IMPORT_FIELDS[name] for name in ("network", "prices", "forecast", "day")]
MORE_FIELDS = sorted(
    (field for field in IMPORT_FIELDS.values() if field not in MAIN_FIELDS),
    key=lambda field: (not field.takes_files, field.widget == "checkbox"),
)

DESIGN_GROUPS = {
    "Soft open point": [
        FormField("site", "Site", "An open point of the network, numbered as in the diagram.", "select"),
        FormField("rating_kva", "Each converter's rating, kVA"),
    ],
    "Buses of your own choice": [
        FormField("first_bus", "First bus", "Only with the site “Other buses”.", "text"),
        FormField("second_bus", "Second bus", "Leave it empty for a battery at one bus.", "text"),
    ],
    "Battery": [
        FormField("power_kw", "Power, kW", "Empty the power and the capacity for no battery."),
        FormField("capacity_kwh", "Capacity, kWh"),
        FormField("charge_percent", "Charge at the start and end, %", "If empty, the cheapest is chosen."),
    ],
    "Forecast errors": [
        FormField("deviation", "Largest error at a bus, ± %", "Or auto, to fit it from a history.", "text"),
        FormField("budget", "Budget Γ, buses", "How many may be at their largest error at once. Or auto.", "text"),
        FormField("target_pocv", "Days that may break a limit, %", "Only with the budget auto, which then meets it."),
        FormField("shared_loads", "Error shared by all loads, ± %", "Optional, on top of each bus's own."),
        FormField("shared_generation", "Error shared by all generators, ± %", "Optional, such as misjudged cloud."),
    ],
    "Job": [FormField("name", "Name", "The list finds jobs by it, so keep one for each site.", "text")],
}
DESIGN_FIELDS = {field.name: field for fields in DESIGN_GROUPS.values() for field in fields}
ALL_FIELDS = IMPORT_FIELDS | DESIGN_FIELDS
