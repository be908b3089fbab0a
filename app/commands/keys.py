"""`essop keys`: create, list and revoke API keys."""

import argparse
import re
import sys
from typing import TYPE_CHECKING, Any

from app.exits import EXIT_BAD_INPUT, CommandError

if TYPE_CHECKING:
    from app.store.database import Store


def register(subparsers: Any) -> None:
    description = "Once a key exists, even a revoked one, every route but health and docs needs a live key."
    parser = subparsers.add_parser("keys", help="create, list and revoke API keys", description=description)
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    create = actions.add_parser("create", help="print a new key; it is never shown again")
    create.add_argument("name", metavar="NAME", type=_name, help="who or what will use it")
    create.set_defaults(run=_create)
    actions.add_parser("list", help="list the keys' names and dates").set_defaults(run=_list)
    revoke = actions.add_parser("revoke", help="refuse a key from now on")
    revoke.add_argument("name", metavar="NAME", type=_name)
    revoke.set_defaults(run=_revoke)


def _name(text: str) -> str:
    if not (re.fullmatch(r"\S(.{0,98}\S)?", text) and text.isprintable()):
        raise argparse.ArgumentTypeError("must be 1 to 100 printable characters, with no space at either end")
    return text


def _store() -> "Store":
    from app.settings import load_settings
    from app.store.schema import open_current

    return open_current(load_settings())


def _create(args: argparse.Namespace) -> int:
    from app.store import keys

    key = keys.create(_store(), args.name)
    if key is None:
        raise CommandError(f"a live key is already named {args.name!r}", EXIT_BAD_INPUT)
    print(key)
    print("Keep this key: only its hash is stored.", file=sys.stderr)
    return 0


def _list(_args: argparse.Namespace) -> int:
    from app.store import keys
    from app.terminal import print_table

    rows = [
        (key.name, key.id, f"{key.created_at:%F %R}", key.revoked_at and f"{key.revoked_at:%F %R}")
        for key in keys.every(_store())
    ]
    print_table("API keys", ["Name", "Id", "Created (UTC)", "Revoked (UTC)"], rows)
    return 0


def _revoke(args: argparse.Namespace) -> int:
    from app.store import keys

    if not keys.revoke(_store(), args.name):
        raise CommandError(f"no live key is named {args.name!r}; see `essop keys list`", EXIT_BAD_INPUT)
    print(f"Revoked {args.name}.")
    return 0
