"""The subproblem, by proof: the verdict on a schedule's currents, voltages and losses over the whole set."""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Bools, Floats, batches, places_of
from solver_core.network.grid import LOSSES
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.proof.branching import water_level
from solver_core.proof.survey import Findings, Survey

# The worst cases of this many limits × nodes are held at a time.
_MOST_ENTRIES = 1_000_000
# As a share: what two searches that end at one point may differ by.
_SAME_LOSSES = 1e-6


@dataclass(frozen=True)
class Certificate:
    """What is known of one schedule. `safe` means that no error was found that breaks a limit, and `proved` that
    there is none.

    `loss_kw` (steps,) bounds the network's losses if it is proved, and is otherwise the most found, `found_kw`.
    """

    loss_kw: Floats
    safe: bool
    proved: bool
    survey: Survey | None = None
    doubts: Findings | None = None
    found_kw: Floats | None = None


def doubtful_limits(survey: Survey) -> Findings:
    """The limits that are not proved to hold. Once one is found broken, the rest need not be looked at."""
    doubts = _uncleared(survey, survey.limits(*survey.suspects(), goal=0.0))
    if doubts.broken.any():
        return doubts
    remaining = survey.suspicion() > LIMIT_TOLERANCE
    remaining[doubts.limits, doubts.cases] = False
    limits, cases = places_of(remaining)
    for part in batches(len(cases), survey.grid.footprint, _MOST_ENTRIES):
        doubts = doubts.joined(_uncleared(survey, survey.limits(limits[part], cases[part], goal=0.0)))
        if doubts.broken.any():
            break
    return doubts


def doubtful_steps(survey: Survey) -> Bools:
    """The cases in which a limit is broken, or is not proved to hold."""
    return doubts_by_step(survey)[0]


def doubts_by_step(survey: Survey) -> tuple[Bools, Findings]:
    """Those cases, and some limits that make them so. A case in which a search breaks a limit needs no proof."""
    doubts = survey.searched
    doubts, is_doubtful = doubts.take(doubts.broken), ~survey.box.exists
    is_doubtful[doubts.cases] = True
    # The most suspect come first, since a case that fails one of them needs no more.
    for only_worst in (True, False):
        excess = np.where(is_doubtful, -np.inf, survey.excess())
        limits, cases = (
            survey.grid.limits.worst_of_groups(excess, LIMIT_TOLERANCE)
            if only_worst
            else places_of(excess > LIMIT_TOLERANCE)
        )
        for part in batches(len(cases), survey.grid.footprint, _MOST_ENTRIES):
            doubts = doubts.joined(_uncleared(survey, survey.limits(limits[part], cases[part], goal=0.0)))
        is_doubtful[doubts.cases] = True
    return is_doubtful, doubts


def costed_losses(survey: Survey, of_forecast: bool, slack_kw: Floats | None = None, briefly: bool = False) -> Findings:
    """The losses that the objective counts: the forecast's, or the worst case's as in `Survey.losses`."""
    if not of_forecast:
        return survey.losses(slack_kw, briefly)
    cases, loss_kw, none = (
        np.arange(len(survey.actions)),
        survey.forecast.loss_kw(),
        survey.demand.no_errors(len(survey.actions)),
    )
    every = np.full(len(cases), LOSSES)
    return Findings(every, cases, none.theta, none.shared, none.bands, loss_kw, loss_kw, survey.forecast.reach)


def certify(survey: Survey, doubts: Findings, loss_slack_kw: Floats, of_forecast: bool = False) -> Certificate:
    """The losses' bound is tightened until it lies within `loss_slack_kw` (steps,) of the worst case found."""
    losses = costed_losses(survey, of_forecast, loss_slack_kw)
    is_bounded = np.isfinite(losses.bound)
    safe = not doubts.broken.any() and bool((losses.reach == 1).all())
    proved = safe and bool(survey.box.exists.all()) and not len(doubts) and bool(is_bounded.all())
    return Certificate(np.where(is_bounded, losses.bound, losses.found), safe, proved, survey, doubts, losses.found)


def tighten(
    certificate: Certificate, loss_price: Floats, affordable: float, effort: float = 1.0
) -> tuple[Certificate, Findings]:
    """Look closer at the loosest steps' losses, so that all bounds together cost at most `affordable` above what is
    found, if the proof can do that with this share of its most `effort`. With it come the worst cases that the search
    had missed."""
    survey, loss_kw, found_kw = certificate.survey, certificate.loss_kw, certificate.found_kw
    assert survey is not None and found_kw is not None
    looseness = loss_price * (loss_kw - found_kw)
    # The level to which the loosest must fall, with the others as they are.
    level = water_level(looseness, affordable)
    steps = np.flatnonzero(looseness > level)
    closer, loss_kw, found_kw = (
        survey.closer_losses(steps, loss_price[steps], level, effort),
        loss_kw.copy(),
        found_kw.copy(),
    )
    missed = closer.take(closer.found > found_kw[steps] * (1 + _SAME_LOSSES))
    loss_kw[steps], found_kw[steps] = (
        np.minimum(loss_kw[steps], closer.bound),
        np.maximum(found_kw[steps], closer.found),
    )
    return replace(certificate, loss_kw=loss_kw, found_kw=found_kw), missed


def _uncleared(survey: Survey, findings: Findings) -> Findings:
    """Where there is no box nothing is proved, and only a broken limit is of use."""
    return findings.take(findings.broken | (survey.box.exists[findings.cases] & ~(findings.bound <= LIMIT_TOLERANCE)))
