"""Each study's table and plot."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from app.report import canvas
from app.report.blocks import Key, Listing, Plot, Section
from app.report.canvas import BAND, BLUE, GREEN, GREY, ORANGE, PURPLE, RED
from app.report.costs import cost_parts
from app.report.risk import ASSUMPTIONS, IF_CORRELATED, basis_of, days_name
from app.report.words import number
from solver_core import Job, StudyResult
from solver_core.schema.study_result import BudgetSweepResult, LossModelsResult, StochasticResult

_MOST_LABELS = 12
_POCV_TITLE = "Days with a violation (PoCV), %"


def study_section(job: Job, study: StudyResult) -> Section:
    table = study.table()
    blocks: list[Plot | Listing | str] = [Listing(table.headers, table.rows)]
    if isinstance(study, BudgetSweepResult):
        blocks.append(_sweep_plot(study))
    elif isinstance(study, LossModelsResult):
        blocks.append(_loss_models_plot(job, study))
    elif isinstance(study, StochasticResult):
        blocks.append(_stochastic_plot(study, basis_of(job)))
    else:
        blocks = [Listing(table.headers, table.rows, (0, 1))]
    return Section("study", table.title, blocks)


def _pocv_caption(basis: str) -> str:
    return f"PoCV is the share of {days_name(basis)} on which a limit is broken. It {ASSUMPTIONS[basis]}"


def _values(values: Sequence[float | None], scale: float = 1) -> np.ndarray:
    return scale * np.array(values, dtype=float)


def _name_columns(axes: Axes, names: Sequence[object], label: str) -> None:
    every = -(-len(names) // _MOST_LABELS) or 1
    axes.set_xticks(range(0, len(names), every), [str(name) for name in names[::every]])
    axes.set(xlim=(-0.5, max(len(names), 1) - 0.5), xlabel=label)
    axes.grid(visible=False, axis="x")


def _start_at_zero(axes: Axes) -> None:
    top = max(axes.get_ylim()[1], 1)
    axes.set_ylim(-0.04 * top, top)


def _sweep_plot(study: BudgetSweepResult) -> Plot:
    rows = study.rows
    sampled = next((row.risk for row in rows if row.risk), None)
    figure, panels = canvas.side_by_side([f"Cost, {study.currency}", *([_POCV_TITLE] if sampled else [])])
    panels[0].plot(_values([row.bounds.upper if row.bounds else None for row in rows]), "o-", color=BLUE, ms=4)
    legend = [Key("Robust value: the worst-case cost", BLUE)]
    caption = _pocv_caption(sampled.basis) if sampled else ""
    if sampled:
        panels[0].plot(_values([row.risk.mean_cost if row.risk else None for row in rows]), "o-", color=GREY, ms=4)
        panels[1].plot(_values([row.risk.pocv if row.risk else None for row in rows], 100), "o-", color=ORANGE, ms=4)
        legend += [Key(f"Mean cost on {days_name(sampled.basis)}", GREY), Key("PoCV", ORANGE)]
        if sampled.pocv_if_correlated is not None:
            correlated = _values([row.risk.pocv_if_correlated if row.risk else None for row in rows], 100)
            panels[1].plot(correlated, "o--", color=PURPLE, ms=3)
            legend.append(Key("PoCV if errors are correlated", PURPLE, "dashed"))
            caption += f" “If errors are correlated” {IF_CORRELATED}"
        _start_at_zero(panels[1])
    infeasible = [(column - 0.5, 1) for column, row in enumerate(rows) if row.status == "infeasible"]
    for axes in panels:
        limits = axes.get_ylim()
        axes.broken_barh(infeasible, (limits[0], limits[1] - limits[0]), color=RED, alpha=0.22, linewidth=0)
        axes.set_ylim(limits)
        _name_columns(axes, [row.budget for row in rows], "Budget Γ, buses")
    legend += [Key("No safe schedule", RED, "fill")] if infeasible else []
    return Plot("Cost and risk at each budget", canvas.as_svg(figure), legend, caption=caption)


def _loss_models_plot(job: Job, study: LossModelsResult) -> Plot:
    figure, (axes,) = canvas.side_by_side([f"Cost on the forecast, {study.currency}"], 190)
    parts = cost_parts(job) | {"total": "Total"}
    schedules = (study.proposed, study.benchmark, study.benchmark_recosted)
    legend = []
    for index, (name, colour) in enumerate(zip(study.table().headers[1:], (BLUE, BAND, ORANGE), strict=True)):
        costs = [getattr(schedules[index].cost, part) for part in parts]
        bars = axes.bar(np.arange(len(parts)) + 0.26 * (index - 1), costs, 0.24, color=colour)
        axes.bar_label(bars, [number(cost) for cost in costs], padding=2, fontsize=8)
        legend.append(Key(name, colour, "band"))
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(y=0.12)
    _name_columns(axes, list(parts.values()), "")
    caption = "“Recosted” is the constant-efficiency schedule, with its losses computed by the job's own loss model."
    return Plot("The parts of the cost under each loss model", canvas.as_svg(figure), legend, caption=caption)


def _stochastic_plot(study: StochasticResult, basis: str) -> Plot:
    rows, robust = study.rows, study.robust
    figure, (risk, cost) = canvas.side_by_side([_POCV_TITLE, f"Mean cost, {study.currency}"])
    lowest, highest = _values([row.pocv_min for row in rows], 100), _values([row.pocv_max for row in rows], 100)
    risk.vlines(range(len(rows)), lowest, highest, color=BAND, linewidth=9)
    risk.plot(_values([row.pocv_mean for row in rows], 100), "o-", color=BLUE, ms=4)
    cost.plot(_values([row.mean_cost for row in rows]), "o-", color=BLUE, ms=4)
    for axes, level, scale in ((risk, robust.pocv_mean, 100), (cost, robust.mean_cost, 1)):
        if level is not None:
            axes.plot([-0.5, max(len(rows), 1) - 0.5], [scale * level] * 2, "--", color=GREEN)
        _name_columns(axes, [row.scenarios for row in rows], "Scenarios")
    _start_at_zero(risk)
    legend = [Key("Stochastic, mean of the runs", BLUE), Key("Range of the runs", BAND, "band")]
    legend += [Key("Robust schedule", GREEN, "dashed")] if robust.runs else []
    return Plot(
        "Risk and cost for each number of scenarios", canvas.as_svg(figure), legend, caption=_pocv_caption(basis)
    )
