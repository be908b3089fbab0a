"""A pandapower transformer's tap: its saved position, and what regulates it. No controller is ever built or run."""

import cmath
import math
from collections.abc import Iterator
from typing import Any

from solver_core.formats.inputs import Entry
from solver_core.formats.job_json import parse_json
from solver_core.formats.networks.draft import Draft
from solver_core.formats.networks.pandapower_tables import PandapowerRow
from solver_core.formats.refusal import listing, refusal
from solver_core.formats.tables.numerals import tidy

_FROZEN = "its tap stays as saved"


def saved_tap(unit: PandapowerRow, draft: Draft) -> tuple[str, complex]:
    """The tapped side, and the factor on that winding's voltage."""
    position, neutral, side = unit.optional("tap_pos"), unit.optional("tap_neutral"), unit.text("tap_side")
    if position is None or neutral is None or position == neutral:
        return "hv", 1
    if side not in ("hv", "lv") or _changer_type(unit) not in ("Ratio", "Symmetrical", "Ideal"):
        draft.note(f"{unit.id} has no tap side or changer type, so tap_pos has no effect, as in pandapower.")
        return "hv", 1
    return side, _tap_factor(unit, position - neutral)


def _changer_type(unit: PandapowerRow) -> str | None:
    if "tap_changer_type" in unit.values:
        return unit.text("tap_changer_type")
    # Before version 3 every changer was of the ratio type, unless it was marked as a phase shifter.
    return "Ideal" if unit.flag("tap_phase_shifter") else "Ratio"


def _tap_factor(unit: PandapowerRow, steps: float) -> complex:
    change = steps * (unit.optional("tap_step_percent") or 0) / 100
    angle = math.radians(unit.optional("tap_step_degree") or 0)
    if _changer_type(unit) == "Ideal":
        return cmath.rect(1, angle * steps or 2 * math.asin(max(-1, min(1, change / 2))))
    return 1 + cmath.rect(change, angle)


def regulate_taps(units: list[PandapowerRow], controllers: list[PandapowerRow], draft: Draft, wanted: bool) -> None:
    """Give the draft's transformers their `regulation`, or only note that the file has it."""
    entries = {entry["id"]: entry for entry in draft.parts["transformers"] if entry.get("in_service", True)}
    rules: dict[str, list[PandapowerRow]] = {unit.index: [] for unit in units}
    for index, rule in (pair for row in controllers if row.in_service for pair in _tap_rules(row)):
        rules.get(index, []).append(rule)
    steered = {index for row in controllers if row.in_service for index in _steered_controllers(row)}
    controlled = [u for u in units if u.id in entries and (rules[u.index] or u.optional_flag("autoTap"))]
    if controlled and not wanted:
        names = listing(unit.id for unit in controlled)
        draft.note(f"{names}: the file has tap control, but the taps stay as saved. --regulate-taps reads it.")
    elif wanted and not controlled:
        draft.note("no transformer has a tap controller or autoTap, so --regulate-taps changes nothing.")
    for unit in controlled if wanted else []:
        if not rules[unit.index] and unit.optional("autoTapSetp") is None:
            draft.note(f"{unit.id} has autoTap but no autoTapSetp, so its tap stays as saved.")
            continue
        if rules[unit.index] and _changer_type(unit) is None:
            draft.note(f"{unit.id} has no tap_changer_type, so its tap stays as saved, as in pandapower.")
            continue
        if any(rule.index in steered for rule in rules[unit.index]):
            draft.unsupported(unit.id, "tap controller whose set point another controller moves", _FROZEN)
            continue
        found = [_regulation(unit, rule, draft) for rule in rules[unit.index] or [_simbench_rule(unit, draft)]]
        if any(other != found[0] for other in found):
            raise refusal(draft.where, f"{unit.id} has controllers that disagree: take one out of service", [unit.id])
        if found[0]:
            entries[unit.id] |= {"tap_side": unit.text("tap_side"), "regulation": found[0]}
            draft.tap_controllers.add(unit.id)


def _plain(value: Any) -> Any:
    """Without the wrappers around NumPy's numbers and arrays."""
    if isinstance(value, dict) and "_object" in value:
        return _plain(value["_object"])
    return [_plain(item) for item in value] if isinstance(value, list) else value


