"""A network from whichever files the user has."""

import re
from collections.abc import Sequence

from solver_core.formats.inputs import DEFAULTS, InputFile, Reading, ReadOptions
from solver_core.formats.job_json import parse_json
from solver_core.formats.job_notes import OF_THE_NETWORK
from solver_core.formats.networks.draft import Draft, ImportedNetwork
from solver_core.formats.networks.foreign import foreign_format
from solver_core.formats.networks.matpower import read_matpower
from solver_core.formats.networks.matpower_tables import is_matpower_tables, read_matpower_tables
from solver_core.formats.networks.network_tables import read_network_tables
from solver_core.formats.networks.opendss import read_opendss
from solver_core.formats.networks.pandapower import read_pandapower
from solver_core.formats.networks.pandapower_tables import net_from_json, net_from_workbook
from solver_core.formats.networks.ukgds import is_ukgds, read_ukgds
from solver_core.formats.opendss.launch import is_opendss
from solver_core.formats.refusal import listing, refusal
from solver_core.formats.tables.sources import read_sheets
from solver_core.formats.text import Text
from solver_core.schema.errors import InvalidJobError

_JSON = re.compile(r"\s*+(?://.*+\s*+)*+\{")
_MATLAB = re.compile(r"^[ \t]*+(?:function[ \t]++[\w\[][^=\n]{0,200}=|mpc\.\w+[ \t]*=)", re.MULTILINE)


def import_network(files: Sequence[InputFile], options: ReadOptions = DEFAULTS) -> ImportedNetwork:
    """Read one pandapower network, MATPOWER case, UKGDS workbook or OpenDSS model, or any files of tables."""
    reading = Reading(options)
    network = read_network(files, reading)
    reading.refuse_idle_flags()
    if network.shapes:
        where = f"{OF_THE_NETWORK}{listing(file.name for file in files)}"
        advice = "They become the forecast if `essop import job` is given these same files as its network"
        network.notes.append(f"{where}: its own profiles need a day, and were not used. {advice}.")
    return network


def read_network(files: Sequence[InputFile], reading: Reading) -> ImportedNetwork:
    draft = Draft(listing(file.name for file in files))
    if any(map(is_opendss, files)):
        read_opendss(files, draft, reading.options)
        return draft.finish(reading.options)
    if flags := [flag for flag in ("root", "master") if getattr(reading.options, flag)]:
        raise refusal(flags[0], f"it is for an OpenDSS model, which {draft.where} is not")
    try:
        _read_into(draft, files, Reading(reading.options, draft.notes, reading.applied))
    except InvalidJobError:
        # Asked only now, so that no file which can be read is taken for another format.
        for file in files:
            if message := foreign_format(file.data):
                raise refusal(file.name, message) from None
        raise
    return draft.finish(reading.options)


def _read_into(draft: Draft, files: Sequence[InputFile], reading: Reading) -> None:
    options, sheets = reading.options, []
    for file in files:
        text = None if file.is_workbook else _text(file, options)
        if text is None or not (is_json(text.content) or _MATLAB.search(text.content)):
            sheets += read_sheets(file, options, draft.notes)
            continue
        if len(files) > 1:
            raise refusal(file.name, "this file is a whole network, so give it alone")
        draft.notes += text.notes
        if is_json(text.content):
            read_pandapower(net_from_json(parse_json(text.content, file.name), file.name), draft, options)
        else:
            read_matpower(text.content, draft)
        return
    if net := net_from_workbook(sheets):
        read_pandapower(net, draft, options)
    elif is_ukgds(sheets):
        read_ukgds(sheets, draft, options)
    elif is_matpower_tables(sheets):
        read_matpower_tables(sheets, draft, options)
    else:
        read_network_tables(sheets, draft, reading)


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
