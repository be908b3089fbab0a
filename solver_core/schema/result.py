"""A result: a safe schedule, what it costs and how close it runs to the limits."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from solver_core.schema.conductors import PhaseName
from solver_core.schema.contingency import ContingencyResult
from solver_core.schema.correction import CorrectionPlan
from solver_core.schema.schedule import CapSchedule, DeviceSchedule, FlexibilitySchedule
from solver_core.schema.types import Output
from solver_core.schema.violation import Cause, Violation

LimitKind = Literal["current", "low_voltage", "high_voltage"]


class CurtailedEnergy(Output):
    """The energy that caps take from the forecast, over the whole horizon."""

    with_devices_kwh: float
    """Under this schedule, in kWh."""
    without_devices_kwh: float | None
    """Under the best schedule that has no device, in kWh; null if none was found."""


class Bounds(Output):
    """Bounds on the robust objective: the worst-case cost, with losses valued at no less than the floor."""

    lower: float
    """No safe schedule costs less, in the job's currency."""
    upper: float
    """This schedule costs no more, in the job's currency."""
    gap: float
    """(upper − lower) / max(|upper|, worst-case cost of all losses), as a share."""
    proved: bool
    """True where `upper` and every limit hold by proof over the whole uncertainty set; false where by search alone."""
    objective: Literal["worst_case", "forecast"] = "worst_case"
    """Whether the network's losses in these bounds are those of the worst case, or of the forecast."""


class Cost(Output):
    """The schedule's cost if the forecast comes true, at market prices."""

    network_losses: float
    """Losses in lines, transformers and shunts, in the job's currency."""
    device_losses: float
    """Losses in converters and batteries, in the job's currency."""
    arbitrage: float
    """Energy bought less energy sold, in the job's currency. Negative is profit."""
    curtailment: float = 0.0
    """Payments for the energy that caps take away, in the job's currency."""
    flexibility: float = 0.0
    """Payments for flexibility, in the job's currency."""
    starts: float = 0.0
    """Converters' starts, in the job's currency."""
    wear: float = 0.0
    """Batteries' wear, in the job's currency."""
    total: float
    """The sum of all the above, in the job's currency."""
    without_devices: float | None
    """The network's losses with no device, in the job's currency; null if its voltage would collapse."""
    saving: float | None
    """`without_devices` less `total`, in the job's currency. That baseline may break limits; prefer `device_value`."""
    device_value: float | None = None
    """The total of the cheapest safe schedule with no device, less `total`, in the job's currency."""
    device_value_reason: Literal["unsafe_without_devices", "time_limit"] | None = None
    """Why `device_value` is null. Both are null in a result from before they existed."""
    device_value_tolerance: float | None = None
    """The gaps (`upper` − `lower`) of both solves behind `device_value` together, in the job's currency."""
    security: float | None = None
    """How much of `total` comes of keeping charge and room for contingencies, in the job's currency, to within the
    gap. Null with no contingency, or if time ran out."""


class Gap(Output):
    """How far a quantity in the solver's model lay from its exact formula."""

    number: int
    """The paper's number for it: 1 is each device's first terminal, 2 its other terminals, 3 the DC-DC converters,
    4 the batteries and 5 the branch currents."""
    name: str
    """The quantity."""
    unit: Literal["kW", "A"]
    """The unit of `mean` and `max`."""
    mean: float
    """Mean over parts and steps, in `unit`; 0 where the job has no such part."""
    max: float
    """Largest over parts and steps, in `unit`."""


# A season. Errors change with it, and a long history would hide that.
RECENT_DAYS = 90


class Risk(Output):
    """The schedule on random days, with every error drawn uniformly from its whole range, or on the past days."""

    basis: Literal["independent", "shared", "history"] = "independent"
    """What `pocv` was measured on. `independent`: each bus errs by itself. `shared`: so it does, on top of the job's
    shared errors. `history`: the job's past days."""
    samples: int
    """Number of days."""
    pocv: float
    """Probability of constraint violation: the share of days on which a limit is broken."""
    pocv_upper_95: float
    """One-sided 95 % upper confidence bound on that share (Clopper-Pearson)."""
    mean_cost: float | None
    """Mean cost at market prices, in the job's currency, over the days with no voltage collapse; null if none."""
    pocv_if_correlated: float | None = None
    """With basis `independent`: `pocv` for the same ranges, as a share, if all buses' errors have a correlation of 0.3,
    as the weather gives them. Otherwise null."""
    pocv_recent: float | None = None
    """With a history of more than 90 days: `pocv` on the last 90 alone, as a share. Otherwise null."""
    missing_readings: int | None = None
    """With basis `history`: the number of readings that it lacks. Otherwise null."""
    pocv_uncorrected: float | None = None
    """With `correction`: `pocv`, as a share, if the controller never acted. Otherwise null."""


