"""What each study returns, and its table for the terminal and the report."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Literal

from pydantic import Field

from solver_core.schema.contingency import ContingencyResult
from solver_core.schema.result import Bounds, Cost, FittedUncertainty, Headroom, Notice, Risk
from solver_core.schema.schedule import CapSchedule, DeviceSchedule, FlexibilitySchedule
from solver_core.schema.types import Output
from solver_core.schema.violation import Violation


@dataclass(frozen=True)
class Tabular:
    """Text, ready to show. Each row is as long as `headers`, and its first cell names it."""

    title: str
    headers: list[str]
    rows: list[list[str]]


def _number(value: float | None) -> str:
    return "–" if value is None else f"{round(value, 2) + 0.0:.2f}"


def _percent(share: float | None, decimals: int = 1) -> str:
    return "–" if share is None else f"{round(100 * share, decimals) + 0.0:.{decimals}f} %"


class StudyOutcome(Output):
    """What every study's result holds."""

    termination: Literal["complete", "time_limit"]
    """`time_limit`: the job's limit, which covers the whole study, struck before every part was finished."""
    currency: str
    """The currency of every cost."""
    warnings: list[Notice]
    """What the reader should know."""
    seconds: float
    """Time from the validated job to this result, in seconds."""
    fitted_uncertainty: FittedUncertainty | None = None
    """The set that was fitted; null unless the job's deviation is `auto`."""


class SweepRow(Output):
    """The schedule at one budget. Its figures are null where there is no schedule."""

    budget: int
    """Γ, a number of buses."""
    status: Literal["optimal", "stalled", "time_limit", "infeasible"]
    """How this solve ended."""
    bounds: Bounds | None = None
    """Bounds on the worst-case cost. `upper` is the paper's robust optimal value."""
    increase: float | None = None
    """The rise in `bounds.upper` over the first row's, as a share of that one's size."""
    risk: Risk | None = None
    """PoCV and mean cost, on the same random days in every row; null where `risk_samples` is 0."""
    mean_cost_increase: float | None = None
    """The rise in `risk.mean_cost` over the first row's, as a share of that one's size."""

    def cells(self) -> list[str]:
        risk = self.risk
        return [
            str(self.budget),
            _percent(risk.pocv if risk else None),
            _number(self.bounds.upper if self.bounds else None),
            _percent(self.increase),
            _number(risk.mean_cost if risk else None),
            _percent(self.mean_cost_increase, 2),
            self.status.replace("_", " "),
        ]


class BudgetSweepResult(StudyOutcome):
    """The price of robustness: the paper's Tables V and IX."""

    kind: Literal["budget_sweep"] = "budget_sweep"
    """Which study."""
    rows: list[SweepRow]
    """One for each budget, the smallest first."""

    def table(self) -> Tabular:
        value, mean = f"Robust value ({self.currency})", f"Mean cost ({self.currency})"
        headers = ["Γ", "PoCV", value, "Increase", mean, "Increase", "Status"]
        return Tabular("Budget sweep", headers, [row.cells() for row in self.rows])


class CostedSchedule(Output):
    """One schedule, costed with one loss model."""

    cost: Cost
    """Its cost if the forecast comes true."""
    energised_share: float
    """The share of the time that converters are energised, over all AC-DC and DC-DC converters."""


class LossModelsResult(StudyOutcome):
    """The binary-polynomial loss model beside constant efficiencies: the paper's Tables III and VIII."""

    kind: Literal["loss_models"] = "loss_models"
    """Which study."""
    proposed: CostedSchedule
    """Scheduled and costed with the job's binary-polynomial model."""
    benchmark: CostedSchedule
    """Scheduled and costed with constant efficiencies: what the benchmark believes."""
    benchmark_recosted: CostedSchedule
    """The benchmark's schedule, costed with the job's model. A converter is energised wherever it carries power."""
    saving_increase: float | None
    """How much more `proposed` saves than `benchmark_recosted`, as a share of the latter's saving; null unless that
    is positive."""
    loss_underestimate: float | None
    """The share of its recosted device losses that the benchmark overlooks; null unless those are positive."""

    def table(self) -> Tabular:
        columns = (self.proposed, self.benchmark, self.benchmark_recosted)
        names = {
            "network_losses": "Network losses",
            "device_losses": "Device losses",
            "arbitrage": "Arbitrage",
        }
        levers = {"curtailment": "Curtailment", "flexibility": "Flexibility", "starts": "Starts", "wear": "Wear"}
        names |= {name: label for name, label in levers.items() if any(getattr(each.cost, name) for each in columns)}
        # The saving is against a network that buys nothing, and so may break its limits.
        buys = {"curtailment", "flexibility"} & names.keys()
        names |= {"total": "Total"} if buys else {"total": "Total", "saving": "Saving"}
        rows = [
            [f"{label} ({self.currency})", *(_number(getattr(column.cost, name)) for column in columns)]
            for name, label in names.items()
        ]
        rows += [
            ["Time energised", *(_percent(column.energised_share, 0) for column in columns)],
            ["Extra saving", _percent(self.saving_increase), "", ""],
            ["Device losses overlooked", "", _percent(self.loss_underestimate), ""],
        ]
        return Tabular("Loss models", ["", "Binary-polynomial", "Constant efficiency", "The same, recosted"], rows)


