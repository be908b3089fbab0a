"""The changelog's check of a stored result, on false proofs that the releases themselves make."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness.deployment import ESSOP
from solver_core import example_job
from tests.promises.release_files import RELEASES

ROOT = Path(__file__).parents[2]
[RECIPE] = re.findall(r"```sh\n(.*?)```", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.DOTALL)
AT_RATING = json.loads((ROOT / "tests/engine/faults/false-proof-at-rating.json").read_bytes())
# The net load is 900 kW, or 47 A. With errors that add it reaches 1,050 kW, and with errors that cancel 990 kW.
NEGATIVE_LOAD = AT_RATING | {
    "forecast": {"loads": [{"bus": "a", "p_kw": 1200}, {"bus": "a", "p_kw": -300}]},
    "uncertainty": {"budget": 1, "deviation": 0.1},
}
FALSE_PROOFS = {"aaa38bd": (AT_RATING, 54.9), "57cb56e": (NEGATIVE_LOAD, 55.4)}


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_the_check_finds_a_releases_false_proof_and_passes_its_true_ones(release, deploy, tmp_path):
    if not shutil.which("curl"):
        pytest.skip("curl is not on the PATH")
    (wrong_job, worst_a), deployment, small = FALSE_PROOFS[release.commit], deploy(), example_job("small")
    automatic = small | {"uncertainty": {"budget": "auto", "target_pocv": 0.05, "deviation": 0.1}}
    with release.running(deployment):
        api = deployment.serve()
    wrong, right, chosen = states = [api.finish(job) for job in (wrong_job, small, automatic)]
    assert all(state["result"]["bounds"]["proved"] for state in states)
    api.stop()
    api = deployment.migrate().serve()

    def check(state, flags=""):
        settings = {"PATH": f"{Path(ESSOP).parent}{os.pathsep}{os.environ['PATH']}", "id": state["id"]}
        settings |= {"ESSOP_URL": str(api.http.base_url).rstrip("/"), "ESSOP_API_KEY": "none"}
        command = ["bash", "-ec", RECIPE.rstrip() + flags]
        done = subprocess.run(command, env=os.environ | settings, cwd=tmp_path, capture_output=True, timeout=200)
        return done.returncode, json.loads((tmp_path / "check.json").read_bytes())

    code, verdict = check(wrong)
    assert (code, verdict["proved"]) == (3, False)
    assert verdict["violations"][0]["worst_case"] == pytest.approx(worst_a, abs=0.1)
    for code, verdict in (check(right), check(chosen, f" --budget {chosen['result']['budget_choice']['budget']}")):
        assert (code, verdict["proved"]) == (0, True)
