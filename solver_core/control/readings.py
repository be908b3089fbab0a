"""From a caller's measurements to arrays. A reading that is missing, stale or impossible is named, and becomes NaN."""

import math
from collections import defaultdict
from datetime import datetime, timedelta

import numpy as np

from solver_core.control.watched import Sensed
from solver_core.devices import Dispatch
from solver_core.schema.correction import (
    CorrectionPlan,
    DeviceReading,
    ElementReading,
    Measurements,
    TerminalReading,
    UnusableReading,
    WatchedElement,
)
from solver_core.schema.device import Device
from solver_core.schema.errors import InvalidJobError
from solver_core.schema.failure import Fault

# No network in service has a voltage this far from its nominal one, or a current this many times its rating.
_VOLTAGE_DOUBT, _MOST_LOADING = 0.25, 5.0
# As shares of a rating: what a meter of current may differ by from those of power, and what a device's may be over.
_METER_NOISE, _OVER_RANGE = 0.03, 0.1
_LEAST_SECONDS = 1.0


def refusal(field: str, message: str) -> InvalidJobError:
    return InvalidJobError([Fault(field=field, message=message)])


def moment(measured: Measurements, starts: list[datetime], step_minutes: float) -> tuple[int, float]:
    """The step, and the hours that are left of it."""
    if measured.time is None:
        if measured.step is None:
            raise refusal("step", "is required, or time")
        if measured.step >= len(starts):
            raise refusal("step", f"{measured.step} is beyond the schedule's last step, {len(starts) - 1}")
        return measured.step, step_minutes / 60
    length = timedelta(minutes=step_minutes)
    step, gone = divmod(measured.time - starts[0], length)
    if not 0 <= step < len(starts):
        span = f"{starts[0].isoformat()} to {(starts[-1] + length).isoformat()}"
        raise refusal("time", f"{measured.time.isoformat()} lies outside the schedule, which runs from {span}")
    if measured.step not in (None, step):
        raise refusal("step", f"is {measured.step}, but time lies in step {step}; give one of the two")
    return step, max((length - gone).total_seconds(), _LEAST_SECONDS) / 3600


class Reader:
    """`unusable` fills as it reads."""

    def __init__(self, plan: CorrectionPlan, step: int, measured: Measurements) -> None:
        self._plan, self._step, self._measured = plan, step, measured
        self.unusable: list[UnusableReading] = []

    def sensed(self, devices: list[Device], schedule: Dispatch) -> Sensed:
        """A terminal whose own reading is unusable is taken to follow the schedule."""
        elements = np.reshape([self._element(each) for each in self._plan.elements], (-1, 4, 1))
        buses = np.reshape([self._bus(each.id) for each in self._plan.buses], (-1, 2, 1))
        readings = [self._device(device) for device in devices]
        powers_kva = np.reshape(
            [kva for pair in zip(devices, readings, strict=True) for kva in self._powers(*pair)], (-1, 1)
        )
        charges_kwh = [self._charge(*pair) for pair in zip(devices, readings, strict=True) if pair[0].storage]
        return Sensed(
            power_kva=elements[:, 1] + 1j * elements[:, 2],
            current_a=elements[:, 0],
            v_pu=buses[:, 0],
            terminal_kva=np.where(np.isnan(powers_kva), schedule.power_kva, powers_kva),
            soc_kwh=np.reshape(charges_kwh, (-1, 1)),
            age_s=np.append(elements[:, 3], buses[:, 1]),
        )

    def _element(self, element: WatchedElement) -> list[float]:
        reading = self._measured.elements.get(element.id) or ElementReading()
        values = current_a, p_kw, q_kvar, _ = _numbers(
            reading.current_a, reading.p_kw, reading.q_kvar, reading.age_s or 0.0
        )
        max_a, implied_a = element.max_current_a[self._step], math.hypot(p_kw, q_kvar) / element.kva_per_a[self._step]
        agrees = abs(current_a - implied_a) <= _VOLTAGE_DOUBT * current_a + _METER_NOISE * max_a
        is_possible = agrees and 0 <= current_a <= _MOST_LOADING * max_a
        is_missing = None in (reading.current_a, reading.p_kw, reading.q_kvar)
        return self._usable(f"elements.{element.id}", element.id, values, is_missing, is_possible)

    def _bus(self, name: str) -> list[float]:
        reading = self._measured.buses.get(name)
        v_pu, age_s = (reading.v_pu, reading.age_s or 0.0) if reading else (None, 0.0)
        values = _numbers(v_pu, age_s)
        return self._usable(f"buses.{name}", name, values, v_pu is None, abs(values[0] - 1) <= _VOLTAGE_DOUBT)

    def _device(self, device: Device) -> DeviceReading:
        found = [each for each in self._measured.devices if each.id == device.id]
        if len(found) != 1:
            raise refusal("devices", f"must list the device {device.id!r} once, and lists it {len(found)} times")
        return found[0]

    def _powers(self, device: Device, reading: DeviceReading) -> list[complex]:
        path, by_bus = self._path(reading), defaultdict[str, list[TerminalReading]](list)
        buses = [terminal.bus for terminal in device.terminals]
        if sorted(each.bus for each in reading.terminals) != sorted(buses):
            raise refusal(
                f"{path}.terminals", f"must have one item for each terminal of {device.id!r}: {', '.join(buses)}"
            )
        for each in reading.terminals:
            by_bus[each.bus].append(each)
        powers = []
        for terminal in device.terminals:
            own = by_bus[terminal.bus].pop(0)
            values, field = _numbers(own.p_kw, own.q_kvar, 0.0), f"{path}.terminals[{reading.terminals.index(own)}]"
            is_possible = math.hypot(*values) <= (1 + _OVER_RANGE) * terminal.rating_kva
            powers.append(
                complex(*self._usable(field, device.id, values, None in (own.p_kw, own.q_kvar), is_possible)[:2])
            )
        return powers

    def _charge(self, device: Device, reading: DeviceReading) -> float:
        assert device.storage is not None
        values = _numbers(reading.soc_kwh, reading.age_s or 0.0)
        is_possible = -_OVER_RANGE <= values[0] / device.storage.capacity_kwh <= 1 + _OVER_RANGE
        return self._usable(f"{self._path(reading)}.soc_kwh", device.id, values, reading.soc_kwh is None, is_possible)[
            0
        ]

    def _path(self, reading: DeviceReading) -> str:
        return f"devices[{[each.id for each in self._measured.devices].index(reading.id)}]"

    def _usable(self, field: str, name: str, values: list[float], is_missing: bool, is_possible: bool) -> list[float]:
        """The last of the values is the reading's age."""
        if is_possible and 0 <= values[-1] <= self._plan.max_age_s:
            return values
        is_stale = values[-1] > self._plan.max_age_s
        self.unusable.append(
            UnusableReading(
                field=field, id=name, cause="missing" if is_missing else "stale" if is_stale else "impossible"
            )
        )
        return [math.nan] * len(values)


def _numbers(*values: float | None) -> list[float]:
    return [math.nan if value is None else value for value in values]
