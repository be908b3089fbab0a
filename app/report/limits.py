"""How close the network runs to its limits, and where and when it breaks them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from app.report import canvas
from app.report.blocks import Key, Listing, Plot, Section
from app.report.busbars import busbar_sections
from app.report.canvas import BAND, BLUE, INK, RED
from app.report.levers import has_levers, idle_name
from app.report.phases import phase_sections
from app.report.timeline import Timeline
from app.report.words import (
    ABSENT,
    LIMIT_NAMES,
    after_fault,
    bus_name,
    count,
    enough_power,
    first_few,
    number,
    percent,
    quantity,
    shortened,
    with_phase,
)
from solver_core import Job
from solver_core.schema.result import Curves, FeederLoading, Headroom, TightLimit
from solver_core.schema.violation import Cause, Relief, Violation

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


def name(limit: TightLimit | Violation) -> str:
    return bus_name(limit.element) if place(limit)[1] else limit.element


def limit_name(limit: TightLimit | Violation) -> str:
    return with_phase(LIMIT_NAMES[limit.limit], limit.phase)


def marks(limits: Sequence[TightLimit | Violation]) -> dict[Place, int]:
    """The number that each element bears in the tables and in the drawing of the network."""
    places = list(dict.fromkeys(map(place, limits)))[:MOST_MARKS]
    return {found: rank for rank, found in enumerate(places, start=1)}


def headroom_sections(job: Job, timeline: Timeline, headroom: Headroom) -> list[Section]:
    sections = [Section("voltage", "Voltage", [_voltage_plot(job, timeline, headroom)])]
    if ranked := sorted(headroom.feeders, key=_strain, reverse=True):
        sections.insert(0, Section("loading", "Feeder loading", _loading_blocks(job, timeline, ranked)))
    sections += phase_sections(job, timeline, headroom)
    return [*sections, *busbar_sections(job, timeline, headroom.busbars)]


def remedy(relief: Relief) -> str:
    """What goes with its size."""
    change = "less demand" if relief.direction == "less_demand" else "less generation or more demand"
    return f"{change} at {shortened(bus_name(relief.bus), 30)}"


def causes_key(limits: Sequence[TightLimit | Violation]) -> str:
    """How to read the column of causes."""
    causes = [cause for limit in limits for cause in limit.causes]
    key = "↑ is more load and less generation than forecast, and ↓ the reverse."
    if any(cause.kind in ("source", "regulation") for cause in causes):
        key += " A source or busbar is “high” or “low” within its band of voltage."
    if any(map(_part_of_range, causes)):
        key += " A percentage is the part of its range that an error takes."
    return key


def _room(limit: TightLimit) -> str:
    return percent(limit.headroom, 2) if limit.limit == "current" else quantity(limit.headroom, "pu")


def tightest_listings(timeline: Timeline, tightest: Sequence[TightLimit], numbers: dict[Place, int]) -> list[Listing]:
    """Each limit in its tightest step, and its other steps folded away."""
    firsts: dict[tuple[str, str], list[str]] = {}
    others = []
    for limit in tightest:
        values = [quantity(value, limit.unit) for value in (limit.allowed, limit.forecast, limit.worst_case)]
        row = [*_where_and_when(timeline, limit, numbers), *values, _room(limit), _causes(limit.causes)]
        if firsts.setdefault((limit.element, limit_name(limit)), row) is not row:
            others.append(row)
    headers = [*_where_headers(timeline), "Allowed", "Forecast", "Worst case", "Headroom", "Driven by errors at"]
    parts = ((list(firsts.values()), ""), (others, "Other steps of these limits"))
    return [Listing(headers, rows, (0, 1, 2, 3, 9), fold) for rows, fold in parts if rows]


def violations_section(job: Job, timeline: Timeline, violations: Sequence[Violation], subject: str) -> Section:
    numbers = marks(violations)
    introduction = f"{subject} these violations, worst first. {causes_key(violations)}"
    plot = _violations_plot(timeline, violations, numbers)
    listings = violation_listings(timeline, violations, numbers, with_reach=bool(job.devices))
    return Section("violations", "Where and when", [introduction, plot, *listings])


def prevented_sections(job: Job, timeline: Timeline, violations: Sequence[Violation]) -> list[Section]:
    """The limits that would be broken with no device."""
    if not violations:
        return []
    subject = "the best use of caps and flexibility that was found leaves" if has_levers(job) else "the network has"
    introduction = (
        f"With no device, {subject} these violations. Only the worst few limits are listed, each in its worst step. "
        f"{causes_key(violations)}"
    )
    blocks = violation_listings(timeline, violations, {}, with_reach=False)
    return [Section("prevented", "What the devices prevent", [introduction, *blocks])]


def violation_listings(
    timeline: Timeline, violations: Sequence[Violation], numbers: dict[Place, int], with_reach: bool
) -> list[Listing | str]:
    """The worst few, the rest folded away, and notes on the columns. With no `numbers` there is no column of marks."""
    headers = [*_where_headers(timeline), "Allowed", "Worst case", "Shortfall", "Driven by errors at"]
    rows = [
        [
            *_where_and_when(timeline, found, numbers),
            *(quantity(value, found.unit) for value in (found.allowed, found.worst_case, found.shortfall)),
            _causes(found.causes),
        ]
        for found in violations
    ]
    notes = []
    if any(found.relief for found in violations):
        headers.append("Cleared by")
        for row, found in zip(rows, violations, strict=True):
            row.append(f"{enough_power(found.relief.kw)} {remedy(found.relief)}" if found.relief else ABSENT)
        notes.append("“Cleared by” is one change of active power that would clear that violation, taken by itself.")
    if with_reach and any(found.within_reach is not None for found in violations):
        headers.append("Within reach")
        for row, found in zip(rows, violations, strict=True):
            row.append({True: "yes", False: "no", None: ABSENT}[found.within_reach])
        notes.append("“Within reach” is whether the devices, at full power, could take a tenth of the shortfall away.")
    if any(found.limit == "voltage_collapse" for found in violations):
        notes.append("For a voltage collapse, “allowed” is the share of its net demand that the feeder can carry.")
    if any(found.limit == "tap_range" for found in violations):
        notes.append(
            "For a tap range, “allowed” is the end tap's ratio, and the worst case is the ratio that is needed."
        )
    words: tuple[int, ...] = (0, 1, 2, 3, 8, 9, 10)
    if not numbers:
        headers, rows, words = headers[1:], [row[1:] for row in rows], tuple(column - 1 for column in words[1:])
    listings = [Listing(headers, rows[:_OPEN_ROWS], words)]
    if rest := rows[_OPEN_ROWS:]:
        listings.append(Listing(headers, rest, words, f"The next {count(len(rest), 'violation')}"))
    return [*listings, *notes]


def _where_headers(timeline: Timeline) -> list[str]:
    return ["Mark", "Element", "Limit", f"Start ({timeline.zone})", "Step"]


def _where_and_when(timeline: Timeline, limit: TightLimit | Violation, numbers: dict[Place, int]) -> list[str]:
    mark = str(numbers.get(place(limit), ""))
    after = after_fault(limit.contingency) if isinstance(limit, Violation) else ""
    return [mark, name(limit), limit_name(limit) + after, timeline.label(limit.step), str(limit.step)]


def _causes(causes: Sequence[Cause]) -> str:
    return first_few([_cause(cause) + _part_of_range(cause) for cause in causes], 2) or ABSENT


def _cause(cause: Cause) -> str:
    where = shortened(cause.bus, 30)
    if cause.kind in ("source", "regulation"):
        return (
            f"{'source' if cause.kind == 'source' else 'busbar'}\xa0{where}\xa0{'high' if cause.theta > 0 else 'low'}"
        )
    arrow = "↑" if cause.theta > 0 else "↓"
    return f"{where}\xa0(shared)\xa0{arrow}" if cause.kind == "shared" else f"{bus_name(where)}\xa0{arrow}"


def _part_of_range(cause: Cause) -> str:
    return f"\xa0{percent(abs(cause.theta), 0)}" if abs(cause.theta) < 0.995 else ""


def _violations_plot(timeline: Timeline, violations: Sequence[Violation], numbers: dict[Place, int]) -> Plot:
    rows: dict[tuple[Place, str], list[Violation]] = {}
    for found in violations:
        if place(found) in numbers:
            rows.setdefault((place(found), limit_name(found)), []).append(found)
    names = [f"{shortened(name(first), 22)}\n{limit_name(first)}" for first, *_ in rows.values()]
    left = max(canvas.LEFT, 12 + 5.2 * max(len(line) for lines in names for line in lines.splitlines()))
    figure, (axes,) = canvas.time_panels(timeline, [("Steps of the listed violations", 26.0 * len(rows))], left)
    for row, broken in enumerate(rows.values()):
        # The outline keeps one step of a long horizon in sight.
        axes.broken_barh([(found.step, 1) for found in broken], (row - 0.3, 0.6), color=RED, linewidth=0.6)
    canvas.name_rows(axes, names)
    hidden = len(set(map(place, violations))) - len(numbers)
    caption = f"Not plotted: {count(hidden, 'more element')}, with smaller violations." if hidden else ""
    return Plot("The steps in which each element breaks a limit", canvas.as_svg(figure), caption=caption)


def _curve_keys(job: Job) -> list[Key]:
    keys = [Key("Forecast", BLUE), Key("Up to the worst case", BAND, "band")]
    return [*keys, Key(f"Forecast with {idle}", INK, "dotted")] if (idle := idle_name(job)) else keys


def _draw_curves(axes: Axes, job: Job, timeline: Timeline, curves: Curves, scale: float = 1) -> None:
    forecast, worst = scale * canvas.held(curves.forecast), scale * canvas.held(curves.worst_case)
    axes.fill_between(timeline.edges, forecast, worst, step="post", color=BAND, linewidth=0)
    if idle_name(job):
        canvas.draw_steps(axes, scale * np.array(curves.without_devices, dtype=float), INK, ":", 1.1)
    canvas.draw_steps(axes, forecast[:-1], BLUE, width=1.5 if timeline.steps <= 100 else 1)


def _strain(feeder: FeederLoading) -> tuple[float, float]:
    return max(feeder.loading.worst_case) if feeder.loading else -1.0, max(feeder.current_a.worst_case)


def _loading_blocks(job: Job, timeline: Timeline, ranked: Sequence[FeederLoading]) -> list[Plot | Listing | str]:
    shown = ranked[:MOST_FEEDERS]
    titles = [
        f"Feeder {shortened(feeder.element, 60)}: " + ("top loading, %" if feeder.loading else "current, A (no limit)")
        for feeder in shown
    ]
    figure, panels = canvas.time_panels(timeline, [(title, 116.0 if len(shown) <= 3 else 80.0) for title in titles])
    for axes, feeder in zip(panels, shown, strict=True):
        _draw_curves(axes, job, timeline, feeder.loading or feeder.current_a, 100 if feeder.loading else 1)
        bottom, top = axes.get_ylim()
        if feeder.loading:
            canvas.draw_limit(axes, 100)
        axes.set_ylim(max(min(bottom, 50), 0) if feeder.loading else 0, max(top, 106 if feeder.loading else 1))
    legend = _curve_keys(job) + ([Key("Limit", RED, "dashed")] if shown[0].loading else [])
    caption = "A feeder is named after its first element. Its top loading is that of its most loaded element"
    caption += ", on the most loaded conductor." if job.network.unbalanced else "."
    if len(ranked) > len(shown):
        caption += f" Of the {len(ranked):,} feeders, the {len(shown)} most loaded are plotted."
    plot = Plot("Loading of each feeder over time", canvas.as_svg(figure), legend, caption=caption)
    return [plot, _feeder_listing(job, timeline, ranked)]


def _feeder_listing(job: Job, timeline: Timeline, ranked: Sequence[FeederLoading]) -> Listing:
    rows = []
    for feeder in ranked[:_MOST_ROWS]:
        loading, peaks = feeder.loading, [ABSENT] * 3
        if loading:
            idle = [value for value in loading.without_devices if value is not None]
            without = percent(max(idle)) if len(idle) == timeline.steps else "collapse"
            peaks = [percent(max(loading.forecast)), percent(max(loading.worst_case)), without]
        when = timeline.label(int(np.argmax((loading or feeder.current_a).worst_case)))
        limit = number(feeder.max_current_a, 1)
        if by_step := feeder.max_current_a_by_step:
            limit = f"{number(min(by_step), 1)} to {number(max(by_step), 1)}"
        rows.append([feeder.element, when, *peaks, number(max(feeder.current_a.worst_case), 1), limit])
    peak_headers = [f"Peak at ({timeline.zone})", "Forecast", "Worst case", f"With {idle_name(job) or 'no device'}"]
    which = "each feeder" if len(rows) == len(ranked) else f"the {len(rows)} most loaded feeders"
    return Listing(["Feeder", *peak_headers, "Worst at head, A", "Limit at head, A"], rows, (0, 1), f"Peaks of {which}")


def _voltage_plot(job: Job, timeline: Timeline, headroom: Headroom) -> Plot:
    figure, (axes,) = canvas.time_panels(timeline, [("Highest and lowest voltage in the network, pu", 170.0)])
    for curves in (headroom.lowest_voltage_pu, headroom.highest_voltage_pu):
        _draw_curves(axes, job, timeline, curves)
    held_buses = {source.bus for source in job.network.sources}
    buses = [bus for bus in job.network.buses if bus.id not in held_buses] or job.network.buses
    ((floor, ceiling), sharing), *_ = Counter((bus.v_min_pu, bus.v_max_pu) for bus in buses).most_common(1)
    low, high = axes.get_ylim()
    levels = [level for level in (floor, ceiling) if low - _NEAR_PU <= level <= high + _NEAR_PU]
    for level in levels:
        canvas.draw_limit(axes, level)
    low, high = min([low, *levels]), max([high, *levels])
    axes.set_ylim(low - 0.005, high + 0.005)
    label, caption = f"Limits, {floor:g} and {ceiling:g} pu", ""
    if sharing < len(buses):
        label += f", at {sharing:,} of {len(buses):,} buses"
        caption = "The other buses have other limits, so a curve may cross a line with no limit broken, or the reverse."
    legend = [*_curve_keys(job), Key(label, RED, "dashed")]
    return Plot("The voltage envelope over time", canvas.as_svg(figure), legend, caption=caption)
