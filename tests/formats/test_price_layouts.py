"""Prices in the layouts in which they are downloaded. Unless a case says otherwise, hour n costs n per MWh."""

import io
import json
import zipfile
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import pytest

from solver_core.formats.inputs import ReadOptions
from solver_core.formats.series.prices import import_prices
from tests.formats.support import file, lines, refusal_of, sample, workbook

DAY, HOURS = date(2026, 6, 10), list(range(24))
BERLIN = {"timezone": "Europe/Berlin"}
# Berlin's midnight in UTC, with a day to spare on each side, so that a wrong zone gives wrong prices and no refusal.
AROUND = {"start": "2026-06-08 22:00", "count": 72}
IN_UTC = [datetime(2026, 6, 9, 22, tzinfo=UTC) + timedelta(hours=n) for n in range(25)]
ISO = [moment.isoformat() for moment in IN_UTC]


def read(text, day=DAY, **options):
    return import_prices(text if hasattr(text, "data") else file(text), day, ReadOptions(**options))


def around(head, row):
    return lines(
        head, lambda n, t: row.format(n=n - 24, t=t, e=t + timedelta(hours=1), local=t + timedelta(hours=2)), **AROUND
    )


def across(*cells):
    return ",".join(str(cell) for cell in cells) + "\n"


def market_xml(points, curve="A03", resolution="PT60M", sequences=("",)):
    body = "".join(
        f"<Point><position>{p}</position><price.amount>{v}</price.amount></Point>" for p, v in points.items()
    )
    tag = "classificationSequence_AttributeInstanceComponent.position"
    series = "".join(
        f"<TimeSeries><{tag}>{sequence}</{tag}><currency_Unit.name>EUR</currency_Unit.name><curveType>{curve}</curveType>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><Period><timeInterval><start>2026-06-09T22:00Z</start>"
        f"<end>2026-06-10T22:00Z</end></timeInterval><resolution>{resolution}</resolution>{body}</Period></TimeSeries>"
        for sequence in sequences
    )
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<MarketDocument xmlns="urn:x">{series}</MarketDocument>'


