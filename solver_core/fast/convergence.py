"""Solving one master: add the operating points and the cuts that it lacks, until neither would change much."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Bools, Floats, Ints, largest_of_each, matches, places_of, runs_of, summing_matrix
from solver_core.fast.charge_cuts import broken_charge_cuts
from solver_core.fast.master import Master
from solver_core.fast.point import Point
from solver_core.fast.scenarios import Cuts
from solver_core.fast.setting import Setting
from solver_core.network.flow import Flow
from solver_core.network.grid import LOSSES
from solver_core.network.limits import HIGH_VOLTAGE, LIMIT_TOLERANCE, LOW_VOLTAGE

_MOST_ROUNDS = 80
# A cut that overstates is renewed in this many rounds at most, so that two of them cannot take turns for ever.
_RENEWING_ROUNDS = 25
_CHARGE_ROUNDS = 12
# As a share of a control's range: a move that is rounding. A look this many times closer is worth a new replay.
_STILL, _CLOSER = 1e-10, 1.5
# As a share of a generator's highest power: a cap this far above every scenario does nothing.
_IDLE_CAP = 0.02
# As a share of the cost: the finest that any master is solved to, and as one of its penalty, the finest needed.
_FINEST = 3e-7
_PENALTY_SHARE = 0.02
# A limit that is broken anyway is cut only to this share of its excess.
EXCESS_ACCURACY = 0.03
# The share of the job's gap that the margins under the limits may cost, and a margin that is wide enough.
_MARGIN_SHARE, _WIDEST_MARGIN = 0.04, 4e-5


@dataclass(frozen=True)
class Converged:
    """No schedule within the master's slices costs less than `bound`, its penalty included."""

    point: Point
    bound: float


def tolerance(setting: Setting, point: Point, accuracy: float) -> float:
    """In money: `accuracy` times the gap that the job allows."""
    allowed = accuracy * setting.problem.allowed_gap(point.scale)
    return max(
        allowed, _FINEST * point.scale, _PENALTY_SHARE * point.penalty, 1e-9 * setting.unit_kw * setting.typical_price
    )


def margin(setting: Setting, point: Point) -> float:
    """The room that a schedule near this point can afford to keep under each limit. Cuts are met to a quarter of it."""
    if point.penalty:
        return max(_WIDEST_MARGIN, EXCESS_ACCURACY * point.excess.max())
    affordable = _MARGIN_SHARE * setting.problem.allowed_gap(point.scale) / max(point.room_price, 1e-300)
    return float(np.clip(affordable, 4 * LIMIT_TOLERANCE, _WIDEST_MARGIN))


def converge(
    master: Master, accuracy: float, separator: "Separator | None" = None, cutoff: float = np.inf
) -> Converged | None:
    """To within a share of the job's gap, or until its bound reaches the `cutoff`. None if the batteries cannot keep
    their charge."""
    separator, bound, parts = separator or Separator(master), -np.inf, master.setting.problem.steps
    attempts = itertools.count()
    while (point := master.solve()) is not None:
        attempt, size = next(attempts), master.size
        allowed = tolerance(master.setting, point, accuracy)
        saving = master.add_better_points(point, allowed / (10 * parts * max(len(point.device_costs), 1)))
        missing, cuts, retired = separator.separate(point, allowed / (10 * parts), attempt)
        if master.charge_cuts is not None and attempt < _CHARGE_ROUNDS:
            broken = broken_charge_cuts(
                master.setting, point.soc_kwh, point.connected, point.by_step(point.on), point.starts
            )
            master.add_charge_cuts(broken)
            cuts += len(broken) * (point.objective - saving > bound + allowed / 2)
        bound = -np.inf if retired else max(bound, point.objective - saving)
        is_stuck = (master.size == size and not retired) or bound >= cutoff
        if attempt == _MOST_ROUNDS or is_stuck or (saving + missing <= allowed and not cuts and not retired):
            return Converged(point, bound)
    return None


