"""The readings that an export itself marks as lost: by a flag beside them, a word in their place, or a sentinel."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import listing, quoted
from solver_core.formats.series.meanings import hinted_by
from solver_core.formats.tables.sheet import Row
from solver_core.formats.tables.table import Column, Table, words_of

_NAME_WORDS = {"quality", "qual", "status", "flag", "valid", "validity", "qualität", "kwaliteit", "validatiestatus"}
_GOOD = re.compile(r"(?:good|ok|valid|validated|normal|actual|measured|gut|gültig|uitgelezen|gevalideerd)\b.*|")
_BAD = re.compile(
    r".*\b(?:bad|invalid|fail|failed|failure|error|fault|faulty|suspect|questionable|uncertain|missing|lost|stale"
    r"|frozen|offline|timeout|no data|not ok|nok|not connected|not topical|ungültig|gestört|geen gegevens)\b.*"
)
# Such as PI's "[-11059] No Good Data For Calculation". With other digits, it is more likely a mistyped number.
_STATUS_WORD = re.compile(r"(?:\[-?\d+\])?[^\d]+|#DIV/0!")
_OPC_GOOD = 192
_NINES = [sign * (10.0**digits - last) for digits in range(3, 11) for last in (1, 0.1, 0.01) for sign in (1, -1)]
_WORD_LIMITS = [32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1]
_NO_REAL_READING = 1e15


def holds_quality(column: Column) -> bool:
    return bool(column.words & _NAME_WORDS) and hinted_by(column).unit is None


def quality_columns_for(value: Column, values: Sequence[Column], flags: Sequence[Column]) -> tuple[Column, ...]:
    """A flag is for the columns that it names. If all have one name, each is for the column before it."""

    def subjects(flag: Column) -> Sequence[Column]:
        if sum(other.title == flag.title for other in flags) > 1:
            return [column for column in values if column.index < flag.index][-1:]
        words = flag.words - _NAME_WORDS
        named = [column for column in values if words <= column.words] or ([] if len(flags) > 1 else values)
        # Beside a measurement, a flag is not about its forecast.
        return [column for column in named if hinted_by(column).role != "forecast"] or named

    return tuple(flag for flag in flags if value in subjects(flag))


def flagged_bad(table: Table, rows: Sequence[Row], flag: Column, reading: Reading) -> NDArray[np.bool_]:
    """A flag whose meaning is not known leaves its reading in, and is named."""
    texts = [table.text(row, flag) for row in rows]
    plain = {text: " ".join(words_of(text)) for text in texts}
    if str(_OPC_GOOD) in plain and all(text.isdecimal() for text in plain):
        verdicts: dict[str, bool | None] = {text: int(text) < _OPC_GOOD for text in plain}
    else:
        verdicts = {text: _is_bad(words, "valid" in flag.words) for text, words in plain.items()}
    if len(verdicts) > 1 and (unknown := [text for text, verdict in verdicts.items() if verdict is None]):
        usual = quoted(f"{flag.title}={max(verdicts, key=texts.count) if len(verdicts) < 50 else texts[0]}")
        problem = f"rows with {listing(map(quoted, unknown), 5)} in column {flag} were taken as sound"
        reading.note(table.where, f"{problem}. To keep only some rows, give for instance --where {usual}.")
    return np.array([bool(verdicts[text]) for text in texts])


def _is_bad(words: str, says_if_valid: bool) -> bool | None:
    if says_if_valid and words in ("true", "yes", "y", "1", "false", "no", "n", "0"):
        return words[0] in "fn0"
    return False if _GOOD.fullmatch(words) or words == "no error" else True if _BAD.fullmatch(words) else None


def is_status_word(text: str) -> bool:
    return bool(_STATUS_WORD.fullmatch(text))


def sentinels(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Numbers such as -9999, where they lie far from the column's others. Among those, 999 is a reading."""
    absurd = np.abs(values) >= _NO_REAL_READING
    likely = np.isin(values, _NINES + _WORD_LIMITS)
    others = values[~(likely | absurd | np.isnan(values))]
    if not others.size:
        return absurd | (likely & (values < 0))
    # A load that is on or off may well be one of 999 kW.
    likely &= ~((values > 0) & (values < 1000)) | (4 * likely.sum() < len(values))
    low, high, size = others.min(), others.max(), np.abs(others).max()
    of_the_other_sign = (values < 0) & (low > -0.05 * size)
    return absurd | (likely & ((values > high + size / 2) | (values < low - size / 2) | of_the_other_sign))
