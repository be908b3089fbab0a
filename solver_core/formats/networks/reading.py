"""A network from whichever files the user has."""

import re
from collections.abc import Sequence

from solver_core.formats.inputs import DEFAULTS, InputFile, ReadOptions
from solver_core.formats.job_json import parse_json
from solver_core.formats.networks.draft import Draft, ImportedNetwork
from solver_core.formats.networks.matpower import read_matpower
from solver_core.formats.networks.network_tables import read_network_tables
from solver_core.formats.networks.pandapower import is_pandapower, read_pandapower
from solver_core.formats.refusal import listing, refusal
from solver_core.formats.tables.sheet import read_sheets
from solver_core.formats.text import Text
from solver_core.schema.errors import InvalidJobError

_JSON = re.compile(r"\s*+(?://.*+\s*+)*+\{")
_MATLAB = re.compile(r"^[ \t]*+(?:function[ \t]++[\w\[][^=\n]{0,200}=|mpc\.\w+[ \t]*=)", re.MULTILINE)


def import_network(files: Sequence[InputFile], options: ReadOptions = DEFAULTS) -> ImportedNetwork:
    """Read one pandapower JSON file, one MATPOWER case, or any number of CSV files and workbooks."""
    draft = Draft(listing(file.name for file in files))
    sheets = []
    for file in files:
        text = None if file.is_workbook else _text(file, options)
        if text is None or not (is_json(text.content) or _MATLAB.search(text.content)):
            sheets += read_sheets(file, options, draft.notes)
            continue
        if len(files) > 1:
            raise refusal(file.name, "this file is a whole network, so give it alone")
        draft.notes += text.notes
        if not is_json(text.content):
            read_matpower(text.content, draft)
        elif is_pandapower(data := parse_json(text.content, file.name)):
            read_pandapower(data, draft)
        else:
            raise refusal(file.name, "this JSON is not a pandapower network, as pandapower.to_json writes one")
        return draft.finish(options)
    read_network_tables(sheets, draft, options)
    return draft.finish(options)


def _text(file: InputFile, options: ReadOptions) -> Text:
    """Only the comments of a MATPOWER case go beyond ASCII, so its code page does not matter."""
    try:
        return file.text(options)
    except InvalidJobError:
        if not _MATLAB.search(file.data.decode("latin-1")):
            raise
        return file.text(ReadOptions(encoding="latin-1"))


def is_json(text: str) -> bool:
    return bool(_JSON.match(text))
