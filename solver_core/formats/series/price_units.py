"""The currency and the unit of a column of prices."""

import re

from solver_core.formats.refusal import listing, refusal
from solver_core.formats.tables.table import Column, Table

_PER_ENERGY = re.compile(r"(?P<money>[^\s/(\[]*?) ?(?:/|per)? ?(?P<energy>[mk]wh)\b")
_HUNDREDTH = re.compile(r"(?:€|euro?)?(?:p|pence|c|ct|cents?|¢|snt|öre|øre|ore|rp|gr)\.?€?")
_CODE = re.compile(r"\b(gbp|eur|usd|chf|sek|nok|dkk|pln|czk|huf|ron|bgn|aud|nzd|cad|jpy|inr|brl|zar)\b")
_WHOLE_UNIT = re.compile(rf"{_CODE.pattern}|[£€$]|euro|kr|price|")
_SIGNS = {"£": "GBP", "€": "EUR"}
_DOLLARS = ("USD", "AUD", "NZD", "CAD", "SGD", "HKD", "MXN", "BRL", "CLP", "COP", "ARS", "TWD")


def _label(column: Column) -> str:
    return f"{column.name} {column.unit}".lower().replace("_", " ")


def is_per_energy(column: Column) -> bool:
    """True of EUR/MWh and eur_mwh, but not of a volume in MWh."""
    unit = _PER_ENERGY.search(_label(column))
    return unit is not None and ("/" in unit[0] or "per" in unit[0] or bool(_CODE.fullmatch(unit["money"])))


def currency_of(table: Table, column: Column, chosen: str | None, is_british: bool, notes: list[str]) -> str:
    """The header, the cells, a column of currencies and the user must all agree."""
    label = _label(column)
    written = label + "".join(table.text(row, column) for row in table.rows)
    stated = {code for sign, code in _SIGNS.items() if sign in written} | set(_CODE.findall(label))
    if is_british or re.search(r"\b(?:p|pence) ?(?:/|per)", label):
        stated.add("GBP")
    if other := next((other for other in table.columns if other.key == "currency"), None):
        stated |= {table.text(row, other) for row in table.rows}
    stated = {code.upper() for code in (*stated, chosen) if code}
    if len(stated) > 1:
        raise refusal(table.where, f"the currency is given as {listing(sorted(stated))}: nothing is converted")
    if "$" in written and stated.isdisjoint(_DOLLARS):
        problem = f"but the currency is {stated.pop()}" if stated else "which stands for many currencies"
        raise refusal(table.where, f"column {column} has a $, {problem}: name the right one, as with --currency")
    if not stated:
        notes.append(f"{table.where}: no currency is named, so GBP was taken. --currency sets another.")
    return next(iter(stated), "GBP")


def factor_to_mwh(table: Table, column: Column, known_per_mwh: bool, notes: list[str]) -> float:
    unit = _PER_ENERGY.search(_label(column))
    if unit is None:
        if not known_per_mwh:
            notes.append(f"{table.where}: column {column} names no unit, so it was taken to be per MWh.")
        return 1
    factor = 1000.0 if unit["energy"] == "kwh" else 1.0
    if _HUNDREDTH.fullmatch(unit["money"]):
        factor /= 100
    elif factor != 1 and not _WHOLE_UNIT.fullmatch(unit["money"]):
        # Prices per kWh are as often in hundredths as not.
        raise refusal(table.where, f"column {column}: the unit is not known; use one like EUR/MWh, EUR/kWh or ct/kWh")
    if factor != 1:
        notes.append(f"{table.where}: column {column} was multiplied by {factor:g}, to give prices per MWh.")
    return factor
