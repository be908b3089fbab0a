"""What would happen after each fault, and what being ready for them costs."""

from collections.abc import Sequence

from app.report import canvas
from app.report.blocks import Key, Listing, Plot, Section, Tile
from app.report.canvas import AMBER, BAND, BLUE, INK, PURPLE, RED
from app.report.security_words import STEP_NAMES, finding, is_covered, off_supply, spans, switching, worst_first
from app.report.timeline import Timeline
from app.report.wording import in_words
from app.report.words import ABSENT, count, money, shortened
from solver_core.schema.contingency import ContingencyResult, StepSecurity
from solver_core.schema.result import Cost

MOST_PLOTTED = 24
_OPEN_ROWS = 12
# None is green: a step that keeps its limits may still leave customers with no supply.
_COLOURS: dict[StepSecurity, str] = {
    "no_action": BAND,
    "devices": BLUE,
    "levers": PURPLE,
    "short_of_charge": AMBER,
    "unsafe": RED,
}
_MEANING = (
    "A fault is secure if the part that is still fed keeps every limit, by proof, and each battery lasts for the "
    "duration, in whichever step it comes. Switching is taken as instant. The set-points after each fault are in the "
    "JSON, and your control system must apply them."
)


def security_tiles(faults: Sequence[ContingencyResult], cost: Cost | None, currency: str) -> list[Tile]:
    if not faults:
        return []
    unsecured = sum(not fault.secure for fault in faults)
    losing = sum(fault.secure and fault.lost_kw > 0 for fault in faults)
    rest = [f"{unsecured} not secure"] * bool(unsecured) + [f"{losing} with customers off supply"] * bool(losing)
    covered = f"{sum(map(is_covered, faults))} of {len(faults)}"
    tiles = [Tile("Faults fully covered", covered, ", ".join(rest) or "Secure, with no demand lost")]
    if cost and cost.security is not None:
        tiles.append(Tile("Cost of security", money(cost.security, currency), "Of keeping charge and room for faults"))
    return tiles


def security_sections(timeline: Timeline, faults: Sequence[ContingencyResult]) -> list[Section]:
    if not faults:
        return []
    ranked = worst_first(faults)
    headers = ["Fault", "Finding", "Off supply", f"If it comes ({timeline.zone})", "Why it is not secure"]
    rows = [
        [
            f"{fault.id} ({switching(fault)})",
            finding(fault),
            off_supply(fault) or "Nobody",
            spans(fault, lambda first, end: f"{timeline.label(first)} to {timeline.label(end)}"),
            in_words(fault.reason) if fault.reason else ABSENT,
        ]
        for fault in ranked
    ]
    width = len(headers) if any(fault.reason for fault in faults) else len(headers) - 1
    headers, rows, words = headers[:width], [row[:width] for row in rows], tuple(range(width))
    blocks: list[Plot | Listing | str] = [_plot(timeline, ranked), Listing(headers, rows[:_OPEN_ROWS], words)]
    if rest := rows[_OPEN_ROWS:]:
        blocks.append(Listing(headers, rest, words, f"The next {count(len(rest), 'fault')}"))
    return [Section("security", "After a fault", [*blocks, _MEANING])]


def _plot(timeline: Timeline, ranked: Sequence[ContingencyResult]) -> Plot:
    shown = ranked[:MOST_PLOTTED]
    names = [shortened(fault.id, 26) for fault in shown]
    left = max(canvas.LEFT, 12 + 5.2 * max(map(len, names)))
    figure, (axes,) = canvas.time_panels(
        timeline, [("Faults, by the step in which they come", 20.0 * len(shown))], left
    )
    for row, fault in enumerate(shown):
        for kind, colour in _COLOURS.items():
            if runs := canvas.runs([step == kind for step in fault.steps]):
                axes.broken_barh(runs, (row - 0.34, 0.68), color=colour, linewidth=0)
        if fault.lost_kw > 0:
            axes.plot([0, timeline.steps], [row, row], "--", color=INK, linewidth=1.6)
    canvas.name_rows(axes, names)
    seen = {kind for fault in shown for kind in fault.steps}
    legend = [Key(STEP_NAMES[kind], colour, "band") for kind, colour in _COLOURS.items() if kind in seen]
    legend += [Key("Customers off supply", INK, "dashed")] if any(fault.lost_kw > 0 for fault in shown) else []
    hidden = len(ranked) - len(shown)
    caption = "A fault that lasts into a red step breaks a limit there, whenever it came." * ("unsafe" in seen)
    caption += f" Not plotted: {count(hidden, 'more fault')}, none of them worse." if hidden else ""
    return Plot("What each fault would need in each step", canvas.as_svg(figure), legend, caption=caption)
