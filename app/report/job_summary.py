"""A job in plain words and figures, to be checked before it is sent."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from app.report.assurance import errors_in_words
from app.report.job_list import KIND_NAMES
from app.report.mesh import shape_in_words
from app.report.timeline import Timeline
from app.report.totals import total_kw
from app.report.words import bus_name, count, first_few, number, percent, shortened
from solver_core import Job
from solver_core.schema.device import Device
from solver_core.schema.forecast import PowerForecast
from solver_core.schema.topology import Element

_MOST_DEVICES, _MOST_OPEN = 12, 6
# The fields that have rows of their own. Any other is listed under "Also", so that none runs unseen.
_DESCRIBED = {"name", "notes", "horizon", "network", "devices", "prices", "forecast", "uncertainty", "flexibility"}
_DESCRIBED |= {"correction", "contingencies"}
_DESCRIBED_ERRORS = {"budget", "deviation", "target_pocv", "shared", "history", "out_of_reach"}


@dataclass(frozen=True)
class SummaryRow:
    """`mark` changes with the part of the job that the row stands for, even where its words do not."""

    label: str
    text: str
    mark: str


def job_summary(job: Job) -> list[SummaryRow]:
    return [
        SummaryRow(label, text, hashlib.sha256(ascii((label, text, part)).encode()).hexdigest()[:10])
        for label, text, part in _rows(job)
    ]


def _rows(job: Job) -> Iterator[tuple[str, str, object]]:
    timeline, prices, forecast = Timeline.of(job), job.prices, job.forecast
    yield "Name", job.name or "None", None
    yield "Time", ", in ".join(timeline.facts()), job.horizon
    yield "Network", _network(job), job.network
    span = f"{number(min(prices.per_mwh))} to {number(max(prices.per_mwh))} {prices.currency}/MWh"
    yield "Prices", f"{span}, with a mean of {number(float(np.mean(prices.per_mwh)))}", prices
    for label, entries in (("Load", forecast.loads), ("Generation", forecast.generation)):
        yield label, _power(job, timeline, entries), (entries, total_kw(job, entries).tolist())
    for device in job.devices[:_MOST_DEVICES]:
        yield "Device", _device(device), device
    if more := job.devices[_MOST_DEVICES:]:
        yield "Device", f"and {len(more):,} more", more
    if not job.devices:
        yield "Device", "None", None
    if offers := job.flexibility:
        yield "Flexibility", f"{count(len(offers), 'offer')}: {first_few([offer.id for offer in offers])}", offers
    yield "Errors", _errors(job), job.uncertainty.model_dump(exclude={"history"})
    if history := job.uncertainty.history:
        days = count(max(len(row.measured_kw) for row in history), "past day")
        buses = count(len({bus for row in history for bus in row.buses}), "bus", "buses")
        yield "History", f"{days}, in {count(len(history), 'series', 'series')} for {buses}", history
    if job.correction:
        yield "Correction", "The devices will be corrected from meters while the day runs", job.correction
    if job.contingencies:
        yield "Faults", _faults(job), job.contingencies
    if job.options.envelopes:
        yield "Envelopes", "Each battery gets a range of power and of charge for its trader", None
    if job.study:
        yield "Kind", f"{KIND_NAMES[job.study.kind]}. It gives no schedule to dispatch", job.study
    if others := _other_fields(job):
        yield "Also", "; ".join(f"{name}: {shortened(text, 80)}" for name, text in others.items()), others


def _network(job: Job) -> str:
    network = job.network
    parts = [count(len(network.buses), "bus", "buses"), count(len(network.branches), "branch", "branches")]
    parts += [count(len(network.transformers), "transformer")] if network.transformers else []
    text = ", ".join([*parts, count(len(network.sources), "source")])
    text += f". It is {' and '.join(shape)}" if (shape := shape_in_words(network)) else ""
    elements: list[Element] = [*network.branches, *network.transformers]
    opened = [each.id for each in elements if not each.in_service]
    opened += [switch.id for switch in network.switches if not switch.closed]
    return f"{text}. Open: {first_few([shortened(each, 30) for each in opened], _MOST_OPEN)}" if opened else text


def _power(job: Job, timeline: Timeline, entries: Sequence[PowerForecast]) -> str:
    if not entries:
        return "None"
    power_kw = total_kw(job, entries)
    energy = f"{number(power_kw.sum() * timeline.step_minutes / 60, 0)} kWh"
    peak = f"{number(power_kw.max(), 0)} kW on {timeline.label(int(power_kw.argmax()))}"
    text = f"{energy} at {count(len({entry.bus for entry in entries}), 'bus', 'buses')}, with a peak of {peak}"
    cappable = sum(entry.curtailment is not None for entry in entries)
    return f"{text}. {count(cappable, 'generator')} may be capped" if cappable else text


def _device(device: Device) -> str:
    converters = " and ".join(
        f"{each.rating_kva:,.10g} kVA at {bus_name(each.bus)}{' (each phase by itself)' * each.per_phase}"
        for each in device.terminals
    )
    if (storage := device.storage) is None:
        return f"{device.id}: {converters}, with no battery"
    start = "the cheapest charge" if storage.soc_initial_kwh is None else f"{storage.soc_initial_kwh:,.10g} kWh"
    battery = f"a battery of {storage.power_kw:,.10g} kW and {storage.capacity_kwh:,.10g} kWh"
    return f"{device.id}: {converters}, with {battery} that starts at {start}"


def _errors(job: Job) -> str:
    uncertainty = job.uncertainty
    if not (errors := errors_in_words(job, uncertainty.budget, None)):
        return "None: the schedule will be safe for the forecast only"
    text = f"To be safe {', and '.join(errors)}"
    if uncertainty.target_pocv is not None:
        text += f". Γ is chosen so that at most {percent(uncertainty.target_pocv, 2)} of days break a limit"
        text += f". If that is out of reach, {'the least risky schedule is given' if job.takes_best else 'it fails'}"
    return text


def _faults(job: Job) -> str:
    if isinstance(faults := job.contingencies, str):
        return "The loss of each feeder head, source transformer and device. None is required to be secure"
    required = sum(fault.required for fault in faults)
    return f"{first_few([fault.id for fault in faults])}. Required to be secure: {required} of {len(faults)}"


def _other_fields(job: Job) -> dict[str, str]:
    fields = job.model_dump(mode="json", exclude={*_DESCRIBED, "options", "study"}, exclude_defaults=True)
    fields |= job.uncertainty.model_dump(mode="json", exclude=_DESCRIBED_ERRORS, exclude_defaults=True)
    fields |= job.options.model_dump(mode="json", exclude={"envelopes"}, exclude_defaults=True)
    return {name: json.dumps(value, ensure_ascii=False) for name, value in fields.items()}
