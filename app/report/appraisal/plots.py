"""The calendar of an appraisal's days, and value against size."""

from collections import defaultdict
from datetime import date, timedelta
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from app.report import canvas
from app.report.appraisal.tables import seasons
from app.report.blocks import Key, Plot
from app.report.words import shortened
from essop.appraisal.findings import Appraisal, Day, DesignAppraisal

# From best to worst. They differ in lightness too, for a reader who cannot tell red from green.
_COLOURS = {"Safe": "#b5dccf", "Made safe": canvas.BLUE, "Failed": "#f0b429", "Infeasible": "#7f1710"}
_ROW_HEIGHT, _NAME_LENGTH, _POINTS_A_LETTER, _MOST_DATES = 18.0, 36, 5.4, 8
_GAPLESS_ABOVE_DAYS = 190


def calendar(appraisal: Appraisal) -> Plot:
    """A row for each design, and a column for each date."""
    rows, bare = seasons(appraisal), appraisal.without_devices.days
    first, last = min(day.date for day in bare), max(day.date for day in bare)
    span, names = (last - first).days + 1, [shortened(name, _NAME_LENGTH) for name, _ in rows]
    left, height = max(canvas.LEFT, 12 + _POINTS_A_LETTER * max(map(len, names))), _ROW_HEIGHT * len(rows)
    figure = canvas.blank(height + 50)
    axes = canvas.add_panel(figure, "Each day, with each design", left, 24, canvas.WIDTH - left - canvas.RIGHT, height)
    cells, half = defaultdict(list), 0.5 if span > _GAPLESS_ABOVE_DAYS else 0.43
    for row, (_, season) in enumerate(rows):
        for day, without in zip(season.days, bare, strict=True):
            x = (day.date - first).days
            corners = [(x - half, row - 0.4), (x + half, row - 0.4), (x + half, row + 0.4), (x - half, row + 0.4)]
            cells[_state(day, without)].append(corners)
    # The worst is drawn last, so that it shows where two jobs share a date.
    for state, colour in _COLOURS.items():
        axes.add_collection(PolyCollection(cells[state], facecolors=colour, linewidths=0, antialiased=half < 0.5))
    canvas.name_rows(axes, names)
    ticks = _ticks(first, span)
    axes.set_xticks([(tick - first).days for tick in ticks], [f"{tick.day} {tick:%b %Y}" for tick in ticks])
    axes.set_xlim(-0.5, span - 0.5)
    axes.grid(visible=False)
    return Plot(
        "A calendar of the safe, infeasible and failed days of each design",
        canvas.as_svg(figure),
        [Key(state, colour, "band") for state, colour in _COLOURS.items() if cells[state]],
        caption="A day is made safe if it is infeasible with no device. A date with no job is left blank.",
    )


def _state(day: Day, without_devices: Day) -> str:
    return "Made safe" if (day.status, without_devices.status) == ("safe", "infeasible") else day.status.capitalize()


def _ticks(first: date, span: int) -> list[date]:
    """The firsts of the months, or evenly spaced dates where those are few."""
    dates = [first + timedelta(days=offset) for offset in range(span)]
    months = [day for day in dates if day.day == 1]
    chosen = months if len(months) > 2 else dates
    return chosen[:: -(-len(chosen) // _MOST_DATES)]


def value_against_size(appraisal: Appraisal) -> Plot | None:
    by_site = defaultdict(list)
    for design in (design for design in appraisal.designs if design.days_valued):
        by_site["; ".join(" to ".join(buses) for buses in design.sites) or "No device"].append(design)
    if not by_site:
        return None
    sizes = {"rating_kva": "All terminals' ratings (kVA)"}
    if any(design.capacity_kwh for design in appraisal.designs):
        sizes["capacity_kwh"] = "Battery capacity (kWh)"
    figure, panels = canvas.side_by_side([f"Value a day ({appraisal.currency})"] * len(sizes))
    colours = dict(zip(by_site, cycle(canvas.SERIES_COLOURS)))
    for axes, (size, label) in zip(panels, sizes.items(), strict=True):
        axes.set_xlabel(label)
        axes.axhline(0, color=canvas.GREY, linewidth=0.8)
        for site, designs in by_site.items():
            _draw_site(axes, designs, size, colours[site])
    return Plot(
        "Each design's mean value a day, against its size",
        canvas.as_svg(figure),
        [Key(site, colour, "dot") for site, colour in colours.items()],
        caption="The mean over each design's valued days. A bar shows the doubt that the solves' gaps leave. A line "
        "joins the designs of one site that have as many hours of storage.",
    )


def _draw_site(axes: Axes, designs: list[DesignAppraisal], size: str, colour: str) -> None:
    families = defaultdict(list)
    for design in sorted(designs, key=lambda design: getattr(design, size)):
        families[round(design.capacity_kwh / (design.rating_kva or 1), 3)].append(design)
    for family in families.values():
        values = [(design.value or 0) / design.days_valued for design in family]
        doubts = [max(design.value_tolerance or 0, 0) / design.days_valued for design in family]
        sizes = [getattr(design, size) for design in family]
        axes.errorbar(sizes, values, doubts, color=colour, marker="o", markersize=4, capsize=3, linewidth=1)
