"""Which sections each outcome gets, and in what order."""

from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from zoneinfo import ZoneInfo

from app.report import canvas, limits, verdict
from app.report.blocks import Listing, Page, Plot, Section
from app.report.convergence import solver_sections
from app.report.costs import cost_sections
from app.report.levers import has_levers, lever_sections
from app.report.mesh import shape_in_words
from app.report.network import network_plot
from app.report.schedule import inputs_plot, schedule_blocks
from app.report.security import security_sections
from app.report.studies import study_section
from app.report.timeline import Timeline
from app.report.words import count
from essop.replies import AnyResult
from solver_core import Iteration, Job, Result
from solver_core.schema.failure import JobError
from solver_core.schema.result import Headroom
from solver_core.schema.study_result import EvaluationResult
from solver_core.schema.violation import Violation

_USED_UP = "Headroom is what is left in the worst case, so a limit that shapes the schedule has almost none."


def build_page(
    job: Job, result: AnyResult | None, error: JobError | None, iterations: Sequence[Iteration], zone: ZoneInfo | None
) -> Page:
    timeline = Timeline.of(job, zone)
    with canvas.house_style():
        if error is not None and result is None:
            top = verdict.error_verdict(job, timeline, error)
            sections = _error_sections(job, timeline, error, iterations)
        elif error is not None or result is None:
            raise ValueError("a report needs either the job's result or its error")
        elif isinstance(result, Result):
            top = verdict.result_verdict(job, timeline, result)
            sections = [*_result_sections(job, timeline, result), *solver_sections(job, result, iterations)]
        else:
            top, sections = verdict.study_verdict(job, timeline, result), [study_section(job, result)]
            if isinstance(result, EvaluationResult):
                sections += _evaluation_sections(job, timeline, result)
    top = replace(top, warnings=[*top.warnings, *timeline.clock_change_warnings()])
    facts = [
        *timeline.facts(),
        count(len(job.network.buses), "bus", "buses"),
        *shape_in_words(job.network),
        count(len(job.devices), "device") if job.devices else "no device",
    ]
    clock = "and follow its clock changes" if timeline.follows_clock_changes else "throughout, whatever the clocks do"
    footer = f"essop {version('essop')}. Times are in {timeline.zone} {clock}. Steps are counted from 0."
    has_schedule = isinstance(result, Result) and bool(result.devices or result.curtailment or result.flexibility)
    return Page(job.name or "Unnamed job", facts, top, sections, footer, has_schedule, job.notes)


def _result_sections(job: Job, timeline: Timeline, result: Result) -> list[Section]:
    blocks = schedule_blocks(job, timeline, result.devices)
    return [
        *limits.prevented_sections(job, timeline, result.prevented_violations),
        *cost_sections(job, result.cost),
        Section("schedule", "Schedule" if job.devices else "Prices and forecast", blocks),
        *security_sections(timeline, result.contingencies),
        *lever_sections(job, timeline, result.curtailment, result.flexibility),
        *limits.headroom_sections(job, timeline, result.headroom),
        _tightest_section(job, timeline, result.headroom),
    ]


def _error_sections(job: Job, timeline: Timeline, error: JobError, iterations: Sequence[Iteration]) -> list[Section]:
    """`error.unsafe_schedule` is left out on purpose: a plot of it would pass for a schedule."""
    faults = security_sections(timeline, error.contingencies)
    if not error.violations:
        return faults if job.study or error.code == "infeasible" else solver_sections(job, None, iterations)
    can_act = job.devices or has_levers(job)
    subject = "Even the schedule that breaks the limits least leaves" if can_act else "The network has"
    subject = "After a fault, even the best response leaves" if faults else subject
    return [
        *faults,
        limits.violations_section(job, timeline, error.violations, subject),
        _broken_network_section(job, error.violations),
        Section("forecast", "Prices and forecast", [inputs_plot(job, timeline)]),
    ]


def _evaluation_sections(job: Job, timeline: Timeline, study: EvaluationResult) -> list[Section]:
    sections = []
    if study.violations:
        sections.append(limits.violations_section(job, timeline, study.violations, "The given schedule has"))
    sections += security_sections(timeline, study.contingencies)
    sections += cost_sections(job, study.cost)
    title = "The given schedule" if study.safe else "The given schedule (not safe)"
    sections.append(Section("schedule", title, schedule_blocks(job, timeline, study.evaluated_devices)))
    sections += lever_sections(job, timeline, study.evaluated_curtailment, study.evaluated_flexibility)
    if study.headroom:
        sections += limits.headroom_sections(job, timeline, study.headroom)
    if study.violations:
        sections.append(_broken_network_section(job, study.violations))
    elif study.headroom:
        sections.append(_tightest_section(job, timeline, study.headroom))
    return sections


def _tightest_section(job: Job, timeline: Timeline, headroom: Headroom) -> Section:
    numbers = limits.marks(headroom.tightest)
    blocks: list[Plot | Listing | str] = [network_plot(job, numbers, canvas.AMBER, "Tightest, numbered as below")]
    if headroom.tightest:
        blocks += limits.tightest_listings(timeline, headroom.tightest, numbers)
        blocks.append(f"{_USED_UP} {limits.causes_key(headroom.tightest)}")
    return Section("network", "Network and tightest limits", blocks)


def _broken_network_section(job: Job, violations: Sequence[Violation]) -> Section:
    plot = network_plot(job, limits.marks(violations), canvas.RED, "Limit broken, numbered as in the table")
    return Section("network", "Network", [plot])
