"""Prices, demand, and what each device does."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from app.report import canvas
from app.report.blocks import MOST_CELLS, Key, Listing, Plot
from app.report.by_phase import powers_by_phase, runs_by_phase
from app.report.canvas import BAND, GREEN, GREY, INK, ORANGE, PURPLE, RED, SERIES_COLOURS
from app.report.phases import converter_phases_plot
from app.report.timeline import Timeline
from app.report.totals import total_kw
from app.report.words import ABSENT, bus_name, count, inner_range, number, shortened, with_phase
from solver_core import Job
from solver_core.arrays import Floats
from solver_core.schema.device import Device, Storage
from solver_core.schema.schedule import DeviceSchedule, StorageSchedule, TerminalSchedule

MOST_DEVICES = 6
_MOST_TERMINALS = 12
# Less than the tables show.
_SAME_KWH = 0.05
_ENVELOPE = {
    proved: f"A trader may run the battery anywhere within both bands, with the converters set as the JSON's envelope "
    f"says, whatever the other batteries do within theirs. {proof}"
    for proved, proof in ((True, "That is proved for the job's errors."), (False, "That is not proved."))
}


def inputs_plot(job: Job, timeline: Timeline) -> Plot:
    kinds = (("Load", job.forecast.loads, GREY), ("Generation", job.forecast.generation, ORANGE))
    totals = [(Key(label, colour), total_kw(job, entries)) for label, entries, colour in kinds if entries]
    unit, unit_kw = ("MW", 1000) if any(np.abs(total).max() >= 1000 for _, total in totals) else ("kW", 1)
    panels = [(f"Price, {job.prices.currency}/MWh", 56.0), (f"Forecast for the whole network, {unit}", 56.0)]
    figure, (price, power) = canvas.time_panels(timeline, panels)
    canvas.draw_steps(price, job.prices.per_mwh, INK)
    if min(job.prices.per_mwh) < 0:
        canvas.draw_zero(price)
    for key, total in totals:
        canvas.draw_steps(power, total / unit_kw, key.colour)
    canvas.draw_zero(power)
    legend = [Key("Price", INK), *(key for key, _ in totals)]
    return Plot("Price, load and generation over time", canvas.as_svg(figure), legend)


def schedule_blocks(job: Job, timeline: Timeline, schedules: Sequence[DeviceSchedule]) -> list[Plot | Listing | str]:
    devices = {device.id: device for device in job.devices}
    blocks: list[Plot | Listing | str] = [inputs_plot(job, timeline)]
    shown = list(schedules)
    if len(schedules) > MOST_DEVICES:
        busiest = sorted(schedules, key=_throughput_kva, reverse=True)[:MOST_DEVICES]
        shown = [schedule for schedule in schedules if any(schedule is other for other in busiest)]
        blocks.append(
            f"Of the {len(schedules)} devices, the {MOST_DEVICES} that carry most are plotted. The result's JSON and "
            "the schedule's CSV hold them all."
        )
    if len(schedules) > 1:
        blocks.append(_overview(schedules, timeline))
    legs = sum(len(powers_by_phase(terminal)) for schedule in shown for terminal in schedule.terminals)
    tabulate = timeline.steps * (2 * legs + 5 * len(shown)) <= MOST_CELLS
    for schedule in shown:
        blocks.append(_device_plot(devices[schedule.id], schedule, timeline))
        if any(map(runs_by_phase, schedule.terminals)):
            blocks.append(converter_phases_plot(devices[schedule.id], schedule, timeline))
        if tabulate:
            blocks.append(_set_points(job, schedule, timeline))
    return blocks if tabulate else [*blocks, "The set-points are too many to list here. They are in the JSON."]


def _apparent_kva(terminal: TerminalSchedule) -> Floats:
    """Phase by phase: a converter that only moves power between its phases has a total of nothing."""
    return np.asarray(np.sum([np.hypot(p_kw, q_kvar) for _, p_kw, q_kvar in powers_by_phase(terminal)], axis=0))


def _throughput_kva(schedule: DeviceSchedule) -> float:
    return sum(float(_apparent_kva(terminal).sum()) for terminal in schedule.terminals)


def _overview(schedules: Sequence[DeviceSchedule], timeline: Timeline) -> Listing:
    rows, hours = [], timeline.step_minutes / 60
    for schedule in schedules:
        terminals, storage = schedule.terminals, schedule.storage
        losses = [terminal.loss_kw for terminal in terminals]
        losses += [storage.dcdc_loss_kw, storage.battery_loss_kw] if storage else []
        rows.append(
            [
                schedule.id,
                ", ".join(terminal.bus for terminal in terminals),
                f"{np.any([terminal.on for terminal in terminals], axis=0).sum()} of {timeline.steps}",
                number(max(_apparent_kva(terminal).max() for terminal in terminals), 0),
                number(np.maximum(storage.p_kw, 0).sum() * hours, 0) if storage else ABSENT,
                number(float(np.sum(losses)) * hours, 1),
            ]
        )
    headers = ["Device", "Buses", "Steps on", "Peak, kVA", "Discharged, kWh", "Losses, kWh"]
    return Listing(headers, rows, (0, 1), f"All {len(rows)} devices" if len(rows) > MOST_DEVICES else "")


def _device_plot(device: Device, schedule: DeviceSchedule, timeline: Timeline) -> Plot:
    terminals, storage = schedule.terminals[:_MOST_TERMINALS], schedule.storage
    panels = [
        ("Active power P, kW (positive into the network)", 96.0),
        ("Reactive power Q, kvar (positive into the network)", 64.0),
        ("Converter on (filled) or off", 13.0 * (len(terminals) + bool(storage))),
        *([("Battery's power, kW (positive discharging)", 64.0)] if storage and storage.envelope else []),
        *([("Charge, kWh", 64.0)] if storage else []),
    ]
    figure, (active, reactive, state, *battery) = canvas.time_panels(timeline, panels)
    legend, states = [], []
    for index, terminal in enumerate(terminals):
        colour = SERIES_COLOURS[index % len(SERIES_COLOURS)]
        # Each line is thinner than the one below it, so that equal set-points both show.
        width = 2.1 - 0.9 * index / max(len(terminals) - 1, 1) if timeline.steps <= 100 else 1.1
        canvas.draw_steps(active, terminal.p_kw, colour, width=width)
        canvas.draw_steps(reactive, terminal.q_kvar, colour, width=width)
        states.append((shortened(terminal.bus, 13), terminal.on, colour))
        legend.append(
            Key(f"Converter at {bus_name(terminal.bus)} ({device.terminals[index].rating_kva:,g} kVA)", colour)
        )
    if storage and device.storage:
        active.fill_between(timeline.edges, canvas.held(storage.p_kw), step="post", color=GREEN, alpha=0.22, lw=0)
        states.append(("DC-DC", storage.dcdc_on, GREEN))
        _draw_charge(battery[-1], device.storage, storage.soc_kwh)
        size = f"{device.storage.power_kw:,g} kW, {device.storage.capacity_kwh:,g} kWh"
        legend += [Key(f"Battery ({size}), positive discharging", GREEN, "fill"), Key("Charge limits", GREY, "dashed")]
        legend += _draw_reserves(battery[-1], timeline, device.storage, storage)
        legend += _draw_envelope(battery, timeline, storage)
    for axes in (active, reactive):
        canvas.frame_set_points(axes, max(terminal.rating_kva for terminal in device.terminals))
    _draw_states(state, states)
    outages = [~np.broadcast_to(terminal.available, timeline.steps) for terminal in device.terminals[:_MOST_TERMINALS]]
    if np.any(outages):
        for row, is_out in enumerate(outages):
            state.broken_barh(canvas.runs(is_out.tolist()), (row - 0.32, 0.64), color=RED, alpha=0.25, lw=0)
        legend.append(Key("Not available", RED, "fill"))
    hidden = len(schedule.terminals) - len(terminals)
    captions = [_ENVELOPE[storage.envelope.proved]] if storage and storage.envelope else []
    if any(map(runs_by_phase, terminals)):
        captions.append("P and Q are the sums of the three phases.")
    captions += [f"Not plotted: {count(hidden, 'more converter')}."] if hidden else []
    return Plot(
        f"Power, state and charge of {device.id} over time",
        canvas.as_svg(figure),
        legend,
        heading=device.id,
        caption=" ".join(captions),
    )


def _draw_states(axes: Axes, states: Sequence[tuple[str, list[bool], str]]) -> None:
    for row, (_, on, colour) in enumerate(states):
        axes.broken_barh(canvas.runs(on), (row - 0.32, 0.64), color=colour, lw=0)
    canvas.name_rows(axes, [name for name, _, _ in states])


def _draw_charge(axes: Axes, storage: Storage, soc_kwh: Sequence[float]) -> None:
    axes.plot(soc_kwh, color=GREEN)
    for level in (storage.soc_min_kwh, storage.ceiling_kwh):
        canvas.draw_limit(axes, level, GREY)
    low, high = min(0, *soc_kwh), max(storage.capacity_kwh, *soc_kwh)
    axes.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))


def _draw_reserves(axes: Axes, timeline: Timeline, storage: Storage, schedule: StorageSchedule) -> list[Key]:
    """Each only where it is tighter than the battery's own limit. An old result has the job's reserve alone."""
    legend = []
    reserve_kwh = np.broadcast_to(schedule.reserve_kwh or storage.reserve_kwh, timeline.steps)
    if reserve_kwh.max() > storage.soc_min_kwh + _SAME_KWH:
        axes.plot(timeline.edges[1:], reserve_kwh, ":", color=INK, linewidth=1.3)
        legend.append(Key("Reserve: the least charge to keep", INK, "dotted"))
    if schedule.ceiling_kwh and min(schedule.ceiling_kwh) < storage.ceiling_kwh - _SAME_KWH:
        axes.plot(timeline.edges[1:], schedule.ceiling_kwh, ":", color=PURPLE, linewidth=1.3)
        legend.append(Key("Ceiling: the most charge to keep", PURPLE, "dotted"))
    return legend


def _draw_envelope(panels: Sequence[Axes], timeline: Timeline, schedule: StorageSchedule) -> list[Key]:
    if (envelope := schedule.envelope) is None:
        return []
    power, charge = panels
    ends_kw = canvas.held(envelope.min_kw), canvas.held(envelope.max_kw)
    power.fill_between(timeline.edges, *ends_kw, step="post", color=BAND, linewidth=0)
    canvas.draw_steps(power, schedule.p_kw, GREEN)
    canvas.draw_zero(power)
    charge.fill_between(timeline.edges, envelope.soc_min_kwh, envelope.soc_max_kwh, color=BAND, linewidth=0)
    return [Key("Envelope: what a trader may do", BAND, "band")]


def _set_points(job: Job, schedule: DeviceSchedule, timeline: Timeline) -> Listing:
    def powers(values: list[float], on: list[bool]) -> list[str]:
        return [number(value, 1) if is_on else "off" for value, is_on in zip(values, on, strict=True)]

    columns = [
        (f"Start ({timeline.zone})", [timeline.label(step) for step in range(timeline.steps)]),
        ("Step", [str(step) for step in range(timeline.steps)]),
        (f"Price, {job.prices.currency}/MWh", [number(price) for price in job.prices.per_mwh]),
    ]
    for terminal in schedule.terminals:
        for phase, p_kw, q_kvar in powers_by_phase(terminal):
            name = with_phase(bus_name(terminal.bus), phase)
            columns += [(f"{name}, kW", powers(p_kw, terminal.on)), (f"{name}, kvar", powers(q_kvar, terminal.on))]
    if storage := schedule.storage:
        columns.append(("Battery, kW", powers(storage.p_kw, storage.dcdc_on)))
        columns.append(("Charge at end, kWh", [number(charge, 1) for charge in storage.soc_kwh[1:]]))
        if envelope := storage.envelope:
            for header, lows, highs in (
                ("Envelope, kW", envelope.min_kw, envelope.max_kw),
                ("Envelope at end, kWh", envelope.soc_min_kwh[1:], envelope.soc_max_kwh[1:]),
            ):
                columns.append((header, [inner_range(*ends) for ends in zip(lows, highs, strict=True)]))
    rows = [list(row) for row in zip(*(cells for _, cells in columns), strict=True)]
    return Listing([header for header, _ in columns], rows, fold=f"Set-points of {schedule.id}")
