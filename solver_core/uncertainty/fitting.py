"""Deviation `auto`: the set's ranges and shared errors, fitted from the history. docs/uncertainty.md has the method."""

import warnings

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.network.grid import P, Q
from solver_core.schema.forecast import ENTRY_KINDS, PowerForecast, SharedError
from solver_core.schema.job import Job
from solver_core.schema.result import FittedEntry, FittedErrors, FittedForecast, FittedSharedError, FittedUncertainty
from solver_core.uncertainty.demand import Demand
from solver_core.uncertainty.entries import rise_and_fall
from solver_core.uncertainty.history import PastDays

# The share of past errors that a range holds on each side: a shared error's, and a row's with all its errors at once.
_SHARED_COVER, _WHOLE_COVER = 0.9, 0.99
# Each step's range is read from the errors within this time of it.
_WINDOW_MINUTES = 60
# Rows share an error where their mean varies this many times as much as independent errors would make it.
_SHARED_EVIDENCE = 1.25
_STATED = ("deviation", "deviation_up", "deviation_down", "rated_kw", "deviation_base_kw")
_LARGEST = np.array([[1000.0], [1.0]])


class FittedSet:
    """Entries are counted as in the job: its loads, and then its generators. A range is (up or down, steps)."""

    def __init__(self, job: Job, demand: Demand, past: PastDays) -> None:
        self._job, self._steps = job, len(job.prices.per_mwh)
        self._entries: list[PowerForecast] = [*job.forecast.loads, *job.forecast.generation]
        self._row = np.full(len(self._entries), -1)
        self._row[demand.entries.position] = past.row
        self._bases, self._size_kw = _bases(job, demand, past)
        self._shares = past.error_kw / np.where(self._size_kw > 0, self._size_kw, np.inf)[:, None]
        self._own = np.zeros((len(self._entries), 2, self._steps))
        self._groups: dict[int, str] = {}
        self._shared: list[tuple[str, str | list[str], Floats]] = []
        self._names = {error.id for error in job.uncertainty.shared} | {_group(entry) for entry in self._entries}
        is_load = np.arange(len(self._entries)) < len(job.forecast.loads)
        for kind, own in zip(ENTRY_KINDS, (is_load, ~is_load), strict=True):
            rows = np.array([index for index, row in enumerate(job.uncertainty.history) if row.kind == kind], np.intp)
            self._fit_kind(kind, rows, np.flatnonzero(own))

    def job(self, scale: float = 1.0) -> tuple[Job, FittedUncertainty]:
        """The job with its set filled in, and what was filled in. `scale` multiplies only what was fitted."""
        job, fitted = self._job, self._fitted(scale)
        forecast: dict[str, list[PowerForecast]] = {
            kind: [
                entry.model_copy(update=update.model_dump(exclude={"bus"}))
                for entry, update in zip(getattr(job.forecast, kind), getattr(fitted.forecast, kind), strict=True)
            ]
            for kind in ENTRY_KINDS
        }
        shared = [SharedError.model_validate(error.model_dump()) for error in fitted.uncertainty.shared]
        uncertainty = job.uncertainty.model_copy(update={"deviation": fitted.uncertainty.deviation, "shared": shared})
        parts = {"forecast": job.forecast.model_copy(update=forecast), "uncertainty": uncertainty}
        return job.model_copy(update=parts), fitted

    def _fitted(self, scale: float) -> FittedUncertainty:
        """A deviation that the job gives is kept."""
        entries, loads, own = [], len(self._job.forecast.loads), np.minimum(scale * self._own, _LARGEST)
        for index, entry in enumerate(self._entries):
            up, down = (rise_and_fall([entry], self._steps, side)[at, 0] for at, side in enumerate(own[index]))
            fields = {"bus": entry.bus, "group": self._groups.get(index), **_listed(np.array([up, down]))}
            entries.append(FittedEntry.model_validate(fields | self._bases.get(index, {})))
        shared = [
            FittedSharedError.model_validate(
                {"id": name, "applies_to": applies_to, **_listed(np.minimum(scale * sizes, _LARGEST))}
            )
            for name, applies_to, sizes in self._shared
            if scale
        ]
        return FittedUncertainty(
            uncertainty=FittedErrors(
                deviation=float(np.minimum(own, 1).mean().round(4)) if own.size else 0.0,
                shared=[*map(self._regrouped, self._job.uncertainty.shared), *shared],
            ),
            forecast=FittedForecast(loads=entries[:loads], generation=entries[loads:]),
        )

    def _fit_kind(self, kind: str, rows: Ints, entries: Ints) -> None:
        """An entry that no row covers gets the mean of those that one does."""
        if not len(rows):
            return
        shares, size_kw = self._shares[rows], self._size_kw[rows, None]
        common, common_range = _common_error(shares, size_kw), np.zeros((2, self._steps))
        if common is not None:
            common_range = self._range(common, _SHARED_COVER)
            self._add_shared(f"all-{kind}", kind, common_range)
        for row, own_shares in zip(rows.tolist(), shares, strict=True):
            members, rest = np.flatnonzero(self._row == row), own_shares - (0.0 if common is None else common)
            covered = common_range
            # Nothing shows how a row's error is spread over its buses, so they are taken to share it.
            if len({self._entries[member].bus for member in members}) > 1:
                covered = covered + (row_range := self._range(rest, _SHARED_COVER))
                self._add_shared(f"row-{row}", self._regroup(members, f"row-{row}"), row_range)
                rest = 0 * rest
            whole = self._range(own_shares, _WHOLE_COVER)
            self._own[members] = np.maximum(whole - covered, self._range(rest, _SHARED_COVER))
        measured = self._row[entries] >= 0
        self._own[entries[~measured]] = self._own[entries[measured]].mean(axis=0) if measured.any() else 0.0

    def _range(self, shares: Floats, cover: float) -> Floats:
        """From errors (days, steps). A step with none near it takes the whole day's."""
        reach = int(_WINDOW_MINUTES // self._job.horizon.step_minutes)
        padded = np.pad(shares, ((0, 0), (reach, reach)), constant_values=np.nan)
        near = np.sort(np.vstack([padded[:, first : first + self._steps] for first in range(2 * reach + 1)]), axis=0)
        counts = (~np.isnan(near)).sum(axis=0)
        high = np.maximum(np.ceil(cover * counts).astype(int) - 1, 0)
        sides = np.array([1, -1])[:, None] * near[[high, np.maximum(counts - 1 - high, 0)], np.arange(self._steps)]
        fallback = np.nan_to_num(sides).max(axis=1, keepdims=True)
        return np.clip(np.where(counts > 0, sides, fallback), 0, _LARGEST)

    def _add_shared(self, name: str, applies_to: str | list[str], sizes: Floats) -> None:
        if sizes.any():
            self._shared.append((self._fresh(name), applies_to, sizes))

    def _regroup(self, members: Ints, name: str) -> list[str]:
        """Give a row's entries groups of their own, one for each that they had, so that old selections can follow."""
        renamed: dict[str | None, str] = {}
        selected = {group for error in self._job.uncertainty.shared for group in error.applies_to}
        for member in members.tolist():
            old = group if (group := _group(self._entries[member])) in selected else None
            if old not in renamed:
                renamed[old] = self._fresh(f"{name}-entries" if old is None else f"{name}-{old}"[:190])
            self._groups[member] = renamed[old]
        return list(renamed.values())

    def _regrouped(self, error: SharedError) -> FittedSharedError:
        applies_to = error.applies_to
        if isinstance(applies_to, list):
            members = [index for index, entry in enumerate(self._entries) if _group(entry) in applies_to]
            applies_to = sorted({self._groups.get(index) or str(_group(self._entries[index])) for index in members})
        return FittedSharedError(
            id=error.id, applies_to=applies_to, **_listed(rise_and_fall([error], self._steps)[:, 0])
        )

    def _fresh(self, name: str) -> str:
        while name in self._names:
            name += "'"
        self._names.add(name)
        return name


def _bases(job: Job, demand: Demand, past: PastDays) -> tuple[dict[int, dict[str, float]], Floats]:
    """The bases to give the net rows' entries, and the power (rows, steps) of which each row's errors are shares.

    A base would change the meaning of a range or a rating that the job states, so a row that has one gets none.
    """
    entries, bases, size_kw = demand.entries, {}, np.zeros((len(past.is_net) + 1, len(demand.budget)))
    np.add.at(size_kw, past.row, np.abs(entries.swing[P]))
    for row in np.flatnonzero(past.is_net).tolist():
        members = np.flatnonzero(past.row == row)
        loads = [job.forecast.loads[position] for position in entries.position[members]]
        if entries.touches[members].any() or any(getattr(load, name) is not None for load in loads for name in _STATED):
            continue
        # No share may fall below −1, so the base holds the row's errors.
        errors_kw = np.abs(past.error_kw[row][~np.isnan(past.error_kw[row])])
        size_kw[row] = base_kw = max(size_kw[row].mean(), np.quantile(errors_kw, 0.999) if len(errors_kw) else 0.0)
        for position, (kw, kvar) in zip(
            entries.position[members].tolist(),
            (base_kw * past.spread[: Q + 1, members]).T.round(4).tolist(),
            strict=True,
        ):
            bases[position] = {"deviation_base_kw": kw, "deviation_base_kvar": kvar}
    return bases, size_kw[:-1]


def _common_error(shares: Floats, size_kw: Floats) -> Floats | None:
    """The error (days, steps) of the rows' total, if it shows that they move together."""
    weights = size_kw * ~np.isnan(shares)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        weights = weights / weights.sum(axis=0)
        parts = weights * shares
        common = np.where(np.isnan(weights[0]), np.nan, np.nansum(parts, axis=0))
        alone = np.nansum(np.nanmean(np.square(parts), axis=(1, 2)))
        return common if np.nanmean(np.square(common)) > _SHARED_EVIDENCE * alone else None


def _group(entry: PowerForecast) -> str | None:
    return entry.group or entry.profile


def _listed(sizes: Floats) -> dict[str, list[float]]:
    up, down = (sizes.round(4) + 0.0).tolist()
    return {"deviation_up": up, "deviation_down": down}
