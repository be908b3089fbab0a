"""A network from tables of buses and branches, as CSV files or as the sheets of a workbook."""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from solver_core.formats.inputs import Reading
from solver_core.formats.networks.draft import Draft
from solver_core.formats.networks.network_columns import Kind, kind_of, match_columns
from solver_core.formats.networks.power_tables import Columns, ambiguous, kind_named, read_as, says_load
from solver_core.formats.refusal import MOST_FAULTS, quoted, refusal
from solver_core.formats.tables.numerals import is_blank, tidy
from solver_core.formats.tables.sheet import Row, Sheet, cell_text
from solver_core.formats.tables.table import Table, find_header, key_of
from solver_core.schema.errors import InvalidJobError
from solver_core.schema.failure import Fault

_YES = frozenset(("1", "true", "yes", "y", "x", "on", "closed", "inservice", "nc", "wahr", "vrai", "ja", "oui"))
_NO = frozenset(
    ("0", "false", "no", "n", "off", "open", "outofservice", "normallyopen", "falsch", "faux", "nein", "non")
)
_SOURCE_TYPES = frozenset(("slack", "source", "ref", "reference", "swing", "3"))
_REQUIRED: dict[Kind, tuple[str, ...]] = {
    "buses": ("id", "vn_kv"),
    "branches": ("from_bus", "to_bus", "r_ohm", "x_ohm"),
    "transformers": ("hv_bus", "lv_bus", "rating_kva", "vk_percent", "vkr_percent"),
    "powers": ("id",),
}


@dataclass(frozen=True)
class _Record:
    """One row, read by the names of its quantities."""

    table: Table
    columns: Columns
    row: Row

    def error(self, name: str, problem: str) -> InvalidJobError:
        return self.table.error(self.row, self.columns[name][0], problem)

    def text(self, name: str) -> str:
        return self.table.text(self.row, self.columns[name][0]) if name in self.columns else ""

    def id(self, name: str, required: bool = True) -> str:
        if required and not self.text(name):
            raise self.error(name, "the id is missing")
        # A column of numbers that has a gap comes out of pandas as 1.0, 2.0...
        return re.sub(r"^(\d+)[.,]0$", r"\1", self.text(name))

    def optional(self, name: str) -> float | None:
        """An empty cell is no value. A mark such as NaN is a value that was lost, and is refused."""
        if name not in self.columns:
            return None
        column, factor = self.columns[name]
        if is_blank(self.row.at(column.index)) and key_of(self.text(name)):
            raise self.error(name, f"{quoted(self.text(name))} is not a number: leave the cell empty if there is none")
        value = self.table.number(self.row, column)
        return None if value is None else value * factor

    def number(self, name: str) -> float:
        if (value := self.optional(name)) is None:
            raise self.error(name, "the value is missing")
        return value

    def flag(self, name: str, default: bool) -> bool:
        word = key_of(self.id(name, required=False))
        if word and word not in _YES | _NO:
            raise self.error(name, f"{quoted(self.text(name))} is neither yes nor no")
        return word in _YES if word else default


def read_network_tables(sheets: list[Sheet], draft: Draft, reading: Reading) -> None:
    unnamed: list[tuple[Table, Columns]] = []
    records: dict[Kind, list[_Record]] = {kind: [] for kind in _REQUIRED}
    for sheet in sheets:
        position = find_header(sheet, lambda row: kind_of(row) is not None)
        kind = None if position is None else kind_of(sheet.rows[position])
        if position is not None and kind is not None:
            above = (row for row in sheet.rows[: max(position - 1, 0)] if kind_of(row) not in (None, kind))
            if other := next(above, None):
                rows = f"rows {other.number} and {sheet.rows[position].number}"
                raise refusal(sheet.where, f"{rows} each start a table: give each its own file or sheet")
            table = Table(sheet, sheet.rows[position], sheet.rows[position + 1 :], reading.options, draft.notes)
            columns = _columns(table, kind, draft.notes)
            if kind == "powers" and {"p_kw", "q_kvar"} & columns.keys() and not says_load(columns):
                titles = [cell_text(cell) for row in sheet.rows[:position] for cell in row.cells]
                if named := kind_named(table, columns, titles, reading):
                    columns = read_as(named, table, columns, reading)
                else:
                    unnamed.append((table, columns))
            records[kind] += [_Record(table, columns, row) for row in table.rows]
        elif sheet.separator is None:
            draft.notes.append(f"{sheet.where} was not used: it is no table of buses, branches, transformers or loads.")
        else:
            raise refusal(
                sheet.where,
                "this is not pandapower JSON, a MATPOWER case or a table of the network. A bus table needs the columns "
                "id and vn_kv; a branch table from_bus, to_bus, r_ohm and x_ohm",
            )
    for table, columns in unnamed:
        # Where nothing else gives a load, a table of powers can hardly be anything but the loads.
        others = (record for record in records["buses"] + records["powers"] if record.table is not table)
        if "p_kw" not in columns or any(record.text("p_kw") not in ("", "0") for record in others):
            raise ambiguous(table, columns)
        reading.note(table.where, "nothing says what it holds, so it was read as the network's loads.")
    if not records["buses"]:
        raise refusal(draft.where, "there are no buses: add a table with the columns id, vn_kv and source")
    if len(records["buses"]) > 1 and not records["branches"] and not records["transformers"]:
        raise refusal(draft.where, "there are no branches: add a table with the columns from_bus, to_bus, r_ohm, x_ohm")
    reader = _TableReader(draft)
    reader.each(records["buses"], reader.read_bus)
    reader.each(records["buses"] + records["powers"], reader.read_powers)
    reader.each(records["branches"], reader.read_branch)
    reader.each(records["transformers"], reader.read_transformer)
    if reader.faults:
        raise InvalidJobError(reader.faults)
    if not draft.parts["sources"]:
        raise refusal(draft.where, "no bus is a source: give the bus table a column named source, with yes for each")
    if not draft.parts["loads"]:
        draft.note("no bus has a load (column p_kw).")


