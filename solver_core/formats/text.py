"""Bytes to text, in the one place that every reader shares."""

import codecs
import re
from dataclasses import dataclass

from solver_core.formats.refusal import refusal

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY_FILES = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "a gzip archive: unpack it first",
    b"MATLAB 5.0": "a binary MATLAB file: write it as .m with savecase",
    b"\x80\x03": "a Python pickle, which is never opened: write it with pandapower.to_json",
    b"\x80\x04": "a Python pickle, which is never opened: write it with pandapower.to_json",
    b"\x80\x02": "a Python pickle, which is never opened: write it with pandapower.to_json",
    b"%PDF": "a PDF",
}
# Python also registers codecs such as punycode and unicode-escape, in which no file is saved.
_CHARACTER_SETS = re.compile(r"utf-(8|16|32)|cp\d|iso8859|mac-|koi8|gb|big5|shift_jis|euc_|ascii|tis-")
_WESTERN_SYMBOLS = frozenset("£€°µ²³§±×·©®«»–—‘’„“”…´\u00a0àØøΩ")
# A declaration of UTF-8 adds nothing, and one of UTF-16 that can be read as ASCII is wrong.
_XML_ENCODING = re.compile(rb"""<\?xml[^>]{0,40}encoding=["'](?![uU][tT][fF])([\w-]{1,20})""")
_FENCED = re.compile(r"\s*```[\w-]*[ \t]*(\n.*\n)```\s*", re.DOTALL)


@dataclass(frozen=True)
class Text:
    """A file's text, with "\\n" line ends, and what had to be assumed to read it."""

    content: str
    notes: tuple[str, ...] = ()


def decode(data: bytes, field: str, encoding: str | None = None, advice: str = "") -> Text:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8, else as Western European Windows text."""
    for signature, kind in _BINARY_FILES.items():
        if data.startswith(signature):
            raise refusal(field, f"the file is not text: it is {kind}")
    if not encoding and (declared := _XML_ENCODING.match(data)):
        encoding = declared[1].decode()
    known = _marked_encoding(data) or (_checked_encoding(encoding) if encoding else None)
    notes: tuple[str, ...] = ()
    try:
        content = data.decode(known or "utf-8")
    except UnicodeError as error:
        western = None if known else _as_western_text(data)
        if western is None:
            position = getattr(error, "start", 0)
            line = data[:position].decode(known or "utf-8", "ignore").count("\n") + 1
            cause = f"is not valid {known}" if known else "is not UTF-8, and its encoding (code page) cannot be told"
            message = f"line {line} (byte 0x{data[position]:02X}) {cause}: save the file as UTF-8{advice}"
            raise refusal(field, message) from None
        content = western
        notes = (f"{field}: not UTF-8, so read as Windows-1252. If names look wrong, save the file as UTF-8{advice}.",)
    content = content.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if content.lstrip().startswith("```") and (fenced := _FENCED.fullmatch(content)):
        content = fenced[1]
    if not content.strip():
        raise refusal(field, "the file is empty")
    return Text(content, notes)


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 with no mark still shows itself: every other byte of plain text is zero.
    even, odd = data[0:8:2], data[1:8:2]
    if len(data) >= 4 and all(even) and not any(odd):
        return "utf-16-le"
    if len(data) >= 4 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def _checked_encoding(encoding: str) -> str:
    try:
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        name = ""
    if not _CHARACTER_SETS.match(name):
        raise refusal("encoding", f"{encoding!r} is not a known encoding: use a name such as cp1250, cp1251 or gbk")
    return name


def _as_western_text(data: bytes) -> str | None:
    """The text under Windows-1252 if it reads like a Western language: a few accents inside words, and symbols.

    Other scripts come out as long runs of accents, and Polish as symbols in the middle of words.
    """
    if not data.decode("utf-8", "ignore").isascii():
        return None  # Partly UTF-8: no single encoding is right.
    try:
        content = data.decode("cp1252")
    except UnicodeDecodeError:
        return None
    for run in re.finditer(r"[^\x00-\x7f]+", content):
        before, after = content[run.start() - 1 : run.start()], content[run.end() : run.end() + 1]
        letters = [character for character in run[0] if character not in _WESTERN_SYMBOLS]
        if len(letters) > 3 or not all(letter.isalpha() for letter in letters):
            return None
        if letters and not (before.isalpha() or after.isalpha()):
            return None
        if after.islower() and run[0][0] in "£³":
            return None
    return content