def bring_in_caps(master: Master, point: Point) -> bool:
    """A cap above a generator's power in a scenario has no slope there, though a lower one would relieve a limit.

    So where a limit stays broken, its cuts give way to the tangent at caps that reach every generator that helps.
    Returns whether there were any.
    """
    setting, groups = master.setting, master.setting.problem.grid.limits.group
    pool, trim, binding = setting.scenarios, setting.controls.trim, point.binding
    stuck = binding.take(point.excess[groups[binding.limit], binding.slice] > LIMIT_TOLERANCE)
    if not len(stuck) or not len(setting.problem.curtailables):
        return False
    controls, highest_kw = point.controls[:, stuck.slice], setting.controls.highest[trim][:, pool.steps[stuck.scenario]]
    available_kw = pool.at(stuck.scenario, controls).available_kw(pool.errors.take(stuck.scenario))
    reaching = controls.copy()
    reaching[trim] = np.maximum(controls[trim], highest_kw - available_kw)
    tangents, _ = pool.tangents(stuck.slice, stuck.scenario, reaching, pool.flow(stuck.scenario, reaching), stuck.limit)
    idle = (reaching[trim] > controls[trim] + 1e-6 * highest_kw) & (tangents.slope[trim] > 0)
    at_zero = tangents.at_zero + (idle * tangents.slope[trim] * reaching[trim]).sum(axis=0)
    tangents.slope[trim][idle] = 0
    further = (np.maximum(-tangents.slope[trim], 0) * (stuck.slope[trim] == 0) * available_kw).sum(axis=0)
    helps = further > EXCESS_ACCURACY * point.excess[groups[stuck.limit], stuck.slice]
    renewed = np.zeros(master.margins.shape, dtype=bool)
    renewed[groups[stuck.limit[helps]], stuck.slice[helps]] = True
    master.retire((master.cuts.limit != LOSSES) & renewed[groups[master.cuts.limit], master.cuts.slice])
    master.add_cuts(replace(tangents, at_zero=at_zero).take(renewed[groups[stuck.limit], stuck.slice]))
    return bool(helps.any())


def loss_cuts(setting: Setting, tangents: Cuts, controls: Floats) -> Cuts:
    """From the tangents of the whole losses to those of the losses less their curvature, one for each slice."""
    layout, scenarios = setting.controls, setting.scenarios
    curvature = np.tile(setting.curvature.per_square[:, scenarios.steps[tangents.scenario]], (2, 1))
    at_zero, slope = tangents.at_zero + (curvature * controls[layout.powers] ** 2).sum(axis=0), tangents.slope.copy()
    slope[layout.powers] -= 2 * curvature * controls[layout.powers]
    if not scenarios.averaged or not len(tangents):
        return replace(tangents, at_zero=at_zero, slope=slope)
    _, first, of_slice, count = np.unique(tangents.slice, return_index=True, return_inverse=True, return_counts=True)
    means = summing_matrix(of_slice, len(first)) @ np.vstack([at_zero, slope]).T / count[:, None]
    return replace(tangents.take(first), at_zero=means[:, 0], slope=means[:, 1:].T)


def curved_kw(setting: Setting, steps: Ints, controls: Floats) -> Floats:
    layout = setting.controls
    return (setting.curvature.per_square[:, steps] * (controls[layout.p] ** 2 + controls[layout.q] ** 2)).sum(axis=0)


