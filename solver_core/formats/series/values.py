"""From a channel's cells to its signal: lost readings taken out, totals made steps, and every unit made kW."""

import math

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.channel import Channel
from solver_core.formats.series.meanings import APPARENT_UNITS, CURRENT_UNITS, POWER_UNITS
from solver_core.formats.series.places import Places
from solver_core.formats.series.quality import flagged_bad, is_status_word, sentinels
from solver_core.formats.series.running_totals import energy_of_each_step, only_rises
from solver_core.formats.series.signal import Floats, Signal

# Words that make a total of a column only if it also keeps rising.
_TOTAL_WORDS = {"today", "daily", "lifetime", "register", "index", "accumulated", "ytd"}
# So many rises in a row are worth a remark. With a word for it in the header, fewer will do.
_TELLING_RISES, _CONFIRMING_RISES = 6, 2
# How far above the network's own power a rising column must go, as energy or with no unit, to be refused.
_TOO_MUCH_ENERGY, _TOO_MUCH_POWER, _TOO_MUCH_FOR_ANY = 3, 10, 100


def signal_of(channel: Channel, places: Places, reading: Reading) -> Signal:
    """In kW or kvar. A profile's multipliers stay as they are written."""
    begins, ends = channel.times.spans_s
    values, unreadable = _sound_readings(channel, reading)
    if channel.place.kind != "profile":
        hours = np.where(ends > begins, ends - begins, np.nan) / 3600
        values = _as_power(channel, values * _factor(channel, places, reading), hours, places, reading)
        values = -values if channel.meaning.sign else values
    return Signal((channel,), begins, ends, values, np.zeros(len(values), np.intp), np.arange(len(values)), unreadable)


def _sound_readings(channel: Channel, reading: Reading) -> tuple[Floats, NDArray[np.bool_]]:
    table, rows = channel.times.table, [moment.row for moment in channel.times.moments]
    numbers, refused = table.numbers(rows, channel.column)
    values, unreadable = np.array(numbers), np.zeros(len(rows), dtype=bool)
    unreadable[refused] = True

    def leave_out(lost: NDArray[np.bool_], cause: str) -> None:
        if (found := np.flatnonzero(lost & (unreadable | ~np.isnan(values)))).size:
            where = f"{'row' if found.size == 1 else 'rows'} {listing((rows[index].number for index in found), 8)}"
            reading.note(table.where, f"{channel.label} counts as missing in {where}, {cause}.")
            values[found], unreadable[found] = np.nan, False

    def cells(lost: NDArray[np.bool_]) -> str:
        return listing(dict.fromkeys(quoted(table.text(rows[i], channel.column)) for i in np.flatnonzero(lost)), 3)

    for flag in channel.quality:
        leave_out(flagged_bad(table, rows, flag, reading), f"which column {flag} marks as bad")
    words = np.zeros(len(rows), dtype=bool)
    words[[index for index in refused if is_status_word(table.text(rows[index], channel.column))]] = True
    leave_out(words, f"where it has {cells(words)}")
    marks = sentinels(values)
    leave_out(marks, f"where {cells(marks)} marks a lost reading")
    return values, unreadable


def _factor(channel: Channel, places: Places, reading: Reading) -> float:
    """To kW, kvar, kWh or kvarh."""
    unit, place, part = channel.meaning.unit or "kw", channel.place, channel.meaning.part
    if unit in POWER_UNITS:
        return POWER_UNITS[unit]
    is_current = unit in CURRENT_UNITS
    problem = f"{channel.label} is {'a current' if is_current else 'an apparent power'}"
    kv, power_factor = places.kv(place), places.power_factor(place, part or "loads")
    if power_factor is None:
        raise refusal(channel.where, f"{problem}, and the network has no power factor there: give it in kW")
    if is_current and kv is None:
        whose = "any of its phases" if place.kind == "entry" else "either winding"
        raise refusal(channel.where, f"{problem}, which may be that of {whose}: give it in kVA or kW")
    if part is None and (plants := places.within(place, "generation")) and not reading.options.no_reverse_flow:
        cause = f"which has no direction, and the generators at {listing((e['bus'] for e in plants), 5)} may reverse it"
        raise refusal(channel.where, f"{problem}, {cause}: give it in kW or, if they never do, give --no-reverse-flow")
    voltage = f"{kv:g} kV and " if is_current else ""
    how = f"{voltage}the network's power factor of {power_factor:.3f}"
    reading.note(channel.where, f"{problem}, and was turned into kW at {how}, with no reverse flow.")
    return power_factor * (math.sqrt(3) * kv * CURRENT_UNITS[unit] if is_current and kv else APPARENT_UNITS[unit])


def _as_power(channel: Channel, values: Floats, hours: Floats, places: Places, reading: Reading) -> Floats:
    count, times, label = channel.meaning.count, channel.times, channel.label
    may_be_energy = channel.is_energy or channel.meaning.unit is None
    is_named = count == "running" or (channel.is_energy and count is None and channel.column.words & _TOTAL_WORDS)
    if is_named and only_rises(values, times, _CONFIRMING_RISES):
        if not may_be_energy:
            raise refusal(channel.where, f"{label} is a running total, so its unit must be one of energy, such as kWh")
        energy, when = energy_of_each_step(values, times)
        unit = "" if channel.is_energy else " in kWh"
        reading.note(channel.where, f"{label} was read as a running total{unit}, at the {when} of each step.")
        return energy / hours
    if count == "running" and may_be_energy and np.nanmax(values, initial=-np.inf) > np.nanmin(values, initial=np.inf):
        advice = f"if it holds each step's own energy, give {channel.advice_on_count('per step')}"
        raise refusal(channel.where, f"{label} is named as a running total, but does not keep rising: {advice}")
    if count == "running" and may_be_energy:
        return values * 0
    power = values / hours if channel.is_energy else values
    if count is None and may_be_energy and only_rises(values, times, _TELLING_RISES):
        _doubt_a_rising_column(channel, power, places, reading)
    return power


def _doubt_a_rising_column(channel: Channel, power: Floats, places: Places, reading: Reading) -> None:
    size_kw, peak_kw = places.size_kw(channel.place, channel.meaning.part), np.nanmax(power, initial=0)
    # A load's register rises in nearly every step, where a plant's rests at night.
    is_register_like = channel.meaning.part == "generation" or np.mean(np.diff(power) > 0) > 0.75
    most = (_TOO_MUCH_ENERGY if channel.is_energy else _TOO_MUCH_POWER) if is_register_like else _TOO_MUCH_FOR_ANY
    advice = f"If it is a running total, give {channel.advice_on_count('running total')}"
    if size_kw and peak_kw > most * size_kw:
        problem = f"{channel.label} only rises, to {peak_kw:.6g} kW where the network has {size_kw:.6g} kW"
        raise refusal(channel.where, f"{problem}. {advice}; if not, {channel.advice_on_count('per step')}")
    if channel.is_energy:
        reading.note(channel.where, f"{channel.label} only rises, but was read step by step. {advice}.")
