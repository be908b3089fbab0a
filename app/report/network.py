"""The network as a single-line diagram, with its devices and the elements that matter most."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from markupsafe import Markup
from matplotlib.patches import FancyArrowPatch

from app.report import canvas
from app.report.blocks import Key, Plot, Swatch
from app.report.canvas import GREEN, GREY, INK, PURPLE, WIDTH
from app.report.layout import Spot, lay_out, outward
from app.report.limits import Place
from app.report.mesh import mesh_of
from app.report.words import bus_name, count, first_few, shortened, visible
from solver_core import Job
from solver_core.arrays import Floats
from solver_core.schema.device import Device
from solver_core.schema.network import Network, Transformer
from solver_core.schema.topology import Element, Node, end_buses
from solver_core.schema.wiring import Wiring

Point = tuple[float, float]

_MOST_ROWS, _MOST_DEVICES, _MOST_LINKED, _MOST_TIES, _MOST_TIPS = 150, 26, 6, 12, 2500
_MOST_SITES, _MOST_CLOSERS = 20, 80
_MARGIN, _ROW_PITCH, _COLUMN_PITCH, _PREFERRED_HEIGHT = 44.0, 56.0, 200.0, 320.0
_CHARACTER_WIDTH, _CROWDED_PITCH = 4.1, 6.0
_CLOSER_COLOUR = "#c2569b"
_LEVEL_COLOURS = ("#7d8894", "#3f7fb5", "#9a6fb8", "#a08040")


def network_plot(job: Job, numbers: dict[Place, int], colour: str, meaning: str) -> Plot:
    """`numbers` holds the elements to mark, in this colour and with this meaning."""
    elements: list[Element] = [*job.network.branches, *job.network.transformers]
    # A limit that breaks after a fault may be on a tie that the intact network has open.
    ties = {each.id: end_buses(each) for each in elements if not each.in_service and (each.id, False) in numbers}
    marked = {*numbers, *((bus, True) for buses in ties.values() for bus in buses)}
    return _diagram(job, marked, lambda drawing: drawing.marks(numbers, ties, colour, meaning))


def sites_plot(job: Job, sites: Sequence[Sequence[str]]) -> Plot:
    """Each candidate site, given by its buses, bears its number."""
    marked = sites[:_MOST_SITES]
    plot = _diagram(job, {(bus, True) for buses in marked for bus in buses}, lambda drawing: drawing.sites(marked))
    if len(marked) == len(sites):
        return plot
    return replace(plot, caption=f"{plot.caption} The first {len(marked)} of the {len(sites):,} sites are marked.")


def _diagram(job: Job, marked: set[Place], draw_marks: Callable[["_Drawing"], None]) -> Plot:
    network, devices = job.network, job.devices[:_MOST_DEVICES]
    mesh = mesh_of(network)
    topology = mesh.trees
    closers = sorted(mesh.closers, key=lambda each: (each.id, False) not in marked)[:_MOST_CLOSERS]
    needed = {terminal.bus for device in devices for terminal in device.terminals}
    needed |= {bus for each in closers for bus in end_buses(each)}

    def is_marked(node: Node) -> bool:
        return node.bus in needed or not marked.isdisjoint(_places(node))

    node_of = {node.bus: node for node in outward(topology.roots)}
    joined = [(node_of[one], node_of[other]) for one, other in map(end_buses, closers)]
    spots = lay_out(topology.roots, is_marked, _MOST_ROWS, joined)
    drawing = _Drawing(spots, is_marked, closers)
    drawing.lines(network)
    hidden_ties = drawing.ties(network)
    drawing.symbols(job)
    drawing.names()
    draw_marks(drawing)
    drawing.devices(devices)

    notes = ["A diagram, not a map: each step to the right is one element further from the source."]
    if len(mesh.closers) > len(closers):
        notes.append(f"Of the {len(mesh.closers):,} elements that close a loop, {len(closers)} are drawn.")
    if len(spots) <= _MOST_TIPS:
        notes.append("Point at a bus for its id.")
    if hidden := sum(node.bus is not None for node in outward(topology.roots)) - len(drawing.buses):
        notes.append(f"Left out for room: {count(hidden, 'bus', 'buses')} on the smallest spurs and feeders.")
    if hidden_ties:
        notes.append(f"The {hidden_ties} open ties are not drawn.")
    if dead := [bus.id for bus in network.buses if bus.id not in topology.energised]:
        notes.append(f"Not energised, and not drawn: {first_few(dead)}.")
    if len(job.devices) > len(devices):
        notes.append(f"The first {len(devices)} of the {len(job.devices)} devices are marked.")
    svg = canvas.as_svg(drawing.figure, drawing.tips() if len(spots) <= _MOST_TIPS else None)
    return Plot("Single-line diagram of the network", svg, drawing.legend, caption=" ".join(notes))


def _places(node: Node) -> list[Place]:
    """Its bus, and the elements that feed it."""
    return [*([(node.bus, True)] if node.bus else []), *((link.element.id, False) for link in node.links)]


def _bow(one: Point, other: Point) -> Floats:
    """Points along a curve that swells to the right, away from the sources, or upwards between buses of one row."""
    start, end = np.array(sorted((one, other), key=lambda point: point[::-1]))
    length = float(np.hypot(*(end - start)))
    swell = min(0.25 * length + 3, 22) * np.array([end[1] - start[1], start[0] - end[0]]) / (length or 1)
    along = np.linspace(0, 1, 17)[:, None]
    return np.asarray(start + along * (end - start) + 4 * along * (1 - along) * swell)


def _middle(bow: Floats) -> Point:
    x, y = bow[len(bow) // 2]
    return float(x), float(y)


class _Drawing:
    """Its coordinates are points from the top left, as in SVG."""

    def __init__(self, spots: Sequence[Spot], is_marked: Callable[[Node], bool], closers: Sequence[Element]) -> None:
        self.spots = spots
        columns, rows = max(spot.column for spot in spots), max(spot.row for spot in spots)
        self.across = min((WIDTH - 2 * _MARGIN) / max(columns, 1), _COLUMN_PITCH)
        self.down = min(max(_PREFERRED_HEIGHT / max(rows, 1), 5.5), _ROW_PITCH)
        # Symbols shrink with the room that they have.
        self.scale = min(max(min(self.across, self.down) / 24, 0.3), 1)
        self.left = (WIDTH - columns * self.across) / 2
        height = rows * self.down + 2 * _MARGIN - 16
        self.figure = canvas.blank(height)
        self.axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(height, 0))
        self.axes.set_axis_off()
        self.buses = {spot.node.bus: self.point(spot) for spot in spots if spot.node.bus is not None}
        self.closers = [(each, _bow(*(self.buses[bus] for bus in end_buses(each)))) for each in closers]
        self.legend: list[Key] = []
        self._taken = [self.point(spot) for spot in spots if is_marked(spot.node)]

    def point(self, spot: Spot) -> Point:
        return self.left + spot.column * self.across, _MARGIN - 8 + spot.row * self.down

    def middle(self, spot: Spot) -> Point:
        """Of the element that feeds the spot."""
        x, y = self.point(spot)
        return x - self.across / 2, y

    def route(self, spot: Spot) -> list[Point]:
        """From the parent, and then a break."""
        assert spot.parent
        (from_x, from_y), (x, y) = self.point(spot.parent), self.point(spot)
        return [(from_x, from_y), *([(from_x, y)] if y != from_y else []), (x, y), (np.nan, np.nan)]

    def lines(self, network: Network) -> None:
        level_kv = {bus.id: bus.vn_kv for bus in network.buses}
        wiring = Wiring(network) if network.unbalanced else None
        routes: dict[float, list[Point]] = defaultdict(list)
        laterals: list[Point] = []
        for spot in self.spots:
            if spot.parent:
                bus = str(spot.node.bus or spot.parent.node.bus)
                near_kv, far_kv = level_kv[str(spot.parent.node.bus)], level_kv[bus]
                *way, end, gap = self.route(spot)
                if near_kv == far_kv:
                    routes[far_kv] += [*way, end, gap]
                else:
                    routes[near_kv] += [*way, self.middle(spot), gap]
                    routes[far_kv] += [self.middle(spot), end, gap]
                if wiring and len(wiring.phases(bus)) < 3:
                    laterals += [way[-1], end, gap]
        commonest = sorted(routes, key=lambda level: -len(routes[level]))
        for level, colour in zip(commonest, _LEVEL_COLOURS, strict=False):
            self.axes.plot(*np.transpose(routes.pop(level)), color=colour, linewidth=0.6 + 0.8 * self.scale)
            self.legend.append(Key(f"{level:g} kV", colour))
        if routes:
            self.axes.plot(*np.concatenate(list(routes.values())).T, color=INK, linewidth=0.6 + 0.8 * self.scale)
            self.legend.append(Key("Other voltages", INK))
        if laterals:
            # Gaps, which leave the colour of each voltage as it is.
            self.axes.plot(*np.transpose(laterals), color="white", linewidth=2, linestyle=(1, (1, 1.5)))
            self.legend.append(Key("One or two phases", GREY, "dashed"))
        for _, bow in self.closers:
            self.axes.plot(*bow.T, color=_CLOSER_COLOUR, linewidth=0.7 + 0.8 * self.scale)
        self.legend += [Key("Closes a loop", _CLOSER_COLOUR)] if self.closers else []

    def ties(self, network: Network) -> int:
        """The open ways between drawn buses, unless so many would bury the rest. Returns how many were left out."""
        opened = {switch.element for switch in network.switches if not switch.closed}
        elements: list[Element] = [*network.branches, *network.transformers]
        stubs = {
            (s.node.links[0].element.id, s.parent.node.bus): self.point(s)
            for s in self.spots
            if s.parent and s.node.bus is None
        }
        pairs = [
            (element.id, end_buses(element)) for element in elements if not element.in_service or element.id in opened
        ]
        pairs += [
            ("", (switch.bus, switch.to_bus)) for switch in network.switches if switch.to_bus and not switch.closed
        ]
        ends = [
            [stubs.get((element, bus), self.buses[bus]) for bus in buses]
            for element, buses in pairs
            if all(bus in self.buses for bus in buses)
        ]
        if len(ends) > _MOST_TIES:
            return len(ends)
        if ends:
            for one, other in ends:
                self._arc(one, other, GREY, ":", 1)
            self.legend.append(Key("Open tie", GREY, "dotted"))
        return 0

    def symbols(self, job: Job) -> None:
        fed = [spot for spot in self.spots if spot.parent]
        if self.across >= _CROWDED_PITCH:
            self._symbol(list(self.buses.values()), "o", 4.5, INK, "Bus", "dot")
        elif self.across >= 3:
            # Most buses of a long feeder are only joints in its cable.
            used = {entry.bus for entry in (*job.forecast.loads, *job.forecast.generation)}
            points = [point for bus, point in self.buses.items() if bus in used]
            self._symbol(points, "o", 2.8 / self.scale, INK, "Bus with load or generation", "dot")
        self._symbol([self.middle(s) for s in fed if not s.node.links], "s", 6, INK, "Closed switch", "square")
        self._symbol([self.point(s) for s in fed if s.node.bus is None], "s", 6, "white", "Open switch", "box")
        windings = [self.middle(s) for s in fed if any(isinstance(link.element, Transformer) for link in s.node.links)]
        windings += [_middle(bow) for element, bow in self.closers if isinstance(element, Transformer)]
        size = max(11 * self.scale, 6)
        circles = [(x + side * size / 3.2, y) for side in (-1, 1) for x, y in windings]
        self._symbol(circles, "o", size / self.scale, "white", "Transformer", "transformer")
        self._symbol(circles, "o", size / self.scale, "none")
        if sources := [self.buses[source.bus] for source in job.network.sources if source.bus in self.buses]:
            self.axes.plot(
                *np.transpose(sources),
                "|",
                color=INK,
                markersize=min(16, self.down - 1) if len(sources) > 4 else 16,
                mew=4,
                zorder=4,
            )
            self.legend.append(Key("Source", INK, "bar"))

    def names(self) -> None:
        """Only where every bus's id has room, and a shortened id is still worth reading."""
        width = int(self.across / _CHARACTER_WIDTH)
        if self.down < 20 or len(self.buses) > 150 or width < min(max(map(len, self.buses)), 9):
            return
        for bus, (x, y) in self.buses.items():
            name = shortened(bus, min(width, 22))
            size = 9 if self.across >= 120 else 7
            self.axes.text(x, y - 11, name, fontsize=size, color=GREY, ha="center", zorder=5)
            self._taken.append((x, y - 14))

    def marks(self, numbers: dict[Place, int], ties: Mapping[str, Sequence[str]], colour: str, meaning: str) -> None:
        for spot in self.spots:
            for name, is_bus in filter(numbers.__contains__, _places(spot.node)):
                if is_bus:
                    self.axes.plot(*self.point(spot), "o", color=colour, markersize=7, zorder=5)
                else:
                    self.axes.plot(*np.transpose(self.route(spot)[-3:]), color=colour, linewidth=3.2, zorder=2.5)
                self._badge(self.point(spot) if is_bus else self.middle(spot), str(numbers[name, is_bus]), colour, "o")
        for element, bow in self.closers:
            if number := numbers.get((element.id, False)):
                self.axes.plot(*bow.T, color=colour, linewidth=3.2, zorder=2.5)
                self._badge(_middle(bow), str(number), colour, "o")
        for name, buses in ties.items():
            if all(bus in self.buses for bus in buses):
                one, other = (self.buses[bus] for bus in buses)
                self._arc(one, other, colour, ":", 3.2)
                self._badge(one, str(numbers[name, False]), colour, "o")
        if numbers:
            self.legend.append(Key(meaning, colour, "dot"))

    def sites(self, sites: Sequence[Sequence[str]]) -> None:
        for number, buses in enumerate(sites, start=1):
            for bus in buses:
                self._badge(self.buses[bus], str(number), PURPLE, "o")
        if sites:
            self.legend.append(Key("The two ends of a candidate site", PURPLE, "dot"))

    def devices(self, devices: Sequence[Device]) -> None:
        for index, device in enumerate(devices):
            letter = chr(ord("A") + index)
            buses = dict.fromkeys(terminal.bus for terminal in device.terminals if terminal.bus in self.buses)
            points = [self.buses[bus] for bus in buses]
            for point in points:
                self.axes.plot(*point, "o", color=GREEN, markersize=6, zorder=4.5)
                self._badge(point, letter, GREEN, "s")
            for one, other in zip(points, points[1:] if len(devices) <= _MOST_LINKED else (), strict=False):
                self._arc(one, other, GREEN, "--", 1.4)
            kind = "SOP" if not device.storage else "ES-SOP" if len(device.terminals) > 1 else "battery"
            self.legend.append(
                Key(f"{letter}: {device.id} ({kind} at {first_few([bus_name(bus) for bus in buses])})", GREEN, "square")
            )

    def tips(self) -> Markup:
        """Invisible targets that name each bus and its feed when pointed at."""
        target = Markup('<circle class="tip" cx="{:.1f}" cy="{:.1f}" r="{:.1f}"><title>{}</title></circle>')
        tips = []
        for spot in self.spots:
            feed = ", ".join(link.element.id for link in spot.node.links)
            text = f"Open end of {feed}" if spot.node.bus is None else spot.node.bus + (feed and f", fed by {feed}")
            tips.append(target.format(*self.point(spot), 9 * self.scale, visible(text)))
        for element, bow in self.closers:
            text = f"{element.id}, between {' and '.join(end_buses(element))}"
            tips.append(target.format(*_middle(bow), 9 * self.scale, visible(text)))
        return Markup().join(tips)

    def _symbol(
        self, points: Sequence[Point], marker: str, size: float, fill: str, label: str = "", swatch: Swatch = "dot"
    ) -> None:
        if points:
            x, y = np.round(points, 1).T
            self.axes.plot(x, y, marker, markersize=size * self.scale, mfc=fill, mec=INK, mew=0.8 * self.scale**0.5)
            self.legend += [Key(label, INK, swatch)] if label else []

    def _arc(self, one: Point, other: Point, colour: str, style: str, width: float) -> None:
        """Bowed, so that it never lies along a line, but by so little that it stays in the picture."""
        if length := float(np.hypot(one[0] - other[0], one[1] - other[1])):
            bow = f"arc3,rad={-min(0.3, 40 / length)}"
            arc = FancyArrowPatch(one, other, arrowstyle="-", connectionstyle=bow, color=colour, linestyle=style)
            arc.set(linewidth=width, zorder=1.5)
            self.axes.add_patch(arc)

    def _badge(self, at: Point, text: str, colour: str, marker: str) -> None:
        """Below the point, or as near to that as names, marks and other badges allow."""
        shifts = [
            (across, down) for across in (0, *(s * 14 * n for n in range(1, 9) for s in (1, -1))) for down in (13, -13)
        ]
        choices = [(at[0] + across, at[1] + down) for across, down in shifts if 8 < at[0] + across < WIDTH - 8]
        free = (c for c in choices if all(max(abs(c[0] - x), abs(c[1] - y)) >= 12.5 for x, y in self._taken))
        x, y = next(free, choices[0])
        self._taken.append((x, y))
        self.axes.plot(
            [at[0], x], [at[1], y], color=colour, linewidth=0.9, marker=marker, markevery=[1], ms=11.5, zorder=6
        )
        self.axes.text(x, y + 2.7, text, color="white", fontsize=7.5, weight="bold", ha="center", zorder=7)
