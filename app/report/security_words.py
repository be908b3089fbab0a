"""Faults and correction in plain words, for the report and the terminal."""

from collections.abc import Callable, Sequence
from itertools import groupby

from app.report.words import bus_name, enough_power, first_few, shortened
from solver_core.schema.contingency import ContingencyResult, StepSecurity
from solver_core.schema.correction import CorrectionPlan

# From the mildest to the worst.
STEP_NAMES: dict[StepSecurity, str] = {
    "no_action": "No action needed",
    "devices": "The devices hold it",
    "levers": "Caps or flexibility must help",
    "short_of_charge": "A battery lacks charge or room",
    "unsafe": "Limits cannot be held",
}


def is_covered(fault: ContingencyResult) -> bool:
    """`secure` speaks only of the part that is still fed."""
    return fault.secure and not fault.lost_kw > 0


def worst_first(faults: Sequence[ContingencyResult]) -> list[ContingencyResult]:
    def rank(fault: ContingencyResult) -> tuple[bool, float, int]:
        return fault.secure, -fault.lost_kw, -max(map(list(STEP_NAMES).index, fault.steps))

    return sorted(faults, key=rank)


def finding(fault: ContingencyResult) -> str:
    if not fault.secure:
        return "Not secure, and required" if fault.required else "Not secure"
    return "Customers off supply; the rest is secure" if fault.lost_kw > 0 else "Secure"


def off_supply(fault: ContingencyResult) -> str:
    """Empty if every bus is still fed."""
    buses = first_few([shortened(bus_name(bus), 30) for bus in fault.lost_buses])
    return buses and (f"Up to {enough_power(fault.lost_kw)} at {buses}" if fault.lost_kw > 0 else f"No demand: {buses}")


def switching(fault: ContingencyResult) -> str:
    acts = {"opens": fault.open, "closes": fault.close, "trips": fault.trip}
    parts = [f"{verb} {first_few([shortened(each, 30) for each in ids])}" for verb, ids in acts.items() if ids]
    parts += [f"ratings × {fault.rating_factor:g}"] if fault.rating_factor != 1 else []
    return "; ".join([*parts, f"{fault.duration_minutes:g}\xa0min"])


def spans(fault: ContingencyResult, named: Callable[[int, int], str]) -> str:
    """What it needs and when, the worst first. `named` takes a run's first step and the one after its last."""
    if len(set(fault.steps)) == 1:
        return f"{STEP_NAMES[fault.steps[0]]}, at any time."
    runs: dict[StepSecurity, list[str]] = {kind: [] for kind in reversed(STEP_NAMES)}
    first = 0
    for kind, run in groupby(fault.steps):
        end = first + len(list(run))
        runs[kind].append(named(first, end))
        first = end
    del runs["no_action"]
    return " ".join(f"{STEP_NAMES[kind]}: {first_few(times)}." for kind, times in runs.items() if times)


def rests_on_meters(plan: CorrectionPlan) -> str:
    """Goes after the words on what the schedule holds by itself."""
    watched = {"the current in": [each.id for each in plan.elements]}
    watched["the voltage at"] = [bus_name(each.id) for each in plan.buses]
    named = [f"{what} {first_few([shortened(each, 30) for each in ids])}" for what, ids in watched.items() if ids]
    if not named:
        return "The job asks for correction, but nothing is measured, so nothing covers larger errors."
    return (
        f"Larger errors rest on the meters, and are not proved: the controller must be called every "
        f"{plan.interval_s:g}\xa0s with {', and '.join(named)}. It holds only those limits, as far as the ratings and "
        "the charge allow, and is no protection system."
    )