class TightLimit(Output):
    """A limit, in the step where the schedule comes closest to it."""

    element: str
    """The id of the branch, transformer or bus."""
    limit: LimitKind
    """Which limit."""
    step: int
    """The step, counted from 0."""
    unit: Literal["A", "pu"]
    """The unit of the three values."""
    allowed: float
    """The limit, in `unit`."""
    forecast: float
    """The value if the forecast comes true, in `unit`."""
    worst_case: float
    """The worst value over the uncertainty set, in `unit`: a proved bound where `bounds.proved` is true."""
    headroom: float
    """What is left in the worst case: a share of the rating for a current, pu for a voltage."""
    causes: list[Cause]
    """The errors of the worst case that was found, the most harmful first."""
    phase: PhaseName | None = None
    """The phase, or `n` for the neutral; null on a balanced network."""


class Curves(Output):
    """One quantity, step by step, in the unit of the field that holds it."""

    forecast: list[float]
    """With the schedule, if the forecast comes true."""
    worst_case: list[float]
    """With the schedule, the worst over the uncertainty set."""
    without_devices: list[float | None]
    """With no device, if the forecast comes true; null where the voltage would collapse."""


class PhaseCurrent(Output):
    """One conductor's current."""

    phase: PhaseName
    """The phase, or `n` for the neutral."""
    current_a: Curves
    """Its current, in amperes."""


class PhaseVoltage(Output):
    """One phase's extremes, over every bus."""

    phase: PhaseName
    """The phase."""
    lowest_pu: Curves
    """Its lowest voltage, per unit."""
    highest_pu: Curves
    """Its highest voltage, per unit."""


class FeederLoading(Output):
    """A branch or transformer that leaves a source, or the far busbar of such a transformer, and all beyond it."""

    element: str
    """The id of the branch or transformer at its head (of the first, if several run in parallel)."""
    max_current_a: float | None
    """That element's limit, in amperes (its lowest, if it varies); null if it has none."""
    max_current_a_by_step: list[float] | None = None
    """That limit in each step, in amperes; null unless it varies."""
    current_a: Curves
    """That element's current at its end nearer the source, in amperes; on an unbalanced network, its highest
    conductor's."""
    loading: Curves | None
    """The highest current anywhere on the feeder, as a share of its limit; null if nothing on it has one."""
    phases: list[PhaseCurrent] = []
    """On an unbalanced network: each of that element's conductors."""


class RegulatedBusbar(Output):
    """A busbar that tap changers hold within a band, step by step."""

    bus: str
    """The bus's id."""
    transformers: list[str]
    """The ids of the transformers that hold it."""
    lowest_pu: list[float]
    """The bottom of its band, per unit."""
    highest_pu: list[float]
    """The top of its band, per unit."""
    tap_ratio: list[float]
    """The first transformer's tap ratio, per unit, with the forecast and the middle of the band."""
    lowest_tap_ratio: list[float]
    """Its lowest over the uncertainty set, per unit."""
    highest_tap_ratio: list[float]
    """Its highest over the uncertainty set, per unit."""


class Headroom(Output):
    """How close the network runs to its limits."""

    tightest: list[TightLimit]
    """The four limits of each kind with least headroom, each in its worst step; tightest first."""
    feeders: list[FeederLoading]
    """Each feeder's loading."""
    lowest_voltage_pu: Curves
    """The lowest voltage in the network, per unit."""
    highest_voltage_pu: Curves
    """The highest voltage in the network, per unit."""
    busbars: list[RegulatedBusbar] = []
    """Each regulated busbar's band and taps."""
    phases: list[PhaseVoltage] = []
    """On an unbalanced network: each phase's voltages."""


class FittedEntry(Output):
    """The fields to set on one load or generator. Those that the fit does not set are left out."""

    bus: str
    """The id of its bus."""
    group: str | None = Field(default=None, exclude_if=lambda value: value is None)
    """The name by which shared errors select it."""
    deviation_up: list[float]
    """Largest rise of its power in each step, as a share."""
    deviation_down: list[float]
    """Largest fall of its power in each step, as a share."""
    deviation_base_kw: float | None = Field(default=None, exclude_if=lambda value: value is None)
    """For a load that passes through zero: the power of which its errors are shares, in kW."""
    deviation_base_kvar: float | None = Field(default=None, exclude_if=lambda value: value is None)
    """The reactive power that goes with that, in kvar."""


