"""An unbalanced job's physics, from OpenDSS: it models each element, and a dense iteration here adds the powers."""

import re
from itertools import combinations

import numpy as np
from dss import DSS

from tests.engine.physics import NodalModel, series

NAMES = {1: "1", 2: "2", 3: "3", 4: "n"}


class PhaseModel(NodalModel):
    """For one source, lines with `wires`, and vector groups with the clock numbers 0, 1 and 11.

    Its voltages are by (bus, phase), and its currents by (element, phase).
    """

    # OpenDSS's source must have some impedance.
    loss_precision = 1e-6

    def __init__(self, job):
        super().__init__(job)
        network = self.job.network
        self._kv = {bus.id: bus.vn_kv for bus in network.buses}
        self._neutrals = {
            bus for line in network.branches if 4 in line.wires.conductors for bus in (line.from_bus, line.to_bus)
        }
        engine = DSS.NewContext()
        engine.Text.Commands([*self._script(), "calcvoltagebases", "solve"])
        circuit = engine.ActiveCircuit
        self._nodes = {name.lower(): at for at, name in enumerate(circuit.YNodeOrder)}
        self._impedance = np.linalg.inv(np.array(circuit.SystemY).view(complex).reshape(len(self._nodes), -1).T)
        self._unloaded = np.array(circuit.YNodeVarray).view(complex)
        self._parts = {}
        for each in self.elements:
            circuit.SetActiveElement(f"{'transformer' if hasattr(each, 'lv_bus') else 'line'}.{each.id}")
            part = circuit.ActiveCktElement
            pins = [(name.partition(".")[0], None) for name in part.BusNames for _ in range(part.NumConductors)]
            pins = [(bus, int(node)) for (bus, _), node in zip(pins, part.NodeOrder, strict=True)]
            self._parts[each.id] = pins, np.array(part.Yprim).view(complex).reshape(len(pins), -1).T

    def flows(self, step, points, devices=(), result=None):
        points = np.pad(points, ((0, 0), (0, self.width - points.shape[1])))
        caps_kw = {each.id: each.cap_kw[step] for each in result.curtailment} if result else {}
        powers = [
            (entry.bus, entry.phases, entry.connection, kva)
            for entry, kva in self.entry_demands_kva(step, points, caps_kw)
        ]
        for got in (terminal for device in devices for terminal in device.terminals):
            legs = zip([[1], [2], [3]], got.phase_p_kw, got.phase_q_kvar, strict=True) if got.phase_p_kw else None
            for phases, p_kw, q_kvar in legs or [(None, got.p_kw, got.q_kvar)]:
                powers.append((got.bus, phases, None, -complex(p_kw[step], q_kvar[step])))
        for offer, bought in zip(self.job.flexibility, result.flexibility, strict=True) if result else ():
            powers.append((offer.bus, None, None, bought.kw[step] * (-1 if offer.direction == "less_demand" else 1)))
        [(_, middle, half)] = self.bands
        volts = self._volts(powers, series(middle, self.steps)[step] + half * points[:, -1])
        losses_kw, currents_a = 0, {}
        for name, (pins, admittance) in self._parts.items():
            own = np.array([self._at(volts, *pin) for pin in pins])
            losses_kw += (own * np.conj(admittance @ own)).real.sum(axis=0) / 1e3
            for (bus, node), amperes in zip(pins, np.abs(admittance @ own), strict=True):
                if node:
                    currents_a.setdefault((name, NAMES[node]), {})[bus] = amperes
        v_pu = {
            (bus, NAMES[phase]): np.abs(self._at(volts, bus, phase) - self._at(volts, bus, 4)) / kv * 3**0.5 / 1e3
            for bus, kv in self._kv.items()
            for phase in self._phases(bus)
        }
        return losses_kw, v_pu, currents_a

    def excess(self, step, v_pu, currents_a):
        buses, elements = ({each.id: each for each in part} for part in (self.job.network.buses, self.elements))
        excesses = [
            np.maximum(buses[bus].v_min_pu - pu, pu - buses[bus].v_max_pu)
            for (bus, _), pu in v_pu.items()
            if bus != self.bands[0][0]
        ]
        for (name, _), ends in currents_a.items():
            for bus, amperes in ends.items():
                own = elements[name]
                rated_a = own.rating_kva / 3**0.5 / self._kv[bus] if hasattr(own, "lv_bus") else own.max_current_a
                excesses.append(amperes / series(rated_a or np.inf, self.steps)[step] - 1)
        return np.max(excesses, axis=0)

    def _phases(self, bus):
        return [phase for phase in (1, 2, 3) if f"{bus}.{phase}" in self._nodes]

    def _at(self, volts, bus, node):
        return volts[self._nodes[f"{bus}.{node}"]] if f"{bus}.{node}" in self._nodes else 0 * volts[0]

    def _volts(self, powers, source_pu):
        joints, power_va = [], []
        for bus, phases, connection, kva in powers:
            phases = phases or self._phases(bus)
            pairs = [(phase, 0 if connection == "earth" else 4) for phase in phases]
            for pair in (pairs := list(combinations(phases, 2)) if connection == "delta" else pairs):
                joints.append(np.subtract(*(self._at(np.eye(len(self._nodes)), bus, node) for node in pair)))
                power_va.append(1e3 * kva / len(pairs) + 0 * source_pu)
        joints, volts = np.array(joints), (unloaded := self._unloaded[:, None] * source_pu)
        for _ in range(300):
            volts, before = (
                unloaded - self._impedance @ joints.T @ np.conj(np.array(power_va) / (joints @ volts)),
                volts,
            )
            if np.abs(volts - before).max() < 1e-9:
                return volts
        raise AssertionError("the reference power flow did not converge")

    def _script(self):
        network, [source] = self.job.network, self.job.network.sources
        r, x = [source.impedance.r_ohm[0], source.impedance.x_ohm[0]] if source.impedance else [[0, 0], [1e-7, 0]]
        yield (
            f"new circuit.twin bus1={source.bus} basekv={self._kv[source.bus]} pu=1 "
            f"r1={r[0] - r[1]} x1={x[0] - x[1]} r0={r[0] + 2 * r[1]} x0={x[0] + 2 * x[1]}"
        )
        earths_ohm = {bus.id: bus.earth_ohm for bus in network.buses if bus.earth_ohm is not None}
        for each in self.elements:
            yield self._transformer(each, earths_ohm) if hasattr(each, "lv_bus") else _line(each)
        for bus, ohms in earths_ohm.items():
            yield f"new reactor.{bus} phases=1 bus1={bus}.4 bus2={bus}.0 r={ohms or 1e-6} x=0"
        for shunt in network.shunts:
            star = 4 * (shunt.bus in self._neutrals)
            ends = f"bus1={shunt.bus} bus2={shunt.bus}.{star}.{star}.{star}"
            yield f"new capacitor.{shunt.id} {ends} kv={self._kv[shunt.bus]} kvar={shunt.q_kvar}"

    def _transformer(self, unit, earths_ohm):
        high, low, clock = re.fullmatch(r"(D|YN)(d|yn)(0|1|11)", unit.vector_group).groups()
        buses = []
        for bus, winding in ((unit.hv_bus, high), (unit.lv_bus, low)):
            has_star = winding.lower() == "yn" and bus in self._neutrals
            buses.append(bus + ".1.2.3.4" * has_star)
            if has_star:
                earths_ohm.setdefault(bus, 0)
        conns = " ".join("delta" if winding in "Dd" else "wye" for winding in (high, low))
        taps = f"{unit.tap_ratio} 1" if unit.tap_side == "hv" else f"1 {unit.tap_ratio}"
        return (
            f"new transformer.{unit.id} buses=[{' '.join(buses)}] conns=[{conns}] "
            f"kvs=[{unit.vn_hv_kv} {unit.vn_lv_kv}] "
            f"kvas=[{unit.rating_kva} {unit.rating_kva}] xhl={np.sqrt(unit.vk_percent**2 - unit.vkr_percent**2)} "
            f"%loadloss={unit.vkr_percent} taps=[{taps}] leadlag={'lead' if clock == '11' else 'lag'} ppm=1e-3"
        )


def _line(line):
    def matrix(rows):
        return "[" + " | ".join(" ".join(map(str, row[: at + 1])) for at, row in enumerate(np.array(rows))) + "]"

    wires, count = line.wires, len(line.wires.conductors)
    one, other = ("".join(f".{each}" for each in end) for end in wires.ends)
    nanofarads = 1e3 * np.array(wires.b_us or np.zeros((count, count))) / (2 * np.pi * 60)
    return (
        f"new line.{line.id} phases={count} bus1={line.from_bus}{one} bus2={line.to_bus}{other} length=1 "
        f"rmatrix={matrix(wires.r_ohm)} xmatrix={matrix(wires.x_ohm)} cmatrix={matrix(nanofarads)}"
    )
