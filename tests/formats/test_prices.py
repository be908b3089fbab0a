"""Prices from plain tables, and from files of our own making in Elexon's and ENTSO-E's layouts."""

import re
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from solver_core.formats.inputs import ReadOptions
from solver_core.formats.series.prices import import_prices
from tests.formats.support import SAVED_AS, advice_in, continental, file, lines, refusal_of, sample, workbook

DAY = date(2026, 1, 15)
PLAIN = sample("prices.csv")
VALUES = [41.5, -3.25, 88, 62.125, 1250.75, 70]
EXPECTED = {
    "horizon": {"start": "2026-01-15T00:00:00+00:00", "step_minutes": 240},
    "prices": {"currency": "GBP", "per_mwh": VALUES},
}


def read(text, day=DAY, **options):
    return import_prices(file(text), day, ReadOptions(**options))


def instants(day, minutes, zone):
    moment = datetime(day.year, day.month, day.day, tzinfo=ZoneInfo(zone))
    while moment.date() == day:
        following = (moment.astimezone(UTC) + timedelta(minutes=minutes)).astimezone(moment.tzinfo)
        yield moment, following
        moment = following


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_way_of_saving_changes_nothing(form):
    assert read(SAVED_AS[form](PLAIN)).job_part() == EXPECTED


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%d.%m.%Y %H:%M",
        "%Y/%m/%d %H:%M",
        "%d-%b-%y %H:%M",
        '"%A, %B %dth, %Y %H:%M"',
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M +0000",
        "%Y%m%d %H:%M UTC",
    ],
)
def test_the_spelling_of_dates_changes_nothing(spelling):
    text = re.sub(r"2026-01-15 \d\d:00", lambda time: datetime.fromisoformat(time[0]).strftime(spelling), PLAIN)
    assert read(text).job_part() == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("time,", "Date,Day,Time,").replace("15 ", "15,Thu,"),
        PLAIN.replace("time,price", "Zeitpunkt,Preis"),
        PLAIN.replace("time,", ","),
        PLAIN.replace(" (GBP/MWh)", "\n,£/MWh"),
        PLAIN.split("\n", 1)[1],
        continental(PLAIN).replace("5\n", "5 £\n"),
        "\n".join([PLAIN.splitlines()[0], *PLAIN.splitlines()[:0:-1]]),
        re.sub(r"2026-01-15 (\d\d):00", lambda time: f"{46037 + int(time[1]) / 24:.5f}", PLAIN),
        PLAIN.replace("1250.75", '"£1,250.75"').replace("-3.25", "(3.25)"),
        continental(PLAIN).replace("1250", "1.250").replace("-3,25", "−3,25"),
        continental(PLAIN).replace("1250", "1\u00a0250"),
    ],
    ids=[
        "split",
        "german",
        "index",
        "units",
        "bare",
        "signs",
        "newest-first",
        "serial",
        "accounts",
        "points",
        "spaces",
    ],
)
def test_other_layouts_change_nothing(text):
    assert read(text).job_part() == EXPECTED


def test_a_workbook_with_real_dates_that_have_drifted():
    times = [datetime(2026, 1, 15) + timedelta(hours=4 * step, seconds=-0.4 * step) for step in range(6)]
    book = workbook(
        Notes=[["From the desk"]], Day=[["Tomorrow"], [], ["Time", "Price"], *zip(times, VALUES, strict=True)]
    )
    assert import_prices(book, DAY).job_part() == EXPECTED


@pytest.mark.parametrize(
    ("header", "currency", "first"),
    [
        ("Price [EUR/kWh]", "EUR", 41500),
        ("price p/kWh", "GBP", 415),
        ("Preis (ct/kWh) €", "EUR", 415),
        ("Prix （c€/kWh）", "EUR", 415),
        ("Hinta EUR (snt/kWh)", "EUR", 415),
        ("usd_per_mwh", "USD", 41.5),
    ],
)
def test_the_header_gives_currency_and_unit(header, currency, first):
    prices = read(PLAIN.replace("price (GBP/MWh)", header))
    assert (prices.currency, prices.per_mwh[0]) == (currency, first)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("88", "about 88", "row 4, column 'price (GBP/MWh)': 'about 88' is not a number"),
        ("88", "88 kWh", "a unit belongs in the header"),
        ("88", "1e999", "not a finite number"),
        ("88", "1e15", "out of range"),
        ("88", "N/A", "no price for 1 of the 6 steps of 2026-01-15: 08:00"),
        ("41.5", "41,5", "row 2 has 3 cells, but the header has 2"),
        ("88", '"88', "row 4 opens a quote"),
        ("08:00", "04:00", "rows 3 and 4 are both for 2026-01-15 04:00"),
        ("08:00", "08:10", "row 4 is out of step"),
        ("08:00", "08:00Z", "only some of the times have a UTC offset"),
        ("20:00", "24:00", "end of each step"),
        ("01-15 08", "02-30 08", "row 4, column 'time': '2026-02-30 08:00' is not a date"),
        ("01-15", "01-16", "runs from 2026-01-16 00:00+00:00 to 2026-01-16 20:00"),
        ("GBP/MWh", "paise/kWh", "the unit is not known"),
        ("GBP/MWh", "$/MWh", "--currency"),
        ("88", "$88", "--currency"),
        ("price (GBP/MWh)", "volume", "--price-column"),
    ],
)
def test_a_refusal_names_its_cause(old, new, cause):
    assert cause in refusal_of(read, PLAIN.replace(old, new))