class RunSummary(Output):
    """Some schedules, each tried on the same random days. The figures are null where no run gave a schedule."""

    runs: int
    """Number of runs that gave a schedule."""
    infeasible_runs: int
    """Number of runs in which no schedule kept every limit."""
    pocv_mean: float | None = None
    """Mean over the runs of the share of days with a violation."""
    pocv_min: float | None = None
    """The lowest such share."""
    pocv_max: float | None = None
    """The highest such share."""
    mean_cost: float | None = None
    """Mean cost over the runs and days, at market prices, in the job's currency."""
    largest_gap: float | None = None
    """The largest optimality gap of any run, as a share."""
    mean_seconds: float | None = None
    """Mean time to compute one schedule, in seconds."""

    def cells(self) -> list[str]:
        return [
            f"{self.runs} (+{self.infeasible_runs} infeasible)" if self.infeasible_runs else str(self.runs),
            _percent(self.pocv_mean),
            f"{_percent(self.pocv_min)} to {_percent(self.pocv_max)}" if self.runs > 1 else "–",
            _number(self.mean_cost),
            _percent(self.largest_gap, 2),
            _number(self.mean_seconds),
        ]


class StochasticRow(RunSummary):
    """The runs with one number of scenarios."""

    scenarios: int
    """Number of sampled days that each schedule was made for."""


class StochasticResult(StudyOutcome):
    """Two-stage stochastic programming beside the robust schedule: the paper's Tables VI and VII."""

    kind: Literal["stochastic"] = "stochastic"
    """Which study."""
    rows: list[StochasticRow]
    """One for each number of scenarios, the smallest first."""
    robust: RunSummary
    """The one robust schedule, at the job's budget."""

    def table(self) -> Tabular:
        headers = ["Scenarios", "Runs", "Mean PoCV", "PoCV range", f"Mean cost ({self.currency})", "Gap", "Seconds"]
        rows = [[str(row.scenarios), *row.cells()] for row in self.rows]
        return Tabular("Stochastic programming", headers, [*rows, ["Robust", *self.robust.cells()]])


class EvaluationResult(StudyOutcome):
    """A given schedule under the job's forecast. The study succeeds whether or not the schedule is safe."""

    kind: Literal["evaluation"] = "evaluation"
    """Which study."""
    safe: bool
    """True where there are no `violations` and no `device_faults`, and every required contingency is secure."""
    proved: bool
    """True where the schedule is safe by proof over the whole uncertainty set; false where it is not safe, or by
    search alone."""
    violations: list[Violation]
    """The network limits that some forecast error in the set breaks, worst first."""
    device_faults: list[str]
    """Each rating, power balance or charge limit of a device that the schedule breaks."""
    worst_case_cost: float | None
    """The robust objective, as a result's `bounds.upper`, in the job's currency; null if the voltage can collapse."""
    cost: Cost | None
    """The cost if the forecast comes true; null if the voltage then collapses."""
    headroom: Headroom | None
    """How close the network runs to its limits; null if the voltage can collapse."""
    risk: Risk | None
    """The schedule on random days; null where `risk_samples` is 0."""
    timestamps: list[datetime]
    """The start of each step, in UTC."""
    evaluated_devices: list[DeviceSchedule]
    """The schedule as it was read, with its losses and charge computed afresh. It need not be safe."""
    evaluated_curtailment: list[CapSchedule] = []
    """The caps as they were read."""
    evaluated_flexibility: list[FlexibilitySchedule] = []
    """The flexibility as it was read."""
    contingencies: list[ContingencyResult] = []
    """Each of the job's contingencies, under this schedule's charge."""

    def table(self) -> Tabular:
        verdict = "yes, by proof" if self.proved else "yes, by search alone" if self.safe else "NO"
        cost, risk = self.cost, self.risk
        correlated = risk.pocv_if_correlated if risk else None
        rows = [
            ["Safe", verdict],
            [f"Cost on the forecast ({self.currency})", _number(cost.total if cost else None)],
            [f"Worst-case cost ({self.currency})", _number(self.worst_case_cost)],
            [f"Mean cost ({self.currency})", _number(risk.mean_cost if risk else None)],
            ["PoCV", _percent(risk.pocv if risk else None)],
            ["PoCV, 95 % upper bound", _percent(risk.pocv_upper_95 if risk else None)],
            *([["PoCV if errors are correlated", _percent(correlated)]] if correlated is not None else []),
            ["Violations", str(len(self.violations))],
        ]
        rows += [
            [
                f"{found.element}, step {found.step}",
                f"{found.limit.replace('_', ' ')}: {found.worst_case:.6g} {found.unit} against {found.allowed:.6g}",
            ]
            for found in self.violations[:10]
        ]
        rows += [["Device fault", fault] for fault in self.device_faults]
        return Tabular("Evaluation of a schedule", ["", "Finding"], rows)


StudyResult = Annotated[
    BudgetSweepResult | LossModelsResult | StochasticResult | EvaluationResult, Field(discriminator="kind")
]