class Separator:
    """Replays a master's points in its scenarios. A slice in which nothing has changed has nothing new to show."""

    def __init__(self, master: Master) -> None:
        self._master, self._setting, self._scenarios = master, master.setting, master.setting.scenarios
        self._units = np.maximum(master.setting.controls.highest[:, master.slices.steps], 1e-9)
        self._seen: Floats | None = None
        # For each slice's last replay: the least losses and excess that counted, and 0 if its cuts were judged.
        self._overlooked = np.full((3, len(master.slices)), np.inf)

    def separate(self, point: Point, worthwhile: float, attempt: int) -> tuple[float, int, int]:
        """Returns the cost of the losses that the master left out, and the counts of limits cut and cuts retired."""
        master = self._master
        # A cap's cut can only be judged by a worst case that was sought at this very cap, as before the first round.
        renews = attempt < _RENEWING_ROUNDS and not (attempt and point.controls[self._setting.controls.trim].any())
        moved = self._changed(point, np.array([[worthwhile], [margin(self._setting, point)], [1 - renews]]), attempt)
        missing, made, wrong = 0.0, [], np.zeros(len(master.cuts), dtype=bool)
        cases = np.bincount(self._scenarios.steps)[master.slices.steps[moved]]
        for part in runs_of(cases, self._setting.problem.grid.footprint, 120_000):
            replay = _Replay(master, point, moved[part], worthwhile)
            if renews:
                wrong |= replay.renew_overstatements()
            made += replay.cuts()
            missing += replay.missing
        if wrong.any():
            master.retire(wrong)
        cuts = made[0].joined(*made[1:]) if made else master.cuts.take(slice(0))
        master.add_cuts(cuts)
        return missing, int((cuts.limit != LOSSES).sum()), int(wrong.sum())

    def _changed(self, point: Point, overlooked: Floats, attempt: int) -> Ints:
        """The live slices that have moved. At a first attempt, also those that it would look at more closely."""
        master, steps = self._master, self._master.slices.steps
        counts = np.bincount(self._scenarios.steps)[steps], np.bincount(master.cuts.slice, minlength=len(steps))
        now = np.vstack([point.controls / self._units, *counts, master.margins.sum(axis=0)])
        if self._seen is None:
            self._seen = np.full_like(now, np.inf)
        differs = np.abs(now - self._seen) > _STILL
        changed = differs[: len(self._units)].any(axis=0)
        if not attempt:
            changed = differs.any(axis=0) | (self._overlooked > _CLOSER * overlooked).any(axis=0)
        moved = point.live[changed[point.live]]
        self._seen[:, moved], self._overlooked[:, moved] = now[:, moved], overlooked
        return moved