def test_a_doubtful_decimal_mark_is_asked_for():
    text = "time;price\n2026-01-15 00:00;1,234\n2026-01-15 12:00;50\n"
    assert "'1,234' is ambiguous, as it may be 1.234 or 1234" in refusal_of(read, text)
    assert [read(text, decimal=mark).per_mwh[0] for mark in ("comma", "point")] == [1.234, 1234]


def test_a_doubtful_date_order_is_asked_for():
    text = "time,price\n01/02/2026 00:00,1\n01/02/2026 12:00,2\n02/01/2026 00:00,3\n02/01/2026 12:00,4\n"
    assert "'01/02/2026 00:00' is ambiguous" in refusal_of(read, text, date(2026, 2, 1))
    assert read(text, date(2026, 2, 1), date_order="month-first").per_mwh == [3, 4]
    only_one_reading_fits = read(text.split("02/01")[0], date(2026, 2, 1))
    assert only_one_reading_fits.per_mwh == [1, 2]
    assert "read day-first" in only_one_reading_fits.notes[0]


def test_a_doubtful_column_currency_or_code_page_is_asked_for():
    two = "time,buy price,sell price\n2026-01-15 00:00,1,2\n2026-01-15 12:00,3,4\n"
    assert "'buy price', 'sell price' could each be" in refusal_of(read, two)
    assert read(two, price_column="Sell Price", currency="sek").job_part()["prices"] == {
        "currency": "SEK",
        "per_mwh": [2, 4],
    }
    assert "EUR, GBP: nothing is converted" in refusal_of(read, PLAIN, currency="EUR")
    russian = ("Цены\n" + PLAIN).encode("cp1251")
    assert "--encoding" in refusal_of(read, russian)
    assert read(russian, encoding="cp1251").per_mwh == VALUES


@pytest.mark.parametrize(("day", "hours"), [(date(2026, 3, 29), 23), (date(2026, 10, 25), 25)])
def test_a_plain_table_across_a_clock_change(day, hours):
    starts = [start for start, _ in instants(day, 60, "Europe/London")]
    local = "time,price\n" + "".join(f"{start:%F %R},{index}\n" for index, start in enumerate(starts))
    offsets = "time,price\n" + "".join(f"{start.isoformat()},{index}\n" for index, start in enumerate(starts))
    assert "--timezone" in refusal_of(read, local, day)
    for prices in (read(local, day, timezone="Europe/London"), read(offsets, day)):
        assert (prices.start.isoformat(), prices.per_mwh) == (starts[0].isoformat(), list(range(hours)))


def elexon(periods_by_day, unpriced=(), spelling="%Y-%m-%d"):
    lines = ["Settlement Date,Settlement Period,Market Index Data Provider Id,Volume(MWh),Price(£/MWh)"]
    for day, periods in periods_by_day.items():
        for period in range(1, periods + 1):
            trade = "0,0" if (day, period) in unpriced else f"250.5,{period - 3}"
            lines += [f"{day:{spelling}},{period},N2EXMIDP,10,999", f"{day:{spelling}},{period},APXMIDP ,{trade}"]
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("day", "periods", "offset"),
    [(date(2026, 3, 29), 46, "+00:00"), (date(2026, 7, 1), 48, "+01:00"), (date(2026, 10, 25), 50, "+01:00")],
)
def test_elexon_takes_the_apx_rows_in_british_time(day, periods, offset):
    assert read(elexon({day: periods}, spelling="%d-%b-%Y"), day).job_part() == {
        "horizon": {"start": f"{day}T00:00:00{offset}", "step_minutes": 30},
        "prices": {"currency": "GBP", "per_mwh": list(range(-2, periods - 2))},
    }


