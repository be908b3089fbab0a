"""A query parameter that is nearly one of the route's own is refused. Any other, such as a cache-buster, is ignored."""

import difflib
import re
from collections.abc import Collection, Iterator

from fastapi import Request
from fastapi.dependencies.models import Dependant
from pydantic import BaseModel

from solver_core import InvalidJobError
from solver_core.schema.failure import Fault

# One wrong letter in four.
_LEAST_LIKENESS = 0.75
# With fewer letters, a likeness means nothing: `t` is no misspelling of `at`.
_FEWEST_LETTERS = 3
_LONGEST_NAME = 40


async def refuse_misspelt_parameters(request: Request) -> None:
    if not request.scope["query_string"]:
        return
    known = set(_parameter_names(request.scope["route"].dependant))
    faults = [
        Fault(field=name, message=f"is not a parameter of this route; did you mean {meant}?")
        for name in request.query_params
        if name not in known and len(name) <= _LONGEST_NAME and (meant := _nearest(name, known))
    ]
    if faults:
        raise InvalidJobError(faults)


def _parameter_names(dependant: Dependant) -> Iterator[str]:
    for parameter in dependant.query_params:
        model = parameter.field_info.annotation
        if isinstance(model, type) and issubclass(model, BaseModel):
            yield from (field.alias or name for name, field in model.model_fields.items())
        else:
            yield parameter.alias
    for dependency in dependant.dependencies:
        yield from _parameter_names(dependency)


def _nearest(name: str, known: Collection[str]) -> str | None:
    given, by_letters = _letters(name), {_letters(each): each for each in sorted(known)}
    # Letters that are swapped or doubled, however few they are.
    for letters, meant in by_letters.items():
        if set(letters) == set(given):
            return meant
    comparable = [letters for letters in by_letters if min(len(letters), len(given)) >= _FEWEST_LETTERS]
    matches = difflib.get_close_matches(given, comparable, n=1, cutoff=_LEAST_LIKENESS)
    return by_letters[matches[0]] if matches else None


def _letters(name: str) -> str:
    """`expiresAt` and `expires-at` are both `expires_at`."""
    return re.sub(r"[\W_]", "", name.casefold())
