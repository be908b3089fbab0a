"""A job's loads and generators as arrays, with the factors by which their errors multiply them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Bools, Floats, Ints, by_step, summing_matrix
from solver_core.network.grid import Connection, Grid, P, as_rows
from solver_core.schema.forecast import ENTRY_KINDS, PowerForecast, SharedError
from solver_core.schema.job import Job

# A factor this near to a bound counts as meeting it, so that rounding cannot decide a tie.
_TIE = 1e-9


@dataclass(frozen=True)
class Entries:
    """An entry's demand is its forecast + (factor − 1)·`swing`. The factor is 1 + its own error + its shared ones,
    held between a `floor` and a ceiling.

    `demand` (the forecast) and `swing` are (rows, entries, steps), with generation negative. They are the same, and
    the floor is 0, but for a net load, whose errors are shares of a base of its own and have no bounds.

    `up` and `down` (entries, steps) are its own largest rise and fall. `touches` (entries, shared errors) is 1 where a
    shared error applies. `rated_kw` and `floor` are (entries, 1). `position` is each entry's place among the job's
    loads and then its generators, and `cap` its place among the generators that may be capped, or −1. They are in the
    order of their `nodes`, of which the grid has `grid_size`. `placements` are the grid's.
    """

    grid_size: int
    nodes: Ints
    position: Ints
    cap: Ints
    demand: Floats
    swing: Floats
    raises: Floats
    up: Floats
    down: Floats
    rated_kw: Floats
    floor: Floats
    touches: Floats
    placements: Floats

    def __len__(self) -> int:
        return len(self.nodes)

    def some(self, chosen: Ints) -> "Entries":
        by_entry = ("nodes", "position", "cap", "raises", "up", "down", "rated_kw", "floor", "touches")
        parts = {name: getattr(self, name)[chosen] for name in by_entry}
        parts |= {name: getattr(self, name)[:, chosen] for name in ("demand", "swing", "placements")}
        return Entries(self.grid_size, **parts)

    def with_swings(self, nodes: Ints, placements: Floats, swing: Floats, owners: Ints) -> "Entries":
        """With net loads of no forecast, each moved by `swing` times one more shared error, that of its owner."""
        count, steps, extra = len(nodes), self.up.shape[1], owners.max() + 1
        swing = as_rows(placements, swing)
        none, nowhere = np.zeros((count, steps)), np.full(count, -1)
        touches = np.block(
            [
                [self.touches, np.zeros((len(self), extra))],
                [np.zeros((count, self.touches.shape[1])), np.eye(extra)[owners]],
            ]
        )
        added = {"nodes": nodes, "position": nowhere, "cap": nowhere, "demand": 0 * swing, "swing": swing}
        added |= {
            "raises": none + 1,
            "up": none,
            "down": none,
            "rated_kw": none[:, :1] + np.inf,
            "floor": none[:, :1] - np.inf,
        }
        joined = {
            name: np.concatenate([getattr(self, name), part], axis=int(part.ndim == 3)) for name, part in added.items()
        }
        every = Entries(self.grid_size, touches=touches, placements=np.hstack([self.placements, placements]), **joined)
        return every.some(np.argsort(every.nodes, kind="stable"))

    @cached_property
    def own_error(self) -> Floats:
        """What θ = 1 and θ = −1 add to each factor: (2, entries, steps).

        θ = 1 raises the net demand, so a load goes up and a generator down. `raises` is 1 for the first and −1 for the
        second. A negative load is a generator: its error adds to its neighbours', and never cancels them.
        """
        return np.where(self.raises > 0, [self.up, -self.down], [-self.down, self.up])

    def at_nodes(self, values: Floats) -> Floats:
        """The sums by node, of values of shape (..., entries, cases)."""
        *outer, _, cases = values.shape
        if (tables := math.prod(outer)) not in self._summing:
            targets = self.nodes + self.grid_size * np.arange(tables)[:, None]
            self._summing[tables] = summing_matrix(targets.ravel(), tables * self.grid_size)
        sums = self._summing[tables] @ values.reshape(tables * len(self), cases)
        return sums.reshape(*outer, self.grid_size, cases)

    def ceiling(self, steps: Ints, cap_kw: Floats | None = None) -> Floats:
        """The factor at which each entry meets its rating or its cap (generators, cases): (entries, cases).

        A cap limits only what is generated, so it does nothing in a step in which the generator draws power.
        """
        ceiling, capped = self._rated_factor.take(steps, axis=1), np.flatnonzero(self.cap >= 0)
        if cap_kw is not None and len(capped):
            made_kw = -self.demand[P, capped].take(steps, axis=1)
            at_cap = np.divide(cap_kw[self.cap[capped]], made_kw, out=np.full_like(made_kw, np.inf), where=made_kw > 0)
            ceiling[capped] = np.minimum(ceiling[capped], at_cap)
        return ceiling

    def meets_bound(self, shared_sizes: Floats) -> Bools:
        """Whether some errors take each factor to its floor or its rating: (entries, steps). A tie counts."""
        rise, fall = np.array([self.up, self.down]) + self.touches @ shared_sizes
        meets = (1 + rise >= self._rated_factor * (1 - _TIE)) | (1 - fall <= self.floor + _TIE)
        return meets & self.swing.any(axis=0)

    @cached_property
    def _rated_factor(self) -> Floats:
        size_kw = np.abs(self.demand[P])
        return np.divide(self.rated_kw, size_kw, out=np.full_like(size_kw, np.inf), where=size_kw > 0)

    @cached_property
    def _summing(self) -> dict[int, csr_array]:
        """By the count of tables that it sums at once."""
        return {}


def build_entries(job: Job, grid: Grid) -> Entries:
    """Those on a bus with no supply, which have no power, are left out. A deviation of `auto` counts as 0."""
    steps, default = len(job.prices.per_mwh), job.uncertainty.deviation
    every = [(kind, entry) for kind in ENTRY_KINDS for entry in getattr(job.forecast, kind)]
    caps = np.cumsum([entry.curtailment is not None for _, entry in every]) - 1
    position = [index for index, (_, entry) in enumerate(every) if entry.bus in grid.node_of]
    position.sort(key=lambda index: grid.node_of[every[index][1].bus])
    kinds, entries = [every[index][0] for index in position], [every[index][1] for index in position]
    sign = np.array([1.0 if kind == "loads" else -1.0 for kind in kinds]).reshape(-1, 1)
    power = forecast_powers(job, entries)
    is_net = np.array([entry.deviation_base_kw is not None for entry in entries], dtype=bool).reshape(-1, 1)
    swing = power.copy() if is_net.any() else power
    for index in np.flatnonzero(is_net):
        swing[:, index] = by_step([entries[index].deviation_base_kw, entries[index].deviation_base_kvar], steps)
    placements = grid.placements([connection_of(entry) for entry in entries])
    touches = [
        [_applies(error, kind, entry) for error in job.uncertainty.shared]
        for kind, entry in zip(kinds, entries, strict=True)
    ]
    up, down = rise_and_fall(entries, steps, 0.0 if isinstance(default, str) else default)
    return Entries(
        grid_size=grid.size,
        nodes=np.array([grid.node_of[entry.bus] for entry in entries], dtype=np.intp),
        position=np.array(position, dtype=np.intp),
        cap=np.array([caps[index] if every[index][1].curtailment else -1 for index in position], dtype=np.intp),
        demand=as_rows(placements, sign * power),
        swing=as_rows(placements, sign * swing),
        raises=np.where(swing[P] < 0, -sign, sign),
        up=up,
        down=down,
        rated_kw=np.array([entry.rated_kw or np.inf for entry in entries]).reshape(-1, 1),
        floor=np.where(is_net, -np.inf, 0.0),
        touches=np.array(touches, dtype=float).reshape(len(entries), len(job.uncertainty.shared)),
        placements=placements,
    )


def connection_of(entry: PowerForecast) -> Connection:
    return Connection(entry.bus, tuple(entry.phases) if entry.phases else None, entry.connection)


def forecast_powers(job: Job, entries: list[PowerForecast]) -> Floats:
    """(P or Q, entries, steps), each with its own sign."""
    steps, profiles = len(job.prices.per_mwh), {name: np.array(shape) for name, shape in job.forecast.profiles.items()}
    shapes = by_step([1.0 if entry.profile is None else profiles[entry.profile] for entry in entries], steps)
    return shapes * [by_step([getattr(entry, name) for entry in entries], steps) for name in ("p_kw", "q_kvar")]


def rise_and_fall(parts: list[PowerForecast] | list[SharedError], steps: int, default: Any = 0.0) -> Floats:
    """(up or down, parts, steps)."""

    def first_given(*values: Any) -> Any:
        return next(value for value in values if value is not None)

    sides = ("deviation_up", "deviation_down")
    return np.array(
        [
            by_step([first_given(getattr(part, side), part.deviation, default) for part in parts], steps)
            for side in sides
        ]
    )


def _applies(error: SharedError, kind: str, entry: PowerForecast) -> bool:
    if isinstance(error.applies_to, str):
        return error.applies_to == kind
    return (entry.group or entry.profile) in error.applies_to
