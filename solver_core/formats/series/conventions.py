"""What well-known layouts leave unsaid, written as the remarks that they might have carried."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from solver_core.formats.tables.sheet import Row, cell_text
from solver_core.formats.tables.table import Table


@dataclass(frozen=True)
class Convention:
    """`marks` are patterns, each of which a header's key, a cell of the first row or a remark must match.

    `units` are by a pattern of the column's key. The times end the steps of the columns that match `ending_columns`.
    """

    source: str
    marks: tuple[str, ...]
    remarks: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    price_column: str | None = None
    sum_over: str | None = None
    # The stamp is that of one sample, which stands for the hour that it falls in.
    whole_hours: bool = False
    ending_columns: str | None = None

    def remarks_on(self, table: Table) -> list[str]:
        units = self.units.items()
        own = (f"{c.title} in {unit}" for c in table.columns for key, unit in units if re.fullmatch(key, c.key))
        return [*self.remarks, *own]


NO_CONVENTION = Convention("", ())
_CONVENTIONS = (
    Convention(
        "AEMO",
        ("settlementdate|intervaldatetime", "rrp|regionid|totaldemand|duid"),
        ("times are period ending", "times in UTC+10:00"),
        {"rrp": "AUD/MWh", "totaldemand": "MW"},
        price_column="RRP",
    ),
    Convention(
        "British smart meter data",
        ("datacollectionlogtimestamp",),
        ("times are period ending", "times in UTC"),
        {"totalconsumptionactiveimport": "Wh", "totalconsumptionreactiveimport": "varh"},
        sum_over="lv_feeder_id",
    ),
    Convention("Open-Meteo", (".*utc_offset_seconds.*",), ending_columns=".*(?:radiation|irradiance)(?!.*instant).*"),
    Convention(
        "Solcast",
        ("periodend", r"pvpower(?:advanced|rooftop)\d*|(?:ghi|gti|dni)\d*"),
        units={r"pvpoweradvanced\d*": "MW", r"pvpowerrooftop\d*": "kW", r"(?:ghi|gti|dni|dhi)\d*": "W/m²"},
    ),
    Convention("PVGIS", (r"\d{8}:\d{4}",), ("times in UTC",), {"p": "W"}, whole_hours=True),
    Convention(
        "Octopus", ("valueexcvat|valueincvat", "validfrom"), units={"valueexcvat": "p/kWh", "valueincvat": "p/kWh"}
    ),
)
_ELEXON_HEADER = "Record,Data Provider,Settlement Date,Settlement Period,Price (GBP/MWh),Volume (MWh)"


def convention_of(table: Table, remarks: list[str]) -> Convention:
    seen = [column.key for column in table.columns] + [cell_text(cell) for cell in table.rows[0].cells] + remarks
    fitting = (c for c in _CONVENTIONS if all(any(re.fullmatch(mark, text) for text in seen) for mark in c.marks))
    return next(fitting, NO_CONVENTION)


def header_for(row: Row) -> Row:
    """The header of a table that has none."""
    if row.at(0) == "MID" and len(row.cells) == 6:
        return Row(0, list(_ELEXON_HEADER.split(",")))
    names = ["time", "value"] if len(row.cells) == 2 else [f"column {n + 1}" for n in range(len(row.cells))]
    return Row(0, list(names))
