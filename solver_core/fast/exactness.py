"""From a pattern to a schedule that obeys the exact device equations, and that the proof accepts."""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.ccg import Candidate
from solver_core.devices import Dispatch
from solver_core.fast.convergence import Separator, bring_in_caps, converge, tolerance
from solver_core.fast.descent import Solved
from solver_core.fast.master import Master, WarmStart
from solver_core.fast.point import Point
from solver_core.fast.second_stage import Subproblem
from solver_core.fast.setting import Setting
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.proof.survey import Findings, Survey
from solver_core.results.replay import tolerance_kw

# The shares of the job's gap that the master, the proof of the losses and that of the limits may each leave.
_ACCURACY = 0.08
_PROOF_SLACK = 0.1
_MARGIN_SLACK, _WIDEST_MARGIN = 0.4, 0.015
# In gaps.
_DEAR_MARGINS = 0.8
_MOST_ATTEMPTS = 40
_MOST_REPAIRS = 30
_SEARCHES = 3
# As a share of the day.
_FEW_STEPS = 0.3
# Per unit of a device's largest rating: a surplus on its DC link that a limit's margin should not have to absorb.
_WASTE = 2e-4
_PENALTY_GROWTH = 4.0


@dataclass(frozen=True)
class Exact:
    """A physical schedule, and the master's point that it came from."""

    dispatch: Dispatch
    point: Point


