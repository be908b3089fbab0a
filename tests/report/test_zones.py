"""Times in the reader's zone."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from app.cli import main
from app.report.timeline import Timeline
from tests.report.support import Document
from tests.service.support import small_job


def timeline(start, zone, hours):
    return Timeline(datetime.fromisoformat(start).astimezone(ZoneInfo(zone)), 60, hours)


@pytest.mark.parametrize(
    ("start", "zone", "hours", "first_steps", "first_ticks"),
    [
        (
            "2026-10-24T23:00Z",
            "Europe/London",
            25,
            ["00:00 BST", "01:00 BST", "01:00 GMT", "02:00 GMT"],
            [(0, "00:00\nSun 25 Oct"), (3, "02:00\nGMT"), (5, "04:00")],
        ),
        (
            "2026-03-28T23:00Z",
            "Europe/Berlin",
            23,
            ["00:00 CET", "01:00 CET", "03:00 CEST", "04:00 CEST"],
            [(0, "00:00\nSun 29 Mar"), (3, "04:00\nCEST"), (5, "06:00")],
        ),
        (
            "2026-09-06T03:00Z",
            "America/Santiago",
            5,
            ["23:00 UTC-04:00", "01:00 UTC-03:00", "02:00 UTC-03:00", "03:00 UTC-03:00"],
            [(0, "23:00\nSat 5 Sep"), (0.5, "23:30"), (1, "01:00\nSun 6 Sep")],
        ),
        (
            "2026-07-01T00:00Z",
            "Asia/Kolkata",
            24,
            ["05:30", "06:30", "07:30", "08:30"],
            [(0.5, "06:00\nWed 1 Jul"), (2.5, "08:00"), (4.5, "10:00")],
        ),
    ],
)
def test_steps_and_ticks_follow_the_wall_clock(start, zone, hours, first_steps, first_ticks):
    day = timeline(start, zone, hours)
    assert [" ".join(day.label(step).split()[2:]) for step in range(4)] == first_steps
    assert list(zip(*day.ticks, strict=True))[:3] == first_ticks
    assert day.clock_change_warnings() == []


def test_daily_ticks_stay_on_midnight_across_a_change():
    assert timeline("2026-10-21T23:00Z", "Europe/London", 169).ticks[0] == [0, 24, 48, 72, 97, 121, 145, 169]


def test_the_command_takes_a_zone_and_refuses_a_wrong_one_before_it_solves(tmp_path, capsys):
    job = small_job() | {"horizon": {"start": "2026-10-25T00:00:00+01:00", "step_minutes": 250}}
    (tmp_path / "job.json").write_text(json.dumps(job))
    command = ["solve", str(tmp_path / "job.json"), "--report", str(tmp_path / "report.html"), "--timezone"]
    with pytest.raises(SystemExit):
        main([*command, "London"])
    assert "--timezone: 'London' is not a time zone; did you mean Europe/London?" in capsys.readouterr().err
    assert main([*command, "europe/london"]) == 0
    page = Document((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "Sun 25 Oct 2026 00:00 BST to Mon 26 Oct 2026 00:00 GMT (Europe/London)" in page.text
    assert ["25 Oct 03:10 GMT", "1"] in [row[:2] for row in page.rows] and {"BST", "GMT"} <= set(page.plot_labels)
