"""The optimum of a tiny job, by trying every on/off pattern with a general-purpose optimiser on the nodal model."""

from itertools import product
from types import SimpleNamespace

import numpy as np
from scipy.optimize import minimize

from tests.engine.physics import NodalModel, fees, series

_SCALE_KW = 100


def optimum(job):
    """For one device at most. The variables are each step's P and Q, cell power, flexibility and caps."""
    model = NodalModel(job)
    converters = sum(len(device.terminals) + bool(device.storage) for device in model.job.devices)
    patterns = (
        np.reshape(states, (converters, model.steps)) for states in product((0, 1), repeat=converters * model.steps)
    )
    return min(_Trial(model, on).solve() for on in patterns)


class _Trial:
    def __init__(self, model, on):
        self.model, self.job, self.on = model, model.job, on
        self.device = next(iter(self.job.devices), None)
        self.terminals = self.device.terminals if self.device else []
        self.store = self.device and self.device.storage
        self.generators = [entry for entry in self.job.forecast.generation if entry.curtailment]
        self.vertices, self.hours = (
            [model.vertices(step) for step in range(model.steps)],
            self.job.horizon.step_minutes / 60,
        )
        self.known = {}

    def solve(self):
        steps, count = self.model.steps, len(self.terminals)
        if any(
            (on > series(terminal.available, steps)).any()
            for on, terminal in zip(self.on, self.terminals, strict=False)
        ):
            return np.inf
        if self.store and (self.on[-1] > self.on[:count].any(axis=0)).any():
            return np.inf
        sizes = [terminal.rating_kva * on for terminal, on in zip(self.terminals, self.on, strict=False)] * 2
        sizes += [series(self.store.power_kw, steps)] if self.store else []
        highest = [series(offer.max_kw, steps) for offer in self.job.flexibility]
        highest += [[self.model.highest_kw(entry, step) for step in range(steps)] for entry in self.generators]
        lower, upper = (
            np.array([*(-size for size in sizes), *(0 * np.array(each) for each in highest)]),
            np.array(sizes + highest),
        )
        constraints = [{"type": "ineq", "fun": lambda x: self.state(x)[1]}]
        constraints += (
            [{"type": "eq", "fun": lambda x: self.state(x)[2]}] if len(self.state(upper.ravel() / 1e3)[2]) else []
        )
        bounds = np.column_stack([lower.ravel(), upper.ravel()]) / _SCALE_KW
        best = minimize(
            lambda x: self.state(x)[0],
            0.05 * bounds[:, 1],
            bounds=bounds,
            constraints=constraints,
            method="SLSQP",
            options={"ftol": 1e-8, "eps": 1e-6, "maxiter": 60},
        )
        cost, room, residual = self.state(best.x)
        return cost if room.min() > -1e-5 and np.abs(residual).max(initial=0) < 1e-5 else np.inf

    def state(self, x):
        """The cost, what must not be negative, and what must be 0."""
        if (key := x.tobytes()) not in self.known:
            self.known[key] = self._state(list(_SCALE_KW * x.reshape(-1, self.model.steps)))
        return self.known[key]

    def _state(self, rows):
        job, count, steps = self.job, len(self.terminals), self.model.steps
        terminals = [
            SimpleNamespace(bus=each.bus, on=on, p_kw=p, q_kvar=q)
            for each, on, p, q in zip(self.terminals, self.on, rows, rows[count:], strict=False)
        ]
        drawn_kw, lost_kw, cell_kw = np.zeros((3, steps))
        rest, room, residual = rows[2 * count :], [], []
        for spec, got in zip(self.terminals, terminals, strict=True):
            share = np.sqrt(got.p_kw**2 + got.q_kvar**2 + 1e-10) / spec.rating_kva
            loss_kw = got.on * spec.rating_kva * (spec.loss.c0 + spec.loss.c1 * share + spec.loss.c2 * share**2)
            drawn_kw, lost_kw = drawn_kw + got.p_kw + loss_kw, lost_kw + loss_kw
            room.append(1 - share)
        if store := self.store:
            cell_kw = rest.pop(0)
            battery_kw = store.power_kw * (
                store.battery_loss.aux + store.battery_loss.c2 * (cell_kw / store.power_kw) ** 2
            )
            share, loss = np.abs(cell_kw - battery_kw) / store.dcdc_rating_kw, store.dcdc_loss
            dcdc_kw = self.on[-1] * store.dcdc_rating_kw * (loss.c0 + loss.c1 * share + loss.c2 * share**2)
            drawn_kw, lost_kw = drawn_kw + battery_kw + dcdc_kw - cell_kw, lost_kw + battery_kw + dcdc_kw
            soc_kwh = store.soc_initial_kwh - self.hours * cell_kw.cumsum()
            room += [
                (1 - share),
                (soc_kwh - series(store.reserve_kwh, steps)) / _SCALE_KW,
                (store.soc_max_kwh - soc_kwh) / _SCALE_KW,
            ]
            residual += [soc_kwh[-1:] - store.soc_final_kwh, (cell_kw - battery_kw)[self.on[-1] == 0]]
        residual.append(drawn_kw[self.on[:count].any(axis=0)])
        result = SimpleNamespace(
            devices=[SimpleNamespace(terminals=terminals, storage=SimpleNamespace(p_kw=cell_kw))]
            if self.device
            else [],
            flexibility=[SimpleNamespace(kw=np.clip(rest.pop(0), 0, offer.max_kw)) for offer in job.flexibility],
            curtailment=[SimpleNamespace(id=entry.id, cap_kw=rest.pop(0)) for entry in self.generators],
        )
        for step, vertices in enumerate(self.vertices):
            losses_kw, v_pu, currents_a = self.model.flows(step, vertices, result.devices, result)
            lost_kw[step] += losses_kw.max()
            room.append(-100 * self.model.excess(step, v_pu, currents_a))
        prices = np.array(job.prices.per_mwh) * self.hours / 1e3
        cost = prices @ (lost_kw - cell_kw) + fees(self.model, result)
        return cost, np.concatenate(room), np.concatenate(residual) / _SCALE_KW