IN_BERLIN = {
    "zone in a column": around("time,tz,price", "{t},UTC,{n}"),
    "zone in an unnamed column": around("time,clock,price", "{t},GMT,{n}"),
    "zone in a comment": around("# All times are in UTC\ntime,price", "{t},{n}"),
    "zone in a preamble": around("Time zone:,GMT\ntime,price", "{t},{n}"),
    "offset in a preamble": around("UTC offset:,0\ntime,price", "{t},{n}"),
    "offset in a comment": around("# Times in UTC+00:00\ntime,price", "{t},{n}"),
    "time of issue first": around("time,valid,price", "2026-06-09 09:00,{local},{n}"),
    "zone in a footer": around("time,price", "{t},{n}") + "\nTimes in UTC, prices net of tax",
    "offset in the header": around("Time UTC+2,price", "{local},{n}"),
    "zone of the export": around("Exported 2026-06-11 08:00 UTC\ntime,price", "{local},{n}"),
    "zone that is denied": around("Local time (not UTC)\ntime,price", "{local},{n}"),
    "zone run into the header": around("HourUTC,HourDK,price", "{t},{local},{n}"),
    "local time beside it": around("time,local_time,price", "{t},{local},{n}"),
    "UTC beside it": around("time,time_utc,price", "{local},{t},{n}"),
    "von and bis": around("Datum;von;Zeitzone von;bis;Zeitzone bis;Preis", "{t:%d.%m.%Y;%R};UTC;{e:%R};UTC;{n}"),
    "time not first": around("id,inserted,area,valid,price", "7,2026-06-01T00:05Z,X,{t:%FT%R}Z,{n}"),
    "no header": around("", "{t:%FT%T}Z,{local:%R},Q,Region,{n}"),
    "ending header": lines("Half hour ending,price", "{e},{n}"),
    "ending in brackets": lines("Timestamp (end),price", "{e},{n}"),
    "ending clock": lines("Date,End of period,price", "{t:%F},{k}:00,{n}"),
    "ending at 24:00": lines("Date,Time,price", "{t:%F},{k}:00,{n}"),
    "ending at 00:00 of its own date": lines("Date,Time,price", "{t:%F},{e:%R},{n}"),
    "ending in a title": lines("Timestamps mark the end of each interval\ntime,price", "{e},{n}"),
    "a report's period": lines("Period ending 30 June 2026\ntime,price", "{t},{n}"),
    "its own end": lines("timestamp,period_end,price", "{e},{e},{n}"),
    "start after a timestamp": lines("timestamp,period_start,price", "{e},{t},{n}"),
    "end before start": lines("valid_to,valid_from,price", "{e},{t},{n}"),
    "inclusive ends": lines("from,to,price", "{t},{t:%F %H}:59:59,{n}"),
    "hours from 1": lines("Fecha;Hora;Precio", "{t:%d/%m/%Y};{k};{n}"),
    "hours from 0": lines("date,hour,price", "{t:%F},{n},{n}"),
    "hour ranges": lines("date;hours;price", "{t:%F};{t:%H} - {e:%H};{n}"),
    "split date": lines("Year,Month,Day,Hour,Price", "2026,6,10,{k},{n}"),
    "split date, no header": lines("MARGINAL;", "2026;06;10;{k};{n};", foot="*"),
    "dates as numbers": lines("Data;Ora;PUN", "20260610;{k};{n}"),
    "a record on each line": "\n".join(json.dumps({"time": ISO[n], "price": n}) for n in HOURS),
    "zone spelt out": around("Export of prices in Coordinated Universal Time\ntime,price", "{t},{n}"),
    "compact stamps": lines("time,price", "{t:%Y%m%d%H%M},{n}"),
    "no dates": lines("Delivery date: 10/06/2026\nHour,Price", "{t:%R}-{e:%R},{n}"),
    "a day in each row": across("Delivery day", *(f"Hour {n + 1}" for n in HOURS), "Max")
    + across("10/06/2026", *HOURS, 23),
    "clocks across": across("Date", *(f"{n + 1}:00" for n in HOURS))
    + across(DAY, *HOURS)
    + across("2026-06-11", *[9] * 24),
    "hours across": "Market;Issued 09/06/2026 - 13:00;10/06/2026\n"
    + (across("", *range(1, 25)) + across("Precio (EUR/MWh)", *HOURS) + across("Energia (MWh)", *[9] * 24)).replace(
        ",", ";"
    ),
    "a day in each column": lines("Hour,2026-06-09,2026-06-10", "{t:%R},99,{n}"),
    "milliseconds": json.dumps(
        {"data": [{"start_timestamp": 1e3 * IN_UTC[n].timestamp(), "marketprice": n, "unit": "Eur/MWh"} for n in HOURS]}
    ),
    "a bare list": json.dumps([{"at": ISO[n], "price": str(n)} for n in HOURS[::-1]]),
    "nested by area": json.dumps(
        {
            "updatedAt": "2026-06-09T11:00:00Z",
            "entries": [{"deliveryStart": ISO[n], "deliveryEnd": ISO[n + 1], "entryPerArea": {"NL": n}} for n in HOURS],
            "blocks": [{"deliveryStart": ISO[0], "deliveryEnd": ISO[8], "average": {"NL": 3.5}}],
        }
    ),
    "parallel lists": json.dumps({"unix_seconds": [int(t.timestamp()) for t in IN_UTC[:24]], "price": HOURS}),
    "keyed by time": json.dumps({"price": dict(zip(ISO, HOURS, strict=False))}),
    "pairs": json.dumps({"series": [[int(1e3 * IN_UTC[n].timestamp()), n] for n in HOURS]}),
    "columns and data": json.dumps({"columns": ["price"], "index": ISO[:24], "data": [[n] for n in HOURS]}),
    "two lists": json.dumps({k: [{"startsAt": ISO[n], "total": n} for n in HOURS[i::2]] for i, k in enumerate("ab")}),
    "market XML": market_xml({n + 1: n for n in HOURS}, sequences=("2", "1", "1")),
}


@pytest.mark.parametrize("layout", IN_BERLIN)
def test_each_layout_gives_the_same_day(layout):
    prices = read(IN_BERLIN[layout], **BERLIN)
    assert (prices.start.isoformat(), prices.per_mwh) == ("2026-06-10T00:00:00+02:00", HOURS)


