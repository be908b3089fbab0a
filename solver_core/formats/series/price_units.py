"""The currency and the unit of a column of prices, from wherever the file states them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.layouts import TimeTable
from solver_core.formats.tables.sheet import cell_text
from solver_core.formats.tables.table import Column, spaced

_CODES = "gbp|eur|usd|chf|sek|nok|dkk|pln|czk|huf|ron|bgn|aud|nzd|cad|jpy|inr|brl|zar|sgd|mxn|cny|krw|uah|rsd"
_CODE = re.compile(rf"(?:\b|(?<=price))({_CODES})\b")
# These are also words, so they count only in capitals.
_CODE_IN_CAPITALS = re.compile(
    r"(?<![A-Z])(?:TRY|ISK|ILS|HKD|TWD|PHP|THB|MYR|VND|IDR|CLP|COP|ARS|RUB|MKD|BAM|MAD|AED|SAR)(?![A-Za-z])"
)
_PER_OTHER_ENERGY = re.compile(r"(?:/|\bper )\s*(?:g?wh|[gm]j|therm|mmbtu)\b")
_PER_ENERGY = re.compile(
    r"(?P<money>[^\s/(\[:\"]{0,30}?)[ (\[]{0,3}(?P<per>/|\bper\b|\bpro\b|\bje\b)? ?\b(?P<energy>[mk]wh)\b"
)
_HUNDREDTHS = "p|pence|gbx|c|ct|cts|cents?|¢|snt|öre|øre|ore|rp|rappen|gr"
_HUNDREDTH = re.compile(rf"(?:€|euro?)?(?:{_HUNDREDTHS})\.?€?")
# With no energy beside it, a lone letter is a unit only in brackets.
_HUNDREDTH_ALONE = re.compile(
    r"\b(?:pence|gbx|ct|(?<!per )(?:euro)?cents?|snt|öre|øre|rappen)\b|(?<=[(\[])[pc](?=[)\]])"
)
_WHOLE_UNIT = re.compile(rf"(?:price)?(?:{_CODES})|\w*[£€$]|euros?|pounds?|dollars?|kr\.?|zł")
_NO_MONEY = re.compile(r"\w*(?:price|preis|pris|prix|cost|rate|value|tariff|unit)s?|in|")
_SIGNS = {"£|\\bpounds?\\b|\\bpence\\b|\\bgbx\\b": "GBP", "€|\\beuro(?:s|cents?)?\\b": "EUR", "zł": "PLN"}
_DOLLARS = ("USD", "AUD", "NZD", "CAD", "SGD", "HKD", "MXN", "BRL", "CLP", "COP", "ARS", "TWD")
_LIKELY_CURRENCY = {"ct": "EUR", "snt": "EUR", "cent": "EUR", "öre": "SEK", "rp": "CHF", "rappen": "CHF", "gr": "PLN"}


class _Statement(NamedTuple):
    """What one text says. `money` is its word for the coin, and `hundredth` is None where that leaves it open."""

    text: str
    currencies: frozenset[str]
    energy: str | None
    money: str
    hundredth: bool | None


def _label(column: Column) -> str:
    return f"{column.name} ({column.unit})" if column.unit else column.name


def _statement(text: str, any_energy: bool = False) -> _Statement:
    """A bare MWh is a volume's unit, unless `any_energy` says that the text is about the price."""
    words = re.sub(r"(?:(?<=per)|(?<=eur)|(?<=gbp))(?=[mk]wh\b)", " ", spaced(text))
    words = words.replace("kilowatt hour", "kwh").replace("megawatt hour", "mwh")
    found = {code.upper() for code in _CODE.findall(words)} | {
        c for sign, c in _SIGNS.items() if re.search(sign, words)
    }
    found |= set(_CODE_IN_CAPITALS.findall(text))
    for unit in _PER_ENERGY.finditer(words):
        money = unit["money"]
        hundredth = True if _HUNDREDTH.fullmatch(money) else False if _WHOLE_UNIT.fullmatch(money) else None
        if unit["per"] or any_energy or (hundredth is not None and len(money) > 1):
            if hundredth is None and (alone := _HUNDREDTH_ALONE.search(words)):
                money, hundredth = alone[0], True
            return _Statement(
                text, frozenset(found | ({"GBP"} if money == "p" else set())), unit["energy"], money, hundredth
            )
    alone = _HUNDREDTH_ALONE.search(words)
    found |= {"GBP"} if alone and alone[0] == "p" else set()
    return _Statement(text, frozenset(found), None, alone[0] if alone else "", True if alone else None)


def is_per_energy(column: Column) -> bool:
    """True of EUR/MWh and eur_mwh, but not of a volume in MWh."""
    return _statement(_label(column)).energy is not None


def names_currency(column: Column, code: str) -> bool:
    return code.upper() in _statement(_label(column)).currencies


