"""The speed targets, each a ratio measured in this one run. Run it on an idle machine."""

import argparse
from pathlib import Path
from pkgutil import resolve_name

# Each function takes the arguments and yields `Target`s. Its module is loaded only if its part runs.
PARTS = {
    "sizes": "sizes:size_rows",
    "realistic": "realistic:realistic_rows",
    "levers": "levers:lever_rows",
    "mixed": "levers:mixed_rows",
    "correction": "correction:correction_rows",
    "measured": "measured_days:measured_rows",
    "security": "security:security_rows",
    "envelopes": "security:envelope_rows",
    "nodal": "nodal:nodal_rows",
    "rivals": "rivals:rival_rows",
    "paper": "rivals:paper_rows",
    "risk": "monte_carlo:risk_rows",
    "year": "price_year:year_rows",
    "importing": "importing:importing_rows",
    "service": "service:service_rows",
    "appraisal": "appraisal:appraisal_rows",
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the parts to run")
    parser.add_argument("--seed", type=int, default=0, help="of the generated jobs")
    files = parser.add_argument_group("files that are not shipped", "The rows that need one are left out without it.")
    files.add_argument("--prices", type=Path, help="a year of prices")
    files.add_argument("--year", type=int, default=2019, help="the year to take from it")
    for flag, what in (
        ("--day-job", "more jobs of about 66 buses and 48 steps"),
        ("--large-job", "jobs of about 500 buses and 48 steps"),
        ("--lever-job", "jobs of about 100 buses and 96 steps with every lever"),
        ("--fault-job", "jobs with contingencies, all of which can be secured"),
        ("--mesh-job", "jobs on meshed networks of about 150 buses"),
        ("--envelope-job", "more jobs with a battery, to solve with envelopes and without"),
    ):
        files.add_argument(flag, type=Path, nargs="+", default=[], metavar="JOB", help=what)
    for flag, what in (
        ("--lv-feeder", "OpenDSS low-voltage feeders with load shapes, to schedule"),
        ("--circuit", "more OpenDSS circuits, whose flows and bounds are checked"),
    ):
        files.add_argument(flag, type=Path, nargs="+", default=[], metavar="MASTER", help=what)
    files.add_argument("--known-costs", type=Path, help='for --fault-job, by file name: {"NAME": {"at_most": COST}}')
    files.add_argument(
        "--measured",
        nargs=3,
        action="append",
        default=[],
        metavar=("CSV", "A", "B"),
        help="hourly loads in kW, and a regular expression for the columns of each of two feeders; may be repeated",
    )
    files.add_argument("--days", type=int, default=80, help="about how many days of each to schedule")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    print("| Measure | Figures | Result | Target | Met |\n|---|---|---|---|---|", flush=True)
    for part in arguments.only:
        for row in resolve_name(f"benchmarks.{PARTS[part]}")(arguments):
            print(row, flush=True)


if __name__ == "__main__":
    main()
