"""--open and --close, on a network in the job's own fields, and what a closed loop does to its taps."""

import difflib
from collections.abc import Mapping

from pydantic import ValidationError

from solver_core.formats.inputs import Entry, ReadOptions
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.schema.network import Network
from solver_core.schema.network_checks import why_not_plain
from solver_core.schema.topology import is_plain, trace

_STATE_FIELDS = {"branches": "in_service", "transformers": "in_service", "switches": "closed"}


def switch_elements(network: Mapping[str, list[Entry]], options: ReadOptions) -> list[str]:
    """Closing a branch or transformer closes its own switches too. Returns what was done, in words."""
    elements = [(entry, field) for part, field in _STATE_FIELDS.items() for entry in network.get(part, [])]
    ids = [str(entry["id"]) for entry, _ in elements]
    closed, opened = ([_known(name, ids, flag) for name in getattr(options, flag)] for flag in ("close", "open"))
    if both := [name for name in opened if name in closed]:
        raise refusal("open", f"{quoted(both[0])} cannot be both opened and closed")
    done = []
    for flag, names, conducts in (("close", closed, True), ("open", opened, False)):
        for entry, field in elements if names else ():
            if str(entry["id"]) in names or (conducts and str(entry.get("element")) in names):
                entry[field] = conducts
        done += [f"--{flag} was applied to {listing(names, len(names))}."] if names else []
    return done


def _known(name: str, ids: list[str], flag: str) -> str:
    """OpenDSS's names are in lower case in a job, and in any case in its files."""
    if name in ids or name.lower() in ids:
        return name if name in ids else name.lower()
    nearest = difflib.get_close_matches(name, ids, 1)
    advice = f"; did you mean {quoted(nearest[0])}?" if nearest else ""
    raise refusal(flag, f"{quoted(name)} is not a branch, transformer or switch of the network{advice}")


def fix_taps_in_a_mesh(network: Entry) -> list[str]:
    """Take out each `regulation`, if the network is not radial. Returns what was done, in words."""
    regulated = [unit for unit in network.get("transformers", []) if unit.get("regulation")]
    try:
        if not regulated or is_plain(valid := Network.model_validate(network)):
            return []
    except (ValidationError, KeyError):
        return []  # A fault, which the job's validation names.
    for unit in regulated:
        del unit["regulation"]
    taps = listing(f"{unit['id']} at {unit.get('tap_ratio', 1):g}" for unit in regulated)
    return [f"the network {why_not_plain(valid, trace(valid))}, so these taps are fixed, and do not regulate: {taps}."]
