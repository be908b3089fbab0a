"""A schedule as columns with a value for each step, for its CSV and for pandas."""

from collections.abc import Iterator, Sequence
from typing import Any

from solver_core.schema.conductors import PHASES
from solver_core.schema.result import Result
from solver_core.schema.schedule import DeviceSchedule, TerminalSchedule


def schedule_frame(result: Result) -> Any:
    """The columns are named as in the CSV. A step with no cap has NaN."""
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_dataframe needs pandas: pip install pandas") from None

    columns = {
        f"{owner}.{name}": [float("nan") if value is None else value for value in values]
        for owner, name, values in schedule_columns(result)
    }
    return pd.DataFrame(columns, index=pd.DatetimeIndex(pd.to_datetime(result.timestamps, utc=True), name="time"))


def schedule_columns(result: Result) -> Iterator[tuple[str, str, Sequence[float | None]]]:
    """Whose each column is, its name and its values. The devices come first, so that their columns never move."""
    for device in result.devices:
        for name, values in _series(device):
            yield device.id, name, values
    for device in result.devices:
        for index, terminal in enumerate(device.terminals):
            for phase, p_kw, q_kvar in phase_powers(terminal):
                yield device.id, f"terminal_{index}.phase_{phase}.p_kw", p_kw
                yield device.id, f"terminal_{index}.phase_{phase}.q_kvar", q_kvar
    for caps in result.curtailment:
        yield caps.id, "curtailment.cap_kw", caps.cap_kw
        yield caps.id, "curtailment.curtailed_kw", caps.curtailed_kw
    for offer in result.flexibility:
        yield offer.id, "flexibility.kw", offer.kw
    for busbar in result.headroom.busbars:
        for name in ("lowest_pu", "highest_pu", "tap_ratio", "lowest_tap_ratio", "highest_tap_ratio"):
            yield busbar.bus, f"busbar.{name}", getattr(busbar, name)


def phase_powers(terminal: TerminalSchedule) -> list[tuple[int, list[float], list[float]]]:
    """Each phase's number, P and Q. Empty unless the terminal has `per_phase`."""
    if terminal.phase_p_kw is None or terminal.phase_q_kvar is None:
        return []
    return list(zip(PHASES, terminal.phase_p_kw, terminal.phase_q_kvar, strict=True))


def _series(device: DeviceSchedule) -> Iterator[tuple[str, Sequence[float]]]:
    for index, terminal in enumerate(device.terminals):
        for name in ("on", "p_kw", "q_kvar", "loss_kw"):
            yield f"terminal_{index}.{name}", getattr(terminal, name)
    if storage := device.storage:
        for name in ("dcdc_on", "p_kw", "dcdc_loss_kw", "battery_loss_kw"):
            yield f"storage.{name}", getattr(storage, name)
        yield "storage.soc_start_kwh", storage.soc_kwh[:-1]
        yield "storage.soc_end_kwh", storage.soc_kwh[1:]