@pytest.mark.parametrize(
    ("head", "row", "options", "currency", "factor"),
    [
        ("time,SpotPriceDKK", "", {}, "DKK", 1),
        ("time,SpotPriceDKK,SpotPriceEUR", ",999", {"currency": "dkk"}, "DKK", 1),
        ("time,SpotPriceDKK,SpotPriceEUR", ",999", {"price_column": "DKK"}, "DKK", 1),
        ("time,PTF (TRY/MWh)", "", {}, "TRY", 1),
        ("time,SEK_per_kWh", "", {}, "SEK", 1000),
        ("time,price (GBp/kWh)", "", {}, "GBP", 10),
        ("time,priceGBpPerKWh", "", {}, "GBP", 10),
        ("time,price (GBp/MWh)", "", {}, "GBP", 0.01),
        ("time,Pris (öre/kWh)", "", {}, "SEK", 10),
        ("time,price,unit", ",EUR/kWh", {}, "EUR", 1000),
        ("time,price,currency,unit", ",CHF,kWh", {}, "CHF", 1000),
        ("time,price,currency,unit", ",GBp,kWh", {}, "GBP", 10),
        ("Prices in pence per kWh\ntime,price", "", {}, "GBP", 10),
        ("# Currency: NOK\n# Unit: øre/kWh\ntime,price", "", {}, "NOK", 10),
        ("Prices (EUR/kWh) and volumes (MWh)\ntime,price", "", {}, "EUR", 1000),
        ("Converted from SEK\ntime,price (EUR/MWh)", "", {}, "EUR", 1),
        ("Cap: 4000 EUR/MWh\ntime,price (EUR/kWh)", "", {}, "EUR", 1000),
        ("time,price", "", {"price_unit": "p/kWh"}, "GBP", 10),
        ("time,price (EUR)", "", {"price_unit": "EUR/kWh"}, "EUR", 1000),
        ("time,price (EUR/MWh)", "", {"price_unit": "€/MWh"}, "EUR", 1),
        ("valid_from,value_exc_vat,value_inc_vat", ",9", {"price_column": "exc"}, "GBP", 10),
    ],
)
def test_a_unit_is_honoured_wherever_it_is_stated(head, row, options, currency, factor):
    prices = read(lines(head, "{t},{n}" + row), **options)
    assert (prices.currency, prices.per_mwh) == (currency, pytest.approx([factor * n for n in HOURS]))


def test_a_unit_may_stand_around_the_records_or_on_another_sheet():
    records = [{"time": ISO[n], "price": n} for n in HOURS]
    wrapped = json.dumps({"meta": {"currency": "SEK", "unit": "öre/kWh"}, "data": records})
    book = workbook(About=[["Unit", "SEK/MWh"]], Data=[["time", "price"], *([ISO[n], 10 * n] for n in HOURS)])
    for source in (wrapped, book):
        assert read(source, **BERLIN).job_part()["prices"] == {"currency": "SEK", "per_mwh": [10 * n for n in HOURS]}


AREAS = lines("time,PriceArea,price", "{t},DK1,{n}\n{t},DK2,99")
SECOND = lines("MTU (CET/CEST),Sequence,Price (EUR/MWh)", "{t} - {e},Sequence 2,{n}")


