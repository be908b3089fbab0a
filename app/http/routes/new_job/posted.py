"""The form as it was posted. A file that is too large is left out, so that the rest of the form survives it."""

from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from fastapi import Request
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from app.http.problems import ProblemError
from app.settings import variable
from solver_core.formats.inputs import InputFile

_MOST_PARTS = 1000


@dataclass
class Posted:
    """Each by the name of its field. `too_large` has the names of the files that were left out."""

    texts: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    files: dict[str, list[InputFile]] = field(default_factory=lambda: defaultdict(list))
    too_large: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def text(self, name: str) -> str:
        return self.texts[name][-1] if self.texts.get(name) else ""


async def read_posted(request: Request, max_body_bytes: int) -> Posted:
    media_type, options = parse_options_header(request.headers.get("content-type"))
    if media_type == b"multipart/form-data":
        try:
            return await _PartReader(max_body_bytes).read(options.get(b"boundary", b""), request.stream())
        except FormParserError:
            raise ProblemError(400, "The form's data cannot be read.") from None
    posted = Posted()
    async with request.form(max_part_size=max_body_bytes) as form:
        for name, value in form.multi_items():
            posted.texts[name].append(str(value))
    return posted


class _PartReader:
    """Holds at most the limit in texts, and as much again in files. Starlette's reader cannot skip a part."""

    def __init__(self, max_body_bytes: int) -> None:
        self._limit = self._room_for_texts = self._room_for_files = max_body_bytes
        self._posted, self._parts = Posted(), 0
        self._begin()

    async def read(self, boundary: bytes, chunks: AsyncIterator[bytes]) -> Posted:
        parser = MultipartParser(
            boundary,
            {
                "on_part_begin": self._begin,
                "on_header_field": lambda data, start, end: self._header_name.extend(data[start:end]),
                "on_header_value": lambda data, start, end: self._header_value.extend(data[start:end]),
                "on_header_end": self._end_header,
                "on_part_data": self._add,
                "on_part_end": self._end,
            },
        )
        async for chunk in chunks:
            parser.write(chunk)
        parser.finalize()
        return self._posted

    def _begin(self) -> None:
        self._header_name, self._header_value, self._content = bytearray(), bytearray(), bytearray()
        self._field, self._size = "", 0
        self._file_name: str | None = None

    def _end_header(self) -> None:
        if self._header_name.lower() == b"content-disposition":
            options = parse_options_header(bytes(self._header_value))[1]
            self._field = options.get(b"name", b"").decode(errors="replace")
            if b"filename" in options:
                self._file_name = options[b"filename"].decode(errors="replace")[:200]
        self._header_name, self._header_value = bytearray(), bytearray()

    def _add(self, data: bytes, start: int, end: int) -> None:
        self._size += end - start
        if self._file_name is None and self._size > self._room_for_texts:
            raise ProblemError(
                413, f"The form is over the limit of {self._limit} bytes ({variable('max_body_bytes')})."
            )
        if self._file_name is None or self._size <= self._room_for_files:
            self._content += data[start:end]

    def _end(self) -> None:
        self._parts += 1
        if self._parts > _MOST_PARTS:
            raise ProblemError(400, f"The form has more than {_MOST_PARTS} fields.")
        if self._file_name is None:
            self._room_for_texts -= self._size
            self._posted.texts[self._field].append(self._content.decode(errors="replace"))
        elif self._size > self._room_for_files:
            self._posted.too_large[self._field].append(self._file_name)
        # A chooser that was left alone sends a file with no name.
        elif self._file_name:
            self._room_for_files -= self._size
            self._posted.files[self._field].append(InputFile(self._file_name, bytes(self._content)))
