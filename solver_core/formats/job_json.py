"""A job file or HTTP body, from bytes to plain data."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate, islice

from solver_core.formats.refusal import MOST_FAULTS, fault, quoted, refusal
from solver_core.formats.text import decode
from solver_core.schema.errors import InvalidJobError
from solver_core.schema.failure import Fault

_NOT_STRUCTURE = re.compile(r'(?:"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++)++', re.DOTALL)
_SUSPECT_ESCAPE = re.compile(r"\\u(?:0000|[dD][89a-fA-F])")
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")


class _WithRepeatedKeys(dict[str, object]):
    repeated: list[str]


def read_job_json(data: bytes, max_depth: int = 32) -> object:
    """Decode a job. NaN and Infinity pass, so that validation can name their fields."""
    return parse_json(decode(data, "job").content, "job", max_depth)


def parse_json(text: str, field: str, max_depth: int = 32) -> object:
    """Parse JSON, refusing what a plain parser would lose (repeated keys) or a database reject (NUL)."""
    steps = (1 if bracket in "[{" else -1 for bracket in _NOT_STRUCTURE.sub("", text))
    if any(depth > max_depth for depth in accumulate(steps)):
        raise refusal(field, f"the JSON is nested more than {max_depth} levels deep, which is the limit")
    keys_repeat = False

    def build_object(pairs: list[tuple[str, object]]) -> dict[str, object]:
        nonlocal keys_repeat
        members = dict(pairs)
        if len(members) == len(pairs):
            return members
        keys_repeat = True
        marked = _WithRepeatedKeys(members)
        marked.repeated = [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]
        return marked

    try:
        value = json.loads(text, object_pairs_hook=build_object)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise refusal(field, f"not valid JSON at {where}: {_syntax_cause(error)}") from None
    except ValueError:
        raise refusal(field, "a whole number in the JSON has thousands of digits") from None
    except RecursionError:
        raise refusal(field, "the JSON is nested too deeply") from None
    if keys_repeat or _SUSPECT_ESCAPE.search(text):
        faults = list(islice(_faults(value, "", field), MOST_FAULTS))
        if faults:
            raise InvalidJobError(faults)
    return value


def _faults(value: object, path: str, root: str) -> Iterator[Fault]:
    if isinstance(value, str) and (found := _UNSTORABLE.search(value)):
        yield fault(path or root, f"the text holds U+{ord(found[0]):04X}, which is not a printable character")
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _faults(item, f"{path}[{index}]", root)
    elif isinstance(value, dict):
        for key in getattr(value, "repeated", ()):
            yield fault(path or root, f"the key {quoted(key)} appears more than once: keep one")
        for key, item in value.items():
            if _UNSTORABLE.search(key):
                yield from _faults(key, path, root)
            else:
                yield from _faults(item, f"{path}.{key}" if path else key, root)


def _syntax_cause(error: json.JSONDecodeError) -> str:
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if rest.startswith(("//", "/*", "#")):
        return "JSON has no comments: remove this one"
    if (before.endswith(",") and rest.startswith(("]", "}"))) or "trailing comma" in error.msg:
        return "remove the comma after the last item"
    if rest.startswith(("'", "“", "”", "„", "‘")):
        return 'text must stand in straight double quotes (")'
    if rest.startswith(("True", "False", "None", "TRUE", "FALSE")):
        return "write true, false and null in lower case"
    if re.fullmatch(r"\d,", before[-2:]) and rest[:1].isdigit():
        return "numbers take a decimal point, not a comma"
    if not rest.strip() or error.msg.startswith("Unterminated"):
        return "the file ends too early, as if it were cut short"
    return f"{error.msg.removesuffix(' at').lower()}, at {quoted(rest[:20])}"