def test_elexon_zero_volume_is_a_missing_price():
    text = elexon({DAY: 48, date(2026, 1, 16): 48}, unpriced=[(DAY, 1), (DAY, 10), (DAY, 48)])
    assert "period 1 (00:00), period 10 (04:30), period 48 (23:30)" in refusal_of(read, text)
    prices = read(text, interpolate=True)
    # The first has one neighbour only. The last lies between period 47 and the next day's first.
    assert [prices.per_mwh[index] for index in (0, 9, 47)] == [-1, 7, (44 - 2) / 2]
    assert "period 48" in prices.notes[-1]
    apx_only = re.sub(r".*N2EX.*\n|APXMIDP ,|Market Index Data Provider Id,", "", text)
    assert "period 10 (04:30)" in refusal_of(read, apx_only)
    nothing = elexon({DAY: 48}, unpriced=[(DAY, period) for period in range(49)])
    assert "every period has zero volume" in refusal_of(read, nothing, interpolate=True)
    assert "'49' is not one of the 48" in refusal_of(read, elexon({DAY: 49}))


@pytest.mark.parametrize(("day", "steps"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100), (date(2026, 2, 1), 96)])
def test_entsoe_current_layout(day, steps):
    def stamp(moment):
        return f"{moment:%d/%m/%Y %T}" + (f" ({moment:%Z})" if moment.hour == 2 or f"{moment:%R}" == "03:00" else "")

    lines = ['"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"']
    for index, (start, end) in enumerate(instants(day, 15, "Europe/Berlin")):
        lines += [f'"{stamp(start)} - {stamp(end)}","BZN|X","Sequence {n}","{index * n}","7"' for n in (2, 1)]
    prices = read("\n".join(lines), day)
    assert (prices.per_mwh, prices.currency, prices.step) == (list(range(steps)), "EUR", timedelta(minutes=15))


@pytest.mark.parametrize(
    ("day", "hours", "start"),
    [
        ("29.03.2026", range(24), "2026-03-29T00:00:00+01:00"),
        ("25.10.2026", [0, 1, 2, *range(2, 24)], "2026-10-25T00:00:00+02:00"),
    ],
)
def test_entsoe_older_layout(day, hours, start):
    values = ["" if (len(hours), hour) == (24, 2) else index for index, hour in enumerate(hours)]
    lines = [
        f'"{day} {hour:02}:00 - {day} {hour + 1:02}:00","{value}"' for hour, value in zip(hours, values, strict=True)
    ]
    prices = read("\n".join(['"MTU (CET)","Day-ahead Price [EUR/MWh]"', *lines]), date.fromisoformat(start[:10]))
    assert (prices.start.isoformat(), prices.per_mwh) == (start, [value for value in values if value != ""])


@pytest.mark.parametrize("label", ["{:02}:00", "{}"], ids=["times", "numbers"])
@pytest.mark.parametrize("order", [(2, 3), (3, 2)], ids=["in order", "flagged first"])
def test_a_flag_tells_the_repeated_hour(label, order):
    hours = [(1, 20, "N"), *((2, 19 + n, "NY"[n - 2]) for n in order), *((n, 20 + n, "N") for n in range(3, 25))]
    rows = "".join(f"2026-11-01,{label.format(hour)},{price},{flag}\n" for hour, price, flag in hours)
    found = read("DeliveryDate,HourEnding,Price,DSTFlag\n" + rows, date(2026, 11, 1), timezone="America/Chicago")
    assert found.per_mwh == list(range(20, 45))


def test_steps_of_mixed_length_share_the_shorter():
    text = lines("time,price", "{t},{n}", 8, minutes=15) + lines("", "{t},1{n:02}", 22, "2026-06-10 02:00")
    assert read(text, date(2026, 6, 10)).per_mwh == [*range(8), *(100 + n // 4 for n in range(88))]


@pytest.mark.parametrize("dated", ["2026-01-15 ", ""])
@pytest.mark.parametrize("hours", [(0, 7), (0, 10, 15, 17, 22), (0, 8, 20), (0, 6, 18)])
def test_a_tariff_holds_each_price_until_the_next(hours, dated):
    text = "time,price\n" + "".join(f"{dated}{hour:02}:00,{hour}\n" for hour in hours)
    # Times that would fit even steps may as well have a row missing.
    advised = advice_in(refusal_of(read, text), -1) if hours == (0, 6, 18) else {}
    assert read(text, **advised).per_mwh == [max(hour for hour in hours if hour <= step) for step in range(24)]


def test_a_start_one_second_late_is_on_time():
    text = lines("startTime,endTime,price", lambda n, t: f"{t:%FT%R}:01Z,{t + timedelta(hours=1):%FT%T}Z,{n}")
    assert read(text, date(2026, 6, 10)).per_mwh == list(range(24))


def test_an_empty_column_of_other_volumes_takes_no_price_away():
    head = "SettlementDate,SettlementPeriod,SystemBuyPrice,ReplacementPrice,ReplacementPriceReferenceVolume"
    assert read(lines(head, "2026-01-15,{k},{n},,", 48)).per_mwh == list(range(48))
