"""The one draft of a job: all that the user has entered. The form, its summary and the job are each made from it."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

from app.http.routes.new_job import kept_files
from app.http.routes.new_job.fields import FormField
from app.http.routes.new_job.posted import Posted
from app.http.routes.new_job.sections import ALL_FIELDS
from app.settings import variable
from essop import samples
from solver_core.formats.inputs import InputFile
from solver_core.formats.refusal import fault
from solver_core.schema.failure import Fault

# What the form's other fields may take of a request.
_SPARE_BYTES = 20_000


class KeptFile(NamedTuple):
    file: InputFile
    packed: str

    @classmethod
    def of(cls, file: InputFile) -> Self:
        return cls(file, kept_files.pack(file))


@dataclass
class Draft:
    """A field is in `typed` once the user has set it, even to nothing. Until then it is in `suggested`, and follows
    the files. `faults` are those of files that could not be taken, and name fields of the form."""

    typed: dict[str, str] = field(default_factory=dict)
    suggested: dict[str, str] = field(default_factory=dict)
    kept: dict[str, list[KeptFile]] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)

    @property
    def values(self) -> dict[str, str]:
        return self.suggested | self.typed

    @property
    def files(self) -> dict[str, list[InputFile]]:
        return {name: [each.file for each in kept] for name, kept in self.kept.items() if kept}

    @classmethod
    def read(cls, posted: Posted, max_body_bytes: int) -> Self:
        draft = cls()
        for name, declared in ALL_FIELDS.items():
            if declared.takes_files:
                draft._take_files(declared, posted, max_body_bytes)
            elif name in posted.texts:
                text, offer = posted.text(name).strip(), f"suggested_{name}"
                is_untouched = offer in posted.texts and text == posted.text(offer)
                (draft.suggested if is_untouched else draft.typed)[name] = text
        draft._drop_what_cannot_come_back(max_body_bytes)
        return draft

    @classmethod
    def of_samples(cls) -> Self:
        draft = cls({"day": samples.DAY, "name": "Sample network"})
        for name in ("network", "prices", "forecast"):
            draft.kept[name] = [
                KeptFile.of(InputFile(file, samples.content(file))) for file in samples.FILE_NAMES[name]
            ]
        return draft

    def _take_files(self, declared: FormField, posted: Posted, max_body_bytes: int) -> None:
        """A chosen file replaces its namesake, or the only file of a field that takes one."""
        name = declared.name
        chosen, too_large = posted.files.get(name, []), posted.too_large.get(name, [])
        # Also where the new file is refused, or the next press would run the one that it was to replace.
        replaced = {*(file.name for file in chosen), *too_large}
        earlier = [] if replaced and declared.widget == "file" else self._restored(name, posted, max_body_bytes)
        kept = [each for each in earlier if each.file.name not in replaced] + [KeptFile.of(file) for file in chosen]
        # A mended file keeps its place, since the order of the tables is that of the job's lists.
        places = {each.file.name: place for place, each in enumerate(earlier)}
        kept.sort(key=lambda each: places.get(each.file.name, len(places)))
        self.kept[name] = kept[-1:] if declared.widget == "file" else kept
        for file_name in too_large:
            self._refuse_as_too_large(name, file_name, max_body_bytes)

    def _restored(self, name: str, posted: Posted, max_body_bytes: int) -> list[KeptFile]:
        room = max_body_bytes - sum(len(each.file.data) for kept in self.kept.values() for each in kept)
        restored = []
        for place, packed in enumerate(posted.texts.get(f"kept_{name}", ())):
            if str(place) in posted.texts.get(f"remove_{name}", ()):
                continue
            try:
                restored.append(KeptFile(kept_files.unpack(packed, room), packed))
                room -= len(restored[-1].file.data)
            except ValueError:
                self.faults.append(fault(name, "a file came back damaged; choose it again"))
        return restored

    def _drop_what_cannot_come_back(self, max_body_bytes: int) -> None:
        """The files must fit the next request both as they are and packed: a workbook grows by a third in the page."""
        files = [(name, each) for name, kept in self.kept.items() for each in kept]
        files.sort(key=lambda item: len(item[1].file.data))
        while files and max_body_bytes - _SPARE_BYTES < max(
            sum(len(each.packed) for _, each in files), sum(len(each.file.data) for _, each in files)
        ):
            name, largest = files.pop()
            self.kept[name].remove(largest)
            self._refuse_as_too_large(name, largest.file.name, max_body_bytes)

    def _refuse_as_too_large(self, name: str, file_name: str, max_body_bytes: int) -> None:
        limit = f"{max_body_bytes:,} bytes in all ({variable('max_body_bytes')})"
        message = f"{file_name} is too large, and was left out: the page carries {limit}. essop import takes more"
        self.faults.append(fault(name, message))
