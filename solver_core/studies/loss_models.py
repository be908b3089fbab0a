"""The binary-polynomial loss model beside constant efficiencies: the paper's Tables III and VIII."""

from dataclasses import replace

import numpy as np

from solver_core.arrays import Floats
from solver_core.devices import Converters, Dispatch, Fleet
from solver_core.problem import Problem
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.result import Cost, Notice
from solver_core.schema.study import LossModels
from solver_core.schema.study_result import CostedSchedule, LossModelsResult
from solver_core.solving.infeasibility import explain_infeasibility
from solver_core.studies.series import SolveSeries

# Per unit of a rating: any less is the solver's rounding, not power to energise a converter for.
_NO_POWER = 1e-5


def compare_loss_models(series: SolveSeries, study: LossModels) -> LossModelsResult:
    """Raises SolveError unless both models have a schedule."""
    problem, fleet = series.problem, series.problem.fleet
    # The benchmark goes first: its binaries cost nothing, so it leaves nearly all the time to the other.
    simple_problem = replace(problem, fleet=constant_efficiency(fleet, study))
    simple, believed = _schedule(series, simple_problem, "With constant efficiencies")
    proposed, proposed_cost = _schedule(series, problem, "With the binary-polynomial model")

    simple = replace(
        simple,
        on=fleet.together(np.abs(simple.power_kva) > _NO_POWER * fleet.terminals.rating_kva),
        dcdc_on=np.abs(simple.cell_kw) > _NO_POWER * fleet.dcdc.rating_kva,
    )
    recosted = _recosted(problem, simple, believed)
    if (overload := (np.abs(fleet.dcdc_kw(simple)) / fleet.dcdc.rating_kva).max(initial=0) - 1) > _NO_POWER:
        message = (
            f"With the battery's own loss, the benchmark's schedule overloads a DC-DC converter by {overload:.1%}. "
            "It is costed as it stands, which flatters the benchmark."
        )
        series.warn([Notice(code="benchmark_exceeds_rating", message=message)])
    saving_increase = loss_underestimate = None
    if recosted.saving is not None and recosted.saving > 0:
        saving_increase = (recosted.total - proposed_cost.total) / recosted.saving
    if recosted.device_losses > 0:
        loss_underestimate = 1 - believed.device_losses / recosted.device_losses
    return LossModelsResult(
        proposed=CostedSchedule(cost=proposed_cost, energised_share=_energised_share(proposed)),
        benchmark=CostedSchedule(cost=believed, energised_share=_energised_share(simple)),
        benchmark_recosted=CostedSchedule(cost=recosted, energised_share=_energised_share(simple)),
        saving_increase=saving_increase,
        loss_underestimate=loss_underestimate,
        **series.ending(),
    )


def constant_efficiency(fleet: Fleet, study: LossModels) -> Fleet:
    """Each part loses a fixed share of its power. A battery's share is counted with its DC-DC converter's."""
    terminals, batteries = fleet.terminals, fleet.batteries
    full_kw = np.minimum(batteries.power_kw, fleet.dcdc.rating_kva)
    storage_share = (fleet.dcdc.loss_kw(np.ones_like(full_kw), full_kw) + batteries.loss_kw(full_kw)) / full_kw
    return replace(
        fleet,
        terminals=_linear(terminals, study.converter_efficiency, terminals.c0 + terminals.c1 + terminals.c2),
        dcdc=_linear(fleet.dcdc, study.storage_efficiency, storage_share),
        batteries=replace(batteries, aux=np.zeros_like(full_kw), c2=np.zeros_like(full_kw)),
    )


def _linear(converters: Converters, efficiency: float | None, full_load_share: Floats) -> Converters:
    share = full_load_share if efficiency is None else np.full_like(full_load_share, 1 / efficiency - 1)
    return replace(converters, c0=np.zeros_like(share), c1=share, c2=np.zeros_like(share))


def _schedule(series: SolveSeries, problem: Problem, name: str) -> tuple[Dispatch, Cost]:
    # Only the cost on the forecast is compared, so no random days are needed.
    problem = problem.with_options(risk_samples=0)
    attempt = series.attempt(problem)
    if attempt.progress.best is None:
        if attempt.termination == "time_limit":
            message = f"{name}: no schedule was found within {series.clock.limit_s:g} s. Raise options.time_limit_s."
            raise SolveError(JobError(code="time_limit", message=message))
        failure = explain_infeasibility(attempt, series.clock)
        failure.error.message = f"{name}: {failure.error.message}"
        raise failure
    result = series.result(attempt)
    series.warn_of(result, name)
    return attempt.progress.best.dispatch, result.cost


def _recosted(problem: Problem, dispatch: Dispatch, believed: Cost) -> Cost:
    """The same powers with the job's own losses. As in the paper, the difference is bought at the market price."""
    losses = problem.fleet.losses(dispatch)
    losses = replace(losses, dcdc=losses.dcdc * dispatch.dcdc_on)
    device_losses = float(problem.price @ losses.total_kw())
    starts = problem.fleet.start_costs(dispatch)
    total = believed.total + device_losses - believed.device_losses + starts - believed.starts
    saving = None if believed.without_devices is None else believed.without_devices - total
    return believed.model_copy(
        update={"device_losses": device_losses, "starts": starts, "total": total, "saving": saving}
    )


def _energised_share(dispatch: Dispatch) -> float:
    return float(dispatch.pattern.mean())
