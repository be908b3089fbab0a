"""The price of robustness: the paper's Tables V and IX."""

from solver_core.schema.result import Notice
from solver_core.schema.study import BudgetSweep
from solver_core.schema.study_result import BudgetSweepResult, SweepRow
from solver_core.studies.series import SolveSeries


def sweep_budgets(series: SolveSeries, study: BudgetSweep) -> BudgetSweepResult:
    budgets = sorted(set(study.budgets or _doubling(series.problem.demand.uncertain_buses)))
    rows: list[SweepRow] = []
    for budget, attempt in zip(budgets, series.climb(budgets), strict=False):
        if attempt.progress.best is not None:
            result = series.result(attempt)
            series.warn_of(result, f"At budget {budget}")
            rows.append(SweepRow(budget=budget, status=result.termination, bounds=result.bounds, risk=result.risk))
        elif series.is_proved_infeasible(attempt):
            # A larger set holds every scenario that made this one infeasible.
            rows += [SweepRow(budget=larger, status="infeasible") for larger in budgets[len(rows) :]]
            break
        elif series.was_cut_short:
            break
        else:
            message = "No safe schedule was found, which is no proof that none exists."
            series.warn([Notice(code="no_schedule_found", message=message)], of=f"At budget {budget}")
            rows.append(SweepRow(budget=budget, status="stalled"))
    rows += [SweepRow(budget=budget, status="time_limit") for budget in budgets[len(rows) :]]
    for row in rows:
        _compare(row, rows[0])
    return BudgetSweepResult(rows=rows, **series.ending())


def _doubling(uncertain_buses: int) -> list[int]:
    return [0, *(2**power for power in range(uncertain_buses.bit_length())), uncertain_buses]


def _compare(row: SweepRow, first: SweepRow) -> None:
    if row.bounds and first.bounds:
        row.increase = _increase(row.bounds.upper, first.bounds.upper)
    if row.risk and first.risk:
        row.mean_cost_increase = _increase(row.risk.mean_cost, first.risk.mean_cost)


def _increase(value: float | None, base: float | None) -> float | None:
    return None if value is None or not base else (value - base) / abs(base)
