"""One call of the controller: a result and measurements in, set-points out."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from solver_core.control.controller import StepController
from solver_core.control.readings import Reader, moment, refusal
from solver_core.devices import Dispatch, Fleet, build_fleet
from solver_core.schema.correction import (
    ControlState,
    DeviceOrder,
    Measurements,
    SetpointAnswer,
    StorageOrder,
    TerminalOrder,
)
from solver_core.schema.device import Device
from solver_core.schema.errors import InvalidJobError
from solver_core.schema.parsing import validation_faults
from solver_core.schema.result import Result

Model = TypeVar("Model", bound=BaseModel)


def answer(given_result: Result | Mapping[str, Any], measurements: Measurements | Mapping[str, Any]) -> SetpointAnswer:
    result, measured = _parsed(Result, given_result), _parsed(Measurements, measurements)
    if (plan := result.correction) is None:
        raise refusal("correction", "this result has none; add `correction` to its job, and solve that")
    step, hours_left = moment(measured, result.timestamps, plan.step_minutes)
    devices = [Device.model_validate(device) for device in plan.devices]
    fleet = build_fleet(devices, len(result.timestamps), plan.step_minutes / 60).in_steps(np.array([step]))
    schedule, reader = _scheduled(result, step), Reader(plan, step, measured)
    action = StepController(plan, step, fleet, schedule, hours_left).act(reader.sensed(devices, schedule))
    lost = {each.id for each in reader.unusable}
    unheld = list(dict.fromkeys(name for name, broken in zip(action.limit_ids, action.unheld, strict=True) if broken))
    states: dict[ControlState, object] = {
        "saturated": set(unheld) - lost,
        "degraded": lost,
        "correcting": action.corrects[0],
        "recovering": action.recovers[0],
        "scheduled": True,
    }
    return SetpointAnswer(
        state=next(state for state, holds in states.items() if holds),
        step=step,
        valid_until=result.timestamps[step] + timedelta(minutes=plan.step_minutes),
        devices=_orders(fleet, action.setpoints),
        unheld=unheld,
        unusable=reader.unusable,
    )


def _parsed(model: type[Model], data: Model | Mapping[str, Any]) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InvalidJobError(validation_faults(model, error, data)) from None


def _scheduled(result: Result, step: int) -> Dispatch:
    terminals = [terminal for device in result.devices for terminal in device.terminals]
    stores = [device.storage for device in result.devices if device.storage]
    return Dispatch(
        on=np.array([[each.on[step]] for each in terminals]),
        power_kva=np.array([[complex(each.p_kw[step], each.q_kvar[step])] for each in terminals]),
        dcdc_on=np.array([each.dcdc_on[step] for each in stores], dtype=bool).reshape(-1, 1),
        cell_kw=np.array([each.p_kw[step] for each in stores]).reshape(-1, 1),
        soc_kwh=np.array([each.soc_kwh[step : step + 2] for each in stores]).reshape(-1, 2),
        flexibility_kw=np.zeros((0, 1)),
        cap_kw=np.zeros((0, 1)),
    )


def _orders(fleet: Fleet, setpoints: Dispatch) -> list[DeviceOrder]:
    orders = [DeviceOrder(id=name, terminals=[], storage=None) for name in fleet.ids]
    for index, device in enumerate(fleet.terminals.device):
        power_kva, on = complex(setpoints.power_kva[index, 0]) + 0, bool(setpoints.on[index, 0])
        order = TerminalOrder(bus=fleet.terminal_buses[index], on=on, p_kw=power_kva.real, q_kvar=power_kva.imag)
        orders[device].terminals.append(order)
    for index, device in enumerate(fleet.batteries.device):
        orders[device].storage = StorageOrder(
            dcdc_on=bool(setpoints.dcdc_on[index, 0]), p_kw=setpoints.cell_kw[index, 0]
        )
    return orders
