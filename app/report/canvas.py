"""Matplotlib figures of one width and style, and their way into the page as SVG."""

import io
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from app.report.timeline import Timeline
from app.report.words import visible
from app.report.zones import abbreviation
from solver_core.arrays import Floats
from solver_core.schema.conductors import PhaseName

INK, GREY, PALE, RED, AMBER = "#1f2933", "#6b7683", "#e6e9ed", "#b3261e", "#b86e00"
BLUE, BAND, ORANGE, GREEN, PURPLE = "#1769aa", "#bcd7ee", "#d9730d", "#11866f", "#7b4fa3"
# Red is kept for limits, and green for batteries.
SERIES_COLOURS = (BLUE, ORANGE, PURPLE, "#4aa8d8", "#8a6d3b", "#c2569b")
PHASE_COLOURS: dict[PhaseName, str] = {"1": BLUE, "2": ORANGE, "3": PURPLE, "n": INK}

# Lengths are in points. Fixed margins line every time axis up, and cost far less than a layout engine.
WIDTH, LEFT, RIGHT = 780.0, 84.0, 28.0
_TITLE_ROOM, _AXIS_ROOM = 24.0, 32.0

_STYLE = {
    # A dollar sign in an id is a dollar sign.
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "essop",
    "font.size": 9,
    "text.color": INK,
    "axes.edgecolor": "#b8c0c9",
    "axes.labelcolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-7, 10),
    "axes.ymargin": 0.08,
    "grid.color": PALE,
    "grid.linewidth": 0.7,
    "lines.linewidth": 1.5,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "xtick.major.pad": 5,
}
_style_lock = threading.Lock()
# Users' text cannot match these: matplotlib has escaped its "<".
_PATH_DATA = re.compile(r'<path d="[^"]*"')
_GROUP_ID = re.compile(r'<g id="[^"]*"')
_PINNED = {part: re.compile(rf'<g id="{part}">(.*?)</g>', re.DOTALL) for part in ("axis", "title")}
_NEEDLESS_DIGITS = re.compile(r"(?<=\.\d\d)\d+")
_FONT_FAMILY = re.compile(r"(<text [^>]*?)font-family:[^;\"]*;? ?")


@contextmanager
def house_style() -> Iterator[None]:
    """Draw inside this. It sets the user's matplotlibrc aside; those settings are global, hence the lock."""
    with _style_lock, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def blank(height: float) -> Figure:
    return Figure(figsize=(WIDTH / 72, height / 72), dpi=72)


def add_panel(figure: Figure, title: str, left: float, top: float, width: float, height: float) -> Axes:
    """`top` is measured from the figure's top edge."""
    total = figure.get_figheight() * 72
    axes = figure.add_axes((left / WIDTH, 1 - (top + height) / total, width / WIDTH, height / total))
    figure.text(left / WIDTH, 1 - (top - 6) / total, visible(title), weight="bold", gid="title")
    axes.yaxis.set_major_locator(MaxNLocator(min(max(int(height / 13), 2), 9), steps=[1, 2, 5, 10]))
    return axes


def time_panels(
    timeline: Timeline, panels: Sequence[tuple[str, float]], left: float = LEFT
) -> tuple[Figure, list[Axes]]:
    """A stack of panels, each given by its title and height, over one time axis."""
    figure = blank(sum(height + _TITLE_ROOM for _, height in panels) + _AXIS_ROOM)
    positions, labels = timeline.ticks
    stack, top = [], 0.0
    for title, height in panels:
        axes = add_panel(figure, title, left, top + _TITLE_ROOM, WIDTH - left - RIGHT, height)
        top += _TITLE_ROOM + height
        axes.set_xlim(0, timeline.steps)
        # One line with breaks is the grid: a tick object takes a millisecond, and a page would need hundreds.
        axes.xaxis.set_major_locator(NullLocator())
        grid = np.repeat(positions, 3), np.tile([0, 1, np.nan], len(positions))
        axes.plot(*grid, color=PALE, linewidth=0.7, transform=axes.get_xaxis_transform(), zorder=0.5, scaley=False)
        stack.append(axes)
    height = figure.get_figheight() * 72
    baseline = (_AXIS_ROOM - 13) / height
    for position, label in zip(positions, labels, strict=True):
        x = (left + position / timeline.steps * (WIDTH - left - RIGHT)) / WIDTH
        # Line by line, since matplotlib centres a block of lines by the widths in its own font.
        for row, line in enumerate(label.splitlines()):
            figure.text(x, baseline - 11 * row / height, line, color=GREY, ha="center")
    figure.text((left - 30) / WIDTH, baseline, abbreviation(timeline.start), color=GREY, ha="right", gid="axis")
    return figure, stack


