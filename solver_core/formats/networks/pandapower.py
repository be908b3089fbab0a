"""A pandapower network's elements, in the job's terms."""

import cmath
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from solver_core.formats.inputs import ReadOptions
from solver_core.formats.networks.draft import Draft
from solver_core.formats.networks.pandapower_tables import PandapowerRow, is_frame, profile_sheets, rows_of
from solver_core.formats.networks.pandapower_taps import regulate_taps, saved_tap
from solver_core.formats.refusal import listing, quoted
from solver_core.formats.tables.numerals import tidy

# The names of the rows that essop.to_pandapower adds begin with these.
SET_POINT, ADDED_ENTRY = "essop set-point: ", "essop forecast: "
_UNBALANCED = {"asymmetric_load": "loads", "asymmetric_sgen": "generation"}
_READ = {*"bus ext_grid gen line trafo switch shunt ward load sgen storage motor".split(), *_UNBALANCED}  # noqa: SIM905
_NOT_ELEMENTS = ("bus_geodata", "line_geodata", "controller", "measurement", "poly_cost", "pwl_cost", "group")
_CAUSES = {
    "trafo3w": "three-winding transformer",
    "impedance": "per-unit impedance element; use a line or a transformer",
    "xward": "extended ward equivalent, which controls a voltage",
    "dcline": "DC line; an SOP belongs in the job's devices",
}
# pandapower's switch_rx_ratio, which splits a switch's impedance.
_SWITCH_R_OVER_X = 2
# pandapower's rise of resistance for each kelvin above 20 °C, where the lines give none.
_USUAL_ALPHA = 4e-3
# Saved options of its power flow that are applied, or that change only how it is solved and reported.
_OPTIONS_MET = frozenset(
    "consider_line_temperature enforce_p_lims enforce_q_lims switch_rx_ratio voltage_depend_loads "  # noqa: SIM905
    "algorithm calculate_voltage_angles check_connectivity copy_constraints_to_ppc delta delta_q "
    "distributed_slack init "
    "init_results init_va_degree init_vm_pu lightsim2grid max_iteration numba only_v_results permc_spec recycle "
    "run_control tdpf_delay_s tdpf_update_r_theta tolerance_mva trafo3w_losses use_umfpack v_debug".split()
)
# The others, with the one value that the model shares.
_OPTIONS_FIXED = {
    "ac": True,
    "mode": "pf",
    "neglect_open_switch_branches": False,
    "tdpf": False,
    "trafo_loading": "current",
    "trafo_model": "t",
}


def read_pandapower(net: dict[str, Any], draft: Draft, options: ReadOptions) -> None:
    _NetReader(net, draft).read(options.regulate_taps)


