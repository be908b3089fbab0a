"""What the commands read and show: job files, progress, results and errors."""

import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from app.report.assurance import draws_no_errors
from app.report.by_phase import busiest_heads, powers_by_phase, runs_by_phase
from app.report.risk import ASSUMPTIONS, IF_CORRELATED, NO_ERRORS_DRAWN, WITH_CORRECTION, days_name
from app.report.security_words import finding, off_supply, rests_on_meters, spans, worst_first
from app.report.standing import error_standing, result_standing
from app.report.wording import gap_in_words, in_words, warnings_and_notes
from app.report.words import inner_range, phase_name, with_phase
from app.report.worth import worth_of_devices
from essop.replies import AnyResult
from solver_core import Iteration, Job, Result
from solver_core.formats.job_json import read_job_json
from solver_core.schema.contingency import ContingencyResult
from solver_core.schema.failure import Fault, JobError
from solver_core.schema.result import RECENT_DAYS, Headroom, RegulatedBusbar, Risk
from solver_core.schema.schedule import DeviceSchedule
from solver_core.schema.study_result import EvaluationResult
from solver_core.schema.violation import Relief

# Names and ids come from users' files, and must not drive the terminal, start a line or reverse the text.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_MOST_STEPS, _MOST_DEVICES, _MOST_VIOLATIONS, _MOST_LIMITS, _MOST_LEVERS = 100, 4, 10, 3, 6
_MOST_BUSBARS, _MOST_FAULTS = 4, 12
_UNWRAPPED_WIDTH = 240
_TONE_STYLES = {"good": "bold green", "caution": "bold yellow", "bad": "bold red", "neutral": "bold"}
# A header of two lines, and a cell for each step.
StepColumn = tuple[tuple[str, str], list[str]]


def load_job(path: str | Path) -> object:
    """A job file's plain data. `-` is standard input."""
    return read_job_json(sys.stdin.buffer.read() if str(path) == "-" else Path(path).read_bytes())


@contextmanager
def progress() -> Iterator[Callable[[Iteration], None]]:
    """Give this to a solve. It shows the bounds closing, if standard error is a terminal."""
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
    # Pyomo redirects the standard streams while a solver runs, so the display takes a handle of its own.
    with _own_stderr() as console, Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as display:  # fmt: skip
        task = display.add_task("solving")

        def show(state: Iteration) -> None:
            bounds = f"{_cell(state.lower)} ≤ cost ≤ {_cell(state.upper)}"
            gap = "" if state.gap is None else f", gap {state.gap:.2%}"
            display.update(task, description=f"iteration {state.iteration}: {bounds}{gap}", refresh=True)

        yield show


@contextmanager
def _own_stderr() -> Iterator[Console]:
    if not sys.stderr.isatty():
        yield Console(quiet=True, force_terminal=False)
        return
    with open(os.dup(sys.stderr.fileno()), "w", encoding=sys.stderr.encoding, errors="replace") as stream:
        yield Console(file=stream)