def price_unit(source: TimeTable, column: Column, is_british: bool, reading: Reading) -> tuple[str, float]:
    """The currency, and the factor to it per MWh. The header, the other cells, the remarks and the flags must agree."""
    table, options = source.table, reading.options
    header = _statement(_label(column), any_energy=True)
    stated = [header, *(_statement(text, any_energy=True) for text in _unit_cells(source, column))]
    stated += [_statement(clause, any_energy=True) for clause in source.remarks.about(column)]
    written = "".join(set(re.findall("[£€$]", "".join(table.text(row, column) for row in table.rows))))
    stated += [_statement(written), _statement("GBP/MWh" if is_british else "")]
    for other in (other for other in table.columns if other.words & {"currency", "währung", "valuta"}):
        codes = [text for text in table.distinct(other) if re.fullmatch("[A-Z]{3}", text) and text != "GBX"]
        stated.append(_Statement(other.title, frozenset(codes), None, "", None))
    flags = (
        [_Statement("--currency", frozenset([options.currency.upper()]), None, "", None)] if options.currency else []
    )
    if options.price_unit:
        flags.append(_flag(options.price_unit, header, table.where))
    # A title speaks only where nothing nearer the column does, and a flag may choose among several that it names.
    general = [_statement(clause) for clause in source.remarks.general(table.columns)]
    money = _nearest([s for s in stated if s.currencies], [s for s in general if s.currencies], flags, "currencies")
    units = _nearest([s for s in stated if s.energy], [s for s in general if s.energy], flags, "energy")
    coins = [s for s in (*stated, *units) if s.hundredth is not None] or [s for s in general if s.hundredth]

    currencies = sorted({code for statement in money for code in statement.currencies})
    if len(currencies) > 1:
        raise refusal(table.where, f"the currency is given as {listing(currencies)}: nothing is converted")
    signs = " ".join(statement.text for statement in (*stated, *units, *([] if currencies else general)))
    if not currencies and (local := re.search(r"(?i)\b(?:kr|tl|ft|lei|kč|rs)\b", signs)):
        raise refusal(table.where, f"the prices are in {quoted(local[0])}: give that currency's code with --currency")
    if any(_PER_OTHER_ENERGY.search(spaced(statement.text)) for statement in stated):
        raise refusal(table.where, f"column {column} is neither per kWh nor per MWh: convert it to one of them")
    if "$" in signs and not set(currencies) & set(_DOLLARS):
        problem = f"but the currency is {currencies[0]}" if currencies else "which stands for many currencies"
        raise refusal(table.where, f"column {column} has a $, {problem}: name the right one, as with --currency")
    currency = currencies[0] if currencies else _likely_currency([*coins, *units], table.where, reading)
    return currency, _factor(column, units, coins, table.where, reading)


def _unit_cells(source: TimeTable, price: Column) -> Iterable[str]:
    """The texts in columns of units, and in one that names what each row holds."""
    table = source.table
    for column in source.data_columns:
        if column is price or table.holds_numbers(column):
            continue
        sample = [_statement(cell_text(cell)) for cell in set(table.sample(column))]
        named = column.words & {"unit", "units", "uom", "einheit", "currency"} and not column.words & {"volume"}
        if sample and (named or all(statement.energy for statement in sample)):
            yield from table.distinct(column)[:10]


def _flag(unit: str, header: _Statement, where: str) -> _Statement:
    flag = _statement(unit, any_energy=True)
    if flag.energy is None or (flag.hundredth is None and flag.money):
        raise refusal("price_unit", f"{quoted(unit)} is not known: use a unit like EUR/MWh, EUR/kWh, p/kWh or ct/kWh")
    if flag.hundredth and header.currencies and header.hundredth is None:
        raise refusal(where, f"--price-unit {unit} contradicts the header {quoted(header.text)}")
    return flag._replace(text=f"--price-unit {unit}")


def _nearest(own: list[_Statement], general: list[_Statement], flags: list[_Statement], part: str) -> list[_Statement]:
    flags = [flag for flag in flags if getattr(flag, part)]
    agreeing = [s for s in general for flag in flags if getattr(s, part) == getattr(flag, part)]
    return [*(own or agreeing or general), *flags]


def _likely_currency(statements: list[_Statement], where: str, reading: Reading) -> str:
    coins = [s.money.rstrip(".") for s in statements if s.hundredth is not None and s.money]
    if coins and coins[0] not in _LIKELY_CURRENCY:
        raise refusal(where, f"the prices are in {quoted(coins[0])}, which several currencies have: give --currency")
    currency = _LIKELY_CURRENCY[coins[0]] if coins else "GBP"
    reading.note(where, f"no currency is named, so {currency} was taken. --currency sets another.")
    return currency


def _factor(column: Column, units: list[_Statement], coins: list[_Statement], where: str, reading: Reading) -> float:
    energies, hundredths = {statement.energy for statement in units}, {statement.hundredth for statement in coins}
    if len(energies) > 1 or len(hundredths) > 1:
        texts = listing(dict.fromkeys(quoted(statement.text.strip()) for statement in (*units, *coins)))
        raise refusal(where, f"the unit of column {column} is given as {texts}, which disagree")
    advice = "give one like EUR/MWh, EUR/kWh or ct/kWh with --price-unit"
    if not energies:
        if True in hundredths:
            raise refusal(where, f"column {column} is in {coins[0].money}, but not per kWh or MWh: {advice}")
        reading.note(where, f"column {column} names no unit, so it was taken to be per MWh. --price-unit sets another.")
        return 1
    # Prices per kWh are as often in hundredths as not.
    if energies == {"kwh"} and not hundredths and not all(_NO_MONEY.fullmatch(s.money) for s in units):
        raise refusal(where, f"column {column}: the unit is not known; {advice}")
    factor = (1000 if energies == {"kwh"} else 1) / (100 if True in hundredths else 1)
    if factor != 1:
        reading.note(where, f"column {column} was multiplied by {factor:g}, to give prices per MWh.")
    return factor
