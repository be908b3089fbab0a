"""Cuts a job's series short. The schema says which fields they are, so a new one needs no change here."""

from collections.abc import Iterator
from functools import cache
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel

from solver_core.schema.forecast import Forecast, HistoryRow
from solver_core.schema.job import Prices

# These are never one number, so their types alone do not tell them from any other list.
_ALWAYS_LISTS = {Prices: ("per_mwh",), Forecast: ("profiles",), HistoryRow: ("forecast_kw", "measured_kw")}
_SCALARS = (float, int, bool)


def drop_first_steps(part: object, steps: int) -> None:
    """From every series in this part of a job, in place."""
    if isinstance(part, BaseModel):
        series = series_fields(type(part))
        for name, value in part:
            if name not in series:
                drop_first_steps(value, steps)
            elif value and isinstance(value, list | dict):
                setattr(part, name, _without_first(value, steps))
    elif isinstance(part, list | dict):
        for item in part.values() if isinstance(part, dict) else part:
            drop_first_steps(item, steps)


@cache
def series_fields(model: type[BaseModel]) -> frozenset[str]:
    """The names of the fields that may hold a value for each step."""
    either = (name for name, field in model.model_fields.items() if _is_one_or_many(field.annotation))
    return frozenset((*either, *_ALWAYS_LISTS.get(model, ())))


def _is_one_or_many(annotation: Any) -> bool:
    forms = list(_forms(annotation))
    items = [item for form in forms if get_origin(form) is list for item in _forms(get_args(form)[0])]
    return any(scalar in forms and scalar in items for scalar in _SCALARS)


def _forms(annotation: Any) -> Iterator[Any]:
    """The members of a union, without their constraints."""
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from _forms(get_args(annotation)[0])
    elif origin in (Union, UnionType):
        for member in get_args(annotation):
            yield from _forms(member)
    else:
        yield annotation


def _without_first(values: Any, steps: int) -> Any:
    """Steps run along the innermost lists, as in named profiles and a history's days."""
    if isinstance(values, dict):
        return {name: _without_first(series, steps) for name, series in values.items()}
    if isinstance(values[0], list):
        return [_without_first(series, steps) for series in values]
    return values[steps:]
