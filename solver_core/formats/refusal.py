"""How a reader turns down a file."""

from collections.abc import Iterable

from solver_core.schema.errors import InvalidJobError
from solver_core.schema.failure import Fault

LONGEST_QUOTE = 60
MOST_FAULTS = 100


def fault(field: str, message: str, ids: Iterable[str] = ()) -> Fault:
    return Fault(field=field, message=message, ids=list(ids))


def refusal(field: str, message: str, ids: Iterable[str] = ()) -> InvalidJobError:
    return InvalidJobError([fault(field, message, ids)])


def quoted(text: object) -> str:
    """Part of the user's file, short and with control characters escaped, so that it is safe in a terminal."""
    shown = str(text)
    return repr(shown if len(shown) <= LONGEST_QUOTE else shown[: LONGEST_QUOTE - 1] + "…")


def listing(names: Iterable[object], most: int = 20) -> str:
    shown = [str(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
