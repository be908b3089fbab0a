"""The importers' notes, as a job's `notes` can hold them."""

import textwrap
from collections.abc import Iterable

# These stay true from day to day, so a job that is given as the next day's network hands them on.
OF_THE_NETWORK = "In the network "
_MOST_NOTES, _LONGEST_NOTE = 200, 1000


def job_notes(notes: Iterable[str]) -> list[str]:
    """A long one, such as a list of all that was left out, runs on in the next."""
    kept = []
    for note in dict.fromkeys(note.replace("\0", " ") for note in notes):
        lead = f"{OF_THE_NETWORK}… " if note.startswith(OF_THE_NETWORK) else "… "
        kept += [note] if len(note) <= _LONGEST_NOTE else textwrap.wrap(note, _LONGEST_NOTE, subsequent_indent=lead)
    if len(kept) > _MOST_NOTES:
        kept[_MOST_NOTES - 1 :] = [f"The import gave {len(kept) - _MOST_NOTES + 1} more notes than a job can hold."]
    return kept
