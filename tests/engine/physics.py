"""Physics that shares no code or formulation with the engine: nodal admittances and complex voltages, in kV and kA.

It takes no switches or zero impedances, and enumerates vertices, so it suits small networks only.
"""

from itertools import combinations, product

import numpy as np

from solver_core import parse_job


class NodalModel:
    def __init__(self, job):
        self.job = job = parse_job(job)
        network = job.network
        self.index = {bus.id: index for index, bus in enumerate(network.buses)}
        self.vn_kv = np.array([bus.vn_kv for bus in network.buses])
        self.two_ports = [_line(branch) for branch in network.branches if branch.in_service]
        self.two_ports += [_transformer(unit) for unit in network.transformers if unit.in_service]
        self.admittance = np.zeros((len(self.index),) * 2, dtype=complex)
        for _, ends, matrix, _ in self.two_ports:
            at = [self.index[bus] for bus in ends]
            self.admittance[np.ix_(at, at)] += matrix
        for shunt in network.shunts:
            at = self.index[shunt.bus]
            self.admittance[at, at] += complex(shunt.p_kw, shunt.q_kvar) / 1e3 / self.vn_kv[at] ** 2
        self.steps = len(job.prices.per_mwh)
        self.demand_kva, self.error_kva = np.zeros((2, self.steps, len(self.index)), dtype=complex)
        for sign, entries in ((1, job.forecast.loads), (-1, job.forecast.generation)):
            for entry in entries:
                shape = np.array(job.forecast.profiles[entry.profile]) if entry.profile else 1
                power = (np.array(entry.p_kw) + 1j * np.array(entry.q_kvar)) * shape
                deviation = job.uncertainty.deviation if entry.deviation is None else entry.deviation
                self.demand_kva[:, self.index[entry.bus]] += sign * power
                self.error_kva[:, self.index[entry.bus]] += power * np.array(deviation)

    def vertices(self, step):
        """Every θ of −1, 0 and 1 within the step's budget: (cases, buses)."""
        uncertain = np.flatnonzero(self.error_kva[step])
        rows = []
        for count in range(min(np.broadcast_to(self.job.uncertainty.budget, self.steps)[step], len(uncertain)) + 1):
            for buses, signs in product(combinations(uncertain, count), product((-1, 1), repeat=count)):
                rows.append(np.zeros(len(self.index)))
                rows[-1][list(buses)] = signs
        return np.array(rows)

    def flows(self, step, theta, devices=()):
        """Losses (kW), voltages (pu) by bus, and each element's currents (A) at both ends, for each row of θ."""
        demand_mva = (self.demand_kva[step] + theta * self.error_kva[step]) / 1e3
        for terminal in (terminal for device in devices for terminal in device.terminals):
            demand_mva[:, self.index[terminal.bus]] -= complex(terminal.p_kw[step], terminal.q_kvar[step]) / 1e3
        fixed = [self.index[source.bus] for source in self.job.network.sources]
        free = np.setdiff1d(np.arange(len(self.index)), fixed)
        volts = np.tile(self.vn_kv.astype(complex), (len(theta), 1))
        volts[:, fixed] *= [source.v_pu for source in self.job.network.sources]
        impedance = np.linalg.inv(self.admittance[np.ix_(free, free)])
        from_sources = volts[:, fixed] @ self.admittance[np.ix_(fixed, free)]
        for _ in range(2000):
            before = volts[:, free]
            volts[:, free] = (-(demand_mva[:, free] / before).conj() - from_sources) @ impedance
            if np.abs(volts[:, free] / before - 1).max() < 1e-14:
                break
        else:
            raise AssertionError("the nodal power flow did not converge")
        losses_kw = 1e3 * (volts * (volts @ self.admittance).conj()).real.sum(axis=1)
        currents_a = {
            name: 1e3 * np.abs(volts[:, [self.index[bus] for bus in ends]] @ matrix) / np.sqrt(3)
            for name, ends, matrix, _ in self.two_ports
        }
        return losses_kw, np.abs(volts) / self.vn_kv, currents_a

    def worst(self, step, devices=()):
        """The largest losses, and the largest excess over any limit, over every vertex."""
        losses_kw, v_pu, currents_a = self.flows(step, self.vertices(step), devices)
        buses = self.job.network.buses
        excesses = [v_pu - [bus.v_max_pu for bus in buses], [bus.v_min_pu for bus in buses] - v_pu]
        excesses += [currents_a[name] / limits_a - 1 for name, _, _, limits_a in self.two_ports]
        return losses_kw.max(), max(excess.max() for excess in excesses)


def _line(branch):
    series, shunt = 1 / complex(branch.r_ohm, branch.x_ohm), complex(branch.g_us, branch.b_us) / 2e6
    matrix = np.array([[series + shunt, -series], [-series, series + shunt]])
    return branch.id, (branch.from_bus, branch.to_bus), matrix, np.full(2, branch.max_current_a or np.inf)


def _transformer(unit):
    """The T model's impedance matrix, inverted; so it needs a no-load current."""
    rated_kv = np.array([unit.vn_hv_kv, unit.vn_lv_kv])
    tapped_kv = rated_kv * np.where(np.array(["hv", "lv"]) == unit.tap_side, unit.tap_ratio, 1)
    leakage = complex(unit.vkr_percent, np.sqrt(unit.vk_percent**2 - unit.vkr_percent**2)) / 100
    iron = unit.no_load_loss_kw / unit.rating_kva
    core = 1 / complex(iron, -np.sqrt((unit.no_load_current_percent / 100) ** 2 - iron**2))
    matrix = np.linalg.inv(core + np.eye(2) * leakage / 2) * unit.rating_kva / 1e3 / np.outer(tapped_kv, tapped_kv)
    limits_a = unit.rating_kva * unit.max_loading_percent / 100 / (np.sqrt(3) * rated_kv)
    return unit.id, (unit.hv_bus, unit.lv_bus), matrix, limits_a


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
            loss_kw = converter_loss_kw(got.on, np.hypot(got.p_kw, got.q_kvar), terminal.rating_kva, terminal.loss)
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
            assert store.soc_initial_kwh is None or abs(soc_kwh[0] - store.soc_initial_kwh) < 1e-6
            drawn_kw += battery_kw + dcdc_kw - cell_kw
            losses_kw += battery_kw + dcdc_kw
            discharge_kw += cell_kw
        np.testing.assert_allclose(drawn_kw, 0, atol=1e-3)
    return losses_kw, discharge_kw


def assert_safe(job, result):
    """Check that the schedule is physical and keeps every limit and `upper` at each vertex. Returns its worst cost."""
    model = NodalModel(job)
    device_kw, discharge_kw = assert_physical(job, result.devices)
    losses_kw, excess = np.array([model.worst(step, result.devices) for step in range(model.steps)]).T
    assert excess.max() <= 1.1e-7
    prices, hours = np.array(model.job.prices.per_mwh), model.job.horizon.step_minutes / 60
    loss_cost = hours * np.maximum(prices, model.job.prices.loss_floor_per_mwh) @ (losses_kw + device_kw) / 1e3
    objective = loss_cost - hours * prices @ discharge_kw / 1e3
    assert objective <= result.bounds.upper + 1e-8 * loss_cost
    if "local_lower_bound" not in {warning.code for warning in result.warnings}:
        assert result.bounds.lower <= objective + 1e-6 * loss_cost
    return objective
