"""A small job whose feeder A is overloaded on some evenings, and a plant for the controller to act on."""

import numpy as np

from solver_core import correct
from tests.engine.physics import NodalModel
from tests.jobs import two_lines

LIMIT_A = 100
SHAPE = np.array([0.6, 0.55, 0.6, 0.7, 0.8, 0.95, 1.0, 0.8])
PRICES = (30, 30, 60, 150, 140, 60, 50, 40)


def history_kw(peak_kw, days=60, seed=0, spread=0.08):
    random, forecast_kw = np.random.default_rng(seed), np.tile(peak_kw * SHAPE, (days, 1))
    errors = spread * (random.normal(size=(days, 1)) + 0.3 * random.normal(size=forecast_kw.shape))
    return forecast_kw, (forecast_kw * (1 + errors)).round(1)


def row(buses, forecast_kw, measured_kw, **fields):
    listed = [np.where(np.isnan(table), None, table).tolist() for table in (forecast_kw, measured_kw)]
    return {"buses": buses, "forecast_kw": listed[0], "measured_kw": listed[1]} | fields


def evening_job(peaks_kw=(1650, 1650), history=False, **sections):
    job = two_lines(PRICES, peaks_kw, uncertainty={}, correction={}, options={"risk_samples": 0, "gap": 0.03})
    job["forecast"]["profiles"] = {"day": SHAPE.tolist()}
    for load in job["forecast"]["loads"]:
        load["profile"] = "day"
    for branch in job["network"]["branches"]:
        branch |= {"r_ohm": 0.4, "x_ohm": 0.3} | ({"max_current_a": LIMIT_A} if branch["from_bus"] == "s" else {})
    if history:
        rows = [row([f"{name}1", f"{name}2"], *history_kw(kw)) for name, kw in zip("ab", peaks_kw, strict=True)]
        job["uncertainty"] = {"budget": "auto", "deviation": "auto", "target_pocv": 0.1, "history": rows}
        job["options"] = {"gap": 0.03}
    return job | sections


class Plant:
    """The two feeders with their loads times `factors`, by a sweep that shares nothing with essop."""

    def __init__(self, job, result, step, factors=(1, 1)):
        self.job, self.result, self.step, self.factors = job, result, step, dict(zip("ab", factors, strict=True))
        self._model = NodalModel(job)
        self.soc_kwh = {each.id: each.storage.soc_kwh[step] for each in result.devices if each.storage}
        self.terminals = {
            device.id: [{"bus": t.bus, "p_kw": t.p_kw[step], "q_kvar": t.q_kvar[step]} for t in device.terminals]
            for device in result.devices
        }

    def meters(self):
        kva = dict.fromkeys(("a1", "a2", "b1", "b2"), 0j)
        for load in self._model.job.forecast.loads:
            kva[load.bus] += self.factors[load.bus[0]] * self._model.power_kva(load, self.step)
        for terminal in (each for terminals in self.terminals.values() for each in terminals):
            kva[terminal["bus"]] -= complex(terminal["p_kw"], terminal["q_kvar"])
        readings = {"elements": {}, "buses": {}}
        for name in "ab":
            drawn, kv = np.array([kva[f"{name}1"], kva[f"{name}2"]]), np.full(2, 11 + 0j)
            for _ in range(30):
                carried = (drawn / kv).conj()[::-1].cumsum()[::-1]
                kv = 11 - ((0.4 + 0.3j) * carried / 1e3).cumsum()
            sent = 11 * carried[0].conjugate()
            readings["elements"][f"s-{name}1"] = {
                "current_a": abs(carried[0]) / 3**0.5,
                "p_kw": sent.real,
                "q_kvar": sent.imag,
            }
            readings["buses"] |= {f"{name}{at + 1}": {"v_pu": abs(kv[at]) / 11} for at in range(2)}
        return readings

    def currents_a(self):
        return [each["current_a"] for each in self.meters()["elements"].values()]

    def call(self, readings=None, **fields):
        devices = [
            {"id": name, "soc_kwh": self.soc_kwh.get(name), "terminals": own} for name, own in self.terminals.items()
        ]
        answer = correct(self.result, (readings or self.meters()) | {"step": self.step, "devices": devices} | fields)
        self.terminals = {device.id: [each.model_dump() for each in device.terminals] for device in answer.devices}
        assert_hardware(self._model.job, answer, self.step)
        return answer

    def settle(self, calls=4):
        return [self.call() for _ in range(calls)][-1]


def assert_hardware(job, answer, step):
    def loss_kw(on, kva, rating_kva, loss):
        assert abs(kva) <= on * rating_kva + 1e-3
        return on * rating_kva * (loss.c0 + loss.c1 * abs(kva) / rating_kva + loss.c2 * (abs(kva) / rating_kva) ** 2)

    for spec, order in zip(job.devices, answer.devices, strict=True):
        drawn_kw = 0
        for terminal, got in zip(spec.terminals, order.terminals, strict=True):
            assert got.on <= np.broadcast_to(terminal.available, len(job.prices.per_mwh))[step]
            drawn_kw += got.p_kw + loss_kw(got.on, complex(got.p_kw, got.q_kvar), terminal.rating_kva, terminal.loss)
        if store := spec.storage:
            cell_kw, rules = order.storage.p_kw, store.battery_loss
            through_kw = cell_kw - store.power_kw * (rules.aux + rules.c2 * (cell_kw / store.power_kw) ** 2)
            drawn_kw -= through_kw - loss_kw(order.storage.dcdc_on, through_kw, store.dcdc_rating_kw, store.dcdc_loss)
            assert abs(cell_kw) <= store.power_kw + 1e-3
        assert abs(drawn_kw) < 2e-3
