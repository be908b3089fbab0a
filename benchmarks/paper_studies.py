"""The paper's studies on the two-feeder example, as Markdown tables: python -m benchmarks.paper_studies"""

import argparse
from collections.abc import Iterator
from typing import Any

from solver_core import Result, example_job, run, solve
from solver_core.schema.study_result import Tabular


def study_tables(runs: int) -> Iterator[Tabular]:
    """The budgets and scenario counts are the paper's, and 100 scenarios besides."""
    job = example_job("two-feeder") | {"options": {"time_limit_s": 3600}}

    def uncertain(**fields: Any) -> dict[str, Any]:
        return job | {"uncertainty": job["uncertainty"] | fields}

    def table(of: dict[str, Any], kind: str, **fields: Any) -> Tabular:
        result = run(of | {"study": {"kind": kind, **fields}})
        assert not isinstance(result, Result)
        shown = result.table()
        return Tabular(" ".join([f"{shown.title}.", *(w.message for w in result.warnings)]), shown.headers, shown.rows)

    yield table(job, "budget_sweep", budgets=[0, 3, 6, 9, 10])
    yield _automatic_budgets([solve(uncertain(budget="auto", target_pocv=target)) for target in (0.05, 0.01, 0)])
    yield table(uncertain(budget=0), "loss_models")
    yield table(job, "stochastic", scenarios=[2, 5, 10, 100], runs=runs)
    yield table(job, "evaluation", devices=solve(uncertain(budget=0)).model_dump()["devices"])


def _automatic_budgets(results: list[Result]) -> Tabular:
    rows = []
    for result in results:
        assert result.budget_choice
        choice, fresh = result.budget_choice, result.budget_choice.confirmation
        shares = [f"{100 * share:.1f} %" for share in (choice.target_pocv, fresh.pocv, fresh.pocv_upper_95)]
        rows.append([shares[0], str(choice.budget), *shares[1:], f"{result.bounds.upper:.2f}"])
    return Tabular("Automatic budget.", ["Target", "Γ", "PoCV on fresh days", "95 % bound", "Robust value (GBP)"], rows)


def markdown(table: Tabular) -> str:
    lines = [table.headers, ["---"] * len(table.headers), *table.rows]
    return "\n".join([table.title, "", *(f"| {' | '.join(cells)} |" for cells in lines), ""])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="runs for each count of scenarios (default: 20)")
    for table in study_tables(parser.parse_args().runs):
        print(markdown(table), flush=True)


if __name__ == "__main__":
    main()