class _Replay:
    """Some slices of a point, in each scenario of their steps. A *case* is one such pair."""

    def __init__(self, master: Master, point: Point, slices: Ints, worthwhile: float) -> None:
        self._master, self._point, self._setting = master, point, master.setting
        self._limits, scenarios = master.setting.problem.grid.limits, master.setting.scenarios
        own, self._scenario = matches(master.slices.steps[slices], scenarios.steps)
        self._slice, self._steps = slices[own], scenarios.steps[self._scenario]
        self._controls = point.controls[:, self._slice]
        self._flow: Flow = scenarios.flow(self._scenario, self._controls)
        self._readings = readings = self._flow.readings()
        self._excess = self._limits.excess(readings, self._steps)
        self._loss_kw = readings[LOSSES] - curved_kw(self._setting, self._steps, self._controls)
        self._loss_kw[~scenarios.costed(self._scenario)] = -np.inf
        self._loss_price, self._worthwhile = self._setting.problem.loss_price[self._steps], worthwhile
        self._room = point.excess - master.margins
        self._leeway = np.maximum(margin(self._setting, point) / 4, EXCESS_ACCURACY * point.excess)
        self._wanted = [self._broken_limits(), self._short_losses(own)]

    def renew_overstatements(self) -> Bools:
        """The tangent of a reading that is not convex can bind where the reading does not. Returns those cuts."""
        cuts, point = self._master.cuts, self._point
        wrong = np.zeros(len(cuts), dtype=bool)
        local = np.flatnonzero(cuts.local | point.controls[self._setting.controls.trim][:, cuts.slice].any(axis=0))
        cut, case = matches(cuts.slice[local], self._slice)
        if not len(cut):
            return wrong
        cut, limit = local[cut], cuts.limit[local[cut]]
        actual = np.where(limit == LOSSES, self._loss_kw[case], self._excess[limit, case] if len(self._limits) else 0)
        worst = largest_of_each(cut, np.where(self._flow.collapsed[case], np.inf, actual))
        cut, case, limit, actual = (part[worst] for part in (cut, case, limit, actual))
        where, of_losses = cuts.slice[cut], limit == LOSSES
        stated = cuts.at_zero[cut] + (cuts.slope[:, cut] * point.controls[:, where]).sum(axis=0)
        room, allowed = point.network_kw[where], 10 * self._worthwhile / self._loss_price[case]
        at = self._limits.group[limit[~of_losses]], where[~of_losses]
        room[~of_losses], allowed[~of_losses] = self._room[at], self._leeway[at]
        pays_for_nothing = (cuts.slope[self._setting.controls.trim][:, cut] * self._idle_trims()[:, where]).sum(axis=0)
        overstates = (stated > actual + 2 * allowed) | (~of_losses & (-pays_for_nothing > 4 * allowed))
        found = overstates & (stated > room - allowed) & ~self._flow.collapsed[case]
        wrong[cut[found]] = not self._setting.scenarios.averaged or ~of_losses[found]
        self._wanted.append(np.array([limit, case])[:, wrong[cut]])
        return wrong

    def cuts(self) -> list[Cuts]:
        limits, cases = np.hstack(self._wanted)
        limits, cases = np.divmod(np.unique(limits * len(self._slice) + cases), max(len(self._slice), 1))
        if not len(cases):
            return []
        setting, controls, flow = self._setting, self._controls[:, cases], self._flow.take(cases)
        tangents, _ = setting.scenarios.tangents(self._slice[cases], self._scenario[cases], controls, flow, limits)
        of_limit, of_losses = tangents.take(limits != LOSSES), limits == LOSSES
        # A collapse asks for cuts blindly, and only those that it breaks are of use.
        excess = of_limit.at_zero + (of_limit.slope * controls[:, ~of_losses]).sum(axis=0)
        breaks = excess > self._room[self._limits.group[of_limit.limit], of_limit.slice] + LIMIT_TOLERANCE
        useful = ~flow.collapsed[~of_losses] | (breaks & (self._limits.kind[of_limit.limit] != HIGH_VOLTAGE))
        return [of_limit.take(useful), loss_cuts(setting, tangents.take(of_losses), controls[:, of_losses])]

    def _idle_trims(self) -> Floats:
        """The trims (generators, slices) whose caps lie well above the generator's power in every scenario."""
        layout, scenarios = self._setting.controls, self._setting.scenarios
        trim_kw = self._point.controls[layout.trim]
        if not trim_kw.any():
            return trim_kw
        most_kw, highest_kw = np.zeros_like(trim_kw), layout.highest[layout.trim][:, self._point.slices.steps]
        available_kw = scenarios.at(self._scenario, self._controls).available_kw(scenarios.errors.take(self._scenario))
        np.maximum.at(most_kw.T, self._slice, available_kw.T)
        return trim_kw * (highest_kw - trim_kw > most_kw + _IDLE_CAP * highest_kw)

    def _broken_limits(self) -> Ints:
        """The most broken limit of each group in each slice, and the lowest voltage in a collapse: (limits, cases)."""
        table, master = self._limits, self._master
        limits, cases = places_of(self._excess > -master.margins.max(initial=0))
        at = table.group[limits], self._slice[cases]
        over = self._excess[limits, cases] - self._room[at]
        # A group's first cut is made however little it is broken, so that no hopeless limit goes unnoticed.
        over -= np.where(master.has_cut[at], self._leeway[at], LIMIT_TOLERANCE)
        worst = largest_of_each(at[0] * len(master.slices) + at[1], over)
        wanted = np.array([limits, cases])[:, worst[over[worst] > 0]]
        if len(collapsed := np.flatnonzero(self._flow.collapsed)):
            low = np.flatnonzero(table.kind == LOW_VOLTAGE)
            lowest = low[self._readings[table.meter[low]][:, collapsed].argmin(axis=0)]
            wanted = np.hstack([wanted, [lowest, collapsed]])
        return wanted

    def _short_losses(self, own: Ints) -> Ints:
        """The scenarios that show the master's losses to be too low: (LOSSES, cases). Sets `missing`."""
        curvature, averaged = self._setting.curvature, self._setting.scenarios.averaged
        worst = largest_of_each(own, self._loss_kw)
        loss_kw = np.bincount(own, self._loss_kw) / np.bincount(own) if averaged else self._loss_kw[worst]
        where = self._slice[worst]
        missing = np.maximum(loss_kw - self._point.network_kw[where], 0) * self._loss_price[worst]
        too_high = np.asarray((self._readings[curvature.meters] > curvature.highest[:, self._steps]).any(axis=0))
        missing[too_high[worst] & self._controls[:, worst].any(axis=0)] = 0
        self.missing = float(missing @ self._point.share[where])
        cases = np.flatnonzero((missing > self._worthwhile)[own]) if averaged else worst[missing > self._worthwhile]
        return np.array([np.full(len(cases), LOSSES), cases])
