"""How close the network runs to its limits, and where and when it breaks them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from app.report import canvas
from app.report.blocks import Key, Listing, Plot, Section
from app.report.canvas import BAND, BLUE, GREY, RED
from app.report.timeline import Timeline
from app.report.words import ABSENT, LIMIT_NAMES, count, first_few, number, percent, quantity, shortened
from solver_core import Job
from solver_core.schema.failure import Violation
from solver_core.schema.result import Cause, Curves, FeederLoading, Headroom, TightLimit

MOST_FEEDERS = 6
MOST_MARKS = 12
_OPEN_ROWS = 8
_MOST_ROWS = 500
# A limit further than this from every curve would only flatten the plot.
_NEAR_PU = 0.1

# An element, and whether it is a bus: a bus and a branch may share an id.
Place = tuple[str, bool]


def place(limit: TightLimit | Violation) -> Place:
    return limit.element, limit.limit in ("low_voltage", "high_voltage")


def marks(limits: Sequence[TightLimit | Violation]) -> dict[Place, int]:
    """The number that each element bears in the tables and in the drawing of the network."""
    places = list(dict.fromkeys(map(place, limits)))[:MOST_MARKS]
    return {found: rank for rank, found in enumerate(places, start=1)}


def headroom_sections(job: Job, timeline: Timeline, headroom: Headroom) -> list[Section]:
    voltage = Section("voltage", "Voltage", [_voltage_plot(job, timeline, headroom)])
    if not headroom.feeders:
        return [voltage]
    return [Section("loading", "Feeder loading", _loading_blocks(job, timeline, headroom.feeders)), voltage]


def room(limit: TightLimit) -> str:
    return percent(limit.headroom, 2) if limit.limit == "current" else quantity(limit.headroom, "pu")


def tightest_listing(timeline: Timeline, tightest: Sequence[TightLimit], numbers: dict[Place, int]) -> Listing:
    rows = [
        [
            *_where_and_when(timeline, limit, numbers),
            *(quantity(value, limit.unit) for value in (limit.allowed, limit.forecast, limit.worst_case)),
            room(limit),
            _causes(limit.causes),
        ]
        for limit in tightest
    ]
    headers = [*_where_headers(timeline), "Allowed", "Forecast", "Worst case", "Headroom", "Worst errors at"]
    return Listing(headers, rows, (0, 1, 2, 3, 9))


def violations_section(timeline: Timeline, violations: Sequence[Violation], introduction: str) -> Section:
    numbers = marks(violations)
    headers = [*_where_headers(timeline), "Allowed", "Worst case", "Shortfall", "Worst errors at"]
    rows = [
        [
            *_where_and_when(timeline, found, numbers),
            *(quantity(value, found.unit) for value in (found.allowed, found.worst_case, found.shortfall)),
            _causes(found.causes),
        ]
        for found in violations[:_MOST_ROWS]
    ]
    words = (0, 1, 2, 3, 8)
    blocks: list[Plot | Listing | str] = [introduction, _violations_plot(timeline, violations, numbers)]
    blocks.append(Listing(headers, rows[:_OPEN_ROWS], words))
    if rest := rows[_OPEN_ROWS:]:
        blocks.append(Listing(headers, rest, words, f"The next {count(len(rest), 'violation')}"))
    if any(found.limit == "voltage_collapse" for found in violations):
        blocks.append("For a voltage collapse, “allowed” is the share of its net demand that the feeder can carry.")
    return Section("violations", "Where and when", blocks)


def _where_headers(timeline: Timeline) -> list[str]:
    return ["No.", "Element", "Limit", f"Start ({timeline.zone})", "Step"]


def _where_and_when(timeline: Timeline, limit: TightLimit | Violation, numbers: dict[Place, int]) -> list[str]:
    mark = str(numbers.get(place(limit), ""))
    return [mark, limit.element, LIMIT_NAMES[limit.limit], timeline.label(limit.step), str(limit.step)]


def _causes(causes: Sequence[Cause]) -> str:
    return first_few([f"{cause.bus}\xa0{'↑' if cause.theta > 0 else '↓'}" for cause in causes], 2) or ABSENT


def _violations_plot(timeline: Timeline, violations: Sequence[Violation], numbers: dict[Place, int]) -> Plot:
    rows: dict[tuple[Place, str], list[Violation]] = {}
    for found in violations:
        if place(found) in numbers:
            rows.setdefault((place(found), found.limit), []).append(found)
    figure, (axes,) = canvas.time_panels(timeline, [("Steps in which a limit is broken", 26.0 * len(rows))])
    for row, broken in enumerate(rows.values()):
        # The outline keeps one step of a long horizon in sight.
        axes.broken_barh([(found.step, 1) for found in broken], (row - 0.3, 0.6), color=RED, linewidth=0.6)
    canvas.name_rows(axes, [f"{shortened(name, 13)}\n{LIMIT_NAMES[limit]}" for (name, _), limit in rows])
    hidden = len(set(map(place, violations))) - len(numbers)
    caption = f"Not plotted: {count(hidden, 'more element')}, with smaller violations." if hidden else ""
    return Plot("The steps in which each element breaks a limit", canvas.as_svg(figure), caption=caption)


def _curve_keys(job: Job) -> list[Key]:
    keys = [Key("Forecast", BLUE), Key("Up to the worst case", BAND, "band")]
    return [*keys, Key("Forecast with no device", GREY, "dotted")] if job.devices else keys


def _draw_curves(axes: Axes, job: Job, timeline: Timeline, curves: Curves, scale: float = 1) -> None:
    forecast, worst = scale * canvas.held(curves.forecast), scale * canvas.held(curves.worst_case)
    axes.fill_between(timeline.edges, forecast, worst, step="post", color=BAND, linewidth=0)
    if job.devices:
        canvas.draw_steps(axes, scale * np.array(curves.without_devices, dtype=float), GREY, ":", 1.3)
    canvas.draw_steps(axes, forecast[:-1], BLUE, width=1.5 if timeline.steps <= 100 else 1)


def _strain(feeder: FeederLoading) -> tuple[float, float]:
    return max(feeder.loading.worst_case) if feeder.loading else -1.0, max(feeder.current_a.worst_case)


def _loading_blocks(job: Job, timeline: Timeline, feeders: Sequence[FeederLoading]) -> list[Plot | Listing | str]:
    ranked = sorted(feeders, key=_strain, reverse=True)
    shown = ranked[:MOST_FEEDERS]
    titles = [
        f"{shortened(feeder.element, 60)}: " + ("loading, % of limit" if feeder.loading else "current, A (no limit)")
        for feeder in shown
    ]
    figure, panels = canvas.time_panels(timeline, [(title, 100.0 if len(shown) <= 3 else 76.0) for title in titles])
    for axes, feeder in zip(panels, shown, strict=True):
        _draw_curves(axes, job, timeline, feeder.loading or feeder.current_a, 100 if feeder.loading else 1)
        top = axes.get_ylim()[1]
        if feeder.loading:
            canvas.draw_limit(axes, 100)
        axes.set_ylim(0, max(top, 108 if feeder.loading else 1))
    legend = _curve_keys(job) + ([Key("Limit", RED, "dashed")] if shown[0].loading else [])
    caption = "A feeder is named after its first element. Its loading is that of its most loaded line or transformer."
    if len(ranked) > len(shown):
        caption += f" Of the {len(ranked):,} feeders, the {len(shown)} most loaded are plotted."
    plot = Plot("Loading of each feeder over time", canvas.as_svg(figure), legend, caption=caption)
    return [plot, _feeder_listing(timeline, ranked)]


def _feeder_listing(timeline: Timeline, ranked: Sequence[FeederLoading]) -> Listing:
    rows = []
    for feeder in ranked[:_MOST_ROWS]:
        loading, peaks = feeder.loading, [ABSENT] * 3
        if loading:
            idle = [value for value in loading.without_devices if value is not None]
            without = percent(max(idle)) if len(idle) == timeline.steps else "collapse"
            peaks = [percent(max(loading.forecast)), percent(max(loading.worst_case)), without]
        when = timeline.label(int(np.argmax((loading or feeder.current_a).worst_case)))
        head = [number(value, 1) for value in (max(feeder.current_a.worst_case), feeder.max_current_a)]
        rows.append([feeder.element, when, *peaks, *head])
    peak_headers = [f"Peak at ({timeline.zone})", "Forecast", "Worst case", "With no device"]
    which = "each feeder" if len(rows) == len(ranked) else f"the {len(rows)} most loaded feeders"
    return Listing(["Feeder", *peak_headers, "Worst at head, A", "Limit at head, A"], rows, (0, 1), f"Peaks of {which}")


def _voltage_plot(job: Job, timeline: Timeline, headroom: Headroom) -> Plot:
    figure, (axes,) = canvas.time_panels(timeline, [("Highest and lowest voltage in the network, pu", 140.0)])
    for curves in (headroom.lowest_voltage_pu, headroom.highest_voltage_pu):
        _draw_curves(axes, job, timeline, curves)
    held_buses = {source.bus for source in job.network.sources}
    buses = [bus for bus in job.network.buses if bus.id not in held_buses] or job.network.buses
    floors, ceilings = {bus.v_min_pu for bus in buses}, {bus.v_max_pu for bus in buses}
    low, high = axes.get_ylim()
    levels = [level for level in (min(floors), max(ceilings)) if low - _NEAR_PU <= level <= high + _NEAR_PU]
    for level in levels:
        canvas.draw_limit(axes, level)
    low, high = min([low, *levels]), max([high, *levels])
    axes.set_ylim(low - 0.005, high + 0.005)
    if len(floors) == len(ceilings) == 1:
        label, caption = f"Limits, {min(floors):g} and {max(ceilings):g} pu", ""
    else:
        label = f"Widest limits, {min(floors):g} and {max(ceilings):g} pu"
        caption = f"The limits differ from bus to bus. The narrowest are {max(floors):g} and {min(ceilings):g} pu."
    legend = [*_curve_keys(job), Key(label, RED, "dashed")]
    return Plot("The voltage envelope over time", canvas.as_svg(figure), legend, caption=caption)
