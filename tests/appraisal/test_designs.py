"""`essop designs`, and the walk through docs/appraisal.md."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from harness.deployment import ESSOP
from solver_core import parse_job
from tests.report.support import Document
from tests.service.support import small_job, unbalanced_job

MANUAL = (Path(__file__).parents[2] / "docs/appraisal.md").read_text()


def test_a_design_for_each_site_and_size(essop, tmp_path):
    job, path = small_job(), tmp_path / "job.json"
    path.write_text(json.dumps(job))
    assert "no normally open point" in essop("designs", path).stderr
    buses = [terminal["bus"] for terminal in job["devices"][0]["terminals"]]
    tie = {"id": "tie", "from_bus": buses[0], "to_bus": buses[1], "r_ohm": 1, "x_ohm": 1, "in_service": False}
    job["network"]["branches"].append(tie)
    path.write_text(json.dumps(job))
    usual = json.loads(essop("designs", path).stdout)
    assert [design["id"] for design in usual] == [f"tie, {kva} kVA, {2 * kva} kWh" for kva in (500, 1000, 2000)]
    assert not any("capital_cost" in design for design in usual)

    costs = ["--cost-fixed", 1000, "--cost-per-kva", 10, "--cost-per-kwh", 100]
    plain, stored = json.loads(essop("designs", path, "--rating-kva", 50, "--battery-hours", 0, 4, *costs).stdout)
    assert plain["devices"] == [{"id": "sop", "terminals": [{"bus": bus, "rating_kva": 50} for bus in buses]}]
    assert stored["devices"][0]["storage"] == {"power_kw": 50, "capacity_kwh": 200, "soc_initial_kwh": 100}
    assert (plain["capital_cost"], stored["capital_cost"]) == (2000, 22_000)
    for flags, words in [
        (["--site", "tei"], "those are 'tie'"),
        (costs[:4], "--cost-per-kwh"),
        (["-o", path], "overwrite"),
        (["--per-phase"], "this one is balanced"),
    ]:
        done = essop("designs", path, *flags)
        assert done.returncode == 2 and words in done.stderr


def test_only_a_terminal_with_three_phases_sets_each(essop, tmp_path):
    job = unbalanced_job()
    job["network"]["buses"].append({"id": "spur", "vn_kv": 11})
    one_wire = {"conductors": [2], "r_ohm": [[1]], "x_ohm": [[1]]}
    job["network"]["branches"].append({"id": "spur-line", "from_bus": "farm", "to_bus": "spur", "wires": one_wire})
    job["network"]["switches"] = [{"id": "tie", "bus": "estate", "to_bus": "spur", "closed": False}]
    (tmp_path / "job.json").write_text(json.dumps(job))
    done = essop("designs", tmp_path / "job.json", "--rating-kva", 50, "--battery-hours", 0, "--per-phase")
    (design,) = json.loads(done.stdout)
    assert design["id"] == "tie, 50 kVA, per phase"
    (device,) = parse_job(job | {"devices": design["devices"]}).devices
    assert [(terminal.bus, terminal.per_phase) for terminal in device.terminals] == [("estate", True), ("spur", False)]


@pytest.mark.slow
def test_the_manuals_commands_run_as_printed(tmp_path):
    def blocks(language):
        return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", MANUAL, re.DOTALL | re.MULTILINE))

    path, folder = f"{Path(ESSOP).parent}{os.pathsep}{os.environ['PATH']}", tmp_path / "season"
    subprocess.run(["bash", "-euc", blocks("sh")], env=os.environ | {"PATH": path}, cwd=tmp_path, check=True)
    found = json.loads((folder / "appraisal.json").read_bytes())
    assert [len(design["days"]) for design in found["designs"]] == [7] * 4
    assert any(design["days_made_safe"] and design["payback_years"] for design in found["designs"])
    assert "ranks first" in Document((folder / "appraisal.html").read_text(encoding="utf-8")).sections["verdict"]
    printed = subprocess.check_output([sys.executable, "-c", blocks("python")], cwd=folder, text=True)
    assert all(f"{design['id']} {design['days_made_safe']} {design['value']}" in printed for design in found["designs"])
