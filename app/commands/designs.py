"""`essop designs`: a list of designs to appraise, from a network's normally open points."""

import argparse
import json
import math
import sys
from collections.abc import Callable
from contextlib import suppress

from app.arguments import Subcommands
from app.commands.solve import require_writable, write_output
from app.exits import EXIT_BAD_INPUT, CommandError

_LOW_VOLTAGE_KV = 1
_LOW_VOLTAGE_KVA, _MEDIUM_VOLTAGE_KVA = (50, 100, 200), (500, 1000, 2000)


def register(subparsers: Subcommands) -> None:
    parser = subparsers.add_parser(
        "designs",
        help="write designs to appraise, from a network's open points",
        description="Write a design for each normally open point of a job's network, in each size.",
    )
    add, amount = parser.add_argument, _number_from(0)
    add("job", metavar="JOB", help="any of the days' jobs, or - for standard input")
    add("--site", nargs="+", metavar="ID", help="only these open switches or branches (default: all)")
    add(
        "--rating-kva",
        nargs="+",
        type=_number_from(0.001),
        metavar="KVA",
        help="each terminal's rating (default: 500 1000 2000, or a tenth of that below 1 kV)",
    )
    add(
        "--battery-hours",
        nargs="+",
        type=amount,
        default=[2],
        metavar="H",
        help="the battery's capacity, in hours at that rating; 0 for none (default: 2)",
    )
    add(
        "--per-phase",
        action="store_true",
        help="on an unbalanced network, let each three-phase terminal set each phase",
    )
    add("--cost-fixed", type=amount, metavar="MONEY", help="the capital cost of a device of any size")
    add("--cost-per-kva", type=amount, metavar="MONEY", help="that of each kVA of each terminal")
    add("--cost-per-kwh", type=amount, metavar="MONEY", help="that of each kWh of the battery")
    add("-o", "--output", default="-", metavar="FILE", help="write the designs here (default: print them)")
    parser.set_defaults(run=_run)


def _number_from(least: float) -> Callable[[str], float]:
    def read(text: str) -> float:
        with suppress(ValueError):
            if least <= float(text) < math.inf:
                return float(text)
        raise argparse.ArgumentTypeError(f"must be a number from {least:g} up, not {text!r}")

    return read


def _run(args: argparse.Namespace) -> int:
    from app.report.words import count, first_few
    from app.terminal import load_job
    from essop.appraisal.designs import CostRates, designs_for, read_designs
    from solver_core import parse_job
    from solver_core.formats.networks.draft import candidate_sites
    from solver_core.schema.topology import trace
    from solver_core.schema.wiring import Wiring

    require_writable([args.output], inputs=[args.job])
    network = parse_job(load_job(args.job)).network
    sites = candidate_sites(network, trace(network).energised)
    if not (names := [site.element for site in sites]):
        raise CommandError("the network has no normally open point; write the designs by hand", EXIT_BAD_INPUT)
    if unknown := [name for name in args.site or () if name not in names]:
        known = first_few(list(map(repr, names)), 20)
        raise CommandError(f"--site: {unknown[0]!r} is not an open point; those are {known}", EXIT_BAD_INPUT)
    costs = (args.cost_fixed, args.cost_per_kva, args.cost_per_kwh)
    rates = None if costs == (None,) * 3 else CostRates(*(cost or 0.0 for cost in costs))
    if rates and args.cost_per_kwh is None and any(args.battery_hours):
        raise CommandError("--cost-per-kwh is needed too, or the batteries would cost nothing", EXIT_BAD_INPUT)
    per_phase_buses = []
    if args.per_phase:
        if not network.unbalanced:
            raise CommandError("--per-phase is for an unbalanced network, and this one is balanced", EXIT_BAD_INPUT)
        wiring = Wiring(network)
        per_phase_buses = [bus for site in sites for bus in site.buses if len(wiring.phases(bus)) == 3]
    low_voltage = {bus.id for bus in network.buses if bus.vn_kv < _LOW_VOLTAGE_KV}
    designs: list[dict[str, object]] = []
    for site in (site for site in sites if site.element in (args.site or names)):
        usual_kva = _LOW_VOLTAGE_KVA if site.buses[0] in low_voltage else _MEDIUM_VOLTAGE_KVA
        designs += designs_for([site], args.rating_kva or usual_kva, args.battery_hours, rates, per_phase_buses)
    read_designs(designs)
    write_output(args.output, f"{json.dumps(designs, indent=1, ensure_ascii=False)}\n".encode())
    print(f"Wrote {count(len(designs), 'design')}. Each is one more solve for every day.", file=sys.stderr)
    return 0