@pytest.mark.parametrize(
    ("text", "given", "cause", "advised"),
    [
        (
            AREAS,
            {},
            "column 'PriceArea' has 'DK1', 'DK2': choose with --where 'PriceArea=DK1'",
            {"where": ["area=dk1"]},
        ),
        (AREAS, {"where": ["PriceArea=DK3"]}, "it has 'DK1', 'DK2'", {"where": ["PriceArea=DK1"]}),
        (SECOND, {}, "lacks the day-ahead auction", {"where": ["Sequence=2"]}),
        (SECOND + "2026-06-09 00:00,Sequence 1,5", {}, "another auction", {"where": ["Sequence=Sequence 2"]}),
        (lines("time,price", "{e},{n}"), {"interpolate": True}, "give --period-ending", {"period_ending": True}),
        (IN_BERLIN["market XML"], {"interpolate": True}, "name that with --timezone", BERLIN),
        (lines("start,price", "{t},{n}"), {"period_ending": True}, "--period-ending cannot apply", {}),
        (lines("time,SpotPriceDKK", "{t},{n}"), {"currency": "EUR"}, "DKK, EUR", {"currency": "DKK"}),
        (lines("In EUR/MWh\ntime,price", "{t},{n}"), {"price_unit": "EUR/kWh"}, "which disagree", {}),
        (lines("time,price (GBP)", "{t},{n}"), {"price_unit": "p/kWh"}, "contradicts the header", {}),
        (lines("time,price", "{t},{n}"), {"price_unit": "bananas"}, "'bananas' is not known", {}),
        (lines("time,price (GBp)", "{t},{n}00"), {}, "--price-unit", {"price_unit": "p/MWh"}),
        (lines("time,price (øre/MWh)", "{t},{n}00"), {}, "give --currency", {"currency": "NOK"}),
        (lines("time,price", "{t},{n}"), {"where": ["zone=A"]}, "no file has such a column", {}),
        (
            lines("time,valid,price", "2026-06-10 {k:02}:00,{t},{n}").replace("24:00", "23:00"),
            {},
            "--time-column",
            {"time_column": "val"},
        ),
        (lines("time (IST),price", "{t},{n}"), {}, "the zone in column 'time (IST)'", {"timezone": "Asia/Kolkata"}),
        (lines("Prices in $\ntime,price", "{t},{n}"), {}, "--currency", {"currency": "USD"}),
        (lines("time,price (kr)", "{t},{n}"), {}, "--currency", {"currency": "NOK"}),
        (lines("time,price (AUD/GJ)", "{t},{n}"), {}, "neither per kWh nor per MWh", None),
        (lines("Zones: CET, EET\ntime,price", "{t},{n}"), {}, "names the zones", BERLIN),
        (lines("For 2026-06-11\nHour,price", "{k},{n}"), {}, "its title names 2026-06-11", None),
        (lines("time,timezone,price", "{t},Mars,{n}"), BERLIN, "'Mars' is not a time zone", None),
    ],
)
def test_a_refusal_names_a_flag_that_works(text, given, cause, advised):
    assert cause in refusal_of(read, text, **given)
    assert advised is None or read(text, **advised).per_mwh == HOURS


def test_aemo_ends_its_periods_on_market_time():
    text = lines("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP", "SA1,{e:%Y/%m/%d %T},1400,{n}", 576, "2026-06-09", 5)
    assert read(text).job_part() == {
        "horizon": {"start": "2026-06-10T00:00:00+10:00", "step_minutes": 5},
        "prices": {"currency": "AUD", "per_mwh": list(range(288, 576))},
    }


def test_elexon_with_no_header_or_as_json():
    legacy = lines(
        "HDR,MARKET INDEX DATA", "MID,APXMIDP,20260610,{k},{n},5\nMID,N2EXMIDP,20260610,{k},0,0", 48, foot="FTR,96"
    )
    records = [
        {
            "dataProvider": name,
            "settlementDate": str(DAY),
            "settlementPeriod": n + 1,
            "price": n * volume,
            "volume": volume,
        }
        for n in range(48)
        for name, volume in (("N2EXMIDP", 0), ("APXMIDP", 1))
    ]
    for text in (legacy, legacy.split("\n", 1)[1], json.dumps({"data": records})):
        prices = read(text)
        assert (prices.start.isoformat(), prices.per_mwh) == ("2026-06-10T00:00:00+01:00", list(range(48)))


def test_a_row_keeps_its_own_length():
    quarters = lines("start,end,price\n2026-06-10 00:00,2026-06-10 01:00,7", "{t},{e},9", 92, "2026-06-10 01:00", 15)
    assert read(quarters).per_mwh == [7] * 4 + [9] * 92
    tariff = (
        "from,to,price\n2026-06-09 23:00,2026-06-10 07:00,1\n2026-06-10 07:00,2026-06-10 23:00,2\n2026-06-10 "
        "23:00,2026-06-11 07:00,3"
    )
    assert read(tariff).per_mwh == [1] * 7 + [2] * 16 + [3]


def test_an_omitted_position_repeats_only_in_a_curve_of_blocks():
    points = {1: 40, 4: 100, 22: 5}
    assert read(market_xml(points), **BERLIN).per_mwh == [40] * 3 + [100] * 18 + [5] * 3
    assert "no price for 21 of the 24" in refusal_of(read, market_xml(points, "A01"), **BERLIN)


