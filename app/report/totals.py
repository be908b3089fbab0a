"""The forecast added up, and a converter's power taken apart."""

from collections.abc import Sequence

import numpy as np

from solver_core import Job
from solver_core.arrays import Floats
from solver_core.schema.conductors import PHASE_NAMES, PHASES, PhaseName
from solver_core.schema.forecast import PowerForecast
from solver_core.schema.schedule import TerminalSchedule


def total_kw(job: Job, entries: Sequence[PowerForecast]) -> Floats:
    profiles, total = job.forecast.profiles, np.zeros(len(job.prices.per_mwh))
    for entry in entries:
        total += np.multiply(entry.p_kw, 1.0 if entry.profile is None else profiles[entry.profile])
    return total


def powers_by_phase(terminal: TerminalSchedule) -> list[tuple[PhaseName | None, list[float], list[float]]]:
    """What must be dispatched, in kW and kvar: each phase's own, or the total where they run alike."""
    if terminal.phase_p_kw is None or terminal.phase_q_kvar is None:
        return [(None, terminal.p_kw, terminal.q_kvar)]
    return list(zip((PHASE_NAMES[phase] for phase in PHASES), terminal.phase_p_kw, terminal.phase_q_kvar, strict=True))
