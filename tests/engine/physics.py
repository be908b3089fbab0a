"""Physics that shares no code or formulation with the engine: nodal admittances and complex voltages, in kV and kA.

It takes no switches or zero impedances, and enumerates vertices, so it suits small networks only.
"""

from itertools import combinations, pairwise, product

import numpy as np

from solver_core import parse_job


def series(value, steps):
    return np.broadcast_to(np.array(value, dtype=float), steps)


def first_given(*values):
    return next(value for value in values if value is not None)


class NodalModel:
    """A point of the set is a row: each bus's θ, then each shared error, then each band. Missing columns are 0."""

    loss_precision = 1e-8

    def __init__(self, job):
        self.job = job = parse_job(job)
        network, self.steps = job.network, len(job.prices.per_mwh)
        self.index = {bus.id: index for index, bus in enumerate(network.buses)}
        self.vn_kv = np.array([bus.vn_kv for bus in network.buses])
        self.elements = [each for each in (*network.branches, *network.transformers) if each.in_service]
        self.regulated = {}
        for unit in network.transformers:
            if unit.regulation:
                self.regulated.setdefault(unit.lv_bus, []).append(unit)
        self.bands = [(source.bus, source.v_pu, source.v_deviation_pu) for source in network.sources]
        self.bands += [
            (bus, units[0].regulation.target_pu, units[0].regulation.deadband_pu)
            for bus, units in self.regulated.items()
        ]
        self.entries = [(1, entry) for entry in job.forecast.loads] + [(-1, entry) for entry in job.forecast.generation]
        self.width = len(self.index) + len(job.uncertainty.shared) + len(self.bands)
        self.demand_kva = np.array(
            [self._demand_kva(step, np.zeros((1, self.width)), {})[0] for step in range(self.steps)]
        )

    def vertices(self, step):
        """Every θ of −1, 0 and 1 within the step's budget, with every shared error and band at each of those too."""
        uncertain = sorted({self.index[entry.bus] for _, entry in self.entries})
        rows = []
        for count in range(min(np.broadcast_to(self.job.uncertainty.budget, self.steps)[step], len(uncertain)) + 1):
            for buses, signs in product(combinations(uncertain, count), product((-1, 1), repeat=count)):
                rows.append(np.zeros(len(self.index)))
                rows[-1][list(buses)] = signs
        others = [(-1, 0, 1)] * len(self.job.uncertainty.shared) + [(-1, 1) if band[2] else (0,) for band in self.bands]
        return np.array([[*row, *rest] for row in rows for rest in product(*others)])

    def flows(self, step, points, devices=(), result=None):
        """Losses (kW), voltages (pu) by bus, and each element's currents (A) at both ends, for each point."""
        points = np.pad(points, ((0, 0), (0, self.width - points.shape[1])))
        demand_kva = self._demand_kva(
            step, points, {each.id: each.cap_kw[step] for each in result.curtailment} if result else {}
        )
        for terminal in (terminal for device in devices for terminal in device.terminals):
            demand_kva[:, self.index[terminal.bus]] -= complex(terminal.p_kw[step], terminal.q_kvar[step])
        for offer, bought in zip(self.job.flexibility, result.flexibility, strict=True) if result else ():
            demand_kva[:, self.index[offer.bus]] += bought.kw[step] * (-1 if offer.direction == "less_demand" else 1)
        places = points[:, -len(self.bands) :].T
        held_pu = [
            series(middle, self.steps)[step] + half * place
            for (_, middle, half), place in zip(self.bands, places, strict=True)
        ]
        return self._solve(demand_kva / 1e3, dict(zip((band[0] for band in self.bands), held_pu, strict=True)))

    def excess(self, step, v_pu, currents_a):
        """Each point's largest excess over any limit, for the last call of `flows`."""
        buses = self.job.network.buses
        watched = [
            at for at, bus in enumerate(buses) if bus.id not in {source.bus for source in self.job.network.sources}
        ]
        excesses = [
            (v_pu - [bus.v_max_pu for bus in buses])[:, watched],
            ([bus.v_min_pu for bus in buses] - v_pu)[:, watched],
        ]
        excesses += [currents_a[each.id] / _limits_a(each, self.steps)[step] - 1 for each in self.elements]
        for unit in (unit for units in self.regulated.values() for unit in units):
            rule, ratio = unit.regulation, (self.taps[unit.lv_bus] * unit.tap_ratio)[:, None]
            excesses += [(rule.tap_ratio_min or 0) - ratio, ratio - (rule.tap_ratio_max or 9)]
        return np.hstack(excesses).max(axis=1)

    def worst(self, step, devices=(), result=None):
        """The largest losses, and the largest excess over any limit, over every vertex."""
        losses_kw, v_pu, currents_a = self.flows(step, self.vertices(step), devices, result)
        return losses_kw.max(), self.excess(step, v_pu, currents_a).max()

    def highest_kw(self, entry, step):
        rises = [self._range(error, step)[0] for error in (entry, *self._shared_of(-1, entry).values())]
        return min(self.power_kva(entry, step).real * (1 + sum(rises)), entry.rated_kw or np.inf)

    def power_kva(self, entry, step):
        shape = self.job.forecast.profiles[entry.profile][step] if entry.profile else 1
        return shape * complex(series(entry.p_kw, self.steps)[step], series(entry.q_kvar, self.steps)[step])

    def _range(self, error, step):
        default = self.job.uncertainty.deviation if hasattr(error, "bus") else 0
        sides = (error.deviation_up, error.deviation_down)
        return [series(first_given(side, error.deviation, default), self.steps)[step] for side in sides]

    def _shared_of(self, sign, entry):
        return {
            len(self.index) + at: error
            for at, error in enumerate(self.job.uncertainty.shared)
            if error.applies_to == {1: "loads", -1: "generation"}[sign]
            or (isinstance(error.applies_to, list) and (entry.group or entry.profile) in error.applies_to)
        }

    def _demand_kva(self, step, points, caps_kw):
        demand_kva = np.zeros((len(points), len(self.index)), dtype=complex)
        for entry, kva in self.entry_demands_kva(step, points, caps_kw):
            demand_kva[:, self.index[entry.bus]] += kva
        return demand_kva

    def entry_demands_kva(self, step, points, caps_kw):
        for sign, entry in self.entries:
            power_kva, factor = self.power_kva(entry, step), 1
            for column, error in ({self.index[entry.bus]: entry} | self._shared_of(sign, entry)).items():
                (up, down), growth = (
                    self._range(error, step),
                    points[:, column] * (sign if power_kva.real >= 0 else -sign),
                )
                factor = factor + np.where(growth > 0, up, down) * growth
            most_kw = min(
                entry.rated_kw or np.inf,
                first_given(caps_kw.get(entry.id) if sign < 0 < power_kva.real else None, np.inf),
            )
            ceiling = most_kw / abs(power_kva.real) if power_kva.real else np.inf
            yield entry, sign * power_kva * np.clip(factor, 0, ceiling)

    def _solve(self, demand_mva, held_pu):
        """Each point has its own admittance matrix, since each has its own taps."""
        fixed = [self.index[source.bus] for source in self.job.network.sources]
        free = np.setdiff1d(np.arange(len(self.index)), fixed)
        volts = np.tile(self.vn_kv.astype(complex), (len(demand_mva), 1))
        volts[:, fixed] *= np.transpose([held_pu[source.bus] for source in self.job.network.sources])
        self.taps = {bus: np.ones(len(volts)) for bus in self.regulated}
        for attempt in range(2000):
            if self.taps or not attempt:
                two_ports, admittance = self._admittances()
                impedance = np.linalg.inv(admittance[:, free][..., free])
            before = volts[:, free]
            drawn = (demand_mva[:, free] / before).conj()[..., None] + admittance[:, free][..., fixed] @ volts[
                :, fixed, None
            ]
            volts[:, free] = -(impedance @ drawn)[..., 0]
            moved = np.abs(volts[:, free] / before - 1).max(initial=0)
            for bus, units in self.regulated.items():
                too_high = np.abs(volts[:, self.index[bus]]) / self.vn_kv[self.index[bus]] / held_pu[bus]
                self.taps[bus] *= too_high ** (0.7 if units[0].tap_side == "hv" else -0.7)
                moved = max(moved, np.abs(too_high - 1).max())
            if moved < (2e-11 if self.taps else 1e-14):
                break
        else:
            raise AssertionError("the nodal power flow did not converge")
        self.volts = volts
        losses_kw = 1e3 * (volts * (admittance @ volts[..., None])[..., 0].conj()).real.sum(axis=1)
        currents_a = {
            name: 1e3 * np.abs(matrix @ volts[:, at, None])[..., 0] / np.sqrt(3) for name, at, matrix in two_ports
        }
        return losses_kw, np.abs(volts) / self.vn_kv, currents_a

    def _admittances(self):
        two_ports, size = [], len(self.index)
        admittance = np.zeros((len(next(iter(self.taps.values()), [0])), size, size), dtype=complex)
        for each in self.elements:
            if hasattr(each, "lv_bus"):
                ends, matrix = (each.hv_bus, each.lv_bus), _transformer(each, self.taps.get(each.lv_bus, np.ones(1)))
            else:
                ends, matrix = (each.from_bus, each.to_bus), _line(each)
            two_ports.append((each.id, at := [self.index[bus] for bus in ends], matrix))
            admittance[:, np.array(at)[:, None], at] += matrix
        for shunt in self.job.network.shunts:
            at = self.index[shunt.bus]
            admittance[:, at, at] += complex(shunt.p_kw, shunt.q_kvar) / 1e3 / self.vn_kv[at] ** 2
        return two_ports, admittance


