"""`essop keys`: create, list, rotate and revoke API keys."""

import argparse
import re
import shlex
import sys
from datetime import timedelta
from typing import TYPE_CHECKING

from app.arguments import Subcommands, duration
from app.exits import EXIT_BAD_INPUT, CommandError

if TYPE_CHECKING:
    from app.store.database import Store
    from app.store.keys import KeyRecord


def register(subparsers: Subcommands) -> None:
    description = "Once a key exists, even a revoked one, every route but health and docs needs a live key."
    parser = subparsers.add_parser("keys", help="create, list, rotate and revoke API keys", description=description)
    actions = parser.add_subparsers(metavar="ACTION", required=True)

    create = actions.add_parser("create", help="print a new key; it is never shown again")
    create.add_argument("name", metavar="NAME", type=key_name, help="who or what will use it")
    create.add_argument("--same-jobs-as", metavar="OTHER", type=key_name, help="share that key's jobs, even if revoked")
    create.add_argument("--read-only", action="store_true", help="refuse its POST and DELETE requests")
    create.set_defaults(run=_create)

    actions.add_parser("list", help="list the keys' names, rights and dates").set_defaults(run=_list)

    rotate = actions.add_parser("rotate", help="print a new secret for the same key and jobs")
    rotate.add_argument("name", metavar="NAME", type=key_name)
    rotate.add_argument(
        "--grace-minutes",
        type=duration("minutes", most=525_600),
        default=timedelta(0),
        metavar="N",
        help="accept the old secret for this long (default: 0)",
    )
    rotate.set_defaults(run=_rotate)

    revoke = actions.add_parser("revoke", help="refuse a key from now on")
    revoke.add_argument("name", metavar="NAME", type=key_name)
    revoke.add_argument("--cancel-jobs", action="store_true", help="also cancel the unfinished jobs that it sent")
    revoke.set_defaults(run=_revoke)


def key_name(text: str) -> str:
    if not (re.fullmatch(r"\S(.{0,98}\S)?", text) and text.isprintable()):
        raise argparse.ArgumentTypeError("must be 1 to 100 printable characters, with no space at either end")
    return text


def open_store() -> "Store":
    from app.settings import load_settings
    from app.store.schema import open_current

    return open_current(load_settings())


def find_key(store: "Store", name: str) -> "KeyRecord":
    from app.store import keys

    if key := keys.named(store, name):
        return key
    raise CommandError(f"no key is named {name!r}; see `essop keys list`", EXIT_BAD_INPUT)


def _create(args: argparse.Namespace) -> int:
    from app.store import keys

    store = open_store()
    other = find_key(store, args.same_jobs_as) if args.same_jobs_as else None
    secret = keys.create(store, args.name, other, args.read_only)
    if secret is None:
        message = f"a live key is already named {args.name!r}; `essop keys rotate` replaces its secret"
        raise CommandError(message, EXIT_BAD_INPUT)
    _show(secret)
    if args.read_only and other is None:
        print("It sees no jobs, only the metrics: --same-jobs-as gives a key another's jobs.", file=sys.stderr)
    return 0


def _rotate(args: argparse.Namespace) -> int:
    from app.store import keys

    if (secret := keys.rotate(open_store(), args.name, args.grace_minutes)) is None:
        raise _not_live(args.name)
    _show(secret)
    minutes = args.grace_minutes / timedelta(minutes=1)
    print(f"The old secret {f'stops in {minutes:g} minutes' if minutes else 'has stopped'}.", file=sys.stderr)
    return 0


def _show(secret: str) -> None:
    print(secret)
    print("Keep this key: only its hash is stored.", file=sys.stderr)


def _not_live(name: str) -> CommandError:
    return CommandError(f"no live key is named {name!r}; see `essop keys list`", EXIT_BAD_INPUT)


def _list(_args: argparse.Namespace) -> int:
    from app.store import keys
    from app.terminal import print_table

    every = {key.id: key for key in keys.every(open_store())}
    rows = [
        (
            key.name,
            key.id,
            f"{key.created_at:%F %R}",
            key.revoked_at and f"{key.revoked_at:%F %R}",
            "read" if key.read_only else "read, write",
            key.shares_with and every[key.shares_with].name,
        )
        for key in every.values()
    ]
    print_table("API keys", ["Name", "Id", "Created (UTC)", "Revoked (UTC)", "Rights", "Same jobs as"], rows)
    return 0


def _revoke(args: argparse.Namespace) -> int:
    from app.store import jobs, keys
    from app.store.audit import Actor

    store = open_store()
    # With the flag, a key that is already revoked will do: the operator has just read how many jobs it left.
    if not keys.revoke(store, args.name) and not args.cancel_jobs:
        raise _not_live(args.name)
    unfinished = jobs.unfinished_sent_by(store, find_key(store, args.name).id)
    print(f"Revoked {args.name}.")
    if args.cancel_jobs:
        operator = Actor.running("essop keys revoke")
        print(f"Cancelled {sum(jobs.cancel(store, job_id, operator) for job_id in unfinished)} of its jobs.")
    elif unfinished:
        print(
            f"{len(unfinished)} of its jobs {'is' if len(unfinished) == 1 else 'are'} unfinished, and will still run. "
            f"To stop that: essop keys revoke {shlex.quote(args.name)} --cancel-jobs"
        )
    else:
        print("0 of its jobs are unfinished.")
    return 0
