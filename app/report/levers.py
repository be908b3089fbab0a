"""Caps on generators, and flexibility that is bought."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from app.report import canvas
from app.report.blocks import MOST_CELLS, Key, Listing, Plot, Section, Tile
from app.report.canvas import BLUE, GREY, ORANGE, PURPLE
from app.report.timeline import Timeline
from app.report.totals import total_kw
from app.report.words import ABSENT, count, energy, number, shortened
from solver_core import Job
from solver_core.arrays import Floats
from solver_core.schema.result import CurtailedEnergy
from solver_core.schema.schedule import CapSchedule, FlexibilitySchedule

_MOST_PLOTTED = 6
_OPEN_ROWS = 8
_PANEL_HEIGHT = 56.0


def has_levers(job: Job) -> bool:
    return bool(job.flexibility) or any(entry.curtailment for entry in job.forecast.generation)


def idle_name(job: Job) -> str | None:
    """What the curves `without_devices` show, where they differ from the forecast's."""
    return "nothing done" if has_levers(job) else "no device" if job.devices else None


def levers_in_use(caps: Sequence[CapSchedule], purchases: Sequence[FlexibilitySchedule]) -> list[str]:
    """In words, for the verdict."""
    capped, bought = len(_capped(caps)), len(_bought(purchases))
    words = [f"caps on {count(capped, 'generator')}"] if capped else []
    return [*words, f"flexibility from {count(bought, 'offer')}"] if bought else words


def lever_tiles(
    job: Job, timeline: Timeline, caps: Sequence[CapSchedule], purchases: Sequence[FlexibilitySchedule]
) -> list[Tile]:
    tiles = []
    if caps:
        curtailed = energy(sum(_kwh(timeline, cap.curtailed_kw) for cap in caps))
        tiles.append(Tile("Curtailed", curtailed, "On the forecast"))
    if job.flexibility:
        bought = energy(sum(_kwh(timeline, purchase.kw) for purchase in purchases))
        offers = f"From {len(_bought(purchases)):,} of {count(len(job.flexibility), 'offer')}"
        tiles.append(Tile("Flexibility bought", bought, offers))
    return tiles


def curtailment_avoided_tiles(job: Job, curtailed: CurtailedEnergy | None) -> list[Tile]:
    if curtailed is None or not job.devices:
        return []
    label = "Curtailed with no device"
    if curtailed.without_devices_kwh is None:
        return [Tile(label, ABSENT, "No safe schedule was found without one")]
    avoided_kwh = curtailed.without_devices_kwh - curtailed.with_devices_kwh
    detail = f"The devices {'avoid' if avoided_kwh >= 0 else 'add'} {energy(abs(avoided_kwh))}"
    return [Tile(label, energy(curtailed.without_devices_kwh), detail)]


def lever_sections(
    job: Job, timeline: Timeline, caps: Sequence[CapSchedule], purchases: Sequence[FlexibilitySchedule]
) -> list[Section]:
    sections = []
    if cappable := sum(entry.curtailment is not None for entry in job.forecast.generation):
        sections.append(Section("curtailment", "Curtailment", _cap_blocks(job, timeline, _capped(caps), cappable)))
    if job.flexibility:
        sections.append(Section("flexibility", "Flexibility", _flexibility_blocks(job, timeline, _bought(purchases))))
    return sections


def _capped(caps: Sequence[CapSchedule]) -> list[CapSchedule]:
    """Those that have a cap in some step, the most curtailed first."""
    used = [cap for cap in caps if any(level is not None for level in cap.cap_kw)]
    return sorted(used, key=lambda cap: -sum(cap.curtailed_kw))


def _bought(purchases: Sequence[FlexibilitySchedule]) -> list[FlexibilitySchedule]:
    return sorted((purchase for purchase in purchases if any(purchase.kw)), key=lambda purchase: -sum(purchase.kw))


def _kwh(timeline: Timeline, power_kw: Sequence[float] | Floats) -> float:
    return float(np.sum(power_kw)) * timeline.step_minutes / 60


def _paid(timeline: Timeline, power_kw: Sequence[float], price_per_mwh: float | list[float]) -> float:
    return _kwh(timeline, np.multiply(power_kw, price_per_mwh)) / 1000


