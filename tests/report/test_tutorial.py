"""The terminal's part of docs/tutorial.md. test_browser.py follows the browser's part."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from app.cli import main
from harness.deployment import ESSOP
from tests.report.support import TUTORIAL, Document


@pytest.mark.slow
def test_the_commands_run_as_printed(tmp_path):
    commands = re.findall(r"^```sh\n(.*?)^```", TUTORIAL.partition("## In a terminal")[2], re.DOTALL | re.MULTILINE)
    path = f"{Path(ESSOP).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-euc", "\n".join(commands)], env=os.environ | {"PATH": path}, cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert b"Hill tie: buses Hilltop and Farm" in done.stderr
    report = Document((tmp_path / "first-job/report.html").read_text(encoding="utf-8"))
    assert report.sections["verdict"].startswith("Safe schedule, proved") and "(Europe/London)" in report.text
    assert len((tmp_path / "first-job/schedule.csv").read_text().splitlines()) == 1 + 24
    metered = Document((tmp_path / "first-job/metered.html").read_text(encoding="utf-8"))
    assert (
        metered.sections["verdict"].startswith("Safe schedule, proved")
        and "The history lacks 9 readings" in metered.text
    )
    assert "which column 'Quality' marks as bad" in metered.text


def test_the_samples_never_replace_a_users_file(tmp_path, capsys):
    assert main(["samples", str(tmp_path)]) == main(["samples", str(tmp_path)]) == 0
    (tmp_path / "prices.csv").write_text("mine")
    assert main(["samples", str(tmp_path)]) == 2
    assert "prices.csv exists" in capsys.readouterr().err and (tmp_path / "prices.csv").read_text() == "mine"
