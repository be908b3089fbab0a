"""`essop audit`: who submitted, cancelled or deleted which job, straight from the database."""

import argparse
import json
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, date, datetime, time
from typing import TYPE_CHECKING, get_args

from app.arguments import Subcommands, time_with_offset, whole_job_id, whole_number
from app.commands.keys import key_name, open_store
from essop.states import Action

if TYPE_CHECKING:
    from app.store.audit import Entry

_TABLE_ROWS = 100


def register(subparsers: Subcommands) -> None:
    parser = subparsers.add_parser(
        "audit",
        help="show who submitted, cancelled or deleted which job",
        description="Show the audit trail, oldest first. It needs the service's settings, and no API key.",
    )
    parser.add_argument("--job", type=whole_job_id, metavar="ID", help="only this job, even if it was deleted")
    parser.add_argument("--name", help="only jobs with exactly this name")
    parser.add_argument("--key", type=key_name, metavar="NAME", help="only what keys of this name did")
    parser.add_argument("--action", choices=get_args(Action), help="only this action")
    parser.add_argument("--since", type=_moment, metavar="TIME", help="a time with its offset, or a date in UTC")
    parser.add_argument("--until", type=_moment, metavar="TIME", help="likewise, and not included")
    parser.add_argument(
        "--limit",
        type=whole_number(1, 10**9),
        metavar="N",
        help=f"only the newest N (default: {_TABLE_ROWS}, or all with --json)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object a line, with every detail")
    parser.set_defaults(run=_run)


def _moment(text: str) -> datetime:
    with suppress(ValueError):
        return datetime.combine(date.fromisoformat(text), time(), UTC)
    return time_with_offset(text)


def _run(args: argparse.Namespace) -> int:
    from app.store import audit
    from app.terminal import print_table

    filters = {"job_id": args.job, "job_name": args.name, "key_name": args.key, "action": args.action}
    filters |= {"since": args.since, "until": args.until}
    store = open_store()
    if args.json:
        for entry in audit.entries(store, args.limit, **filters):
            print(json.dumps(asdict(entry) | {"at": entry.at.isoformat()}))
        return 0
    limit = args.limit or _TABLE_ROWS
    found = audit.entries(store, limit + 1, **filters)
    title = f"The newest {limit} entries; --limit shows more" if len(found) > limit else "Audit trail, oldest first"
    print_table(title, ["Time (UTC)", "Action", "By", "Job", "Name"], map(_row, found[-limit:]), unfolded=True)
    return 0


def _row(entry: "Entry") -> tuple[str | None, ...]:
    from app.report.words import shortened

    action = entry.action + (f": {entry.detail['state']} in step {entry.detail['step']}" if entry.detail else "")
    by = (entry.actor or "no key") if entry.via == "api" else f"{entry.actor} ({entry.via})"
    return f"{entry.at:%F %T}", action, by, entry.job_id, entry.job_name and shortened(entry.job_name, 40)