def _columns(table: Table, kind: Kind, notes: list[str]) -> Columns:
    columns = match_columns(table, kind, notes)
    for name in _REQUIRED[kind]:
        if name not in columns and f"{name}_per_km" not in columns:
            raise refusal(table.where, f"the column {name} is missing")
    if any(name.endswith("_per_km") for name in columns) and "length_km" not in columns:
        raise refusal(table.where, "the column length_km is missing, which values per km need")
    return columns


class _TableReader:
    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.faults: list[Fault] = []
        self.kv: dict[str, float] = {}
        self.counts: Counter[str] = Counter()

    def each(self, records: list[_Record], read: Callable[[_Record], None]) -> None:
        """Read on past a bad row, so that the user sees every fault at once."""
        for record in records:
            try:
                read(record)
            except InvalidJobError as error:
                self.faults += error.faults
                if len(self.faults) >= MOST_FAULTS:
                    raise InvalidJobError(self.faults) from None

    def numbered(self, name: str) -> str:
        self.counts[name] += 1
        return name if self.counts[name] == 1 else f"{name} #{self.counts[name]}"

    def bus(self, record: _Record, name: str) -> str:
        bus = record.id(name)
        if bus not in self.kv:
            alike = next((known for known in self.kv if key_of(known) == key_of(bus)), None)
            advice = f"; did you mean {quoted(alike)}?" if alike else ""
            raise record.error(name, f"bus {quoted(bus)} is not in the bus table{advice}")
        return bus

    def read_bus(self, record: _Record) -> None:
        bus = record.id("id")
        self.kv[bus] = math.nan  # Known even if the rest of its row is bad.
        self.kv[bus] = record.number("vn_kv")
        if self.kv[bus] <= 0:
            self.kv[bus] = math.nan
            raise record.error("vn_kv", "the voltage must be positive")
        if not record.flag("in_service", True):
            raise record.error("in_service", "a bus cannot be out of service: take out its branches and its load")
        limits = {name: record.optional(name) for name in ("v_min_pu", "v_max_pu")}
        self.draft.add("buses", id=bus, vn_kv=self.kv[bus], **limits)
        bus_type = key_of(record.id("type", required=False))
        if record.flag("source", bus_type in _SOURCE_TYPES):
            band_pu = record.optional("source_v_deviation_pu")
            self.draft.add("sources", bus=bus, v_pu=record.optional("source_v_pu"), v_deviation_pu=band_pu)
            self.draft.source_angle_degrees[bus] = record.optional("source_angle_deg") or 0
        elif bus_type in ("pv", "2"):
            self.draft.unsupported(f"bus {bus}", "voltage-controlled bus", "its powers are fixed")

    def read_powers(self, record: _Record) -> None:
        if "vn_kv" in record.columns and not record.text("id"):
            return  # Already a fault of the bus table.
        bus = self.bus(record, "id")
        if not record.flag("in_service", True):
            self.draft.notes.append(f"{record.table.where}: row {record.row.number} is out of service, and left out.")
            return
        p_kw, q_kvar = record.optional("p_kw") or 0.0, record.optional("q_kvar")
        if q_kvar and "p_kw" in record.columns:
            p_kw = record.number("p_kw")  # Beside a reactive load, an empty cell is more likely lost than zero.
        factor = record.optional("power_factor")
        if q_kvar is None and factor is not None:
            if not 0 < factor <= 1:
                raise record.error("power_factor", f"{factor:g} is not above 0 and at most 1")
            q_kvar = p_kw * math.tan(math.acos(factor))
        if p_kw or q_kvar:
            self.draft.add_power("loads", bus, p_kw, q_kvar or 0.0, record.text("profile"), **_errors(record, "", p_kw))
        p_kw, q_kvar = record.optional("generation_kw") or 0.0, record.optional("generation_kvar")
        if p_kw or q_kvar:
            # In a table with no loads, the plain columns are the generators'.
            alone = "p_kw" not in record.columns
            if alone and q_kvar is None and factor not in (None, 1):
                self.draft.note(
                    "a generator's power factor does not give its sign, and was not used: give generation_kvar."
                )
            profile = record.text("generation_profile") or (record.text("profile") if alone else "")
            more = (_errors(record, "", p_kw) if alone else {}) | _errors(record, "generation_", p_kw)
            more["id"] = record.text("generation_id") or None
            if (price := record.optional("curtailment_price_per_mwh")) is not None:
                more |= {"id": more["id"] or self.numbered(f"generator {bus}"), "curtailment": {"price_per_mwh": price}}
            self.draft.add_power("generation", bus, p_kw, q_kvar or 0.0, profile, **more)
        if q_kvar := record.optional("shunt_kvar"):
            self.draft.add("shunts", id=self.numbered(f"shunt {bus}"), bus=bus, q_kvar=q_kvar)

    def read_branch(self, record: _Record) -> None:
        def total(name: str) -> float | None:
            value = record.optional(name)
            if value is None and (per_km := record.optional(f"{name}_per_km")) is not None:
                return per_km * record.number("length_km")
            if value is None and name in _REQUIRED["branches"]:
                raise record.error(name if name in record.columns else f"{name}_per_km", "the value is missing")
            return value

        ends = self.bus(record, "from_bus"), self.bus(record, "to_bus")
        limits_a = [record.optional("max_current_a")]
        if (rating_kva := record.optional("rating_kva")) is not None:
            limits_a.append(rating_kva / (math.sqrt(3) * self.kv[ends[0]]))
        self.draft.add(
            "branches",
            id=record.id("id", required=False) or self.numbered("-".join(ends)),
            from_bus=ends[0],
            to_bus=ends[1],
            **{name: total(name) for name in ("r_ohm", "x_ohm", "b_us", "g_us")},
            max_current_a=min((limit for limit in limits_a if limit is not None), default=None),
            in_service=None if record.flag("in_service", True) else False,
        )

    def read_transformer(self, record: _Record) -> None:
        ends = self.bus(record, "hv_bus"), self.bus(record, "lv_bus")
        optional = ("no_load_loss_kw", "no_load_current_percent", "tap_ratio", "max_loading_percent")
        unit = record.id("id", required=False) or self.numbered("-".join(ends))
        self.draft.phase_shift_degrees[unit] = record.optional("shift_deg") or 0
        self.draft.add(
            "transformers",
            id=unit,
            hv_bus=ends[0],
            lv_bus=ends[1],
            vn_hv_kv=record.optional("vn_hv_kv") or self.kv[ends[0]],
            vn_lv_kv=record.optional("vn_lv_kv") or self.kv[ends[1]],
            **{name: record.number(name) for name in ("rating_kva", "vk_percent", "vkr_percent")},
            **{name: record.optional(name) for name in optional},
            tap_side=record.text("tap_side").lower() or None,
            regulation=_regulation(record),
            in_service=None if record.flag("in_service", True) else False,
        )


def _errors(record: _Record, prefix: str, p_kw: float) -> dict[str, Any]:
    """The fields that say how far a load's or a generator's forecast may be wrong."""
    names = ("rated_kw", "deviation", "deviation_up", "deviation_down")
    given: dict[str, Any] = {name: value for name in names if (value := record.optional(prefix + name)) is not None}
    if abs(p_kw) > given.get("rated_kw", math.inf):
        raise record.error(f"{prefix}rated_kw", f"{given['rated_kw']:g} kW is below the power of {abs(p_kw):g} kW")
    return given | ({"group": group} if (group := record.text(f"{prefix}group")) else {})


def _regulation(record: _Record) -> dict[str, float] | None:
    names = ("target_pu", "deadband_pu", "tap_ratio_min", "tap_ratio_max")
    given = {name: tidy(value) for name in names if (value := record.optional(name)) is not None}
    if "deadband_pu" in given and "target_pu" not in given:
        raise record.error("deadband_pu", "a deadband needs a target_pu")
    return given if "target_pu" in given else None
