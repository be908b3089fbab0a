"""`essop serve`, `worker`, `migrate` and `purge`."""

import argparse
import signal
import time

from app.arguments import Subcommands, duration, whole_number
from app.exits import EXIT_BAD_INPUT, CommandError
from app.store import LANES


def register(subparsers: Subcommands) -> None:
    description = "Run the API. With no ESSOP_BROKER_URL, also migrate the database and run a worker."
    serve = subparsers.add_parser("serve", help="run the API", description=description)
    serve.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    serve.add_argument(
        "--port", type=whole_number(0, 65535), default=8000, help="the port; 0 takes a free one (default: %(default)s)"
    )
    serve.add_argument("--demo", action="store_true", help="submit the example and print its schedule")
    serve.set_defaults(run=_serve)

    description = "Run a Celery worker. It solves one day-ahead job and one study at a time."
    worker = subparsers.add_parser("worker", help="run a Celery worker", description=description)
    worker.add_argument("--lane", choices=LANES, help="take only these jobs")
    worker.set_defaults(run=_work)

    migrate = subparsers.add_parser("migrate", help="create or upgrade the database's tables")
    migrate.add_argument("--force", action="store_true", help="go ahead although an older release seems to be running")
    migrate.set_defaults(run=_migrate)

    purge = subparsers.add_parser("purge", help="delete old finished jobs")
    purge.add_argument(
        "--older-than-days",
        type=duration("days", most=36500),
        required=True,
        metavar="N",
        help="counted from a job's end",
    )
    purge.add_argument(
        "--audit-older-than-days",
        type=duration("days", most=36500),
        metavar="N",
        help="also delete the audit trail's entries from before then (default: keep them all)",
    )
    purge.set_defaults(run=_purge)


def _serve(args: argparse.Namespace) -> int:
    from app.http.demo import run_demo
    from app.http.server import serve
    from app.process.logs import configure_logging
    from app.settings import load_settings

    configure_logging()
    serve(load_settings(), args.host, args.port, run_demo if args.demo else None)
    return 0


def _work(args: argparse.Namespace) -> int:
    from app.process.logs import configure_logging
    from app.process.supervisor import Supervisor
    from app.settings import load_settings

    configure_logging()
    settings = load_settings()
    if not settings.broker_url:
        raise CommandError("set ESSOP_BROKER_URL; with no broker, `essop serve` runs its own worker", EXIT_BAD_INPUT)
    signals: list[int] = []
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, lambda number, _frame: signals.append(number))
    supervisor = Supervisor([args.lane] if args.lane else LANES, settings.shutdown_grace_s)
    while not signals:
        time.sleep(0.1)
    supervisor.close()
    return 0


def _migrate(args: argparse.Namespace) -> int:
    from app.process.logs import configure_logging
    from app.settings import load_settings
    from app.store import schema
    from app.store.database import Store

    configure_logging()
    store = Store(load_settings())
    schema.migrate(store, args.force)
    print(f"The database is at schema {schema.version(store)}.")
    return 0


def _purge(args: argparse.Namespace) -> int:
    from app.settings import load_settings
    from app.store import audit, jobs, schema

    store = schema.open_current(load_settings())
    deleted = jobs.purge(store, args.older_than_days, audit.Actor.running("essop purge"))
    print(f"Deleted {deleted} {'job' if deleted == 1 else 'jobs'}.")
    if args.audit_older_than_days is not None:
        deleted = audit.purge(store, args.audit_older_than_days)
        print(f"Deleted {deleted} {'entry' if deleted == 1 else 'entries'} of the audit trail.")
    return 0