def _limits_a(element, steps):
    """(steps, ends)."""
    if not hasattr(element, "lv_bus"):
        return series(element.max_current_a or np.inf, steps)[:, None]
    rated_a = element.rating_kva / (np.sqrt(3) * np.array([element.vn_hv_kv, element.vn_lv_kv]))
    return series(element.max_loading_percent, steps)[:, None] / 100 * rated_a


def _line(branch):
    through, shunt = 1 / complex(branch.r_ohm, branch.x_ohm), complex(branch.g_us, branch.b_us) / 2e6
    return np.array([[through + shunt, -through], [-through, through + shunt]])


def _transformer(unit, taps):
    """The T model's impedance matrix, inverted; so it needs a no-load current."""
    rated_kv = np.array([unit.vn_hv_kv, unit.vn_lv_kv])
    tapped_kv = rated_kv * np.where(np.array(["hv", "lv"]) == unit.tap_side, unit.tap_ratio * taps[:, None], 1)
    leakage = complex(unit.vkr_percent, np.sqrt(unit.vk_percent**2 - unit.vkr_percent**2)) / 100
    iron = unit.no_load_loss_kw / unit.rating_kva
    core = 1 / complex(iron, -np.sqrt(max((unit.no_load_current_percent / 100) ** 2 - iron**2, 0)))
    per_unit = np.linalg.inv(core + np.eye(2) * leakage / 2)
    return per_unit * unit.rating_kva / 1e3 / (tapped_kv[:, None] * tapped_kv[..., None])


