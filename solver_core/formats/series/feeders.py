"""A feeder head's forecast, spread over the loads or generators beyond it."""

from collections.abc import Callable

import numpy as np

from solver_core.formats.inputs import Entry
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.forecasts import Target, has_a_column, is_storage
from solver_core.formats.series.places import Places
from solver_core.formats.series.signal import Floats
from solver_core.formats.tables.numerals import tidy_list

_FIELDS = ("p_kw", "q_kvar")


def spread_heads(
    forecast: Entry, series: dict[Target, Floats], uncovered: list[Entry], places: Places, note: Callable[[str], None]
) -> set[int]:
    """Change the entries so that they add up to each head's series. Returns the `id()` of those that changed.

    What has a column of its own, or lies beyond a nearer head, stays. `uncovered` are the entries with no series.
    """
    heads = [target for target in series if target.place.kind == "branch"]
    if lone := [head.place.name for head in heads if head._replace(field="p_kw") not in series]:
        raise refusal("forecast", f"{quoted(lone[0])} has a column of kvar, but none of kW", lone[:1])
    spreader = _Spreader(forecast, series, {id(entry) for entry in uncovered}, places, note)
    # A net flow can be told apart only once the generation is known.
    for head in sorted(heads, key=lambda t: (t.part != "generation", len(places.buses(t.place)), t.part is None)):
        if head.field == "p_kw":
            spreader.spread(head)
    return spreader.changed


class _Spreader:
    def __init__(
        self,
        forecast: Entry,
        series: dict[Target, Floats],
        uncovered: set[int],
        places: Places,
        note: Callable[[str], None],
    ) -> None:
        self.forecast, self.series, self.uncovered, self.places, self.note = forecast, series, uncovered, places, note
        self.steps = len(next(iter(series.values()), ()))
        self.changed: set[int] = set()

    def spread(self, head: Target) -> None:
        buses, name = self.places.buses(head.place), quoted(head.place.name)
        beyond = {part: [e for e in self.forecast[part] if e["bus"] in buses] for part in ("loads", "generation")}
        part = head.part or ("loads" if any(self._is_free("loads", e) for e in beyond["loads"]) else "generation")
        free = [entry for entry in beyond[part] if self._is_free(part, entry)]
        if not free:
            self.note(f"{name} was not used, as nothing lies beyond it that other columns do not cover.")
            return
        taken = {id(entry) for entry in free}
        signs = {head.part: 1} if head.part else {"loads": 1, "generation": -1}
        rest = [(sign, entry) for kind, sign in signs.items() for entry in beyond[kind] if id(entry) not in taken]

        def left_over(field: str) -> Floats:
            others = sum(sign * self._power(entry, field) for sign, entry in rest)
            return signs[part] * (self.series[head._replace(field=field)] - others)

        before = {field: np.array([self._power(entry, field, any_steps=True) for entry in free]) for field in _FIELDS}
        shares, p_kw = shares_of(before["p_kw"]), left_over("p_kw")
        if head._replace(field="q_kvar") in self.series:
            q_kvar = shares * left_over("q_kvar")
        else:
            sizes = np.abs(before["p_kw"]).sum(axis=1)
            kvar_per_kw = np.divide(before["q_kvar"].sum(axis=1), sizes, out=np.zeros(len(free)), where=sizes > 0)
            # A feeder that exports does not make its loads capacitive.
            q_kvar = shares * np.abs(p_kw) * kvar_per_kw[:, None]
        for entry, own_kw, own_kvar in zip(free, shares * p_kw, q_kvar, strict=True):
            if profile := entry.pop("profile", None):
                entry.setdefault("group", profile)
            entry |= {"p_kw": tidy_list(own_kw), "q_kvar": tidy_list(own_kvar) if own_kvar.any() else 0.0}
        self.changed |= taken
        noun = "loads" if part == "loads" else "generators"
        self.note(
            f"{name} was spread over the {noun} at {listing(dict.fromkeys(e['bus'] for e in free), 5)}, by their size."
        )
        if blind := [e["bus"] for sign, e in rest if sign < 0 and id(e) in self.uncovered - self.changed]:
            problem = f"the generators at {listing(blind, 5)} have no forecast, so they run all day as in the network"
            advice = "Flows and voltages within the feeder may be far off: give them a column"
            self.note(f"{problem}, and the loads beyond {name} make up the difference. {advice}.")
        if p_kw.min() < 0 and before["p_kw"].min() >= 0:
            self.note(
                f"{name} leaves its {noun} at {p_kw.min():.4g} kW. Is some generation missing, or its sign wrong?"
            )

    def _is_free(self, part: str, entry: Entry) -> bool:
        return not (has_a_column(self.series, part, entry) or is_storage(entry) or id(entry) in self.changed)

    def _power(self, entry: Entry, field: str, any_steps: bool = False) -> Floats:
        """With `any_steps`, a series of an earlier job whose day had other steps counts as its mean."""
        factors = [
            np.atleast_1d(entry.get(field, 0.0)),
            np.atleast_1d(self.forecast["profiles"].get(entry.get("profile"), 1)),
        ]
        if not any_steps and any(len(factor) not in (1, self.steps) for factor in factors):
            raise refusal("forecast", f"the series at bus {quoted(entry['bus'])} has other steps than the day")
        first, second = (factor if len(factor) == self.steps else factor.mean() for factor in factors)
        return np.broadcast_to(first * second, self.steps)


def shares_of(powers: Floats) -> Floats:
    """Each entry's share in each step. Where all are idle, its share of the day, or else an equal one."""
    sizes = np.abs(powers)
    of_the_day = sizes.sum(axis=1, keepdims=True) if sizes.any() else np.ones((len(sizes), 1))
    sizes = np.where(sizes.any(axis=0), sizes, of_the_day)
    return sizes / sizes.sum(axis=0)