@pytest.mark.parametrize(("day", "count"), [(date(2026, 3, 29), 23), (date(2026, 10, 25), 25)])
def test_numbered_and_ending_hours_across_a_clock_change(day, count):
    values, short = list(range(count)), count == 23
    labels = ["Hour 1", "Hour 2", "Hour 3A", "Hour 3B", *(f"Hour {n}" for n in range(4, 25))]
    ends = [1, *range(3, 25)] if short else [1, 2, *range(2, 25)]
    for text in (
        across("Day", *labels) + across(day, *values[:2], *[""] * 2 * short, *values[2:]),
        lines("date,hour,price", f"{day},{{k}},{{n}}", count),
        lines("date,time,price", lambda n, _: f"{day},{ends[n]}:00,{n}", count),
    ):
        assert read(text, day, **BERLIN).per_mwh == values
        assert "--timezone" in refusal_of(read, text, day)


def test_an_hour_that_does_not_exist_blocks_only_its_own_day():
    text = lines("time,price\n2026-03-29 02:00,5", "{t},{n}")
    prices = read(text, **BERLIN)
    assert prices.per_mwh == HOURS
    assert "2026-03-29 02:00 does not exist" in " ".join(prices.notes)
    assert "does not exist" in refusal_of(read, text, date(2026, 3, 29), **BERLIN)


def ods(rows):
    names = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    table = f'<office:spreadsheet><table:table table:name="Day">{rows}</table:table></office:spreadsheet>'
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {names}><office:body>{table}</office:body></office:document-content>",
        )
    return buffer.getvalue()


def test_old_and_open_workbooks():
    def cell(kind, attribute, value):
        return f'<table:table-cell office:value-type="{kind}" office:{attribute}="{value}"/>'

    header, *rows = (line.split(",") for line in sample("prices.csv").splitlines())
    cells = ["".join(cell("string", "string-value", name) for name in header)]
    cells += [cell("date", "date-value", t.replace(" ", "T") + ":00") + cell("float", "value", v) for t, v in rows]
    books = (
        ods("".join(f"<table:table-row>{row}</table:table-row>" for row in cells)),
        (Path(__file__).parent / "binary/prices.xls").read_bytes(),
    )
    assert [read(book, date(2026, 1, 15)).per_mwh for book in books] == [[float(v) for _, v in rows]] * 2


REPEATED = (
    '<table:table-row table:number-rows-repeated="1000000"><table:table-cell table:number-columns-repeated="16000" '
    'office:value-type="float" office:value="1"/></table:table-row>'
)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities, which are never read"),
        ("<a>" * 40 + "</a>" * 40, "nested more than 32"),
        ("<a><b></a>", "not valid XML"),
        ("<Reply><Reason><text>No matching data</text></Reason></Reply>", "No matching data"),
        (market_xml({1: 1}).replace("2026-06-10", "2926-06-10"), "more steps than max_unzipped_bytes"),
        (market_xml({25: 1}), "lie outside 1 to 24"),
        ("[" * 40 + "]" * 40, "nested more than 32"),
        (json.dumps([{str(n): 1} for n in range(400)]), "more cells than max_unzipped_bytes"),
        (across("Day", *range(1, 289)) + f"{DAY},1\n" * 100, "more cells than max_unzipped_bytes"),
        (ods(REPEATED), "more cells than max_unzipped_bytes"),
    ],
    ids=range(10),
)
def test_every_reader_keeps_the_limits(data, cause):
    assert cause in refusal_of(read, data, max_unzipped_bytes=1_000_000)


def test_an_open_workbook_may_close_its_day_with_24():
    cell = '<table:table-cell office:value-type="{0}" office:{1}value="{2}"/>'.format
    rows = ["".join(cell("string", "string-", name) for name in ("date", "time", "price"))]
    rows += [
        cell("date", "date-", "2026-06-10") + cell("time", "time-", f"PT{hour:02}H00M00S") + cell("float", "", hour)
        for hour in range(1, 25)
    ]
    book = ods("".join(f"<table:table-row>{row}</table:table-row>" for row in rows))
    assert import_prices(file(book), date(2026, 6, 10)).per_mwh == list(range(1, 25))