def print_table(
    title: str,
    headers: Sequence[str | tuple[str, str]],
    rows: Iterable[Sequence[object]],
    stderr: bool = False,
    unfolded: bool = False,
    word_columns: int = 1,
) -> None:
    """A header of two lines is a pair. `unfolded` gives each row one line however long, so that ids can be copied."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        # Folded, never cut short: half a number would mislead.
        table.add_column(
            "\n".join(map(_plain, [header] if isinstance(header, str) else header)),
            justify="left" if index < word_columns else "right",
            overflow="fold",
        )
    for row in rows:
        table.add_row(*map(_cell, row))
    _say("", title, stderr=stderr, style="bold")
    _console(stderr, unfolded).print(table)


def print_outcome(result: AnyResult, job: Job | None = None) -> None:
    """A result's schedule and summary, or a study's table. The job tells which errors the result allows for."""
    no_errors = job is not None and draws_no_errors(job, result.fitted_uncertainty)
    if not isinstance(result, Result):
        table = result.table()
        print_table(table.title, table.headers, table.rows)
        lines = [("Risk", NO_ERRORS_DRAWN)] if no_errors and result.kind != "loss_models" else []
    else:
        if len(result.timestamps) <= _MOST_STEPS and len(result.devices) <= _MOST_DEVICES:
            for device in result.devices:
                _print_schedule(result, device)
            _print_levers(result)
        elif result.devices or result.curtailment or result.flexibility:
            _say("The schedule is too long to print. It is in the result's JSON and CSV.")
        lines = list(_summary(result, no_errors))
    if isinstance(result, Result | EvaluationResult):
        _print_contingencies(result.contingencies)
    stands = result_standing(job, result)
    _say("", f"{'Result':<12}{stands.headline}", style=_TONE_STYLES[stands.tone])
    for label, text in lines:
        _say(f"{label:<12}{text}")
    warnings, notes = warnings_and_notes(result.warnings)
    for note in notes:
        _say(f"{'Note':<12}{note}")
    print_warnings(warnings)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        _say(f"{'Warning':<12}{warning}", style="yellow")


def print_error(error: JobError) -> None:
    _say(f"essop: {error.code}: {error.message}", stderr=True, style=_TONE_STYLES[error_standing(None, error).tone])
    _print_contingencies(error.contingencies, stderr=True)
    if shown := error.violations[:_MOST_VIOLATIONS]:
        headers = ["Element", "Limit", "Step", "Allowed", "Worst case", "Shortfall"]
        rows = [
            [v.element, v.limit, v.step, *(f"{x:.5g} {v.unit}" for x in (v.allowed, v.worst_case, v.shortfall))]
            for v in shown
        ]
        if any(violation.phase for violation in shown):
            headers.insert(2, "Phase")
            for row, violation in zip(rows, shown, strict=True):
                row.insert(2, "neutral" if violation.phase == "n" else violation.phase)
        if any(violation.contingency for violation in shown):
            headers.append("After")
            for row, violation in zip(rows, shown, strict=True):
                row.append(violation.contingency)
        if any(violation.relief for violation in shown):
            headers.append("Cleared by")
            for row, violation in zip(rows, shown, strict=True):
                row.append(violation.relief and _remedy(violation.relief))
        title = f"Broken limits, worst first ({len(shown)} of {len(error.violations)})"
        print_table(title, headers, rows, stderr=True)


def print_faults(faults: Sequence[Fault]) -> None:
    from app.settings import name_settings

    lines = [name_settings(str(fault)) for fault in faults]
    if len(lines) == 1:
        _say(f"essop: {lines[0]}", stderr=True)
    else:
        _say(f"essop: the input has {len(lines)} faults:", *(f"  {line}" for line in lines), stderr=True)


def _print_contingencies(faults: Sequence[ContingencyResult], stderr: bool = False) -> None:
    def steps(first: int, end: int) -> str:
        return f"step {first}" if end == first + 1 else f"steps {first} to {end - 1}"

    if not (shown := worst_first(faults)[:_MOST_FAULTS]):
        return
    rows = [[each.id, finding(each), _spaced(off_supply(each)) or "nobody", spans(each, steps)] for each in shown]
    title = f"After a fault, worst first ({len(shown)} of {len(faults)})"
    print_table(title, ["Fault", "Finding", "Off supply", "If it comes"], rows, stderr, word_columns=4)
    for fault in shown:
        if fault.reason:
            _say(f"{fault.id}: {in_words(fault.reason)}", stderr=stderr)


def _spaced(words: str) -> str:
    """The page's typography would spoil a search or a copy."""
    return words.replace("\xa0", " ").replace("−", "-")


def _remedy(relief: Relief) -> str:
    """Rounded up, since less would not do."""
    return f"{math.ceil(10 * relief.kw) / 10:.1f} kW {relief.direction.replace('_', ' ')} at {relief.bus}"