def _saved_controller(row: PandapowerRow) -> tuple[str, dict[str, Any]]:
    """The name of a controller's class, and its attributes."""
    saved = row.values.get("object", row.values.get("controller"))
    saved = parse_json(saved, row.where) if isinstance(saved, str) and saved.startswith("{") else saved
    if not isinstance(saved, dict):
        return "", {}
    kind, state = str(saved.get("_class")), saved.get("_object")
    state = parse_json(state, row.where) if isinstance(state, str) and state.startswith("{") else state
    if isinstance(state, dict):
        return kind, {key: _plain(value) for key, value in state.items()}
    if "TapControl" in kind:
        raise refusal(row.where, f"{row.id} is not laid out as pandapower writes it", [row.id])
    return kind, {}


def _steered_controllers(row: PandapowerRow) -> list[str]:
    """The indexes of the controllers whose settings this one changes, as VmSetTapControl does."""
    _, state = _saved_controller(row)
    for table, index in (("output_element", "output_element_index"), ("element", "element_index")):
        if state.get(table) == "controller":
            indexes = state.get(index)
            return [str(each) for each in (indexes if isinstance(indexes, list) else [indexes])]
    return []


def _tap_rules(row: PandapowerRow) -> Iterator[tuple[str, PandapowerRow]]:
    """A tap controller's settings for each of its transformers, by that one's index."""
    kind, state = _saved_controller(row)
    if "TapControl" not in kind or "output_element" in state:
        return
    if state.get("element", state.get("trafotable", "trafo")) != "trafo":
        return
    indexes = state.get("element_index", state.get("tid"))
    indexes = indexes if isinstance(indexes, list) else [indexes]
    for position, index in enumerate(indexes):
        own = {k: v[position] if isinstance(v, list) and len(v) == len(indexes) else v for k, v in state.items()}
        rule = PandapowerRow(row.where, row.table, row.index, own | {"class": kind, "unit": index})
        yield rule.reference("unit"), rule


def _simbench_rule(unit: PandapowerRow, draft: Draft) -> PandapowerRow:
    """SimBench gives a set point alone, which a tap that moves in steps can miss by half a step."""
    draft.note("autoTap gives no deadband, so half a tap step was taken.")
    target_pu, half_step = unit.number("autoTapSetp"), abs(unit.optional("tap_step_percent") or 0) / 200
    band = {"vm_lower_pu": target_pu - half_step, "vm_upper_pu": target_pu + half_step}
    side = (unit.text("autoTapSide") or "lv").lower()
    return PandapowerRow(unit.where, unit.table, unit.index, band | {"class": "DiscreteTapControl", "side": side})


def _regulation(unit: PandapowerRow, rule: PandapowerRow, draft: Draft) -> Entry | None:
    if rule.text("class") not in ("DiscreteTapControl", "ContinuousTapControl"):
        draft.unsupported(unit.id, "tap controller that is neither continuous nor discrete", _FROZEN)
    elif rule.text("side") != "lv":
        draft.unsupported(unit.id, "tap controller that holds the high-voltage side", _FROZEN)
    elif (
        unit.text("tap_side") not in ("hv", "lv")
        or _changer_type(unit) == "Ideal"
        or not unit.optional("tap_step_percent")
    ):
        draft.unsupported(unit.id, "tap controller on a tap that does not change the ratio", _FROZEN)
    else:
        names = ("vm_lower_pu", "vm_upper_pu") if rule.text("class") == "DiscreteTapControl" else ("vm_set_pu",) * 2
        low_pu, high_pu = map(rule.number, names)
        regulation = {"target_pu": (low_pu + high_pu) / 2, "deadband_pu": round((high_pu - low_pu) / 2, 12)}
        ends = [unit.optional("tap_min"), unit.optional("tap_max")]
        if rule.flag("check_tap_bounds", True) and None not in ends:
            ratios = sorted(abs(_tap_factor(unit, (end or 0) - (unit.optional("tap_neutral") or 0))) for end in ends)
            regulation |= {"tap_ratio_min": ratios[0], "tap_ratio_max": ratios[1]}
        return {name: tidy(value) for name, value in regulation.items()}
    return None
