"""A MATPOWER case whose matrices were saved as tables, under MATPOWER's own names and in its units."""

import numpy as np

from solver_core.formats.inputs import ReadOptions
from solver_core.formats.networks.draft import Draft
from solver_core.formats.networks.matlab import Case
from solver_core.formats.networks.matpower import read_case
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.tables.sheet import Row, Sheet
from solver_core.formats.tables.table import Table, columns_of, find_header

# Each matrix's columns in order: their spellings, then after = the value where the column may be absent.
_MATRICES = {
    "bus": "busi|bus|id bustype|type pd qd gs=0 bs=0 busarea|area=1 vm=1 va=0 basekv zone=1 vmax=1 vmin=1",
    "gen": "genbus|bus pg qg qmax=0 qmin=0 vg=1 mbase=0 genstatus|status=1",
    "branch": "fbus tbus brr|r brx|x brb|b=0 ratea=0 rateb=0 ratec=0 tap|ratio=0 shift|angle=0 brstatus|status=1",
}
_MARKS = {"bus": {"pd", "qd", "basekv"}, "gen": {"pg", "qg"}, "branch": {"fbus", "tbus"}}
_TYPE, _VM, _REFERENCE = 1, 7, 3


def _matrix_under(header: Row) -> str | None:
    """With a unit in a header, the table is one of essop's own."""
    keys = {column.key for column in columns_of(header) if not column.unit}
    return next((name for name, marks in _MARKS.items() if marks <= keys), None)


def is_matpower_tables(sheets: list[Sheet]) -> bool:
    return any(find_header(sheet, lambda row: _matrix_under(row) == "bus") is not None for sheet in sheets)


def read_matpower_tables(sheets: list[Sheet], draft: Draft, options: ReadOptions) -> None:
    if options.base_mva is None:
        problem = "these are the tables of a MATPOWER case, whose impedances are per unit"
        raise refusal(draft.where, f"{problem}: give the case's baseMVA with --base-mva")
    if not 1e-9 < options.base_mva < 1e9:
        raise refusal("base_mva", f"must be a positive number, not {options.base_mva:g}")
    matrices: dict[str, list[list[float]]] = {name: [] for name in _MATRICES}
    for sheet in sheets:
        position = find_header(sheet, lambda row: _matrix_under(row) is not None)
        if position is None or (name := _matrix_under(sheet.rows[position])) is None:
            draft.unsupported(f"table {quoted(sheet.title)}", "neither bus, gen nor branch")
            continue
        table = Table(sheet, sheet.rows[position], sheet.rows[position + 1 :], options, draft.notes)
        matrices[name] += _rows(table, name, draft)
    if not matrices["gen"]:
        matrices["gen"] = [[bus[0], 0, 0, 0, 0, bus[_VM], 0, 1] for bus in matrices["bus"] if bus[_TYPE] == _REFERENCE]
    draft.note(
        f"read as MATPOWER's tables: powers in MW and Mvar, and impedances per unit on {options.base_mva:g} MVA."
    )
    matrices["baseMVA"] = [[options.base_mva]]
    read_case(Case({name: np.array(rows, dtype=float) for name, rows in matrices.items()}), draft)


def _rows(table: Table, name: str, draft: Draft) -> list[list[float]]:
    rows: list[list[float]] = [[] for _ in table.rows]
    unused = [column for column in table.columns if table.has_values(column)]
    if len({"vmin", "vmax"} & {column.key for column in table.columns}) == 1:
        raise refusal(table.where, "give both Vmin and Vmax, or neither")
    for item in _MATRICES[name].split():
        spellings, _, default = item.partition("=")
        column = next((c for key in spellings.split("|") for c in table.columns if c.key == key), None)
        if column is None and not default:
            raise refusal(table.where, f"MATPOWER's column {spellings.split('|')[0]} is missing")
        unused = [other for other in unused if other is not column]
        for values, row in zip(rows, table.rows, strict=True):
            value = table.number(row, column) if column else float(default)
            if value is None:
                raise table.error(row, column or table.columns[0], "the value is missing")
            values.append(value)
    if unused:
        draft.notes.append(f"{table.where}: these columns were not used: {listing(unused)}.")
    return rows
