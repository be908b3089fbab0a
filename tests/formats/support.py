"""Small helpers that the importers' tests share."""

import io
import re
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import pytest

from solver_core import InvalidJobError, parse_job
from solver_core.formats.inputs import InputFile
from tests.snapshot import power_flow

SAMPLES = Path(__file__).parent / "samples"
CIRCUITS = Path(__file__).parent / "circuits"
ONE_STEP = {"horizon": {"start": "2026-01-15T00:00:00Z", "step_minutes": 60}, "prices": {"per_mwh": [50]}}


def file(content, name="sample.csv"):
    return InputFile(name, content.encode() if isinstance(content, str) else content)


def sample(name):
    return (SAMPLES / name).read_text(encoding="utf-8")


def lines(head, row, count=24, start="2026-06-10", minutes=60, foot=""):
    """A table whose rows are `row`, formatted with each one's number n (k from 1), its start t and its end e."""
    step = timedelta(minutes=minutes)
    starts = [datetime.fromisoformat(start) + n * step for n in range(count)]
    rows = [row(n, t) if callable(row) else row.format(n=n, t=t, e=t + step, k=n + 1) for n, t in enumerate(starts)]
    return "\n".join([*filter(None, [head]), *rows, foot])


def continental(text):
    return text.replace(",", ";").replace(".", ",")


# Ways of saving a table that must not change what is read.
SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "unicode-text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows": lambda text: continental(text).encode("cp1252"),
    "old-mac": lambda text: text.replace("\n", "\r"),
    "sep-line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "titles": lambda text: "Export, of Monday\nDate,2026-01-12\nTime,09:30\n\n" + text,
    "empty-rows": lambda text: text.replace("\n", "\n,,\n \n"),
    "header-case": lambda text: text.split("\n")[0].upper().replace("_", " ") + " \n" + text.split("\n", 1)[1],
    "padded": lambda text: text.replace(",", " , ").replace("\n", ",\n"),
    "quoted": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
    "reversed": lambda text: "".join(",".join(line.split(",")[::-1]) + "\n" for line in text.splitlines()),
    "units-row": lambda text: text.replace("\n", "\n,-\n", 1),
    "total": lambda text: text + "Total,1234\n",
}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return InputFile("book.xlsx", buffer.getvalue())


def refusal_of(function, *args, **kwargs):
    with pytest.raises(InvalidJobError) as caught:
        function(*args, **kwargs)
    return str(caught.value)


def flow_of(imported):
    return power_flow(parse_job(ONE_STEP | imported.job_part()))


def less_notes(job):
    """They name the files, and say how each was saved."""
    return {name: value for name, value in job.items() if name != "notes"}


def advice_in(message, position=0, **placeholders):
    """The options that a message's advice stands for, with its placeholders filled in as a user would."""
    flag, quoted, word = re.findall(r"--([a-z-]+)(?: '([^']*)'| (prices|forecast|history)\b)?", message)[position]
    value = quoted or word
    for placeholder, name in placeholders.items():
        value = value.replace(placeholder, name)
    return {flag.replace("-", "_"): [value] if value else True}


def zipped(members, compression=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compression) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return InputFile("model.zip", buffer.getvalue())
