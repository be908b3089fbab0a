"""Each device's modes, and the parts' constants laid out so that all modes are worked on at once."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from solver_core.arrays import Batch, Bools, Floats, Ints
from solver_core.devices import Fleet
from solver_core.fast.slices import HIGH, LOW, SIZE, Slices

# A device's further terminals would double its modes each. They are left to choose their own state within a mode.
_ENUMERATED_TERMINALS = 4
_TABLE_POINTS = 48
# Above any slope of a battery's link power, so that each battery's table can have its own stretch of one axis.
_TABLE_WIDTH = 8.0


@dataclass(frozen=True)
class Modes(Batch):
    """A *mode* is a device in one slice, with a given set of its converters on.

    A device's terminals fill its first *slots*: `terminal`, `must` and `may` are (slots, modes), and the rest (modes,).
    `battery` is the fleet's count of them where the device has none. The cells' power lies between two bounds.
    `ranges` are as in Slices, by slot.
    """

    device: Ints
    slice: Ints
    terminal: Ints
    must: Bools
    may: Bools
    battery: Ints
    dcdc_on: Bools
    lowest_cell_kw: Floats
    highest_cell_kw: Floats
    ranges: Floats | None = None

    @property
    def connected(self) -> Bools:
        """Whether the battery can exchange power with the network."""
        return self.dcdc_on & self.may.any(axis=0)


class Hardware:
    """A fleet's constants. Each battery's arrays have one more entry, for a device with none."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet, terminals, batteries, dcdc = fleet, fleet.terminals, fleet.batteries, fleet.dcdc
        own = [np.flatnonzero(terminals.device == device) for device in range(len(fleet.ids))]
        self.slots = max(map(len, own), default=1)
        # An empty slot names the device's last terminal.
        self.terminal = np.array([np.pad(each, (0, self.slots - len(each)), "edge") for each in own], np.intp)
        self.terminal = self.terminal.reshape(-1, self.slots).T
        self.filled = np.arange(self.slots)[:, None] < np.array([len(each) for each in own], dtype=np.intp)
        self.battery = np.full(len(fleet.ids), len(batteries))
        self.battery[batteries.device] = np.arange(len(batteries))

        def padded(values: Floats) -> Floats:
            return np.append(values, 0.0)

        self.aux_kw, self.cell_c2 = (
            padded(batteries.aux * batteries.power_kw),
            padded(batteries.c2 / batteries.power_kw),
        )
        self.dcdc_c0_kw, self.dcdc_c1 = padded(dcdc.c0 * dcdc.rating_kva), padded(dcdc.c1)
        self.dcdc_c2, self.wear = padded(dcdc.c2 / dcdc.rating_kva), padded(batteries.wear)
        most_kw, power_kw = padded(dcdc.rating_kva), padded(batteries.power_kw)
        self.idle_kw = self._cell_kw(np.zeros_like(most_kw))
        self.lowest_kw, self.highest_kw = (
            np.clip(self._cell_kw(side * most_kw), -power_kw, power_kw) for side in (-1, 1)
        )
        # With no terminal on, the DC-DC converter can only feed its own loss.
        linear = 1 - self.dcdc_c1
        own_kw = 2 * self.dcdc_c0_kw / (linear + np.sqrt(linear**2 - 4 * self.dcdc_c0_kw * self.dcdc_c2))
        self.alone_kw = np.minimum(self._cell_kw(own_kw), self.highest_kw)
        self._table = self._slope_table()

    def modes(self, slices: Slices) -> Modes:
        """Those that each slice allows."""
        terminals, parts = len(self.fleet.terminals), []
        for device, (terminal, filled) in enumerate(zip(self.terminal.T, self.filled.T, strict=True)):
            battery, leaders = int(self.battery[device]), self.fleet.leader[terminal[filled]]
            has_battery = battery < len(self.fleet.batteries)
            # Legs could not keep together if each chose its own state.
            _, whole, legs = np.unique(leaders, return_inverse=True, return_counts=True)
            counted = np.flatnonzero((whole < _ENUMERATED_TERMINALS) | (legs[whole] > 1))
            switches, switch = np.unique(whole[counted], return_inverse=True)
            states = np.array(list(product((False, True), repeat=len(switches) + has_battery))).T
            states = states[[*switch, *([-1] * has_battery)]]
            own = [*terminal[counted], *([terminals + battery] * has_battery)]
            clashes = np.where(states[..., None], ~slices.may[own, None], slices.must[own, None])
            state, where = np.nonzero(~clashes.any(axis=0))
            must, may = (rule[terminal[:, None], where] & filled[:, None] for rule in (slices.must, slices.may))
            must[counted] = may[counted] = states[: len(counted), state]
            dcdc_on = states[-1, state] & has_battery
            ends = [
                np.where(
                    dcdc_on, np.where(may.any(axis=0), end[battery], self.alone_kw[battery]), self.idle_kw[battery]
                )
                for end in (self.lowest_kw, self.highest_kw)
            ]
            devices = np.full(len(where), device)
            modes = Modes(
                devices, where, self.terminal[:, devices], must, may, self.battery[devices], dcdc_on, ends[0], ends[1]
            )
            parts.append(modes if slices.ranges is None else self._within(modes, slices.ranges))
        if not parts:
            none, flags = np.zeros(0, dtype=np.intp), np.zeros((1, 0), dtype=bool)
            return Modes(none, none, none[None], flags, flags, none, flags[0], np.zeros(0), np.zeros(0))
        return parts[0].joined(*parts[1:])

    def _within(self, modes: Modes, ranges: Floats) -> Modes:
        """A mode in which the cells have one power is left as it is."""
        moving, ends_kw = np.flatnonzero(modes.connected), np.array([modes.lowest_cell_kw, modes.highest_cell_kw])
        own = ranges[SIZE][:, len(self.fleet.terminals) + modes.battery[moving], modes.slice[moving]]
        ends_kw[:, moving] = np.clip(own, *ends_kw[:, moving])
        by_slot = ranges[:, :, modes.terminal, modes.slice]
        return replace(modes, lowest_cell_kw=ends_kw[LOW], highest_cell_kw=ends_kw[HIGH], ranges=by_slot)

    def cell_at_slope(self, slope: Floats, battery: Ints) -> Floats:
        """The cells' power at which the power that reaches the DC link rises this fast with it."""
        return np.interp(_TABLE_WIDTH * battery - np.minimum(np.maximum(slope, 0), _TABLE_WIDTH / 2), *self._table)

    def link_slope(self, cell_kw: Floats, battery: Ints | slice, side: Floats | float | None = None) -> Floats:
        """The inverse of that. `side` says which side of the DC-DC converter's kink is meant."""
        dcdc_kw = cell_kw - self.aux_kw[battery] - self.cell_c2[battery] * cell_kw**2
        side = np.sign(dcdc_kw) if side is None else side
        through = 1 - side * self.dcdc_c1[battery] - 2 * self.dcdc_c2[battery] * dcdc_kw
        return through * (1 - 2 * self.cell_c2[battery] * cell_kw)

    def _cell_kw(self, dcdc_kw: Floats) -> Floats:
        """The inverse of (46). Beyond what the cells can give, it is above their rating."""
        gross_kw = dcdc_kw + self.aux_kw
        return 2 * gross_kw / (1 + np.sqrt(np.maximum(1 - 4 * self.cell_c2 * gross_kw, 0)))

    def _slope_table(self) -> tuple[Floats, Floats]:
        charging = np.linspace(self.lowest_kw, self.idle_kw, _TABLE_POINTS)
        cell_kw = np.vstack([charging, np.linspace(self.idle_kw, self.highest_kw, _TABLE_POINTS)])
        slope = self.link_slope(cell_kw, slice(None), np.repeat([-1.0, 1.0], _TABLE_POINTS)[:, None])
        # A battery with no losses has one slope, and the table must still rise.
        slope -= 1e-13 * np.arange(len(slope))[:, None]
        slope = np.vstack([np.full(slope.shape[1], _TABLE_WIDTH / 2), slope, np.zeros(slope.shape[1])])
        places = _TABLE_WIDTH * np.arange(slope.shape[1]) - slope
        return places.T.ravel(), np.vstack([cell_kw[0], cell_kw, cell_kw[-1]]).T.ravel()
