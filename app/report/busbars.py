"""Each regulated busbar's band, and the taps that hold it there."""

from collections.abc import Sequence

import numpy as np

from app.report import canvas
from app.report.blocks import Key, Listing, Plot, Section
from app.report.canvas import BAND, BLUE, GREEN, RED
from app.report.timeline import Timeline
from app.report.words import bus_name, first_few, number, shortened
from solver_core import Job
from solver_core.schema.result import RegulatedBusbar

_MOST_PLOTTED = 3
_MOST_ROWS = 500


def busbar_sections(job: Job, timeline: Timeline, busbars: Sequence[RegulatedBusbar]) -> list[Section]:
    if not busbars:
        return []
    regulations = {unit.id: unit.regulation for unit in job.network.transformers if unit.regulation}
    # The result gives the first unit's ratio, so its range is the one to compare with.
    first_units = {busbar.bus: regulations[busbar.transformers[0]] for busbar in busbars}
    end_taps = {bus: (unit.tap_ratio_min, unit.tap_ratio_max) for bus, unit in first_units.items()}

    def taps_to_spare(busbar: RegulatedBusbar) -> float:
        lowest, highest = end_taps[busbar.bus]
        return min(
            min(busbar.lowest_tap_ratio) - (lowest or -np.inf), (highest or np.inf) - max(busbar.highest_tap_ratio)
        )

    ranked = sorted(busbars, key=taps_to_spare)
    shown = ranked[:_MOST_PLOTTED]
    panels = []
    for busbar in shown:
        panels.append((f"{shortened(bus_name(busbar.bus), 60)}: voltage band, pu", 48.0))
        panels.append((f"{shortened(busbar.transformers[0], 60)}: tap ratio", 80.0))
    figure, stack = canvas.time_panels(timeline, panels)
    for busbar, voltage, taps in zip(shown, stack[::2], stack[1::2], strict=True):
        band = canvas.held(busbar.lowest_pu), canvas.held(busbar.highest_pu)
        voltage.fill_between(timeline.edges, *band, step="post", color=GREEN, alpha=0.25, linewidth=1)
        voltage.set_ylim(min(busbar.lowest_pu) - 0.005, max(busbar.highest_pu) + 0.005)
        needed = canvas.held(busbar.lowest_tap_ratio), canvas.held(busbar.highest_tap_ratio)
        taps.fill_between(timeline.edges, *needed, step="post", color=BAND, linewidth=0)
        canvas.draw_steps(taps, busbar.tap_ratio, BLUE)
        ends = [end for end in end_taps[busbar.bus] if end]
        for end in ends:
            canvas.draw_limit(taps, end)
        taps.set_ylim(min(busbar.lowest_tap_ratio + ends) - 0.01, max(busbar.highest_tap_ratio + ends) + 0.01)
    legend = [Key("The busbar's band", GREEN, "fill"), Key("Tap on the forecast", BLUE)]
    legend.append(Key("Taps that errors may need", BAND, "band"))
    legend += [Key("End taps", RED, "dashed")] if any(any(end_taps[busbar.bus]) for busbar in shown) else []
    caption = "The tap is taken as continuous, and the voltage as anywhere in its band."
    if len(ranked) > len(shown):
        caption += f" Of the {len(ranked):,} busbars, the {len(shown)} nearest to an end tap are plotted."
    rows = [
        [
            busbar.bus,
            first_few(busbar.transformers),
            _between(min(busbar.lowest_pu), max(busbar.highest_pu)),
            _between(min(busbar.lowest_tap_ratio), max(busbar.highest_tap_ratio)),
            _between(*end_taps[busbar.bus]),
        ]
        for busbar in ranked[:_MOST_ROWS]
    ]
    listing = Listing(
        ["Busbar", "Held by", "Band, pu", "Tap ratios needed", "Tap range"],
        rows,
        (0, 1),
        f"{len(rows):,} busbars" if len(ranked) > len(shown) else "",
    )
    plot = Plot("Each busbar's voltage band and tap ratio over time", canvas.as_svg(figure), legend, caption=caption)
    return [Section("taps", "Tap changers", [plot, listing])]


def _between(lowest: float | None, highest: float | None) -> str:
    if lowest is None:
        return "no limit" if highest is None else f"up to {number(highest, 3)}"
    return f"from {number(lowest, 3)}" if highest is None else f"{number(lowest, 3)} to {number(highest, 3)}"
