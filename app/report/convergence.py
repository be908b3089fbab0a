"""How the bounds closed, and how exact the model was."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from app.report import canvas
from app.report.blocks import Key, Listing, Plot, Section
from app.report.canvas import BLUE, GREY, ORANGE, PURPLE
from app.report.wording import bounded_cost, gap_in_words
from app.report.words import count, money, number, percent
from solver_core import Iteration, Job, Result

_MOST_ROWS = 200


def solver_sections(job: Job, result: Result | None, iterations: Sequence[Iteration]) -> list[Section]:
    blocks: list[Plot | Listing | str] = []
    if result:
        bounds, solver = result.bounds, result.solver
        blocks.append(
            f"The {solver.method} method took {count(solver.iterations, 'iteration')} and {solver.seconds:.2f} s on "
            f"{solver.name} {solver.version}. It puts the best {bounded_cost(bounds)} between "
            f"{number(bounds.lower)} and {money(bounds.upper, result.currency)}: "
            f"{gap_in_words(bounds, result.currency)}."
        )
    if any(state.lower is not None or state.upper is not None for state in iterations):
        blocks += [_bounds_plot(job, iterations, bounded_cost(result.bounds) if result else "cost"), _log(iterations)]
    if result:
        rows = [
            [f"{gap.number}: {gap.name}", f"{gap.mean:.2g}", f"{gap.max:.2g}", gap.unit]
            for gap in result.relaxation_gaps
        ]
        blocks.append(Listing(["Gap", "Mean", "Largest", "Unit"], rows, fold="Relaxation gaps"))
    return [Section("solver", "Convergence", blocks)] if blocks else []


def _bounds_plot(job: Job, iterations: Sequence[Iteration], cost_name: str) -> Plot:
    figure, (bounds, gap) = canvas.side_by_side([f"{cost_name.capitalize()}, {job.prices.currency}", "Gap, %"], 110)
    steps, upper, lower, gaps = np.array([(s.iteration, s.upper, s.lower, s.gap) for s in iterations], dtype=float).T
    bounds.plot(steps, upper, "o-", color=ORANGE, markersize=5)
    bounds.plot(steps, lower, "o-", color=BLUE, markersize=3.5)
    gap.plot(steps, 100 * gaps, "o-", color=PURPLE, markersize=4)
    canvas.draw_limit(gap, 100 * job.options.gap, GREY)
    top = 110 * max(job.options.gap, *np.nan_to_num(gaps))
    gap.set_ylim(-0.05 * top, top)
    for axes in (bounds, gap):
        axes.set(xlim=(steps[0] - 0.5, steps[-1] + 0.5), xlabel="Iteration")
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    legend = [Key("Upper bound: the best safe schedule", ORANGE), Key("Lower bound", BLUE), Key("Gap", PURPLE)]
    caption = "The bounds start afresh at each budget that was tried." if job.uncertainty.budget == "auto" else ""
    legend.append(Key("Gap asked for", GREY, "dashed"))
    return Plot("The bounds at each iteration", canvas.as_svg(figure), legend, caption=caption)


def _log(iterations: Sequence[Iteration]) -> Listing:
    rows = [
        [str(s.iteration), number(s.lower), number(s.upper), percent(s.gap, 2), str(s.scenarios), number(s.seconds)]
        for s in iterations[-_MOST_ROWS:]
    ]
    fold = "Iterations" if len(rows) == len(iterations) else f"The last {len(rows)} iterations"
    return Listing(["Iteration", "Lower", "Upper", "Gap", "Scenarios", "Seconds"], rows, fold=fold)
