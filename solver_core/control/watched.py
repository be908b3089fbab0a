"""The watched limits of one step, as functions of the terminals' powers about what the meters read."""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.schema.correction import CorrectionPlan

# Below this share of its rating, a current says too little of the voltage.
_LEAST_LOADING = 0.05


@dataclass(frozen=True)
class Sensed:
    """What the meters read, with a column for each case. An unusable reading is NaN, and is so in every case.

    `age_s` has one value for each element and then for each bus.
    """

    power_kva: Complexes
    current_a: Floats
    v_pu: Floats
    terminal_kva: Complexes
    soc_kwh: Floats
    age_s: Floats


@dataclass(frozen=True)
class Watched:
    """With x the terminals' P and then their Q, as (variables, cases):

        a current keeps |`at_zero_kva` + `kva_slopes`·x| ≤ `radius_kva`, and every other row `at_zero` + `slopes`·x ≤ 0.

    A current's excess is a share of its limit, and a voltage's is in pu. `ids` names the currents, then the other rows.
    """

    ids: list[str]
    kva_slopes: Complexes
    at_zero_kva: Complexes
    radius_kva: Floats
    slopes: Floats
    at_zero: Floats
    margins: Floats
    gains: Floats

    def excess(self, x: Floats) -> Floats:
        """(rows, cases)."""
        loading = np.abs(self.at_zero_kva + self.kva_slopes @ x) / self.radius_kva
        return np.vstack([loading - 1, self.at_zero + self.slopes @ x])

    def aims(self, now: Floats) -> "Watched":
        """The limits to hold while acting: inside by their margins, or part of the way there on a late reading."""
        levels, currents = self.excess(now), len(self.radius_kva)
        levels += self.gains * (-self.margins - levels)
        return replace(
            self, radius_kva=self.radius_kva * (1 + levels[:currents]), at_zero=self.at_zero - levels[currents:]
        )

    def take(self, cases: Ints | Bools) -> "Watched":
        return replace(
            self, **{name: getattr(self, name)[:, cases] for name in ("at_zero_kva", "radius_kva", "at_zero")}
        )


def as_variables(power_kva: Complexes) -> Floats:
    return np.vstack([power_kva.real, power_kva.imag])


def watch(plan: CorrectionPlan, step: int, sensed: Sensed, scheduled: Floats) -> Watched:
    """A limit with no usable reading becomes this rule: give it no less relief than now, nor than the schedule does."""
    now, elements, buses = as_variables(sensed.terminal_kva), plan.elements, plan.buses
    kva_slopes = np.array([np.add(each.p_slopes[step], np.multiply(1j, each.q_slopes[step])) for each in elements])
    kva_slopes, v_slopes = (
        np.reshape(part, (-1, len(now))) for part in (kva_slopes, [bus.slopes[step] for bus in buses])
    )
    max_a, kva_per_a, p_kw, q_kvar = (
        np.reshape([getattr(each, name)[step] for each in elements], (-1, 1))
        for name in ("max_current_a", "kva_per_a", "p_kw", "q_kvar")
    )
    low_pu, high_pu, usual_pu = np.reshape([(bus.v_min_pu, bus.v_max_pu, bus.v_pu[step]) for bus in buses], (-1, 3)).T[
        ..., None
    ]
    is_loaded = sensed.current_a > _LEAST_LOADING * max_a
    radius_kva = max_a * np.where(
        is_loaded, np.abs(sensed.power_kva) / np.where(is_loaded, sensed.current_a, 1), kva_per_a
    )
    read, seen = ~np.isnan(sensed.current_a[:, 0]), ~np.isnan(sensed.v_pu[:, 0])
    at_zero_pu = (sensed.v_pu - v_slopes @ now)[seen]

    # The forecast says which way a limit lies from a reading that is lost.
    outwards = np.exp(-1j * np.arctan2(q_kvar, p_kw)) / (max_a * kva_per_a)
    blind = np.vstack(
        [(outwards * kva_slopes).real[~read], (np.sign(2 * usual_pu - low_pu - high_pu) * v_slopes)[~seen]]
    )
    gains = 1 / (1 + 2 * sensed.age_s / plan.interval_s)
    of_currents, of_voltages = gains[: len(read)][read], gains[len(read) :][seen]
    ids = np.array([each.id for each in elements], dtype=str), np.array([bus.id for bus in buses], dtype=str)
    counts = [read.sum(), 2 * seen.sum(), len(blind)]
    return Watched(
        ids=np.concatenate([ids[0][read], ids[1][seen], ids[1][seen], ids[0][~read], ids[1][~seen]]).tolist(),
        kva_slopes=kva_slopes[read],
        at_zero_kva=(sensed.power_kva - kva_slopes @ now)[read],
        radius_kva=radius_kva[read],
        slopes=np.vstack([-v_slopes[seen], v_slopes[seen], blind]),
        at_zero=np.vstack(
            [low_pu[seen] - at_zero_pu, at_zero_pu - high_pu[seen], -np.minimum(blind @ now, blind @ scheduled)]
        ),
        margins=np.repeat([plan.margin_current, plan.margin_v_pu, 0.0], counts)[:, None],
        gains=np.concatenate([of_currents, of_voltages, of_voltages, np.ones(len(blind))])[:, None],
    )
