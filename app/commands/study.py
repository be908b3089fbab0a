"""`essop study`: the paper's studies, on a job file."""

import argparse
from pathlib import Path
from typing import Any

from app.arguments import Subcommands, keep_abbreviations
from app.commands.solve import add_output_arguments, replace_budget, solve_and_print
from app.exits import EXIT_BAD_INPUT, CommandError

# The flags that set a field of the job's `study`, by that field's name.
_STUDY_FIELDS = ("budgets", "converter_efficiency", "storage_efficiency", "scenarios", "runs")
_SCHEDULE_PARTS = ("devices", "curtailment", "flexibility")


def register(subparsers: Subcommands) -> None:
    description = "Run a study on a job, and print its table. Flags replace the fields of the job's own `study`."
    parent = subparsers.add_parser("study", help="run one of the paper's studies", description=description)
    studies = parent.add_subparsers(title="studies", metavar="STUDY", required=True)

    def add(name: str, kind: str | None, summary: str, takes_budget: bool = True) -> Any:
        parser = studies.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        parser.add_argument("job", metavar="JOB", help="the job's JSON file, or - for standard input")
        if takes_budget:
            parser.add_argument("--budget", type=int, metavar="N", help="replace uncertainty.budget")
        add_output_arguments(parser)
        parser.set_defaults(run=_run, kind=kind)
        return parser

    sweep = add("sweep", "budget_sweep", "cost and risk at several budgets", takes_budget=False)
    sweep.add_argument("--budgets", type=int, nargs="+", metavar="N", help="default: 0 1 2 4 8 and so on")

    auto = add("auto-budget", None, "the schedule at the smallest budget that meets a PoCV", takes_budget=False)
    auto.add_argument("--target-pocv", type=float, metavar="SHARE", help="such as 0.01; default: the job's")
    keep_abbreviations(auto, "--target-pocv", "--t")

    losses = add("loss-models", "loss_models", "the job's loss model beside constant efficiencies")
    for part in ("converter", "storage"):
        losses.add_argument(f"--{part}-efficiency", type=float, metavar="SHARE", help="default: its own at full load")

    stochastic = add("stochastic", "stochastic", "schedules for sampled days beside the robust one")
    stochastic.add_argument("--scenarios", type=int, nargs="+", metavar="N", help="default: 2 5 10")
    stochastic.add_argument("--runs", type=int, metavar="N", help="default: 20")

    evaluate = add("evaluate", "evaluation", "whether a schedule is safe under the job's forecast (exits 3 if not)")
    forms = "a result's JSON, a job's state, a list of devices, or the schedule's .csv"
    evaluate.add_argument("schedule", metavar="SCHEDULE", help=forms)


def _run(args: argparse.Namespace) -> int:
    from app.terminal import load_job
    from solver_core import parse_job

    data = load_job(args.job)
    if isinstance(data, dict):
        _set_uncertainty(data, args)
        _set_study(data, args)
    return solve_and_print(parse_job(data), args)


def _set_uncertainty(data: dict[str, Any], args: argparse.Namespace) -> None:
    if args.kind is None:
        replace_budget(data, "auto", args.target_pocv)
    # A sweep brings its own budgets.
    elif (budget := 0 if args.kind == "budget_sweep" else args.budget) is not None:
        replace_budget(data, budget)


def _set_study(data: dict[str, Any], args: argparse.Namespace) -> None:
    own = data.pop("study", None)
    if args.kind is None:
        return
    study = own if isinstance(own, dict) and own.get("kind") == args.kind else {"kind": args.kind}
    study |= {name: value for name in _STUDY_FIELDS if (value := getattr(args, name, None)) is not None}
    if args.kind == "evaluation":
        study |= _given_schedule(data, args)
    data["study"] = study


def _given_schedule(job: dict[str, Any], args: argparse.Namespace) -> dict[str, Any]:
    """A result replaces the whole of the job's own schedule, and a bare list only its devices."""
    from app.terminal import load_job
    from solver_core import InvalidJobError, parse_job
    from solver_core.formats.schedule_csv import read_schedule_csv

    outputs = [Path(name).resolve() for name in (args.output, args.report) if name not in (None, "-")]
    if Path(args.schedule).resolve() in outputs:
        raise CommandError(f"{args.schedule} is the schedule, and would be overwritten", EXIT_BAD_INPUT)
    if args.schedule.lower().endswith(".csv"):
        return read_schedule_csv(Path(args.schedule).read_bytes(), args.schedule, parse_job(job))
    try:
        found = load_job(args.schedule)
    except InvalidJobError as error:
        raise CommandError(f"{args.schedule}: {error.faults[0].message}", EXIT_BAD_INPUT) from None
    if isinstance(found, dict):
        found = found.get("result", found)
    if isinstance(found, list):
        return {"devices": found}
    if isinstance(found, dict) and any(isinstance(found.get(part), list) for part in _SCHEDULE_PARTS):
        return {part: found.get(part, []) for part in _SCHEDULE_PARTS}
    message = f"{args.schedule} holds no schedule: expected a result, a finished job's state or a list of devices"
    raise CommandError(message, EXIT_BAD_INPUT)