class _NetReader:
    def __init__(self, net: dict[str, Any], draft: Draft) -> None:
        self.net, self.draft = net, draft
        self.buses = {bus.index: bus for bus in self.rows("bus")}
        self.dead = {index for index, bus in self.buses.items() if not bus.in_service}
        self.idle: list[str] = []
        self.elements: dict[str, dict[str, Any]] = {}
        saved = net.get("user_pf_options")
        self.options = PandapowerRow(draft.where, "the", "user_pf_options", saved if isinstance(saved, dict) else {})

    def read(self, regulate: bool) -> None:
        self.check_options()
        self.read_buses()
        self.read_sources()
        for line in self.rows("line"):
            self.read_line(line)
        for transformer in self.rows("trafo"):
            self.read_transformer(transformer)
        regulate_taps(self.rows("trafo"), self.rows("controller"), self.draft, regulate)
        self.elements = {
            entry["id"]: entry for part in ("branches", "transformers") for entry in self.draft.parts[part]
        }
        for switch in self.rows("switch"):
            self.read_switch(switch)
        self.read_shunts()
        self.read_powers()
        self.read_unbalanced_powers()
        self.name_the_rest(regulate)
        if isinstance(profiles := self.net.get("profiles"), dict) and profiles:
            self.draft.profile_sheets = partial(profile_sheets, profiles, self.draft.where)

    def rows(self, table: str) -> list[PandapowerRow]:
        return rows_of(self.net, table, self.draft.where)

    def check_options(self) -> None:
        for name, value in self.options.values.items():
            if name not in _OPTIONS_MET and value != _OPTIONS_FIXED.get(name, ...):
                self.draft.unsupported(f"{name} = {quoted(value)}", "saved in user_pf_options", "not applied")
        applied = [
            name
            for name in ("consider_line_temperature", "enforce_p_lims", "enforce_q_lims")
            if self.options.flag(name)
        ]
        if applied:
            self.draft.note(f"the saved user_pf_options were applied: {listing(applied)}.")

    def within_limits(self, unit: PandapowerRow, column: str) -> float:
        """A generator's p_mw or q_mvar, held within its limits where the saved options say so."""
        value = unit.number(column)
        if unit.table in ("sgen", "gen") and self.options.flag(f"enforce_{column[0]}_lims"):
            low, high = unit.optional(f"min_{column}"), unit.optional(f"max_{column}")
            value = min(max(value, -math.inf if low is None else low), math.inf if high is None else high)
            if column == "q_mvar" and unit.flag("reactive_capability_curve"):
                self.draft.unsupported(
                    unit.id, "enforce_q_lims by a capability curve", "min_q_mvar and max_q_mvar apply"
                )
        return value

    def active(self, table: str) -> Iterator[tuple[PandapowerRow, str]]:
        """The elements that are in service on a bus that is, each with that bus."""
        for element in self.rows(table):
            if (element.text("name") or "").startswith(SET_POINT):
                self.draft.note("the set-points of an earlier schedule, which to_pandapower added, were left out.")
            elif element.in_service and element.reference("bus") not in self.dead:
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
            self.draft.source_angle_degrees[bus] = grid.optional("va_degree") or 0
        for generator, bus in self.active("gen"):
            if generator.flag("slack"):
                self.draft.add("sources", bus=bus, v_pu=generator.number("vm_pu"))
            else:
                self.draft.unsupported(generator.id, "voltage-controlled generator", "fixed power, no reactive power")
                p_kw = 1e3 * self.within_limits(generator, "p_mw") * generator.number("scaling", 1)
                self.draft.add_power("generation", bus, p_kw, 0, id=generator.id, rated_kw=_rating_kw(generator, p_kw))

    def warming(self, line: PandapowerRow) -> float:
        """The factor on a line's resistance at 20 °C."""
        if not self.options.flag("consider_line_temperature"):
            return 1
        alpha = (line.optional("alpha") or 0) if "alpha" in line.values else _USUAL_ALPHA
        return 1 + alpha * (line.number("temperature_degree_celsius") - 20)

    def read_line(self, line: PandapowerRow) -> None:
        length_km, parallel = line.number("length_km"), line.positive("parallel", 1)
        hertz = PandapowerRow(self.draft.where, "the", "network", self.net).positive("f_hz", 50)
        rating_ka = None if line.values.get("max_i_ka") == math.inf else line.optional("max_i_ka")
        ends = line.reference("from_bus"), line.reference("to_bus")
        self.draft.add(
            "branches",
            id=line.id,
            from_bus=ends[0],
            to_bus=ends[1],
            r_ohm=line.number("r_ohm_per_km") * length_km / parallel * self.warming(line),
            x_ohm=line.number("x_ohm_per_km") * length_km / parallel,
            b_us=2e-3 * math.pi * hertz * line.number("c_nf_per_km") * length_km * parallel or None,
            g_us=line.number("g_us_per_km", 0) * length_km * parallel or None,
            max_current_a=None if rating_ka is None else 10 * rating_ka * parallel * _permitted_percent(line),
            in_service=None if line.in_service else False,
        )
        # As in pandapower, a line to a bus that is out of service still charges from its other end.
        for bus in sorted(self.dead.intersection(ends)):
            self.draft.add("switches", id=f"{line.id} at bus {bus}", bus=bus, element=line.id, closed=False)

    def read_transformer(self, unit: PandapowerRow) -> None:
        parallel, ends = unit.positive("parallel", 1), (unit.reference("hv_bus"), unit.reference("lv_bus"))
        side, tap = saved_tap(unit, self.draft)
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

    def read_switch(self, switch: PandapowerRow) -> None:
        bus, other, kind = switch.reference("bus"), switch.reference("element"), switch.text("et")
        closed, impedance_ohm = switch.flag("closed", True), switch.optional("z_ohm")
        rating_ka = switch.optional("in_ka") if closed and switch.values.get("in_ka") != math.inf else None
        rating_a = 1e3 * rating_ka if rating_ka else None
        if kind in ("l", "t"):
            element = f"{'line' if kind == 'l' else 'trafo'} {other}"
            self.draft.add("switches", id=switch.id, bus=bus, element=element, closed=closed)
            if rating_a and element in self.elements:
                self.limit_by_switch(self.elements[element], bus, rating_a, switch.id)
        elif kind == "b":
            closed = closed and self.dead.isdisjoint((bus, other))
            if closed and impedance_ohm:
                r_over_x = self.options.number("switch_rx_ratio", _SWITCH_R_OVER_X)
                x_ohm = impedance_ohm / math.hypot(1, r_over_x)
                values = {"r_ohm": r_over_x * x_ohm, "x_ohm": x_ohm, "max_current_a": rating_a}
                self.draft.add("branches", id=switch.id, from_bus=bus, to_bus=other, **values)
            else:
                self.draft.add("switches", id=switch.id, bus=bus, to_bus=other, closed=closed)
                if closed and rating_a:
                    self.draft.coupler_ratings_a[switch.id] = rating_a
        elif kind == "t3":
            self.idle.append(switch.id)
        else:
            self.draft.unsupported(switch.id, f"switch of type {quoted(kind)}")

    def limit_by_switch(self, element: dict[str, Any], bus: str, rating_a: float, switch: str) -> None:
        field, limit = "max_current_a", rating_a
        if "rating_kva" in element:
            winding_kv = element["vn_hv_kv" if bus == element["hv_bus"] else "vn_lv_kv"]
            field, limit = (
                "max_loading_percent",
                100 * rating_a * math.sqrt(3) * winding_kv / (element["rating_kva"] or 1),
            )
        if limit < element.get(field, math.inf):
            element[field] = tidy(limit)
            self.draft.note(f"{element['id']} is limited by the {rating_a:g} A of {switch}.")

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
            self.draft.add_power("loads", bus, 1e3 * ward.number("ps_mw"), 1e3 * ward.number("qs_mvar"), id=ward.id)

    def read_powers(self) -> None:
        batteries = []
        for table, part in (("load", "loads"), ("sgen", "generation"), ("storage", "loads")):
            for element, bus in self.active(table):
                factor = 1e3 * element.number("scaling", 1)
                p_kw, q_kvar = (factor * self.within_limits(element, column) for column in ("p_mw", "q_mvar"))
                # A battery follows its set point. A load's sn_mva is often only its saved power, so it is no rating.
                deviation = 0 if table == "storage" else None
                rated_kw = _rating_kw(element, p_kw) if table == "sgen" else None
                more = {"id": element.id, "deviation": deviation, "rated_kw": rated_kw}
                self.draft.add_power(part, bus, p_kw, q_kvar, _profile(element), **more)
                batteries += [element.id] if table == "storage" else []
                varies = any(element.optional(name) for name in element.values if str(name).startswith("const_"))
                if varies and self.options.flag("voltage_depend_loads", True):
                    self.draft.unsupported(element.id, "load that depends on the voltage", "constant power")
        if batteries:
            self.draft.note(f"{listing(batteries)}: taken as fixed loads. To schedule one, make it a device instead.")
        for motor, bus in self.active("motor"):
            shaft_kw = 1e3 * motor.number("pn_mech_mw") * motor.number("scaling", 1)
            p_kw = shaft_kw * motor.number("loading_percent", 100) / motor.positive("efficiency_percent", 100)
            q_kvar = p_kw * math.tan(math.acos(min(1, motor.positive("cos_phi"))))
            self.draft.add_power("loads", bus, p_kw, q_kvar, id=motor.id)

    def read_unbalanced_powers(self) -> None:
        summed = []
        for table, part in _UNBALANCED.items():
            for element, bus in self.active(table):
                factor = 1e3 * element.number("scaling", 1)
                p_kw, q_kvar = (
                    factor * sum(element.number(name.format(phase)) for phase in "abc")
                    for name in ("p_{}_mw", "q_{}_mvar")
                )
                self.draft.add_power(part, bus, p_kw, q_kvar, _profile(element), id=element.id)
                summed.append(element.id)
        if summed:
            self.draft.note(
                f"{listing(summed)}: the phases were summed. The model is balanced, so one phase may fare worse."
            )

    def name_the_rest(self, regulate: bool) -> None:
        """Any other table with a bus in it holds elements, whether this version of pandapower is known or not."""
        unused = []
        for table, frame in self.net.items():
            if table in _READ or table.startswith(("res_", "_")) or table.endswith("geodata") or not is_frame(frame):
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
            self.draft.note(
                f"controllers are not run: {'other ' if regulate else 'taps and '}set points stay as they were saved."
            )
            unused.remove("controller")
        if unused:
            self.draft.note(f"these tables were not used: {listing(sorted(unused))}.")


def _permitted_percent(element: PandapowerRow) -> float:
    """The share of its rating that a line or transformer may carry. pandapower fills in 0 where none was given."""
    return element.number("df", 1) * (element.optional("max_loading_percent") or 100)


def _rating_kw(generator: PandapowerRow, p_kw: float) -> float | None:
    """Its nameplate, or else its largest power, unless the saved power is already above that."""
    for column in ("sn_mva", "max_p_mw"):
        rating_mw = generator.values.get(column)
        if isinstance(rating_mw, int | float) and 0 < rating_mw < 1e6:
            return 1e3 * rating_mw if abs(p_kw) <= 1e3 * rating_mw * (1 + 1e-12) else None
    return None


def _profile(element: PandapowerRow) -> str | None:
    """SimBench names a profile. Elsewhere the type, such as PV, serves, unless it is only the winding's."""
    name = element.text("profile") or element.text("type")
    return None if name in ("wye", "delta") else name
