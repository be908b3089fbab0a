"""The flags that set a job's own fields, so that nobody need edit its JSON."""

from fnmatch import fnmatchcase
from itertools import count

from solver_core.formats.inputs import Entry, InputFile, Reading, ReadOptions
from solver_core.formats.job_json import parse_json
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.schema.types import LARGEST_NUMBER


def allow_curtailment(job: Entry, reading: Reading) -> None:
    price, patterns = reading.options.curtail, reading.options.curtail_only
    if price is None:
        if patterns:
            raise refusal("curtail_only", "it needs a price: give --curtail PRICE too")
        return
    if not 0 <= price <= LARGEST_NUMBER:
        raise refusal("curtail", f"must be a price per MWh of 0 or more, not {price:g}")
    generators = _with_ids(job.get("forecast", {}).get("generation", []))
    names = [[str(e[field]) for field in ("id", "group", "profile") if e.get(field) is not None] for e in generators]
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for own in names for name in own):
            known = listing(dict.fromkeys(quoted(name) for own in names for name in own[::-1]), 10) or "none"
            raise refusal("curtail_only", f"{quoted(pattern)} matches no generator's id or group. The job has {known}")
    chosen = [
        entry
        for entry, own in zip(generators, names, strict=True)
        if not patterns or any(fnmatchcase(name, pattern) for name in own for pattern in patterns)
    ]
    if not chosen:
        reading.notes.append("The job has no generator, so --curtail changes nothing.")
        return
    for entry in chosen:
        entry["curtailment"] = {"price_per_mwh": price}
    job["forecast"] = job["forecast"] | {"generation": generators}
    currency, capped = job["prices"]["currency"], listing(entry["id"] for entry in chosen)
    reading.notes.append(f"These generators may be capped, at {price:g} {currency}/MWh: {capped}.")


def security_part(job: Entry, options: ReadOptions) -> Entry:
    """The top-level fields that --correction, --contingencies and --envelopes replace. Without them the job's stand."""
    part: Entry = {}
    if options.correction and job.get("correction") is None:
        part["correction"] = {}
    if isinstance(given := options.contingencies, InputFile):
        part["contingencies"] = _listed_contingencies(given, options)
    elif given:
        part["contingencies"] = given
    # Options of any other type are a fault, which the job's validation names.
    if options.envelopes and isinstance(own := job.get("options", {}), dict):
        part["options"] = own | {"envelopes": True}
    return part


def _listed_contingencies(file: InputFile, options: ReadOptions) -> list[object]:
    data = parse_json(file.text(options).content, file.name)
    if isinstance(data, dict) and data.keys() == {"contingencies"}:
        data = data["contingencies"]
    elif isinstance(data, dict) and "id" in data:
        data = [data]
    if not (isinstance(data, list) and data):
        raise refusal(
            file.name, 'must hold a contingency or a list of them, such as [{"id": "L1 lost", "open": ["L1"]}]'
        )
    return data


def _with_ids(generators: list[Entry]) -> list[Entry]:
    """Copies. A cap needs an id, so one that has none is named after its bus."""
    taken, named = {entry.get("id") for entry in generators}, []
    for entry in generators:
        names = (f"generator {entry['bus']}{f' #{number}' if number > 1 else ''}" for number in count(1))
        own = next(name for name in names if name not in taken) if entry.get("id") is None else entry["id"]
        taken.add(own)
        named.append(entry | {"id": own})
    return named
