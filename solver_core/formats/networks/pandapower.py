"""A network saved by pandapower's to_json, read as plain data. No class that the file names is ever built."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeGuard

from solver_core.formats.job_json import parse_json
from solver_core.formats.networks.draft import Draft
from solver_core.formats.refusal import listing, quoted, refusal

_READ = ("bus", "ext_grid", "gen", "line", "trafo", "switch", "shunt", "ward", "load", "sgen", "storage", "motor")
_NOT_ELEMENTS = ("bus_geodata", "line_geodata", "controller", "measurement", "poly_cost", "pwl_cost", "group")
_CAUSES = {
    "trafo3w": "three-winding transformer",
    "impedance": "per-unit impedance element; use a line or a transformer",
    "xward": "extended ward equivalent, which controls a voltage",
    "asymmetric_load": "unbalanced load",
    "asymmetric_sgen": "unbalanced generator",
    "dcline": "DC line; an SOP belongs in the job's devices",
}
# pandapower's switch_rx_ratio, which splits a switch's impedance.
_SWITCH_R_OVER_X = 2


@dataclass(frozen=True)
class _Element:
    """One row of one table, whose values are checked as they are taken."""

    where: str
    table: str
    index: str
    values: dict[str, Any]

    @property
    def id(self) -> str:
        return f"{self.table} {self.index}"

    def optional(self, column: str) -> float | None:
        value = self.values.get(column)
        if value is None or value != value:
            return None
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e30:
            raise refusal(self.where, f"{self.id}, {column}: {quoted(value)} is not a finite number", [self.id])
        return float(value)

    def number(self, column: str, default: float | None = None) -> float:
        """`default` is for a column that the table lacks, as those of older versions do."""
        value = self.optional(column) if column in self.values else default
        if value is None:
            raise refusal(self.where, f"{self.id} has no value for {column}", [self.id])
        return value

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-30:
            raise refusal(self.where, f"{self.id}, {column}: {value:g} is not positive", [self.id])
        return value

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.values.get(column)
        if value is None or value != value:
            return default
        if value not in (True, False):
            raise refusal(self.where, f"{self.id}, {column}: {quoted(value)} is not true or false", [self.id])
        return bool(value)

    def reference(self, column: str) -> str:
        return f"{self.number(column):.17g}"

    def text(self, column: str) -> str | None:
        value = self.values.get(column)
        return value if isinstance(value, str) else None

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)


def is_pandapower(data: object) -> TypeGuard[dict[str, Any]]:
    return isinstance(data, dict) and (data.get("_class") == "pandapowerNet" or _is_frame(data.get("bus")))


def read_pandapower(data: dict[str, Any], draft: Draft) -> None:
    net = data.get("_object", data)
    if isinstance(net, str):
        net = parse_json(net, draft.where)
    if not isinstance(net, dict) or not _is_frame(net.get("bus")):
        raise refusal(draft.where, "the pandapower network has no bus table: save it again with pandapower.to_json")
    _NetReader(net, draft).read()


def _is_frame(value: object) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


class _NetReader:
    def __init__(self, net: dict[str, Any], draft: Draft) -> None:
        self.net, self.draft = net, draft
        self.buses = {bus.index: bus for bus in self.rows("bus")}
        self.dead = {index for index, bus in self.buses.items() if not bus.in_service}
        self.idle: list[str] = []

    def read(self) -> None:
        self.read_buses()
        self.read_sources()
        for line in self.rows("line"):
            self.read_line(line)
        for transformer in self.rows("trafo"):
            self.read_transformer(transformer)
        for switch in self.rows("switch"):
            self.read_switch(switch)
        self.read_shunts()
        self.read_powers()
        self.name_the_rest()

    def rows(self, table: str) -> list[_Element]:
        if table not in self.net:
            return []
        frame = self.net[table].get("_object") if _is_frame(self.net[table]) else None
        if isinstance(frame, str):
            frame = parse_json(frame, f"{self.draft.where}, table {table}")
        try:
            if not isinstance(frame, dict):
                raise TypeError
            return [
                _Element(self.draft.where, table, str(index), dict(zip(frame["columns"], row, strict=True)))
                for index, row in zip(frame["index"], frame["data"], strict=True)
            ]
        except (KeyError, TypeError, ValueError):
            message = f"the table {quoted(table)} is not laid out as pandapower.to_json writes it"
            raise refusal(self.draft.where, message) from None

    def active(self, table: str) -> Iterator[tuple[_Element, str]]:
        """The elements that are in service on a bus that is, each with that bus."""
        for element in self.rows(table):
            if element.in_service and element.reference("bus") not in self.dead:
                yield element, element.reference("bus")
            else:
                self.idle.append(element.id)

    def read_buses(self) -> None:
        for bus in self.rows("bus"):
            # pandapower fills in 0 and 2 where no limit was given.
            low, high = bus.optional("min_vm_pu"), bus.optional("max_vm_pu")
            limits = {"v_min_pu": low or None, "v_max_pu": None if high == 2 else high}
            self.draft.add("buses", id=bus.index, vn_kv=bus.number("vn_kv"), **limits)

    def read_sources(self) -> None:
        for grid, bus in self.active("ext_grid"):
            self.draft.add("sources", bus=bus, v_pu=grid.number("vm_pu"))
        for generator, bus in self.active("gen"):
            if generator.flag("slack"):
                self.draft.add("sources", bus=bus, v_pu=generator.number("vm_pu"))
            else:
                self.draft.unsupported(generator.id, "voltage-controlled generator", "fixed power, no reactive power")
                self.draft.add_power(
                    "generation", bus, 1e3 * generator.number("p_mw") * generator.number("scaling", 1), 0
                )

    def read_line(self, line: _Element) -> None:
        length_km, parallel = line.number("length_km"), line.positive("parallel", 1)
        hertz = _Element(self.draft.where, "the", "network", self.net).positive("f_hz", 50)
        rating_ka = None if line.values.get("max_i_ka") == math.inf else line.optional("max_i_ka")
        ends = line.reference("from_bus"), line.reference("to_bus")
        self.draft.add(
            "branches",
            id=line.id,
            from_bus=ends[0],
            to_bus=ends[1],
            r_ohm=line.number("r_ohm_per_km") * length_km / parallel,
            x_ohm=line.number("x_ohm_per_km") * length_km / parallel,
            b_us=2e-3 * math.pi * hertz * line.number("c_nf_per_km") * length_km * parallel or None,
            g_us=line.number("g_us_per_km", 0) * length_km * parallel or None,
            max_current_a=None if rating_ka is None else 10 * rating_ka * parallel * _permitted_percent(line),
            in_service=None if line.in_service else False,
        )
        # As in pandapower, a line to a bus that is out of service still charges from its other end.
        for bus in sorted(self.dead.intersection(ends)):
            self.draft.add("switches", id=f"{line.id} at bus {bus}", bus=bus, element=line.id, closed=False)

    def read_transformer(self, unit: _Element) -> None:
        parallel, ends = unit.positive("parallel", 1), (unit.reference("hv_bus"), unit.reference("lv_bus"))
        side, tap = self.tap(unit)
        shift = math.degrees(cmath.phase(tap)) * (-1 if side == "lv" else 1)
        self.draft.phase_shift_degrees[unit.id] = (unit.optional("shift_degree") or 0) + shift
        self.draft.add(
            "transformers",
            id=unit.id,
            hv_bus=ends[0],
            lv_bus=ends[1],
            rating_kva=1e3 * unit.number("sn_mva") * parallel,
            **{name: unit.number(name) for name in ("vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent")},
            no_load_loss_kw=unit.number("pfe_kw") * parallel,
            no_load_current_percent=unit.number("i0_percent"),
            tap_ratio=abs(tap),
            tap_side=side,
            max_loading_percent=_permitted_percent(unit),
            in_service=None if unit.in_service and self.dead.isdisjoint(ends) else False,
        )
        if not unit.in_service:
            return
        if unit.flag("tap_dependency_table") or unit.flag("tap_dependent_impedance"):
            self.draft.unsupported(unit.id, "values that depend on the tap by a table", "the nameplate's values")
        if any(unit.optional(f"leakage_{part}_ratio_hv") not in (None, 0.5) for part in ("resistance", "reactance")):
            self.draft.unsupported(unit.id, "impedance split unevenly between the windings", "split evenly")
        if unit.optional("tap2_pos") not in (None, unit.optional("tap2_neutral")):
            self.draft.unsupported(unit.id, "second tap changer", "that changer is taken at neutral")

    def tap(self, unit: _Element) -> tuple[str, complex]:
        """The tapped side, and the factor on that winding's voltage."""
        position, neutral, side = unit.optional("tap_pos"), unit.optional("tap_neutral"), unit.text("tap_side")
        if position is None or neutral is None or position == neutral:
            return "hv", 1
        # Before version 3 every changer was of the ratio type, unless it was marked as a phase shifter.
        older_kind = "Ideal" if unit.flag("tap_phase_shifter") else "Ratio"
        kind = unit.text("tap_changer_type") if "tap_changer_type" in unit.values else older_kind
        change = (position - neutral) * (unit.optional("tap_step_percent") or 0) / 100
        angle = math.radians(unit.optional("tap_step_degree") or 0)
        if side not in ("hv", "lv") or kind not in ("Ratio", "Symmetrical", "Ideal"):
            self.draft.note(f"{unit.id} has no tap side or changer type, so tap_pos has no effect, as in pandapower.")
            return "hv", 1
        if kind == "Ideal":
            return side, cmath.rect(1, angle * (position - neutral) or 2 * math.asin(max(-1, min(1, change / 2))))
        return side, 1 + cmath.rect(change, angle)

    def read_switch(self, switch: _Element) -> None:
        bus, other, kind = switch.reference("bus"), switch.reference("element"), switch.text("et")
        closed, impedance_ohm = switch.flag("closed", True), switch.optional("z_ohm")
        if kind in ("l", "t"):
            element = f"{'line' if kind == 'l' else 'trafo'} {other}"
            self.draft.add("switches", id=switch.id, bus=bus, element=element, closed=closed)
        elif kind == "b":
            closed = closed and self.dead.isdisjoint((bus, other))
            if closed and impedance_ohm:
                x_ohm = impedance_ohm / math.hypot(1, _SWITCH_R_OVER_X)
                impedance = {"r_ohm": _SWITCH_R_OVER_X * x_ohm, "x_ohm": x_ohm}
                self.draft.add("branches", id=switch.id, from_bus=bus, to_bus=other, **impedance)
            else:
                self.draft.add("switches", id=switch.id, bus=bus, to_bus=other, closed=closed)
        elif kind == "t3":
            self.idle.append(switch.id)
        else:
            self.draft.unsupported(switch.id, f"switch of type {quoted(kind)}")
        if closed and switch.optional("in_ka"):
            self.draft.unsupported(switch.id, "current rating on a switch", "the rating is not enforced")

    def read_shunts(self) -> None:
        for shunt, bus in self.active("shunt"):
            if shunt.flag("step_dependency_table"):
                self.draft.unsupported(shunt.id, "power that depends on the step by a table", "equal steps")
            factor = 1e3 * shunt.number("step", 1)
            if shunt.optional("vn_kv") and bus in self.buses:
                factor *= (self.buses[bus].number("vn_kv") / shunt.positive("vn_kv")) ** 2
            powers = {"q_kvar": -factor * shunt.number("q_mvar"), "p_kw": factor * shunt.number("p_mw")}
            self.draft.add("shunts", id=shunt.id, bus=bus, **powers)
        for ward, bus in self.active("ward"):
            powers = {"q_kvar": -1e3 * ward.number("qz_mvar"), "p_kw": 1e3 * ward.number("pz_mw")}
            self.draft.add("shunts", id=ward.id, bus=bus, **powers)
            self.draft.add_power("loads", bus, 1e3 * ward.number("ps_mw"), 1e3 * ward.number("qs_mvar"))

    def read_powers(self) -> None:
        batteries = []
        for table, part in (("load", "loads"), ("sgen", "generation"), ("storage", "loads")):
            for element, bus in self.active(table):
                factor = 1e3 * element.number("scaling", 1)
                p_kw, q_kvar = factor * element.number("p_mw"), factor * element.number("q_mvar")
                self.draft.add_power(part, bus, p_kw, q_kvar, _profile(element))
                if table == "storage":
                    self.draft.parts[part][-1]["deviation"] = 0  # A battery follows its set point.
                    batteries.append(element.id)
                if any(element.optional(name) for name in element.values if str(name).startswith("const_")):
                    self.draft.unsupported(element.id, "load that depends on the voltage", "constant power")
        if batteries:
            self.draft.note(f"{listing(batteries)}: taken as fixed loads. To schedule one, make it a device instead.")
        for motor, bus in self.active("motor"):
            shaft_kw = 1e3 * motor.number("pn_mech_mw") * motor.number("scaling", 1)
            p_kw = shaft_kw * motor.number("loading_percent", 100) / motor.positive("efficiency_percent", 100)
            self.draft.add_power("loads", bus, p_kw, p_kw * math.tan(math.acos(min(1, motor.positive("cos_phi")))))

    def name_the_rest(self) -> None:
        """Any other table with a bus in it holds elements, whether this version of pandapower is known or not."""
        unused = ["profiles"] if self.net.get("profiles") else []
        for table, frame in self.net.items():
            if table in _READ or table.startswith(("res_", "_")) or table.endswith("geodata") or not _is_frame(frame):
                continue
            elements = self.rows(table)
            on_a_bus = any("bus" in str(column).split("_") for element in elements[:1] for column in element.values)
            if table in _NOT_ELEMENTS or not on_a_bus:
                unused += [table] if elements else []
                continue
            for element in elements:
                if element.in_service:
                    self.draft.unsupported(element.id, _CAUSES.get(table, "no such element in the model"))
                else:
                    self.idle.append(element.id)
        if self.idle:
            self.draft.note(f"left out, being out of service: {listing(self.idle, len(self.idle))}.")
        if "controller" in unused:
            self.draft.note("controllers are not run: taps and set points stay as they were saved.")
        if unused:
            self.draft.note(f"these tables were not used: {listing(sorted(unused))}.")


def _permitted_percent(element: _Element) -> float:
    """The share of its rating that a line or transformer may carry. pandapower fills in 0 where none was given."""
    return element.number("df", 1) * (element.optional("max_loading_percent") or 100)


def _profile(element: _Element) -> str | None:
    """SimBench names a profile. Elsewhere the type, such as PV, serves, unless it is only the winding's."""
    name = element.text("profile") or element.text("type")
    return None if name in ("wye", "delta") else name
