"""The device and the forecast errors that the form lays over an imported job."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from solver_core import InvalidJobError, Job
from solver_core.formats.networks.draft import CandidateSite
from solver_core.formats.refusal import fault, quoted
from solver_core.schema.failure import Fault

FROM_FILES, OTHER_BUSES, NO_DEVICE = "files", "other", "none"
# A large network has many feeders, not larger ones.
_LARGEST_SUGGESTED_KW = 1000


def site_choices(job: Job, sites: Sequence[CandidateSite]) -> dict[str, str]:
    """The first is the default."""
    choices = {FROM_FILES: "The devices in the files, with their own ratings"} if job.devices else {}
    for number, site in enumerate(sites, start=1):
        choices[str(number)] = f"{number}: {site.element}, between {' and '.join(site.buses)}"
    return choices | {OTHER_BUSES: "Other buses", NO_DEVICE: "No device: check the network alone"}


def suggestions(job: Job, sites: Sequence[CandidateSite], peak_kw: float) -> dict[str, str]:
    """First values that suit the network's size. A field stays empty where the files have a value for it."""
    size_kw = min(max(float(f"{peak_kw / 10:.1g}"), 1), _LARGEST_SUGGESTED_KW)
    values = {"site": next(iter(site_choices(job, sites))), "name": job.name or "", "charge_percent": "50"}
    values |= {"rating_kva": f"{size_kw:.0f}", "power_kw": f"{size_kw:.0f}", "capacity_kwh": f"{2 * size_kw:.0f}"}
    stated = job.uncertainty.model_fields_set
    values |= {"deviation": "", "budget": ""}
    if "deviation" not in stated:
        values["deviation"] = "auto" if job.uncertainty.history else "10"
    if "budget" not in stated:
        entries = (*job.forecast.loads, *job.forecast.generation)
        values["budget"] = str(len({entry.bus for entry in entries if np.any(entry.p_kw) or np.any(entry.q_kvar)}))
    return values


def designed(job: Mapping[str, Any], sites: Sequence[CandidateSite], values: Mapping[str, str]) -> dict[str, Any]:
    """Raises InvalidJobError, whose faults name fields of the form. The job's own checks are still to come."""
    design = _Design(values)
    result = {**job, "uncertainty": design.uncertainty(job.get("uncertainty", {}))}
    if values.get("site") != FROM_FILES or not job.get("devices"):
        result["devices"] = design.devices(sites)
    if design.faults:
        raise InvalidJobError(design.faults)
    return result | {"name": values["name"]} if values.get("name") else result


def field_of(path: str, values: Mapping[str, str]) -> str | None:
    """The field of the form that set this path of the job, if one did."""
    if path.startswith("devices") and values.get("site") != FROM_FILES:
        last = path.rpartition(".")[2]
        if last == "bus" and values.get("site") == OTHER_BUSES:
            return "first_bus" if "terminals[0]" in path else "second_bus"
        if last == "soc_initial_kwh":
            return "charge_percent"
        return last if last in ("rating_kva", "power_kw", "capacity_kwh") else "site"
    name = path.removeprefix("uncertainty.")
    return name if name in ("name", "deviation", "budget", "target_pocv") else None


class _Design:
    def __init__(self, values: Mapping[str, str]) -> None:
        self._values = values
        self.faults: list[Fault] = []

    def devices(self, sites: Sequence[CandidateSite]) -> list[dict[str, Any]]:
        if not (buses := self._buses(sites)):
            return []
        rating_kva = self._size("rating_kva", "is required")
        device: dict[str, Any] = {"id": "sop" if len(buses) > 1 else "battery"}
        device["terminals"] = [{"bus": bus, "rating_kva": rating_kva} for bus in buses]
        if self._text("power_kw") or self._text("capacity_kwh"):
            power_kw = self._size("power_kw", "is required with a capacity; empty both for no battery")
            capacity_kwh = self._size("capacity_kwh", "is required with a power; empty both for no battery")
            device["storage"] = {"power_kw": power_kw, "capacity_kwh": capacity_kwh}
            if self._text("charge_percent"):
                device["storage"]["soc_initial_kwh"] = self._share("charge_percent") * capacity_kwh
        elif len(buses) == 1:
            self.faults.append(fault("second_bus", "is required where there is no battery"))
        return [device]

    def uncertainty(self, from_files: Mapping[str, Any]) -> dict[str, Any]:
        uncertainty = dict(from_files)
        if deviation := self._text("deviation").lower():
            uncertainty["deviation"] = deviation if deviation == "auto" else self._share("deviation")
        if (budget := self._text("budget").lower()) == "auto":
            uncertainty["budget"] = budget
        elif budget.isascii() and budget.isdigit() and len(budget) < 10:
            uncertainty["budget"] = int(budget)
            uncertainty.pop("target_pocv", None)
        elif budget:
            self.faults.append(fault("budget", f"must be a whole number of buses, or auto, not {quoted(budget)}"))
        if self._text("target_pocv"):
            uncertainty["target_pocv"] = self._share("target_pocv")
        for kind in ("loads", "generation"):
            if self._text(f"shared_{kind}"):
                error = {"id": f"all {kind}", "applies_to": kind, "deviation": self._share(f"shared_{kind}")}
                others = [other for other in uncertainty.get("shared", ()) if other["id"] != error["id"]]
                uncertainty["shared"] = [*others, error]
        return uncertainty

    def _buses(self, sites: Sequence[CandidateSite]) -> list[str]:
        site, typed = self._text("site"), [name for name in ("first_bus", "second_bus") if self._text(name)]
        if site == OTHER_BUSES:
            if "first_bus" not in typed:
                self.faults.append(fault("first_bus", "is required with the site “Other buses”"))
                return []
            if self._text("first_bus") == self._text("second_bus"):
                self.faults.append(fault("second_bus", "is the first bus again; an SOP joins two"))
            return [self._text(name) for name in typed]
        self.faults += [fault(name, "is not used at this site; empty it, or choose “Other buses”") for name in typed]
        numbered = {str(number): found.buses for number, found in enumerate(sites, start=1)}
        if site not in (*numbered, NO_DEVICE):
            self.faults.append(fault("site", "is not one of this network's; choose again"))
        return numbered.get(site, [])

    def _text(self, name: str) -> str:
        return self._values.get(name, "")

    def _size(self, name: str, if_empty: str) -> float:
        if not self._text(name):
            self.faults.append(fault(name, if_empty))
        elif not 0 < self._number(name) < math.inf:
            self._refuse(name, "a number above 0, such as 1250 or 62.5")
        return self._number(name)

    def _share(self, name: str) -> float:
        percent = self._number(name, unit="%")
        if not 0 <= percent <= 100:
            self._refuse(name, "a percentage from 0 to 100, such as 10 or 2.5")
        return round(percent / 100, 12)

    def _number(self, name: str, unit: str = "") -> float:
        """NaN for anything else. 1,250 is not guessed at: it differs a thousandfold between countries."""
        try:
            return float(self._text(name).removesuffix(unit))
        except ValueError:
            return math.nan

    def _refuse(self, name: str, wanted: str) -> None:
        self.faults.append(fault(name, f"must be {wanted}, not {quoted(self._text(name))}"))
