"""The column-and-constraint generation loop (Algorithm 1), which every method shares."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

from solver_core.arrays import Floats
from solver_core.clock import Clock
from solver_core.devices import DeviceLosses, Dispatch
from solver_core.proof.certificate import Certificate
from solver_core.proof.survey import Survey
from solver_core.schema.errors import OutOfTimeError
from solver_core.schema.result import Iteration, Notice

Termination = Literal["optimal", "stalled", "time_limit"]
OnIteration = Callable[[Iteration], None]

# A round is useful if it closes this share of what the gap has beyond the one asked for.
_USEFUL = 0.1


@dataclass(frozen=True)
class StopRule:
    """A solve is optimal within either gap. It has stalled after `idle_rounds` that were not useful, and as many as it
    had taken before them. No clock decides either, so a busy machine gives the same schedule."""

    gap: float
    gap_money: float
    idle_rounds: int

    def excess(self, progress: "Progress") -> float:
        """In money: how far the bounds are from being near enough."""
        if (best := progress.best) is None:
            return math.inf
        allowed = max(self.gap * max(best.scale, 1e-9), self.gap_money)
        return 0.0 if progress.gap <= self.gap else max(best.upper - progress.lower - allowed, 0.0)


@dataclass(frozen=True)
class Candidate:
    """A physical schedule that keeps every limit.

    `upper` is its worst-case objective, and `loss_cost` the part of that which is losses. For the relaxation gaps,
    `model_losses` are the device losses that the master believed, and `current_gaps_a` is (88) for each branch and
    step, if the master has losses and currents of its own.
    """

    dispatch: Dispatch
    certificate: Certificate
    upper: float
    loss_cost: float
    model_losses: DeviceLosses | None = None
    current_gaps_a: Floats | None = None

    @property
    def scale(self) -> float:
        """What a gap is a share of."""
        return max(abs(self.upper), self.loss_cost)


@dataclass(frozen=True)
class Round:
    """What one master problem and its subproblem gave. It `failed` if it sought a schedule and found none."""

    scenarios: int
    lower: float = -math.inf
    candidate: Candidate | None = None
    failed: bool = False


@dataclass
class Progress:
    """The best bounds so far."""

    lower: float = -math.inf
    best: Candidate | None = None
    iterations: int = 0

    @property
    def gap(self) -> float:
        if self.best is None:
            return math.inf
        distance = max(self.best.upper - self.lower, 0.0)
        # With no losses and no trade there is nothing to take a share of, and only rounding between the bounds.
        return distance / max(self.best.scale, 1e-9)

    def record(self, latest: Round) -> None:
        self.iterations += 1
        self.lower = max(self.lower, latest.lower)
        if latest.candidate and (self.best is None or _rank(latest.candidate) < _rank(self.best)):
            self.best = latest.candidate
        if self.best:
            self.lower = min(self.lower, self.best.upper)


def _rank(candidate: Candidate) -> tuple[bool, float]:
    """A proved schedule beats a cheaper one that is not."""
    return not candidate.certificate.proved, candidate.upper


class Method(Protocol):
    """A master problem and its subproblem."""

    name: str
    solver: str
    solver_version: str

    @property
    def idle(self) -> Survey:
        """The network with no device and no lever."""

    def rounds(self, progress: Progress) -> Iterator[Round]:
        """Yield after each master problem and its subproblem, and end when nothing is left to try.

        `progress` already holds a round by the time that its yield returns. May raise OutOfTimeError.
        """

    def infeasibility_is_proved(self) -> bool:
        """After rounds that ended with no candidate: whether a relaxation of the job has no solution."""

    def warnings(self) -> list[Notice]:
        """What the result should say of this solve."""


def run_ccg(
    method: Method, rule: StopRule, clock: Clock, on_iteration: OnIteration | None = None
) -> tuple[Progress, Termination]:
    """Take rounds until a proved schedule is within the gap, or UB − LB stops falling."""
    progress, useful_excess, useful_round, failures = Progress(), math.inf, 0, 0
    try:
        for latest in method.rounds(progress):
            progress.record(latest)
            if on_iteration:
                on_iteration(_iteration(progress, latest, clock))
            excess, failures = rule.excess(progress), failures + latest.failed
            if progress.best and progress.best.certificate.proved and not excess:
                return progress, "optimal"
            if excess < (1 - _USEFUL) * useful_excess or not (progress.best or failures):
                useful_excess, useful_round = excess, progress.iterations
            elif progress.iterations - useful_round >= max(rule.idle_rounds, useful_round):
                break
    except OutOfTimeError:
        return progress, "time_limit"
    return progress, "stalled"


def _iteration(progress: Progress, latest: Round, clock: Clock) -> Iteration:
    return Iteration(
        iteration=progress.iterations,
        lower=progress.lower if math.isfinite(progress.lower) else None,
        upper=progress.best.upper if progress.best else None,
        gap=progress.gap if math.isfinite(progress.gap) else None,
        scenarios=latest.scenarios,
        seconds=clock.elapsed_s(),
    )