class PatternSolver:
    """A master with every converter's state fixed. It keeps a margin under each limit, so its value is no bound."""

    def __init__(
        self, setting: Setting, subproblem: Subproblem, warm_start: WarmStart, pattern: Bools, margin: float
    ) -> None:
        self._setting, self._problem, self._subproblem, self._pattern = setting, setting.problem, subproblem, pattern
        slices = warm_start.slices.within(pattern, pattern)
        self.master = Master(
            setting, slices.take(np.argsort(slices.steps)), replace(warm_start, charge_cuts=None), hurried=True
        )
        self._separator = Separator(self.master)
        self._margin, self._least_waste = margin, max(_WASTE, 5 * margin)
        self.master.set_margins(np.full_like(self.master.margins, margin))
        fleet = self._problem.fleet
        self._waste_price = np.zeros((len(fleet.ids), self._problem.steps))
        self._largest_kva = np.zeros((len(fleet.ids), 1))
        np.maximum.at(self._largest_kva, fleet.converters.device, fleet.converters.rating_kva)
        self.has_repaired = self.is_beaten = False
        self._warm_start, self._widest, self._last = warm_start, _WIDEST_MARGIN, list[Point]()

    def safe_schedule(self, to_beat: float = np.inf) -> Candidate | None:
        """Proved if it can be. None if no safe schedule was found with this pattern, or it `is_beaten` by that cost."""
        problem, setting, unproved, troubled = self._problem, self._setting, None, np.zeros(0, dtype=np.intp)
        for _ in range(_MOST_ATTEMPTS):
            exact = self.physical_schedule(unless_unsafe=True)
            if exact is None:
                break
            if self._is_unsafe(exact.point):
                if not self._caps_may_mislead(exact.point):
                    break
                continue
            if exact.point.cost - self._setting.cap_premium(exact.point.by_step(exact.point.controls)) >= to_beat:
                self.is_beaten = True
                break
            actions, affordable = problem.actions(exact.dispatch), self._affordable(exact.point)
            # A few steps are mended by themselves, before the whole day is proved again.
            if 0 < len(troubled) <= _FEW_STEPS * problem.steps:
                some = Survey(problem.demand, actions.take(troubled), setting.clock, affordable)
                doubts, is_new = self._subproblem.doubts(setting, some)
                doubts = replace(doubts, cases=troubled[doubts.cases])
                if self._widen_margins(exact.point, doubts, is_new):
                    continue
            survey = Survey(problem.demand, actions, setting.clock, affordable)
            doubts, is_new = self._subproblem.doubts(setting, survey)
            troubled = np.unique(doubts.cases)
            is_stuck = not self._widen_margins(exact.point, doubts, is_new)
            if not len(doubts) or (not doubts.broken.any() and (is_stuck or unproved is None)):
                candidate, self._last = self._assess(exact, survey, doubts), [exact.point]
                unproved = candidate if candidate.certificate.safe else unproved
            if is_stuck:
                break
        return unproved

    @property
    def last_safe(self) -> Solved:
        """What the last safe schedule came from."""
        return Solved(self._pattern, self.master, self._last[0])

    def with_narrower_margins(self) -> "PatternSolver | None":
        """One that asks for a closer proof, if the last schedule paid much for its margins.

        A limit that does not bind can afford any margin, until that margin makes it bind.
        """
        [point], groups = self._last, self._problem.grid.limits.group
        widest = self.master.margins[groups[point.binding.limit], point.binding.slice].max(initial=0)
        if (widest - self._margin) * point.room_price <= _DEAR_MARGINS * self._problem.allowed_gap(point.scale):
            return None
        closer = PatternSolver(self._setting, self._subproblem, self._warm_start, self._pattern, self._margin)
        closer._widest = min(self._affordable(point) or self._margin, widest / 4)
        return closer

    def least_violating(self) -> Dispatch | None:
        """A physical schedule, whatever limits it breaks."""
        for _ in range(_SEARCHES):
            if (exact := self.physical_schedule()) is None:
                return None
            if not self._subproblem.add_scenarios(self._setting, exact.point, np.inf)[1]:
                break
        return exact.dispatch if exact else None

    def physical_schedule(self, unless_unsafe: bool = False) -> Exact | None:
        """A mixture of operating points loses more than its mean does, which leaves a surplus on the DC link.

        A terminal passes that on to the network. Where it cannot, or a limit binds, the surplus is given a price about
        the last schedule, until little is left and the cost has settled. `unless_unsafe` returns at once a
        point that breaks a limit, whose dispatch need not be physical.
        """
        fleet, cost, exact, first = self._problem.fleet, np.inf, None, None
        for _ in range(_MOST_REPAIRS):
            if (converged := converge(self.master, _ACCURACY, self._separator)) is None:
                return None
            point = converged.point
            mean, first = self._dispatch(point), first or point
            dispatch, surplus_kw = fleet.balanced(mean), -fleet.link_imbalance_kw(mean)
            if unless_unsafe and self._is_unsafe(point):
                return Exact(dispatch, point)
            # In a step that breaks a limit anyway, a surplus only breaks it a little more.
            matters = point.is_limited & ~(point.excess > 2 * self.master.margins).any(axis=0)
            wasting = (surplus_kw > self._least_waste * self._largest_kva) & matters
            wasting |= np.abs(fleet.link_imbalance_kw(dispatch)) > tolerance_kw(self._largest_kva) / 10
            overload_kva = np.abs(dispatch.power_kva) - fleet.terminals.rating_kva
            np.logical_or.at(
                wasting, fleet.terminals.device, overload_kva > tolerance_kw(fleet.terminals.rating_kva) / 10
            )
            if not wasting.any():
                exact, total = Exact(dispatch, point), point.cost + point.penalty
                self.has_repaired = total - first.cost - first.penalty > self._problem.allowed_gap(point.scale) / 4
                if (
                    not self._waste_price.any()
                    or point.penalty
                    or total > cost - tolerance(self._setting, point, _ACCURACY)
                ):
                    break
                cost = total
            self._price_waste(point, mean, wasting)
        return exact

    def _is_unsafe(self, point: Point) -> bool:
        return bool((point.excess - self.master.margins > self._margin).any())

    def _affordable(self, point: Point) -> float:
        """The margin under every limit that would cost a share of the job's gap. None where there is no room left."""
        if point.penalty:
            return 0.0
        allowed = _MARGIN_SLACK * self._problem.allowed_gap(point.scale)
        return min(allowed / max(point.room_price, 1e-300), self._widest)

    def _caps_may_mislead(self, point: Point) -> bool:
        """A cap helps only in scenarios that reach it. Whether there are more of those, or caps that could reach."""
        if not len(self._problem.curtailables):
            return False
        known = len(self._setting.scenarios)
        self._subproblem.add_scenarios(self._setting, point, np.inf)
        return bring_in_caps(self.master, point) or len(self._setting.scenarios) > known

    def _price_waste(self, point: Point, around: Dispatch, wasting: Bools) -> None:
        """The tangent of the link's surplus lies above it, and meets it at `around`."""
        fleet, hardware = self._problem.fleet, self._setting.hardware
        first = np.full_like(self._waste_price, self._setting.typical_price / 10)
        np.maximum.at(first, fleet.terminals.device, np.abs(point.prices.per_kva.real) / 3)
        raised = np.where(self._waste_price > 0, _PENALTY_GROWTH * self._waste_price, first)
        price = self._waste_price = np.where(wasting, raised, self._waste_price)
        per_kva = -price[fleet.terminals.device] * (1 + fleet.terminals.loss_slope(around.power_kva))
        per_cell_kw = np.zeros((len(fleet.batteries) + 1, self._problem.steps))
        slopes = hardware.link_slope(around.cell_kw.T, slice(-1)).T
        per_cell_kw[:-1] = price[fleet.batteries.device] * slopes * around.dcdc_on
        self.master.set_extra_prices(per_kva, per_cell_kw)

    def _widen_margins(self, point: Point, doubts: Findings, is_new: Bools) -> bool:
        """Make room for what the master cannot see: the surplus, and the proof's slack. False if nothing can change."""
        at, margins = (self._problem.grid.limits.group[doubts.limits], doubts.cases), self.master.margins.copy()
        slack = np.where(np.isfinite(doubts.bound), doubts.bound - doubts.found, 0.0)
        unseen = np.where(is_new & (doubts.found > self._margin), 0.0, np.maximum(doubts.found, 0))
        needed = np.maximum(1.2 * slack + self._margin / 2, (unseen > 0) * (margins[at] + 1.5 * unseen))
        needed = np.where(
            is_new | doubts.broken, needed, np.maximum(needed, margins[at] + 1.5 * (doubts.found + slack))
        )
        np.maximum.at(margins, at, needed + LIMIT_TOLERANCE)
        self.master.set_margins(margins)
        return bool((is_new | ((point.excess[at] == 0) & (doubts.reach == 1))).any())

    def _assess(self, exact: Exact, survey: Survey, doubts: Findings) -> Candidate:
        problem = self._problem
        slack_kw: Floats = _PROOF_SLACK * problem.allowed_gap(exact.point.scale) / (problem.steps * problem.loss_price)
        certificate = self._subproblem.certify(self._setting, survey, doubts, slack_kw)
        return Candidate(exact.dispatch, certificate, *problem.objective(exact.dispatch, certificate.loss_kw))

    def _dispatch(self, point: Point) -> Dispatch:
        layout, terminals = self._setting.controls, len(self._problem.fleet.terminals)
        on, dcdc_on, power_kw = (
            self._pattern[:terminals],
            self._pattern[terminals:],
            self._problem.fleet.batteries.power_kw,
        )
        return Dispatch(
            on=on,
            power_kva=np.where(on, point.controls[layout.p] + 1j * point.controls[layout.q], 0j),
            dcdc_on=dcdc_on,
            cell_kw=np.clip(point.cell_kw, -power_kw, power_kw),
            soc_kwh=point.soc_kwh,
            flexibility_kw=np.maximum(point.controls[layout.flexibility], 0),
            cap_kw=layout.cap_kw(self._problem.all_steps, point.controls),
        )
