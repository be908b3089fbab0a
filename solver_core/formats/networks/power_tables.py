"""Whether a table of buses and bare powers holds loads, generators or capacitors."""

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import quoted, refusal
from solver_core.formats.tables.power_words import GENERATION_WORDS, LOAD_WORDS
from solver_core.formats.tables.table import Column, Table, key_of, words_of

Columns = dict[str, tuple[Column, float]]

_WORDS = {
    "loads": LOAD_WORDS,
    "generation": GENERATION_WORDS,
    "capacitors": frozenset(("capacitor", "capacitors", "cap", "caps", "capbanks", "kondensatoren")),
}
_RENAMED = {
    "loads": {},
    "generation": {"p_kw": "generation_kw", "q_kvar": "generation_kvar", "profile": "generation_profile"},
    "capacitors": {"q_kvar": "shunt_kvar"},
}
_OF_GENERATORS = {"fuel", "technology", "pmax", "qmax", "installed", "export"}


def says_load(columns: Columns) -> bool:
    """Whether a header says that these are loads, as Load (kW) and Pd do, where P (kW) could be anything."""
    named = [columns[name][0] for name in ("p_kw", "q_kvar") if name in columns]
    return any(c.words & LOAD_WORDS or c.key.startswith(("pd", "pl", "qd", "ql", "load")) for c in named)


def kind_named(table: Table, columns: Columns, titles: list[str], reading: Reading) -> str | None:
    """What the user, the table's name, its titles or its other columns say that it holds, if they agree."""
    for name, target in reading.pairs("map"):
        if key_of(name) == key_of(table.title) and target in _WORDS:
            reading.applied.add(("map", name))
            return target
    words = {word for text in (table.title, *titles, *(c.title for c in table.columns)) for word in words_of(text)}
    kinds = {kind for kind, own in _WORDS.items() if words & own}
    typed = [column for column in table.columns if column.words & {"type", "kind", "category"}]
    cells = {word for column in typed for text in table.distinct(column) for word in words_of(text)}
    kinds |= {kind for kind in ("generation", "capacitors") if cells & _WORDS[kind]}
    if (
        len(kinds) > 1
        or (words & _OF_GENERATORS and not kinds)
        or ("generation" in kinds and cells - _WORDS["generation"] and not words & GENERATION_WORDS)
    ):
        raise ambiguous(table, columns)
    return kinds.pop() if kinds else None


def read_as(kind: str, table: Table, columns: Columns, reading: Reading) -> Columns:
    if kind != "loads":
        power = columns.get("p_kw" if kind == "generation" else "q_kvar")
        # A minus sign may be the load convention, or a reactor.
        negative = power and any((table.number(row, power[0]) or 0) < 0 for row in table.rows)
        if power is None or negative or (kind == "capacitors" and "p_kw" in columns):
            name = (
                "generation_kw, positive for output" if kind == "generation" else "shunt_kvar, positive for a capacitor"
            )
            raise refusal(
                table.where, f"this table holds {kind}, but their sign or size is not clear: name the column {name}"
            )
        reading.note(table.where, f"read as {kind}.")
    return {_RENAMED[kind].get(name, name): column for name, column in columns.items()}


def ambiguous(table: Table, columns: Columns) -> Exception:
    column = (columns.get("p_kw") or columns["q_kvar"])[0]
    advice = (
        f"name it load_kw, generation_kw or shunt_kvar, or give --map {quoted(table.title + '=loads')} (or "
        "generation, or capacitors)"
    )
    return refusal(
        table.where, f"column {column} is ambiguous, as it may hold loads, generators or capacitors: {advice}"
    )
