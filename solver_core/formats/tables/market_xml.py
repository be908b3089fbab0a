"""An IEC 62325 market document, as ENTSO-E's API sends it, as a table with a row for each step."""

import io
from collections.abc import Iterator
from datetime import datetime
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from solver_core.formats.refusal import quoted, refusal
from solver_core.formats.tables.numerals import read_duration
from solver_core.formats.tables.sheet import Cell, Sheet, clean, sheet_of_records
from solver_core.schema.errors import InvalidJobError

_MAX_DEPTH = 32
# One point may stand for any number of steps, so each step counts as the bytes that it takes in memory.
_BYTES_PER_STEP = 500
_LABELS = {
    "area": ("in_Domain.mRID", "outBiddingZone_Domain.mRID", "inBiddingZone_Domain.mRID"),
    "contract": ("contract_MarketAgreement.type",),
    "sequence": ("classificationSequence_AttributeInstanceComponent.position",),
    "production type": ("MktPSRType/psrType",),
    "currency": ("currency_Unit.name",),
}
_CONTRACTS = {"A01": "day-ahead", "A07": "intraday"}


def read_market_xml(name: str, text: str, max_unzipped_bytes: int) -> Sheet:
    root = _parse(name, text)
    if root.find("TimeSeries/Period") is None:
        if reason := root.findtext("Reason/text"):
            raise refusal(name, f"this reply holds no data, and gives the reason {quoted(reason)}")
        raise refusal(name, f"this XML is {quoted(root.tag)}, not an ENTSO-E market document: save the table as CSV")
    # The API may send a series twice.
    records: dict[tuple[Cell, ...], dict[str, Cell]] = {}
    try:
        for count, record in enumerate(record for series in root.findall("TimeSeries") for record in _steps(series)):
            if count * _BYTES_PER_STEP > max_unzipped_bytes:
                raise refusal(name, "the document spans more steps than max_unzipped_bytes allows")
            records[tuple(record.values())] = record
    except InvalidJobError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise refusal(name, f"a Period cannot be read: {quoted(error)}") from None
    return sheet_of_records(name, "", list(records.values()), ())


def _parse(name: str, text: str) -> Element:
    """The document's root, with no namespaces. Entities and document types are refused, never expanded."""
    depth = 0
    try:
        for event, element in iterparse(io.StringIO(text.lstrip()), ("start", "end"), forbid_dtd=True):
            depth += 1 if event == "start" else -1
            if depth > _MAX_DEPTH:
                raise refusal(name, f"the XML is nested more than {_MAX_DEPTH} levels deep, which is the limit")
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise refusal(name, "this is a web page, or XML with a DOCTYPE or entities, which are never read") from None
    except ParseError as error:
        raise refusal(name, f"not valid XML: {error}") from None
    return element


def _text(element: Element, *paths: str) -> str:
    return next((clean(text) for path in paths if (text := element.findtext(path))), "")


def _steps(series: Element) -> Iterator[dict[str, Cell]]:
    labels = {label: text for label, paths in _LABELS.items() if (text := _text(series, *paths))}
    if "contract" in labels:
        labels["contract"] = _CONTRACTS.get(labels["contract"], labels["contract"])
    if energy := _text(series, "price_Measure_Unit.name", "price_Measurement_Unit.name"):
        labels["unit"] = f"{labels.get('currency', '')}/{energy}"
    else:
        labels["unit"] = _text(series, "quantity_Measure_Unit.name").replace("MAW", "MW").replace("KWT", "kW")
    # In a curve of variable blocks, an omitted position repeats the one before. In any other it is missing.
    repeats = _text(series, "curveType") == "A03"
    for period in series.findall("Period"):
        start, end = (datetime.fromisoformat(_text(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
        resolution = _text(period, "resolution")
        if not (step := read_duration(resolution)):
            raise ValueError(f"resolution {resolution} is not in minutes or hours")
        field = "price" if period.find("Point/price.amount") is not None else "quantity"
        points = {int(_text(p, "position")): _text(p, "price.amount", "quantity") for p in period.findall("Point")}
        count = (end - start) // step
        if len(points) < len(period.findall("Point")) or not all(1 <= position <= count for position in points):
            raise ValueError(f"its positions repeat, or lie outside 1 to {count}")
        value = ""
        for index in range(count):
            value = points.get(index + 1, value if repeats else "")
            yield {"start": (start + index * step).isoformat(), "resolution": resolution, **labels, field: value}
