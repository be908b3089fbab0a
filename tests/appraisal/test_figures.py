"""The sums, ranks and caveats, on outcomes whose figures can be checked by eye."""

from datetime import timedelta

import pytest

from app.report.appraisal import render_appraisal
from tests.appraisal.season import DAY, FAILED, INFEASIBLE, safe, summed
from tests.report.support import Document


def ranks(found):
    return [design.rank for design in found.designs]


def codes(found):
    return {warning.code for warning in found.warnings}


def test_only_days_that_are_safe_both_ways_have_a_value():
    bare = [safe(), safe(), INFEASIBLE, INFEASIBLE, FAILED, safe()]
    own = [safe(3, 0.5), safe(1, 0.5), safe(limits=[("head", "current")]), INFEASIBLE, safe(9), FAILED]
    found = summed(bare, own)
    (design,) = found.designs
    assert (design.days_safe, design.days_made_safe, design.days_failed, design.days_valued) == (4, 1, 1, 2)
    assert (design.value, design.value_tolerance, design.payback_years) == (4, 1, pytest.approx(5))
    assert design.payback_years_range == pytest.approx((4, 20 / 3))
    assert (design.days[-1].total, design.days[-1].value, design.days[-1].error) == (None, None, "time_limit: No time.")
    assert [(limit.element, limit.days_broken, limit.days_binding) for limit in design.limits] == [("head", 1, 1)]
    assert "days_failed" in codes(found)


def test_a_day_that_had_no_time_for_its_own_value_gets_it_from_the_two_totals():
    (design,) = summed([safe(gap=0.25)], [safe(7, gap=0.5, device_value=None)]).designs
    assert (design.value, design.value_tolerance) == (7, 0.75)


def test_payback_needs_a_cost_and_a_positive_value():
    loses, doubtful, unknown = summed([safe()], [safe(-1)], [safe(1, 2)], [FAILED]).designs
    assert loses.payback_years is None and doubtful.payback_years_range == (pytest.approx(10 / 3), None)
    assert (unknown.value, unknown.payback_years, unknown.rank) == (None, None, None)
    assert summed([safe()], [safe(1)], capital_cost=None).designs[0].payback_years is None


def test_safe_days_rank_before_value():
    assert ranks(summed([safe(), INFEASIBLE], [safe(50), INFEASIBLE], [safe(1), safe()])) == [2, 1]


def test_designs_that_the_gaps_cannot_tell_apart_share_a_rank():
    values = [(10, 1), (8.5, 1), (7, 1), (4, 1.9), (0, 0), (0, 0)]
    assert ranks(summed([safe()], *([safe(*each)] for each in values))) == [1, 1, 1, 4, 5, 5]


def test_a_failed_day_does_not_lower_a_rank():
    assert ranks(summed([safe()] * 2, [safe(5), FAILED], [safe(4), safe(4)], [FAILED] * 2)) == [1, 2, None]
    assert ranks(summed([safe()] * 2, [safe(5), FAILED], [FAILED, safe(4)])) == [1, 1]


@pytest.mark.parametrize(
    ("days", "options", "expected"),
    [
        (28, {"apart": 13 * DAY}, set()),
        (12, {"apart": 30 * DAY}, {"few_days"}),
        (90, {}, {"uneven_seasons"}),
        (28, {"apart": 13 * DAY, "length": 2 * DAY}, {"not_whole_days"}),
        (365, {"length": timedelta(hours=25)}, {"days_overlap"}),
    ],
)
def test_it_says_when_the_days_cannot_stand_for_a_year(days, options, expected):
    assert codes(summed([safe()] * days, [safe(1)] * days, **options)) == expected


def test_it_says_when_the_valued_days_cannot_or_a_day_is_not_proved():
    winter_needs_it = [INFEASIBLE] * 45 + [safe()] * 275 + [INFEASIBLE] * 45
    (warning,) = summed(winter_needs_it, [safe(1)] * 365).warnings
    assert "give a design its value" in warning.message and ": 0 % in December to February" in warning.message
    assert {"not_proved", "target_not_met"} <= codes(summed([safe()], [safe(proved=False, target_met=False)]))


def test_the_page_states_ties_doubts_and_failures_and_escapes_names():
    found = summed([safe(), INFEASIBLE, safe()], [safe(10, 1), safe(), FAILED], [safe(9.5, 0.001), safe(), safe()])
    found.designs[0].id = "<script>$x$"
    page = Document(html := render_appraisal(found))
    assert "<script" not in html and html.count("<figure") == 2
    assert page.sections["verdict"].startswith("2 designs share the first rank")
    assert "too few to stand for a year" in page.sections["verdict"]
    for text in ("1=", "<script>$x$", "10.00 ± 1.00", "9.50 ± 0.01", "0.9 to 1.1"):
        assert text in page.sections["ranking"]
    assert "2026-01-17" in page.sections["failures"] and "head" in page.sections["limits"]
    assert "No design can be ranked" in render_appraisal(summed([FAILED], [FAILED]))