def _cap_blocks(job: Job, timeline: Timeline, caps: Sequence[CapSchedule], cappable: int) -> list[Plot | Listing | str]:
    if not caps:
        return [f"No cap is set. The job allows one on {count(cappable, 'generator')}."]
    generators = {entry.id: entry for entry in job.forecast.generation}
    shown = caps[:_MOST_PLOTTED]
    titles = ["Curtailed on the forecast, in all, kW"] if len(caps) > 1 else []
    titles += [f"{shortened(cap.id, 60)}: forecast and cap, kW" for cap in shown]
    figure, panels = canvas.time_panels(timeline, [(title, _PANEL_HEIGHT) for title in titles])
    if len(caps) > 1:
        _fill(panels[0], timeline, np.sum([cap.curtailed_kw for cap in caps], axis=0), ORANGE)
    for axes, cap in zip(panels[-len(shown) :], shown, strict=True):
        forecast_kw = total_kw(job, [generators[cap.id]])
        canvas.draw_steps(axes, forecast_kw, GREY, width=1.1)
        canvas.draw_steps(axes, cap.cap_kw, PURPLE, width=2)
        _fill(axes, timeline, forecast_kw, ORANGE, above_kw=forecast_kw - cap.curtailed_kw)
    legend = [Key("Forecast", GREY), Key("Cap", PURPLE), Key("Curtailed", ORANGE, "fill")]
    caption = "A cap above the forecast takes nothing from it, and guards against more power than was forecast."
    if len(caps) > len(shown):
        caption += f" Of the {len(caps):,} capped generators, the {len(shown)} most curtailed are plotted."
    rows = []
    for cap in caps:
        levels_kw, right = [level for level in cap.cap_kw if level is not None], generators[cap.id].curtailment
        paid = _paid(timeline, cap.curtailed_kw, right.price_per_mwh if right else 0.0)
        figures = number(min(levels_kw), 1), number(_kwh(timeline, cap.curtailed_kw), 1), number(paid)
        rows.append([cap.id, cap.bus, f"{len(levels_kw)} of {timeline.steps}", *figures])
    headers = ["Generator", "Bus", "Steps capped", "Lowest cap, kW", "Curtailed, kWh", f"Cost, {job.prices.currency}"]
    return [
        Plot("Each generator's forecast and cap over time", canvas.as_svg(figure), legend, caption=caption),
        Listing(headers, rows, (0, 1), f"All {len(rows):,} capped generators" if len(rows) > _OPEN_ROWS else ""),
        _by_step(timeline, {cap.id: cap.cap_kw for cap in caps}, "Caps in each step"),
    ]


def _flexibility_blocks(
    job: Job, timeline: Timeline, purchases: Sequence[FlexibilitySchedule]
) -> list[Plot | Listing | str]:
    if not purchases:
        return [f"Nothing is bought. The job has {count(len(job.flexibility), 'offer')}."]
    offers = {offer.id: offer for offer in job.flexibility}
    directions = {offer.id: offer.direction.replace("_", " ") for offer in job.flexibility}
    shown = purchases[:_MOST_PLOTTED]
    titles = [f"{shortened(purchase.id, 60)}: {directions[purchase.id]}, kW" for purchase in shown]
    figure, panels = canvas.time_panels(timeline, [(title, _PANEL_HEIGHT) for title in titles])
    for axes, purchase in zip(panels, shown, strict=True):
        canvas.draw_steps(axes, np.broadcast_to(offers[purchase.id].max_kw, timeline.steps), GREY, "--", 1)
        canvas.draw_steps(axes, purchase.kw, BLUE)
        _fill(axes, timeline, np.array(purchase.kw), BLUE)
    legend = [Key("Bought", BLUE), Key("On offer", GREY, "dashed")]
    caption = f"Of the {len(purchases):,} offers in use, the {len(shown)} largest are plotted."
    rows = [
        [
            purchase.id,
            purchase.bus,
            directions[purchase.id],
            number(max(purchase.kw), 1),
            number(_kwh(timeline, purchase.kw), 1),
            number(_paid(timeline, purchase.kw, offers[purchase.id].price_per_mwh)),
        ]
        for purchase in purchases
    ]
    headers = ["Offer", "Bus", "Direction", "Peak, kW", "Bought, kWh", f"Cost, {job.prices.currency}"]
    svg = canvas.as_svg(figure)
    return [
        Plot("What is bought of each offer over time", svg, legend, caption=caption if purchases != shown else ""),
        Listing(headers, rows, (0, 1, 2), f"All {len(rows):,} offers in use" if len(rows) > _OPEN_ROWS else ""),
        _by_step(
            timeline, {bought.id: [kw or None for kw in bought.kw] for bought in purchases}, "Bought in each step"
        ),
    ]


def _fill(axes: Axes, timeline: Timeline, power_kw: Floats, colour: str, above_kw: Floats | None = None) -> None:
    floor_kw = 0 if above_kw is None else canvas.held(above_kw)
    axes.fill_between(timeline.edges, floor_kw, canvas.held(power_kw), step="post", color=colour, alpha=0.3, lw=0)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -0.05 * max(high, 1)), max(high, 1))


def _by_step(timeline: Timeline, series_kw: dict[str, list[float | None]], fold: str) -> Listing | str:
    """Only the steps in which one of them is in use."""
    steps = [step for step in range(timeline.steps) if any(values[step] is not None for values in series_kw.values())]
    if len(steps) * len(series_kw) > MOST_CELLS:
        return "The values for each step are too many to list here. They are in the JSON."
    rows = [
        [timeline.label(step), str(step), *(number(values[step], 1) for values in series_kw.values())] for step in steps
    ]
    return Listing([f"Start ({timeline.zone})", "Step", *(f"{name}, kW" for name in series_kw)], rows, fold=fold)
