"""--open and --close, on a network in the job's own fields."""

import difflib
from collections.abc import Mapping

from solver_core.formats.inputs import Entry, ReadOptions
from solver_core.formats.refusal import listing, quoted, refusal

_STATE_FIELDS = {"branches": "in_service", "transformers": "in_service", "switches": "closed"}


def switch_elements(network: Mapping[str, list[Entry]], options: ReadOptions) -> list[str]:
    """Closing a branch or transformer closes its own switches too. Returns what was done, in words."""
    if both := [name for name in options.open if name in options.close]:
        raise refusal("open", f"{quoted(both[0])} cannot be both opened and closed")
    done = []
    for flag, names, conducts in (("close", options.close, True), ("open", options.open, False)):
        for name in names:
            elements = [(entry, field) for part, field in _STATE_FIELDS.items() for entry in network.get(part, [])]
            if name not in (ids := [str(entry["id"]) for entry, _ in elements]):
                nearest = difflib.get_close_matches(name, ids, 1)
                advice = f"; did you mean {quoted(nearest[0])}?" if nearest else ""
                raise refusal(flag, f"{quoted(name)} is not a branch, transformer or switch of the network{advice}")
            for entry, field in elements:
                if str(entry["id"]) == name or (conducts and str(entry.get("element")) == name):
                    entry[field] = conducts
        done += [f"--{flag} was applied to {listing(names, len(names))}."] if names else []
    return done
