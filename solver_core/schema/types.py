"""The base model and the field types that every part of a job shares."""

from datetime import date
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag

# Far above any real quantity in a job's units, and far below where squares and sums overflow.
LARGEST_NUMBER = 1e12
# The names under which a union's members appear in Pydantic's error paths. They are not fields.
ONE, MANY, WORD = "<one>", "<many>", "<word>"


class Input(BaseModel):
    """A part of a job. An unknown field is an error, so that a misspelt limit is never dropped."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class Output(BaseModel):
    """A part of a result."""

    model_config = ConfigDict(use_attribute_docstrings=True, json_schema_serialization_defaults_required=True)


def _storable(text: str) -> str:
    if "\x00" in text:
        raise ValueError("must not contain a NUL character")
    return text


def _native(value: Any) -> Any:
    """A NumPy scalar as Python's own. It is known by its attributes, so that validation never imports NumPy."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def json_form(value: Any) -> Any:
    """For `json.dumps(default=...)`: what else Python's callers may put in a job, such as NumPy's arrays."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be part of a job")


def _whole(value: Any) -> Any:
    """Many JSON writers cannot tell 3 from 3.0."""
    value = _native(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _number_as_text(value: Any) -> Any:
    value = _whole(value)
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def series_form(value: Any) -> str:
    """Pydantic takes any array, such as NumPy's or a pandas Series, where it takes a list."""
    return MANY if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0 else ONE


Text = Annotated[str, Field(max_length=1000), AfterValidator(_storable)]
Id = Annotated[
    str,
    Field(min_length=1, max_length=200),
    AfterValidator(_storable),
    BeforeValidator(_number_as_text, json_schema_input_type=str | int),
]
Flag = Annotated[bool, Field(strict=True), BeforeValidator(_native)]
Count = Annotated[int, Field(strict=True, ge=0, le=int(LARGEST_NUMBER)), BeforeValidator(_whole)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
NonNegative = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=LARGEST_NUMBER)]
Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0, le=LARGEST_NUMBER)]
Share = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=1)]
PerUnitVoltage = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=2)]

Series = Annotated[Annotated[Number, Tag(ONE)] | Annotated[list[Number], Tag(MANY)], Discriminator(series_form)]
ShareSeries = Annotated[Annotated[Share, Tag(ONE)] | Annotated[list[Share], Tag(MANY)], Discriminator(series_form)]
NonNegativeSeries = Annotated[
    Annotated[NonNegative, Tag(ONE)] | Annotated[list[NonNegative], Tag(MANY)], Discriminator(series_form)
]
FlagSeries = Annotated[Annotated[Flag, Tag(ONE)] | Annotated[list[Flag], Tag(MANY)], Discriminator(series_form)]