def _print_schedule(result: Result, device: DeviceSchedule) -> None:
    columns: list[StepColumn] = []
    for terminal in device.terminals:
        columns.append(((terminal.bus, "kW"), _powers(terminal.p_kw, terminal.on)))
        columns.append(((terminal.bus, "kvar"), _powers(terminal.q_kvar, terminal.on)))
    if storage := device.storage:
        columns.append((("Battery", "kW"), _powers(storage.p_kw, storage.dcdc_on)))
        columns.append((("Charge at", "end, kWh"), [f"{charge:z.1f}" for charge in storage.soc_kwh[1:]]))
        for name, levels in (("Reserve", storage.reserve_kwh), ("Ceiling", storage.ceiling_kwh)):
            if levels and (result.correction or result.contingencies):
                columns.append(((name, "kWh"), [f"{level:z.1f}" for level in levels]))
        if envelope := storage.envelope:
            for unit, lows, highs in (
                ("kW", envelope.min_kw, envelope.max_kw),
                ("at end, kWh", envelope.soc_min_kwh[1:], envelope.soc_max_kwh[1:]),
            ):
                ranges = [_spaced(inner_range(*ends)) for ends in zip(lows, highs, strict=True)]
                columns.append((("Envelope", unit), ranges))
    _print_steps(result, f"{device.id} (positive is into the network)", columns)
    for terminal in filter(runs_by_phase, device.terminals):
        by_phase: list[StepColumn] = [
            ((f"Phase {phase}", unit), _powers(values, terminal.on))
            for phase, p_kw, q_kvar in powers_by_phase(terminal)
            for unit, values in (("kW", p_kw), ("kvar", q_kvar))
        ]
        _print_steps(result, f"{device.id} at {terminal.bus}, phase by phase", by_phase)


def _print_levers(result: Result) -> None:
    """Only those that the schedule uses."""
    columns: list[StepColumn] = [
        ((caps.id, "cap, kW"), ["none" if cap is None else f"{cap:z.1f}" for cap in caps.cap_kw])
        for caps in result.curtailment
        if any(cap is not None for cap in caps.cap_kw)
    ]
    columns += [((offer.id, "kW"), [f"{kw:z.1f}" for kw in offer.kw]) for offer in result.flexibility if any(offer.kw)]
    if len(columns) > _MOST_LEVERS:
        _say("", f"The schedule uses {len(columns)} caps and offers. They are in the result's JSON and CSV.")
    elif columns:
        _print_steps(result, "Caps on generators, and flexibility bought", columns)


def _print_steps(result: Result, title: str, columns: list[StepColumn]) -> None:
    headers, values = zip(*columns, strict=True)
    starts = [f"{start:%m-%d %H:%M}" for start in result.timestamps]
    print_table(title, ["Start (UTC)", *headers], zip(starts, *values, strict=True))


def _powers(values: list[float], on: list[bool]) -> list[str]:
    return [f"{value:z.1f}" if is_on else "off" for value, is_on in zip(values, on, strict=True)]


def _summary(result: Result, no_errors: bool) -> Iterator[tuple[str, str]]:
    bounds, cost, solver, currency = result.bounds, result.cost, result.solver, result.currency
    if worth := worth_of_devices(result, lambda step: f"{result.timestamps[step]:%m-%d %H:%M} UTC"):
        yield "Devices", f"{worth.label}: {worth.value}. {worth.detail}".replace("\xa0", " ")
    gap = gap_in_words(bounds, currency).replace("\xa0", " ")
    closing = f"{result.termination.replace('_', ' ')}; the lower bound is {bounds.lower:z.2f}, {gap}"
    label = "Worst case" if bounds.objective == "worst_case" else "Objective"
    yield label, f"{bounds.upper:z.2f} {currency} ({closing})"
    parts = f"network {cost.network_losses:z.2f}, devices {cost.device_losses:z.2f}, arbitrage {cost.arbitrage:z.2f}"
    for lever in ("curtailment", "flexibility", "starts", "wear"):
        parts += f", {lever} {amount:z.2f}" if (amount := getattr(cost, lever)) else ""
    yield "Forecast", f"{cost.total:z.2f} {currency} ({parts})"
    if cost.saving is not None and cost.without_devices is not None and result.devices and not worth:
        baseline = ", caps or flexibility, which may break limits" if cost.curtailment or cost.flexibility else ""
        yield "Saving", f"{cost.saving:z.2f} {currency} of the {cost.without_devices:z.2f} with no device{baseline}"
    if cost.security is not None:
        yield "Security", f"{cost.security:z.2f} {currency} of that cost comes of keeping charge and room for faults"
    if energy := result.curtailed_energy:
        alone_kwh = energy.without_devices_kwh
        alone = "no safe schedule was found" if alone_kwh is None else f"{alone_kwh:z.1f} kWh"
        comparison = f"; with no device, {alone}" if result.devices else ""
        yield "Curtailed", f"{energy.with_devices_kwh:z.1f} kWh of the forecast{comparison}"
    busbars = result.headroom.busbars
    for index, busbar in enumerate(busbars[:_MOST_BUSBARS]):
        yield "" if index else "Regulated", _band(busbar)
    if len(busbars) > _MOST_BUSBARS:
        yield "", f"and {len(busbars) - _MOST_BUSBARS} more, in the result's JSON and CSV"
    for index, limit in enumerate(result.headroom.tightest[:_MOST_LIMITS]):
        values = f"{limit.worst_case:.5g} {limit.unit} at worst, limit {limit.allowed:.5g}"
        yield (
            "" if index else "Tightest",
            f"{_spaced(with_phase(limit.element, limit.phase))}, step {limit.step}: {values}",
        )
    for index, line in enumerate(_phase_lines(result.headroom)):
        yield "" if index else "Phases", _spaced(line)
    if choice := result.budget_choice:
        aim = "chosen for" if choice.target_met else "which misses the target of"
        yield "Budget", f"{choice.budget}, {aim} a risk of at most {choice.target_pocv:.2%}"
    if result.correction:
        basis = "is proved" if bounds.proved else "was searched"
        yield "Correction", f"The schedule itself {basis} only for the errors in its set."
        yield "", _spaced(rests_on_meters(result.correction))
    if result.risk:
        yield from [("Risk", NO_ERRORS_DRAWN)] if no_errors else _risk_lines(result.risk)
    yield "Solver", f"{solver.method} on {solver.name}, {solver.iterations} iterations, {solver.seconds:.2f} s"