def converter_loss_kw(on, power_kva, rating_kva, loss):
    share = np.abs(power_kva) / rating_kva
    assert (share <= np.array(on) + 1e-6).all()
    return rating_kva * np.array(on) * (loss.c0 + loss.c1 * share + loss.c2 * share**2)


def assert_physical(job, devices):
    """Check every device equation. Returns the devices' losses and the batteries' discharge by step, in kW."""
    job = parse_job(job)
    losses_kw, discharge_kw = np.zeros((2, len(job.prices.per_mwh)))
    for spec, schedule in zip(job.devices, devices, strict=True):
        drawn_kw = np.zeros_like(losses_kw)
        for terminal, got in zip(spec.terminals, schedule.terminals, strict=True):
            legs_kva = np.array(got.phase_p_kw or [got.p_kw]) + 1j * np.array(got.phase_q_kvar or [got.q_kvar])
            assert len(legs_kva) == (3 if terminal.per_phase else 1)
            np.testing.assert_allclose(legs_kva.sum(axis=0), got.p_kw + 1j * np.array(got.q_kvar), atol=1e-9)
            loss_kw = converter_loss_kw(got.on, legs_kva, terminal.rating_kva / len(legs_kva), terminal.loss).sum(
                axis=0
            )
            assert (np.array(got.on) <= np.array(terminal.available)).all()
            np.testing.assert_allclose(got.loss_kw, loss_kw, atol=1e-9)
            drawn_kw += got.p_kw + loss_kw
            losses_kw += loss_kw
        if store := spec.storage:
            cell_kw, soc_kwh = np.array(schedule.storage.p_kw), np.array(schedule.storage.soc_kwh)
            battery_kw = store.power_kw * store.battery_loss.aux + store.battery_loss.c2 * cell_kw**2 / store.power_kw
            dcdc_kw = converter_loss_kw(
                schedule.storage.dcdc_on, cell_kw - battery_kw, store.dcdc_rating_kw, store.dcdc_loss
            )
            assert np.abs(cell_kw).max() <= store.power_kw
            np.testing.assert_allclose(np.diff(soc_kwh), -cell_kw * job.horizon.step_minutes / 60, atol=1e-3)
            if store.soc_initial_kwh is None or store.soc_min_kwh <= store.soc_initial_kwh <= store.soc_max_kwh:
                assert store.soc_min_kwh - 1e-3 <= soc_kwh.min() <= soc_kwh.max() <= store.soc_max_kwh + 1e-3
                assert abs(soc_kwh[-1] - (soc_kwh[0] if store.soc_final_kwh is None else store.soc_final_kwh)) < 1e-3
            assert not np.any(store.reserve_kwh) or (soc_kwh[1:] >= np.array(store.reserve_kwh) - 1e-3).all()
            assert store.soc_initial_kwh is None or abs(soc_kwh[0] - store.soc_initial_kwh) < 1e-6
            drawn_kw += battery_kw + dcdc_kw - cell_kw
            losses_kw += battery_kw + dcdc_kw
            discharge_kw += cell_kw
        np.testing.assert_allclose(drawn_kw, 0, atol=1e-3)
    return losses_kw, discharge_kw


