"""What the report and the terminal show phase by phase."""

from collections.abc import Sequence

from solver_core.schema.conductors import PHASE_NAMES, PHASES, PhaseName
from solver_core.schema.result import FeederLoading
from solver_core.schema.schedule import TerminalSchedule


def powers_by_phase(terminal: TerminalSchedule) -> list[tuple[PhaseName | None, list[float], list[float]]]:
    """What must be dispatched, in kW and kvar: each phase's own, or the total where they run alike."""
    if terminal.phase_p_kw is None or terminal.phase_q_kvar is None:
        return [(None, terminal.p_kw, terminal.q_kvar)]
    return list(zip((PHASE_NAMES[phase] for phase in PHASES), terminal.phase_p_kw, terminal.phase_q_kvar, strict=True))


def runs_by_phase(terminal: TerminalSchedule) -> bool:
    """Whether its phases have set-points of their own, and it is ever on."""
    return terminal.phase_p_kw is not None and any(terminal.on)


def busiest_heads(feeders: Sequence[FeederLoading]) -> list[FeederLoading]:
    """Those with conductors of their own, by the loading of the head itself. Any with no rating come last."""

    def strain(feeder: FeederLoading) -> tuple[float, float]:
        peak_a = max(feeder.current_a.worst_case)
        return peak_a / feeder.max_current_a if feeder.max_current_a else 0, peak_a

    return sorted((feeder for feeder in feeders if feeder.phases), key=strain, reverse=True)
