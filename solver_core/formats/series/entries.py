"""A job's `forecast`: the network's own loads and generators, made to follow one day's series."""

from collections.abc import Container, Iterable

import numpy as np

from solver_core.formats.inputs import Entry, Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.channel import CATCH_ALL
from solver_core.formats.series.feeders import shares_of, spread_heads
from solver_core.formats.series.forecasts import Target, is_storage
from solver_core.formats.series.meanings import Place
from solver_core.formats.series.places import Places
from solver_core.formats.series.signal import Floats
from solver_core.formats.tables.numerals import tidy, tidy_list

_FAR_OUT_OF_SCALE, _ODD_MULTIPLIER = 10, 3
_KEPT_FIELDS = ("deviation", "deviation_up", "deviation_down", "curtailment")


class ForecastBuilder:
    """`selected` are the groups that the job's shared errors name, which each entry must stay in."""

    def __init__(
        self, series: dict[Target, Floats], places: Places, selected: set[str], where: str, reading: Reading
    ) -> None:
        self.series, self.places, self.selected, self.where, self.reading = series, places, selected, where, reading
        shapes = [target for target in series if target.place.kind == "profile"]
        if lone := [target.place.name for target in shapes if target._replace(field="p_kw") not in series]:
            raise refusal(where, f"profile {quoted(lone[0])} has a column for reactive power, but none for active")
        self.profiles = {t.place.name: tidy_list(series[t]) for t in shapes if (t.part, t.field) == (None, "p_kw")}
        self.followers: dict[str, set[str]] = {target.place.name: set() for target in shapes}

    def build(self, trusted: Container[Target] = ()) -> tuple[Entry, list[tuple[str, Entry]]]:
        """The forecast, and the entries that no series covers, each with its kind.

        The `trusted` series came with the network, so their unit is not in doubt.
        """
        forecast: Entry = {"profiles": self.places.profiles | self.profiles}
        uncovered = []
        for part in CATCH_ALL:
            buses = {t.place.name: None for t in self.series if t.place.kind == "bus" and t.part == part}
            forecast[part] = [entry for bus in buses for entry in self._bus_entries(part, bus)]
            for own in (entry for entry in self.places.entries[part] if entry["bus"] not in buses):
                if powers := self._powers(Place("entry", own.get("id", "")), part):
                    forecast[part] += self._shared_out([own], *powers)
                    continue
                shape = self._shape_for(part, own)
                forecast[part].append(self._following(own, shape))
                if shape:
                    self.followers[shape.place.name].add(shape.part + " alone" if shape.part else part)
                elif np.any(own["p_kw"]):
                    uncovered.append((part, forecast[part][-1]))
        spread = spread_heads(forecast, self.series, [entry for _, entry in uncovered], self.places, self._note)
        self._note_the_followers()
        self._note_the_scale(trusted)
        used = {entry.get("profile") for part in CATCH_ALL for entry in forecast[part]}
        forecast["profiles"] = {name: values for name, values in forecast["profiles"].items() if name in used}
        return forecast, [(part, entry) for part, entry in uncovered if id(entry) not in spread]

    def _note(self, message: str) -> None:
        self.reading.note(self.where, message)

    def _shape_for(self, part: str, entry: Entry) -> Target | None:
        """The series of multipliers that the entry follows."""
        name, kind = entry.get("profile", ""), "storage" if is_storage(entry) else part
        if (own := Target(Place("profile", name), kind)) in self.series:
            return own
        if kind == "storage" and self._is_simbench_name(name):
            problem = f"{entry['id']} follows the profile {quoted(name)}, a name that loads use for another curve"
            advice = "add SimBench's StorageProfile.csv, or a table of its own with storage in its name"
            raise refusal(self.where, f"{problem}: {advice}", [entry["id"]])
        if name not in self.profiles and name not in self.places.profiles and not isinstance(entry["p_kw"], list):
            name = CATCH_ALL.get(kind, "")
        return Target(Place("profile", name), None) if name in self.profiles else None

    def _is_simbench_name(self, name: str) -> bool:
        if Target(Place("profile", name), "loads") in self.series:
            return True
        users = (
            [e for e in own if e.get("profile") == name and not is_storage(e)] for own in self.places.entries.values()
        )
        return name in self.profiles and all(users)

    def _following(self, own: Entry, shape: Target | None) -> Entry:
        """An entry that does not follow its profile by name keeps that name as its group."""
        entry = dict(own)
        name = entry.pop("profile", None)
        if shape is None:
            entry |= {"profile": name} if name in self.places.profiles else {}
        elif shape.part is None and shape._replace(field="q_kvar") not in self.series:
            entry["profile"] = shape.place.name
        else:  # A job's profile would multiply both powers alike, and generators of that name too.
            for field in ("p_kw", "q_kvar"):
                shares = self.series.get(shape._replace(field=field), self.series[shape])
                entry[field] = tidy_list(self._of_each_step(entry, field, len(shares)) * shares)
        if name and (name in self.selected or entry.get("profile") not in self.selected):
            entry.setdefault("group", name)
        return {key: value for key, value in entry.items() if (key, value) != ("group", entry.get("profile"))}

    def _of_each_step(self, entry: Entry, field: str, steps: int) -> Floats:
        if isinstance(values := entry.get(field, 0.0), list) and len(values) != steps:
            problem = f"the {field} at bus {quoted(entry['bus'])} has {len(values)} steps, and the day has {steps}"
            raise refusal(self.where, f"{problem}: give the network's own files", [entry["bus"]])
        return np.asarray(values)

    def _powers(self, place: Place, part: str) -> tuple[Floats, Floats | None] | None:
        p_kw, q_kvar = (self.series.get(Target(place, part, field)) for field in ("p_kw", "q_kvar"))
        if p_kw is None and q_kvar is not None:
            problem = f"{place.kind} {quoted(place.name)} has a column of kvar, but none of kW"
            raise refusal(self.where, problem, [place.name])
        return None if p_kw is None else (p_kw, q_kvar)

    def _bus_entries(self, part: str, bus: str) -> list[Entry]:
        """In place of the network's own at this bus. With no column of kvar, their power factor stays."""
        powers, own = self._powers(Place("bus", bus), part), self.places.at(part, bus)
        assert powers is not None
        if twice := [entry["id"] for entry in own if self._powers(Place("entry", entry.get("id", "")), part)]:
            raise refusal(self.where, f"both {quoted(twice[0])} and its bus {quoted(bus)} have a column", twice)
        return self._shared_out(own, *powers) if self.places.unbalanced and own else [self._merged(part, bus, *powers)]

    def _shared_out(self, own: list[Entry], p_kw: Floats, q_kvar: Floats | None) -> list[Entry]:
        """Each entry stays on its own phases, with the share that it has in the network."""
        old_kw, old_kvar = (np.array([np.mean(e.get(field, 0)) for e in own]) for field in ("p_kw", "q_kvar"))
        shares = shares_of(old_kw[:, None])[:, 0]
        if q_kvar is None and np.any(old_kvar[old_kw == 0]):
            bus = own[0]["bus"]
            raise refusal(self.where, f"bus {quoted(bus)} has no power factor to keep: add a column of kvar", [bus])
        if len(own) > 1:
            self._note("a bus's series was shared among its loads or generators by their size, each on its own phases.")
        entries = []
        for entry, share, kw, kvar in zip(own, shares, old_kw, old_kvar, strict=True):
            reactive = share * (p_kw * kvar / (kw or 1) if q_kvar is None else q_kvar)
            powers = {"p_kw": tidy_list(share * p_kw), "q_kvar": tidy_list(reactive) if reactive.any() else 0.0}
            group = {"group": entry["profile"]} if "profile" in entry else {}
            entries.append({key: value for key, value in (group | entry | powers).items() if key != "profile"})
        return entries

    def _merged(self, part: str, bus: str, p_kw: Floats, q_kvar: Floats | None) -> Entry:
        replaced = self.places.at(part, bus)
        if not replaced:
            self._note(f"the network has no {CATCH_ALL[part]} at {bus}, so that of the forecast was added.")
        if q_kvar is None:
            old_kw, old_kvar = (sum(np.mean(e.get(field, 0) or 0) for e in replaced) for field in ("p_kw", "q_kvar"))
            if old_kvar and old_kw <= 0:
                raise refusal(self.where, f"bus {quoted(bus)} has no power factor to keep: add a column of kvar", [bus])
            q_kvar = p_kw * old_kvar / old_kw if old_kvar else None
        entry: Entry = {"bus": bus, "p_kw": tidy_list(p_kw), "q_kvar": None if q_kvar is None else tidy_list(q_kvar)}
        # Beside a load that may err, a fixed one, such as a battery, does not make the total fixed.
        erring = [each for each in replaced if each.get("deviation") != 0] or replaced
        for field in _KEPT_FIELDS:
            values = (each.get(field) for each in (erring if field.startswith("deviation") else replaced))
            entry[field] = self._common(values, bus, field)
        groups = {each.get("group") or each.get("profile") for each in replaced}
        entry["group"] = self._common(groups, bus, "group") if len(groups) == 1 or groups & self.selected else None
        entry["id"] = next((each["id"] for each in erring if "id" in each), None)
        if replaced and all("rated_kw" in each for each in replaced):
            entry["rated_kw"] = tidy(float(sum(each["rated_kw"] for each in replaced)))
        return {key: value for key, value in entry.items() if value is not None}

    def _common(self, values: Iterable[object], bus: str, field: str) -> object:
        first, *others = list(values) or [None]
        if any(other != first for other in others):
            raise refusal(self.where, f"one column cannot replace the entries at {quoted(bus)}, whose {field}s differ")
        return first

    def _note_the_followers(self) -> None:
        if idle := [quoted(name) for name, parts in self.followers.items() if not parts]:
            self._note(f"nothing follows the profiles {listing(idle)}.")
        if shared := [quoted(name) for name, parts in self.followers.items() if parts >= {*CATCH_ALL}]:
            self._note(f"both loads and generators follow {listing(shared)}.")

    def _note_the_scale(self, trusted: Container[Target]) -> None:
        odd, negative = [], False
        for (place, part, field), values in (item for item in self.series.items() if item[0] not in trusted):
            peak_kw = np.abs(values).max()
            if place.kind == "profile" and peak_kw > _ODD_MULTIPLIER:
                odd.append(f"profile {place.name} reaches {peak_kw:.4g}")
            if place.kind == "profile" or field != "p_kw" or not peak_kw:
                continue
            name, own_kw = f"{CATCH_ALL.get(part or '', 'the flow')} at {place.name}", self.places.size_kw(place, part)
            if own_kw and not 1 / _FAR_OUT_OF_SCALE < peak_kw / own_kw < _FAR_OUT_OF_SCALE:
                odd.append(f"{name} peaks at {peak_kw:.4g} kW against {own_kw:g} kW")
            expects_export = any(np.min(e["p_kw"]) < 0 for e in self.places.within(place, part or "loads"))
            expects_export |= part is None and bool(self.places.within(place, "generation"))
            # A plant that is metered with export negative still draws a little at night.
            if values.max() < -values.min() / _FAR_OUT_OF_SCALE and not expects_export:
                odd.append(f"{name} is negative {'all day' if values.max() <= 0 else 'but for a trickle'}")
                negative = True
        if odd:
            problem = f"the forecast is far out of scale with the network's own powers: {listing(odd, 5)}"
            advice = " The word negated at the end of a --map turns a column's sign." if negative else ""
            self._note(f"{problem}. Check its unit and sign.{advice}")


def drop_exceeded_ratings(forecast: Entry, steps: int, reading: Reading) -> None:
    """A rating that came with the network gives way to a forecast above it, which would otherwise be a fault."""
    exceeded = []
    for part, noun in CATCH_ALL.items():
        for entry in (entry for entry in forecast.get(part, []) if "rated_kw" in entry):
            powers = np.atleast_1d(entry["p_kw"]), np.atleast_1d(forecast["profiles"].get(entry.get("profile"), 1))
            if {*map(len, powers)} <= {1, steps} and np.max(np.abs(powers[0] * powers[1])) > entry["rated_kw"] * (
                1 + 1e-9
            ):
                exceeded.append(f"{noun} at {entry['bus']} ({entry.pop('rated_kw'):g} kW)")
    if exceeded:
        reading.notes.append(f"The forecast exceeds these ratings, so they were left out: {listing(exceeded)}.")