def fees(model, result):
    """What the objective adds for starts, wear, flexibility and caps."""
    job, per_mwh, starts = model.job, 0, 0
    for spec, schedule in zip(job.devices, result.devices, strict=True):
        for terminal, got in zip(spec.terminals, schedule.terminals, strict=True):
            starts += terminal.start_cost * sum(
                now and not before for before, now in pairwise([terminal.initially_on, *got.on])
            )
        per_mwh += spec.storage.wear_per_mwh * np.maximum(schedule.storage.p_kw, 0).sum() if spec.storage else 0
    for offer, bought in zip(job.flexibility, result.flexibility, strict=True):
        assert (np.array(bought.kw) >= 0).all() and (np.array(bought.kw) <= np.array(offer.max_kw) + 1e-6).all()
        per_mwh += series(offer.price_per_mwh, model.steps) @ bought.kw
    for entry, caps in zip(
        (each for each in job.forecast.generation if each.curtailment), result.curtailment, strict=True
    ):
        lost_kw = [0 if cap is None else model.highest_kw(entry, step) - cap for step, cap in enumerate(caps.cap_kw)]
        per_mwh += series(entry.curtailment.price_per_mwh, model.steps) @ lost_kw
    return starts + per_mwh * job.horizon.step_minutes / 60 / 1e3


def assert_safe(job, result, model=None):
    """Check that the schedule is physical and keeps every limit and `upper` at each vertex. Returns its worst cost."""
    model = model or NodalModel(job)
    device_kw, discharge_kw = assert_physical(job, result.devices)
    losses_kw, excess = np.array([model.worst(step, result.devices, result) for step in range(model.steps)]).T
    assert excess.max() <= 1.1e-7
    if result.bounds.objective == "forecast":
        none = np.zeros((1, model.width))
        losses_kw = np.array([model.flows(step, none, result.devices, result)[0][0] for step in range(model.steps)])
    prices, hours = np.array(model.job.prices.per_mwh), model.job.horizon.step_minutes / 60
    loss_cost = hours * np.maximum(prices, model.job.prices.loss_floor_per_mwh) @ (losses_kw + device_kw) / 1e3
    objective = loss_cost - hours * prices @ discharge_kw / 1e3 + fees(model, result)
    assert objective <= result.bounds.upper + model.loss_precision * loss_cost
    # Where a rating or 0 clips an entry, the worst case need not be a vertex.
    can_clip = any(entry.rated_kw or entry.deviation_down for _, entry in model.entries)
    if "local_lower_bound" not in {warning.code for warning in result.warnings} and not can_clip:
        assert result.bounds.lower <= objective + 1e-6 * loss_cost
    return objective
