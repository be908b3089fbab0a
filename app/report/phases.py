"""An unbalanced network's currents and voltages, and its converters' powers, phase by phase."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes

from app.report import canvas
from app.report.blocks import Key, Listing, Plot, Section
from app.report.by_phase import busiest_heads, powers_by_phase, runs_by_phase
from app.report.canvas import GREY, PHASE_COLOURS, RED
from app.report.levers import idle_name
from app.report.timeline import Timeline
from app.report.words import bus_name, number, phase_name, shortened
from solver_core import Job
from solver_core.schema.conductors import PhaseName
from solver_core.schema.device import Device
from solver_core.schema.result import Curves, FeederLoading, Headroom, PhaseVoltage
from solver_core.schema.schedule import DeviceSchedule

_MOST_PLOTTED, _MOST_LISTED = 2, 100
_WORST_CASE = Key("Up to the worst case", GREY, "fill")
# A limit further above every curve than this many times would only flatten the plot.
_NEAR_LIMIT = 2


def phase_sections(job: Job, timeline: Timeline, headroom: Headroom) -> list[Section]:
    """A balanced network has none."""
    blocks: list[Plot | Listing | str] = []
    if feeders := busiest_heads(headroom.feeders):
        blocks += [_currents_plot(job, timeline, feeders), _currents_listing(job, timeline, feeders)]
    if voltages := headroom.phases:
        blocks += [_voltages_plot(timeline, voltages), _voltages_listing(job, voltages)]
    return [Section("phases", "Phases", blocks)] if blocks else []


def converter_phases_plot(device: Device, schedule: DeviceSchedule, timeline: Timeline) -> Plot:
    pairs = [pair for pair in zip(device.terminals, schedule.terminals, strict=True) if runs_by_phase(pair[1])]
    panels = [
        (f"At {shortened(bus_name(terminal.bus), 30)}: {power} of each phase, {unit}", height)
        for terminal, _ in pairs
        for power, unit, height in (("P", "kW", 72.0), ("Q", "kvar", 52.0))
    ]
    figure, stack = canvas.time_panels(timeline, panels)
    for (terminal, scheduled), active, reactive in zip(pairs, stack[::2], stack[1::2], strict=True):
        for phase, p_kw, q_kvar in powers_by_phase(scheduled):
            _draw_phase(active, timeline, phase or "n", p_kw)
            _draw_phase(reactive, timeline, phase or "n", q_kvar)
        for axes in (active, reactive):
            canvas.frame_set_points(axes, terminal.rating_kva / 3)
    caption = "Positive is into the network. Each phase may use a third of its converter's rating."
    heading = f"{device.id}, phase by phase"
    return Plot(f"Each phase's power of {device.id} over time", canvas.as_svg(figure), _keys("123"), heading, caption)


def _keys(phases: Iterable[str]) -> list[Key]:
    present = set(phases)
    return [Key(phase_name(phase).capitalize(), colour) for phase, colour in PHASE_COLOURS.items() if phase in present]


def _draw_phase(axes: Axes, timeline: Timeline, phase: PhaseName, values: Sequence[float | None]) -> None:
    # Each line is thinner than the one below it, so that equal phases all show.
    width = 2.1 - 0.4 * list(PHASE_COLOURS).index(phase)
    canvas.draw_steps(axes, values, PHASE_COLOURS[phase], width=width if timeline.steps <= 100 else width / 1.5)


def _draw_to_the_worst(axes: Axes, timeline: Timeline, phase: PhaseName, curves: Curves) -> None:
    ends = canvas.held(curves.forecast), canvas.held(curves.worst_case)
    axes.fill_between(timeline.edges, *ends, step="post", color=PHASE_COLOURS[phase], alpha=0.18, linewidth=0)
    _draw_phase(axes, timeline, phase, curves.forecast)


def _currents_plot(job: Job, timeline: Timeline, feeders: Sequence[FeederLoading]) -> Plot:
    shown, idle = feeders[:_MOST_PLOTTED], idle_name(job)
    endings = ["", f" with {idle}"] if idle else [""]
    titles = [f"{shortened(feeder.element, 30)}: current{ending}, A" for feeder in shown for ending in endings]
    figure, stack = canvas.time_panels(timeline, [(title, 96.0) for title in titles])
    has_limit = False
    for index, feeder in enumerate(shown):
        panels = stack[index * len(endings) : (index + 1) * len(endings)]
        for each in feeder.phases:
            _draw_to_the_worst(panels[0], timeline, each.phase, each.current_a)
            if idle:
                _draw_phase(panels[1], timeline, each.phase, each.current_a.without_devices)
        top_a = max(1, *(axes.get_ylim()[1] for axes in panels))
        limits_a = _limits_a(feeder, timeline)
        if limits_a and min(limits_a) <= _NEAR_LIMIT * top_a:
            has_limit, top_a = True, max(top_a, 1.06 * max(limits_a))
            for axes in panels:
                canvas.draw_steps(axes, limits_a, RED, "--", 1)
        for axes in panels:
            axes.set_ylim(0, top_a)
    legend = [*_keys(each.phase for feeder in shown for each in feeder.phases), _WORST_CASE]
    legend += [Key("Limit", RED, "dashed")] if has_limit else []
    caption = "Each conductor of a feeder's head, at its end nearer the source. The lines are the forecast."
    if len(feeders) > len(shown):
        caption += f" Of the {len(feeders):,} feeders, the {len(shown)} most loaded are plotted."
    return Plot("Each conductor's current over time", canvas.as_svg(figure), legend, caption=caption)


def _limits_a(feeder: FeederLoading, timeline: Timeline) -> list[float]:
    if feeder.max_current_a is None:
        return []
    return feeder.max_current_a_by_step or [feeder.max_current_a] * timeline.steps


def _currents_listing(job: Job, timeline: Timeline, feeders: Sequence[FeederLoading]) -> Listing:
    rows = [
        [
            feeder.element,
            phase_name(each.phase),
            timeline.label(int(np.argmax(each.current_a.worst_case))),
            *_extremes(job, each.current_a, 1, decimals=1),
        ]
        for feeder in feeders[:_MOST_LISTED]
        for each in feeder.phases
    ]
    headers = ["Feeder", "Conductor", f"Peak at ({timeline.zone})", *_extreme_headers(job, "A")]
    which = "each feeder" if len(feeders) <= _MOST_LISTED else f"the {_MOST_LISTED} most loaded feeders"
    return Listing(headers, rows, (0, 1, 2), f"Peaks in each conductor of {which}")


def _voltages_plot(timeline: Timeline, voltages: Sequence[PhaseVoltage]) -> Plot:
    panels = [("Highest voltage of each phase, pu", 72.0), ("Lowest voltage of each phase, pu", 96.0)]
    figure, (highest, lowest) = canvas.time_panels(timeline, panels)
    for each in voltages:
        _draw_to_the_worst(highest, timeline, each.phase, each.highest_pu)
        _draw_to_the_worst(lowest, timeline, each.phase, each.lowest_pu)
    for axes in (highest, lowest):
        low, high = axes.get_ylim()
        axes.set_ylim(low - 0.002, high + 0.002)
    legend = [*_keys(each.phase for each in voltages), _WORST_CASE]
    caption = "Over all buses: to the neutral where a bus has one, and otherwise to earth."
    return Plot("Each phase's highest and lowest voltage over time", canvas.as_svg(figure), legend, caption=caption)


def _voltages_listing(job: Job, voltages: Sequence[PhaseVoltage]) -> Listing:
    rows = [
        [f"{phase_name(each.phase).capitalize()}, {end}", *_extremes(job, curves, sign, decimals=4)]
        for each in voltages
        for end, curves, sign in (("lowest", each.lowest_pu, -1), ("highest", each.highest_pu, 1))
    ]
    return Listing(["Voltage", *_extreme_headers(job, "pu")], rows, fold="Extremes of each phase's voltage")


def _extreme_headers(job: Job, unit: str) -> list[str]:
    names = ["Forecast", "Worst case", *([f"With {idle}"] if (idle := idle_name(job)) else [])]
    return [f"{name}, {unit}" for name in names]


def _extremes(job: Job, curves: Curves, sign: int, decimals: int) -> list[str]:
    """The highest of each curve, or with a sign of −1 the lowest."""
    columns = [curves.forecast, curves.worst_case, *([curves.without_devices] if idle_name(job) else [])]
    peaks = [sign * np.max(sign * np.array(values, dtype=float)) for values in columns]
    return ["collapse" if np.isnan(peak) else number(float(peak), decimals) for peak in peaks]
