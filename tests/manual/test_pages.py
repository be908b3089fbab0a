"""The examples of the pages on correction, security and uncertainty do as those pages say."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import essop

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)


def numbers(text):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*", text)]


def test_the_control_loop_brings_an_overload_inside_its_margin(capsys):
    exec(blocks("correction", "python")[0], names := {})
    printed, [shown] = capsys.readouterr().out, blocks("correction", "text")
    first_a, *_, last_a = numbers(printed)
    assert printed.split()[2::3] == shown.split()[2::3] == ["correcting"] * 3
    assert first_a > 116 and [last_a, numbers(shown)[-1]] == pytest.approx([0.99 * 115] * 2, abs=0.1)
    assert names["answer"].unusable == []


def test_the_fault_is_secure_and_a_trade_within_the_envelope_is_safe(capsys):
    contingency, trade = blocks("security", "python")
    exec(contingency, names := {})
    printed, [shown] = capsys.readouterr().out, blocks("security", "text")
    assert printed.splitlines()[0] == shown.splitlines()[0]
    assert numbers(printed) == pytest.approx(numbers(shown), abs=10)

    exec(trade, names)
    envelope, step, job = names["envelope"], names["step"], names["job"]
    assert envelope.proved and 0 < names["share"] < 1
    assert envelope.soc_min_kwh[4] == pytest.approx(numbers(shown)[3], abs=10)
    given = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    # The terminals draw what the cells take, and the losses.
    assert -100 - 25 < sum(float(p_kw) for _, p_kw, _ in given) < -100
    device = envelope.at_min.model_dump()
    for terminal, (_, p_kw, q_kvar) in zip(device["terminals"], given, strict=True):
        terminal["on"][step], terminal["p_kw"][step], terminal["q_kvar"][step] = True, float(p_kw), float(q_kvar)
    study = {"kind": "evaluation", "devices": [device]}
    assert essop.run(job | {"contingencies": [], "options": {"risk_samples": 0}, "study": study}).violations == []


@pytest.mark.parametrize(("other_kw", "worst_kw"), [(0, 250), (1000, 1150)])
def test_the_net_load_has_the_range_that_the_page_gives(other_kw, worst_kw):
    [entry] = [found for found in map(json.loads, blocks("uncertainty", "json")) if "deviation_base_kw" in found]
    job = essop.example_job("small") | {"devices": [], "uncertainty": {"budget": 1}}
    result = essop.solve(job | {"forecast": {"loads": [entry, {"bus": "farm", "p_kw": other_kw}]}})
    [feeder] = [each for each in result.headroom.feeders if each.element == "works-line"]
    assert np.sqrt(3) * 11.22 * feeder.current_a.worst_case[0] == pytest.approx(worst_kw, rel=0.03)


def test_the_client_page_names_every_public_name_and_method():
    methods = [name for name in vars(essop.Client) if not name.startswith("_")]
    assert [name for name in (*essop.__all__, *methods) if not re.search(rf"`{name}[`(]", page("client"))] == []


def test_every_link_of_the_changelog_has_its_file_and_heading():
    links = re.findall(r"\]\(docs/(\w+)\.md#?([^)]*)\)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"))
    assert links
    for name, anchor in links:
        headings = re.findall(r"^#+ (.*)", page(name), re.MULTILINE)
        assert anchor in ["", *(re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings)], name