def _phase_lines(headroom: Headroom) -> Iterator[str]:
    """The extremes over all steps and errors."""
    for feeder in busiest_heads(headroom.feeders)[:_MOST_LIMITS]:
        peaks = (f"{phase_name(each.phase)} {max(each.current_a.worst_case):.1f} A" for each in feeder.phases)
        yield f"{feeder.element} at worst: {', '.join(peaks)}"
    if spans := [
        f"{phase_name(each.phase)} {min(each.lowest_pu.worst_case):.3f} to {max(each.highest_pu.worst_case):.3f} pu"
        for each in headroom.phases
    ]:
        yield f"Voltages at worst: {', '.join(spans)}"


def _band(busbar: RegulatedBusbar) -> str:
    """The extremes over all steps."""
    taps = f"tap ratio {min(busbar.lowest_tap_ratio):.4f} to {max(busbar.highest_tap_ratio):.4f}"
    return f"{busbar.bus}: held within {min(busbar.lowest_pu):.4f} to {max(busbar.highest_pu):.4f} pu, {taps}"


def _risk_lines(risk: Risk) -> Iterator[tuple[str, str]]:
    bound = f"at most {risk.pocv_upper_95:.2%}, at 95% confidence"
    yield "Risk", f"{risk.pocv:.2%} of {risk.samples} {days_name(risk.basis)} break a limit ({bound})"
    yield "", f"This {ASSUMPTIONS[risk.basis]}"
    if risk.pocv_uncorrected is not None:
        yield "", f"It {WITH_CORRECTION} Without correction, {risk.pocv_uncorrected:.2%} break a limit."
    if risk.pocv_recent is not None:
        yield "", f"{risk.pocv_recent:.2%} of the last {RECENT_DAYS} days"
    if risk.pocv_if_correlated is not None:
        yield "", f"{risk.pocv_if_correlated:.2%} if the buses' errors are correlated"
        yield "", f"This {IF_CORRELATED}"


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:z.2f}" if isinstance(value, float) else _plain(str(value))


def _plain(text: str) -> str:
    return _CONTROL_CHARACTERS.sub(lambda found: ascii(found[0])[1:-1], text)


def _say(*lines: str, stderr: bool = False, style: str | None = None) -> None:
    _console(stderr).print("\n".join(map(_plain, lines)), style=style, soft_wrap=True)


def _console(stderr: bool, unfolded: bool = False) -> Console:
    width = None if (sys.stderr if stderr else sys.stdout).isatty() and not unfolded else _UNWRAPPED_WIDTH
    return Console(stderr=stderr, width=width, markup=False, highlight=False, emoji=False)