def side_by_side(titles: Sequence[str], height: float = 170) -> tuple[Figure, list[Axes]]:
    """Panels in a row, with room for an axis label below."""
    figure, cell = blank(height + _TITLE_ROOM + _AXIS_ROOM + 6), (WIDTH - RIGHT) / len(titles)
    return figure, [
        add_panel(figure, title, LEFT + index * cell, _TITLE_ROOM, cell - LEFT, height)
        for index, title in enumerate(titles)
    ]


def held(values: Sequence[float | None] | Floats) -> Floats:
    """One value for each edge of the steps, so that the last step is drawn at full width. None leaves a gap."""
    return np.array([*values, values[-1]], dtype=float)


def draw_steps(
    axes: Axes, values: Sequence[float | None] | Floats, colour: str, style: str = "-", width: float = 1.5
) -> None:
    x = np.repeat(np.arange(len(values) + 1), 2)[1:-1]
    axes.plot(x, np.repeat(np.array(values, dtype=float), 2), color=colour, linestyle=style, linewidth=width)


def draw_limit(axes: Axes, level: float, colour: str = RED) -> None:
    axes.axhline(level, color=colour, linestyle=(0, (5, 3)), linewidth=1, zorder=1.9)


def draw_zero(axes: Axes) -> None:
    axes.axhline(0, color="#b8c0c9", linewidth=0.8, zorder=1)


def frame_set_points(axes: Axes, rating_kva: float) -> None:
    """A solver's crumbs must not be blown up to look like set-points."""
    draw_zero(axes)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -0.05 * rating_kva), max(high, 0.05 * rating_kva))


def runs(flags: Sequence[bool]) -> list[tuple[int, int]]:
    """The first step and the length of each run of true values."""
    changes = np.flatnonzero(np.diff([False, *flags, False])).reshape(-1, 2)
    return [(first, end - first) for first, end in changes]


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Row i, counted from the top, lies at y = i."""
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(visible=False, axis="y")


def as_svg(figure: Figure, overlay: Markup | None = None) -> Markup:
    """Elements for the page, which sets their size and font. `overlay` is more SVG, in points from the top left.

    Where the panels share a left edge, their titles and the labels of their axes come as a second drawing, which
    the page holds in place while the first scrolls.
    """
    lefts = {WIDTH * axes.get_position().x0 for axes in figure.axes if axes.axison}
    for label in (label for axes in figure.axes if axes.axison for label in axes.get_yticklabels()):
        label.set_gid("axis")
    body, height, pinned = _drawn(figure), figure.get_figheight() * 72, ""
    if len(lefts) == 1:
        left, texts = lefts.pop(), {}
        for part, pattern in _PINNED.items():
            texts[part], body = "".join(pattern.findall(body)), pattern.sub("", body)
        # The cover is narrower below the panels, where the first label of time reaches past their edge.
        cover = f"M0 0H{left - 1:g}V{height - _AXIS_ROOM + 2:g}h-27V{height:g}H0z"
        pinned = (
            f'<svg class="pinned" viewBox="0 0 {left:g} {height:g}" style="width: {100 * left / WIDTH:g}%; '
            f'--left: {left:g}px"><path d="{cover}"/>{texts["axis"]}'
            f'<g class="titles">{texts["title"]}</g></svg>'
        )
    body = _GROUP_ID.sub("<g", body)
    return Markup(f'<svg viewBox="0 0 {WIDTH:g} {height:g}">{body}{overlay or ""}</svg>{pinned}')


def _drawn(figure: Figure) -> str:
    out = io.StringIO()
    figure.savefig(out, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")), transparent=True)
    body = out.getvalue().partition("</defs>")[2].rpartition("</svg>")[0]
    body = _PATH_DATA.sub(lambda path: " ".join(_NEEDLESS_DIGITS.sub("", path[0]).split()), body)
    return _FONT_FAMILY.sub(r"\1", body)
