"""Loss coefficients from a datasheet."""

import json

import numpy as np
import pytest
from scipy.optimize import least_squares

from app.cli import main
from solver_core import InvalidJobError
from solver_core.studies.loss_fit import fit_loss

LOADS = np.array([0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0])


def efficiency_percent(c0, c1, c2):
    return 100 * LOADS / (LOADS + c0 + c1 * LOADS + c2 * LOADS**2)


def points(efficiencies):
    return list(zip(100 * LOADS, efficiencies, strict=True))


@pytest.mark.parametrize("coefficients", [(0.003, 0.005, 0.015), (0.01, 0, 0.04), (0, 0.02, 0)])
def test_exact_points_give_their_coefficients_back(coefficients):
    fit = fit_loss(points(efficiency_percent(*coefficients)))
    assert (fit.loss.c0, fit.loss.c1, fit.loss.c2) == pytest.approx(coefficients, abs=1e-6)


def test_rounded_points_are_fitted_as_well_as_a_nonlinear_fit_does():
    sheet = efficiency_percent(0.004, 0.008, 0.012).round(1)
    fit = fit_loss(points(sheet))
    best = least_squares(lambda c: efficiency_percent(*c) - sheet, [0.01] * 3, bounds=(0, 1))
    assert fit.efficiency_percent == pytest.approx(efficiency_percent(*best.x), abs=0.002)


def test_no_coefficient_is_negative():
    fit = fit_loss([(10, 93), (50, 96), (100, 99)])
    assert fit.loss.c2 == 0 < fit.loss.c0


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ([(10, 96), (100, 98), (100, 98.1)], "three different loads"),
        ([(10, 0.96), (50, 0.98), (100, 0.97)], "between 10 and 100 per cent"),
        ([(0.1, 96), (0.5, 98), (1, 97)], "loads are in per cent"),
        ([(40, 96), (200, 98), (400, 97)], "at most 200 per cent"),
        ([(float("nan"), 96), (50, 98), (100, 97)], "not nan"),
        ([(10, 50), (50, 50), (100, 50)], "more loss than a job allows"),
    ],
)
def test_bad_points_are_refused(sheet, message):
    with pytest.raises(InvalidJobError, match=message):
        fit_loss(sheet)


def test_the_command_prints_only_the_coefficients_on_standard_output(capsys):
    arguments = [
        f"{load:g}%:{value:.6f}".replace(".", ",") for load, value in points(efficiency_percent(0.002, 0.01, 0.02))
    ]
    assert main(["fit", *arguments]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out) == {"c0": 0.002, "c1": 0.01, "c2": 0.02}
    assert "Datasheet" in printed.err


CURVE = [(0, 0), *points(efficiency_percent(0.002, 0.01, 0.02))]
EVEN = [(load, load / (load + 0.002 + 0.01 * load + 0.02 * load**2)) for load in np.linspace(0, 1, 41)]


@pytest.mark.parametrize(
    ("head", "rows", "flags"),
    [
        ("Datasheet\nEfficiency (%);Load (%)", [f"{e:.7f};{p:g}".replace(".", ",") for p, e in CURVE], []),
        ("", [f"{p:g}%,{e}%" for p, e in CURVE], []),
        ("p,eta,temperature", [f"{p / 100},{e / 100},25" for p, e in CURVE], []),
        (
            "Output (kW),600 V,800 V",
            [f"{p * 4},{e},50" for p, e in CURVE],
            ["--rating-kw=400", "--efficiency-column=600"],
        ),
        ("Charging,Discharging", [f"{e},{e}" for _, e in EVEN], ["--evenly-spaced"]),
    ],
)
def test_the_points_may_be_in_a_file_with_a_row_at_no_load(head, rows, flags, tmp_path, capsys):
    path = tmp_path / "curve.csv"
    path.write_text("\n".join([head, *rows]))
    assert main(["fit", str(path), *flags]) == 0
    assert json.loads(capsys.readouterr().out) == {"c0": 0.002, "c1": 0.01, "c2": 0.02}
    for left_out in flags:
        assert main(["fit", str(path), *(flag for flag in flags if flag != left_out)]) == 2
        assert left_out.split("=")[0] in capsys.readouterr().err
