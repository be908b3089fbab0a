"""What the user has entered: from the request, and on to the importer."""

import io
from dataclasses import dataclass, field
from typing import Self

from fastapi import UploadFile
from pydantic import ValidationError
from starlette.datastructures import FormData

from app.http.routes.imports import JobUpload
from app.http.routes.new_job import kept_files
from app.http.routes.new_job.fields import ALL_FIELDS, DESIGN_FIELDS, IMPORT_FIELDS
from app.settings import variable
from essop import samples
from solver_core import InvalidJobError
from solver_core.formats.inputs import InputFile
from solver_core.formats.refusal import fault
from solver_core.schema.failure import Fault

# What the form's other fields may take of a request.
_SPARE_BYTES = 20_000
_SOURCES_OF_SUGGESTIONS = ("network", "devices", "history")


@dataclass
class Entries:
    """`values` lacks the fields that the page did not have. `faults` name fields of the form."""

    values: dict[str, str] = field(default_factory=dict)
    files: dict[str, list[InputFile]] = field(default_factory=dict)
    packed: dict[str, list[str]] = field(default_factory=dict)
    suggested: dict[str, str] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    needs_review: bool = False

    @classmethod
    def read(cls, form: FormData, max_body_bytes: int) -> Self:
        """A file that is chosen replaces those that its field had kept."""
        entries = cls()
        entries.suggested = {name: str(form[key]) for name in DESIGN_FIELDS if (key := f"suggested_{name}") in form}
        for name, declared in ALL_FIELDS.items():
            if not declared.takes_files:
                if isinstance(value := form.get(name), str):
                    entries.values[name] = value.strip()
            elif uploads := [sent for sent in form.getlist(name) if not isinstance(sent, str) and sent.filename]:
                entries._keep(name, [InputFile(str(sent.filename)[:200], sent.file.read()) for sent in uploads])
            elif f"remove_{name}" not in form:
                entries._restore(name, [str(text) for text in form.getlist(f"kept_{name}")], max_body_bytes)
        if any(entries.packed.get(name, []) != form.getlist(f"kept_{name}") for name in _SOURCES_OF_SUGGESTIONS):
            # What was suggested for other files must not override the devices or the errors that these bring.
            entries.needs_review = True
            entries.values = {
                name: text for name, text in entries.values.items() if text != entries.suggested.get(name)
            }
        entries._drop_what_cannot_come_back(max_body_bytes)
        return entries

    @classmethod
    def of_samples(cls) -> Self:
        entries = cls({"day": samples.DAY, "name": "Sample network"})
        for name in ("network", "prices", "forecast"):
            entries._keep(name, [InputFile(file, samples.content(file)) for file in samples.FILE_NAMES[name]])
        return entries

    def upload(self) -> JobUpload:
        """Raises InvalidJobError."""
        given: dict[str, object] = {}
        for name, declared in IMPORT_FIELDS.items():
            if uploads := [UploadFile(io.BytesIO(file.data), filename=file.name) for file in self.files.get(name, ())]:
                given[name] = uploads if declared.widget == "files" else uploads[0]
            elif text := self.values.get(name):
                lines = [line.strip() for line in text.splitlines() if line.strip()]
                given[name] = lines if declared.widget == "lines" else text
        try:
            return JobUpload.model_validate(given)
        except ValidationError as error:
            faults = [
                fault(
                    str(detail["loc"][0]) if detail["loc"] else "",
                    "is required" if detail["type"] == "missing" else detail["msg"].removeprefix("Value error, "),
                )
                for detail in error.errors()
            ]
            raise InvalidJobError(faults) from None

    def _keep(self, name: str, files: list[InputFile]) -> None:
        self.files[name], self.packed[name] = files, [kept_files.pack(file) for file in files]

    def _restore(self, name: str, packed: list[str], max_body_bytes: int) -> None:
        room = max_body_bytes - sum(len(file.data) for files in self.files.values() for file in files)
        files = []
        try:
            for text in packed:
                files.append(kept_files.unpack(text, room))
                room -= len(files[-1].data)
        except ValueError:
            limit = f"{max_body_bytes:,} bytes in all ({variable('max_body_bytes')})"
            self.faults.append(fault(name, f"came back damaged, or over the limit of {limit}; choose it again"))
        else:
            self.files[name], self.packed[name] = files, packed

    def _drop_what_cannot_come_back(self, max_body_bytes: int) -> None:
        """A workbook is zipped already, and grows by a third in the page. The next request would be refused whole."""
        sizes = {name: sum(map(len, packed)) for name, packed in self.packed.items() if packed}
        while sizes and sum(sizes.values()) + _SPARE_BYTES > max_body_bytes:
            largest = max(sizes, key=sizes.__getitem__)
            del sizes[largest], self.files[largest], self.packed[largest]
            limit = f"{max_body_bytes:,} bytes ({variable('max_body_bytes')})"
            self.faults.append(fault(largest, f"is too large for this page to carry within {limit}; use essop import"))
