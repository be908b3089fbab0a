"""`essop jobs`: the operator's view of every key's jobs, straight from the database."""

import argparse
import sys
from typing import get_args

from app.arguments import Subcommands, whole_job_id, whole_number
from app.commands.keys import find_key, key_name, open_store
from app.exits import EXIT_BAD_INPUT, EXIT_FAILED
from essop.states import Kind, Status

_NAME_WIDTH = 40


def register(subparsers: Subcommands) -> None:
    description = "These work on the database, so they need the service's settings and no API key."
    parser = subparsers.add_parser("jobs", help="list and cancel any key's jobs", description=description)
    actions = parser.add_subparsers(metavar="ACTION", required=True)

    listing = actions.add_parser("list", help="list jobs, newest first")
    listing.add_argument("--status", choices=get_args(Status), help="only jobs with this status")
    listing.add_argument("--kind", choices=get_args(Kind), help="only jobs of this kind")
    listing.add_argument("--name", help="only jobs with exactly this name")
    listing.add_argument("--key", type=key_name, metavar="NAME", help="only the jobs that this key sees")
    listing.add_argument("--limit", type=whole_number(1, 10**6), default=50, metavar="N", help="default: %(default)s")
    listing.set_defaults(run=_list)

    cancel = actions.add_parser("cancel", help="cancel queued or running jobs")
    cancel.add_argument("ids", nargs="+", type=whole_job_id, metavar="ID")
    cancel.set_defaults(run=_cancel)


def _list(args: argparse.Namespace) -> int:
    from app.report.words import shortened
    from app.store import jobs
    from app.terminal import print_table

    store = open_store()
    owner_id = find_key(store, args.key).caller.owner_id if args.key else None
    listing = jobs.page(store, owner_id, args.status, limit=args.limit, name=args.name, kind=args.kind)
    rows = [
        (
            job.id,
            job.submitted_by,
            job.name and shortened(job.name, _NAME_WIDTH),
            job.kind,
            f"{job.status}, UNSAFE" if job.safe is False else job.status,
            job.priority,
            f"{job.created_at:%F %R}",
        )
        for job in listing.items
    ]
    title = f"The newest {args.limit} jobs; --limit shows more" if listing.next else "Jobs, newest first"
    print_table(title, ["Id", "Key", "Name", "Kind", "Status", "Priority", "Sent (UTC)"], rows, unfolded=True)
    return 0


def _cancel(args: argparse.Namespace) -> int:
    """One id that cannot be cancelled does not spare the others."""
    from app.store import jobs
    from app.store.audit import Actor

    store, exit_code = open_store(), 0
    for job_id in args.ids:
        jobs.cancel(store, job_id, Actor.running("essop jobs cancel"))
        status = jobs.status_of(store, job_id)
        if status == "cancelled":
            print(f"Cancelled {job_id}.")
        else:
            reason = f"has already ended: its status is {status}" if status else "is no job's id"
            print(f"essop: {job_id} {reason}", file=sys.stderr)
            exit_code = max(exit_code, EXIT_FAILED if status else EXIT_BAD_INPUT)
    return exit_code