class FittedForecast(Output):
    """One item for each of the job's entries, in its order."""

    loads: list[FittedEntry]
    """For `forecast.loads`."""
    generation: list[FittedEntry]
    """For `forecast.generation`."""


class FittedSharedError(Output):
    """An item of `uncertainty.shared`."""

    id: str
    """Its name."""
    applies_to: Literal["loads", "generation"] | list[str]
    """The kind of entry that it moves, or their groups."""
    deviation_up: list[float]
    """The largest rise that it causes in each step, as a share."""
    deviation_down: list[float]
    """The largest fall that it causes in each step, as a share."""


class FittedErrors(Output):
    """The fields to set on `uncertainty`."""

    deviation: float
    """The share for entries that a later job adds: the fitted ones' mean."""
    shared: list[FittedSharedError]
    """The job's own shared errors, and those that the history shows."""


class FittedUncertainty(Output):
    """The set that was fitted from the history, laid out as a job is: merge it into a later one."""

    uncertainty: FittedErrors
    """For the job's `uncertainty`."""
    forecast: FittedForecast
    """For the job's `forecast`."""


class BudgetChoice(Output):
    """The budget that `auto` chose, and its confirmation on days that played no part in the choice."""

    budget: int
    """The chosen Γ, a number of buses."""
    target_pocv: float
    """The share of days with a violation that the job allows."""
    confirmation: Risk
    """The schedule on fresh random days, or with a history on the past days."""
    target_met: bool = True
    """False where the target was out of reach, and this is the schedule with the least risk that was found."""


class Notice(Output):
    """Something that the reader of a result should know."""

    code: str
    """A stable name for programs."""
    message: str
    """An explanation for people."""


class SolverInfo(Output):
    """What computed the result."""

    name: str
    """The solver: `highs`, `gurobi` or `scip`."""
    version: str
    """The solver's version."""
    essop_version: str
    """The version of essop."""
    method: str
    """`fast` or `paper`."""
    iterations: int
    """Number of column-and-constraint generation iterations."""
    seconds: float
    """Time from the validated job to its result, in seconds."""


class Result(Output):
    """A schedule that keeps every limit, for every forecast error in the job's set."""

    termination: Literal["optimal", "stalled", "time_limit"]
    """`optimal`: the gap was reached. `stalled`: more time would buy nothing. The schedule is safe in all three."""
    currency: str
    """The currency of every cost."""
    timestamps: list[datetime]
    """The start of each step, in UTC."""
    devices: list[DeviceSchedule]
    """The schedule."""
    curtailment: list[CapSchedule] = []
    """The caps on each generator that may be capped."""
    flexibility: list[FlexibilitySchedule] = []
    """What is bought of each offer, in the job's order."""
    curtailed_energy: CurtailedEnergy | None = None
    """The energy curtailed with and without the devices; null if no generator may be capped."""
    bounds: Bounds
    """Bounds on the worst-case cost."""
    cost: Cost
    """The cost if the forecast comes true."""
    prevented_violations: list[Violation] = []
    """Where no schedule is safe without the devices: what the least-violating one breaks, worst first."""
    headroom: Headroom
    """How close the network runs to its limits."""
    relaxation_gaps: list[Gap]
    """The paper's gaps 1 to 5, as measured."""
    risk: Risk | None
    """The schedule on random days; null where `risk_samples` is 0."""
    budget_choice: BudgetChoice | None = None
    """The budget that was chosen; null unless the job's is `auto`."""
    fitted_uncertainty: FittedUncertainty | None = None
    """The set that was fitted; null unless the job's deviation is `auto`."""
    contingencies: list[ContingencyResult] = []
    """What the devices would do after each of the job's contingencies."""
    correction: CorrectionPlan | None = None
    """What the controller needs; null unless the job has `correction`."""
    warnings: list[Notice]
    """What the reader should know."""
    solver: SolverInfo
    """What computed the result."""

    def to_dataframe(self) -> Any:
        """The schedule as a pandas DataFrame, indexed by the start of each step."""
        from solver_core.schema.frames import schedule_frame

        return schedule_frame(self)


class Iteration(Output):
    """The state of the search after one master problem and its subproblem."""

    iteration: int
    """Its number, counted from 1."""
    lower: float | None
    """Best lower bound so far, in the job's currency; null while there is none."""
    upper: float | None
    """Worst-case cost of the best safe schedule so far, in the job's currency; null while there is none."""
    gap: float | None
    """Relative gap between the two, as a share; null without both."""
    scenarios: int
    """Number of scenarios in the master, each for one step."""
    seconds: float
    """Time since the solve began, in seconds."""
