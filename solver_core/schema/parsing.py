"""From plain data to a valid job, or to a list of every fault in it."""

import difflib
from collections.abc import Sequence
from functools import cache
from typing import Annotated, Any, get_args, get_origin

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from solver_core.schema.consistency import job_faults
from solver_core.schema.errors import InvalidJobError
from solver_core.schema.failure import Fault
from solver_core.schema.job import Job
from solver_core.schema.types import MANY, ONE, WORD

_MESSAGES = {
    "missing": "is required",
    "finite_number": "must be a finite number",
    "timezone_aware": "has no UTC offset; add one, such as Z or +01:00",
    "model_type": "must be an object",
    "model_attributes_type": "must be an object",
    "too_short": "must not be empty",
}
_IMPORT_REPLY_FIELDS = {"job", "notes", "candidate_sites"}


def unwrap_import(data: object) -> object:
    """The job in the reply of an import, or any other data as it is."""
    if isinstance(data, dict) and isinstance(data.get("job"), dict) and data.keys() <= _IMPORT_REPLY_FIELDS:
        return data["job"]
    return data


def parse_job(data: object) -> Job:
    """Validate a job, given as decoded JSON or as a Job, and fill in its defaults.

    Raises InvalidJobError with every fault at once.
    """
    if isinstance(data, Job):
        data = data.model_dump(exclude_none=True, warnings=False)
    if unwrap_import(data) is not data:
        raise InvalidJobError([Fault(field="job", message="this is the reply of an import: send its `job` alone")])
    try:
        job, faults = Job.model_validate(data), []
    except ValidationError as error:
        faults = validation_faults(Job, error, data)
        job = _salvage(Job, data)
    if job is not None:
        faults += job_faults(job, incomplete=[fault.field for fault in faults])
    if faults:
        raise InvalidJobError(faults)
    return job


def validation_faults(root: type[BaseModel], error: ValidationError, data: object) -> list[Fault]:
    """What Pydantic found wrong with this data for this model, in a user's words."""
    return [_fault(root, detail, data) for detail in error.errors(include_url=False)]


def _fault(root: type[BaseModel], detail: ErrorDetails, data: object) -> Fault:
    path, ids, model = _locate(root, detail["loc"], data)
    message = _MESSAGES.get(detail["type"])
    if detail["type"] == "extra_forbidden":
        message = "is not a known field" + _suggestion(str(detail["loc"][-1]), list(model.model_fields))
    elif detail["type"] in ("union_tag_invalid", "union_tag_not_found"):
        path, message = f"{path}.kind", _kind_message(model.model_fields[str(detail["loc"][-1])].annotation, detail)
    elif message is None:
        message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if isinstance(detail["input"], str | int | float | None):
            message += f" (received {_brief(detail['input'])})"
    return Fault(field=_printable(path), message=_printable(message), ids=[_printable(name) for name in ids])


def _kind_message(union: Any, detail: ErrorDetails) -> str:
    kinds = ", ".join(repr(tag) for model in _models_in(union) for tag in _tags(model))
    if detail["type"] == "union_tag_not_found":
        return f"is required, and must be one of {kinds}"
    return f"must be one of {kinds} (received {_brief(detail['input']['kind'])})"


def _suggestion(name: str, known: list[str]) -> str:
    nearest = difflib.get_close_matches(name.strip().lower()[:100], known, n=1, cutoff=0.6)
    return f"; did you mean {nearest[0]!r}?" if nearest else f"; the fields here are {', '.join(known)}"


def _brief(value: object) -> str:
    if isinstance(value, int) and value.bit_length() > 128:
        return "a very large number"
    text = "null" if value is None else repr(value)
    return text if len(text) <= 60 else text[:60] + "…"


def _printable(text: str) -> str:
    """Input may hold half a surrogate pair, which no reply could carry."""
    return text.encode(errors="backslashreplace").decode()


def _locate(root: type[BaseModel], location: Sequence[str | int], data: Any) -> tuple[str, list[str], type[BaseModel]]:
    """An error's path, the id of the element that it lies in, and the model that owns its last field."""
    path, ids = "", []
    owner, candidates = root, [root]
    for key in location:
        if key in (ONE, MANY, WORD):
            continue
        tagged = [model for model in candidates if key in _tags(model)]
        if tagged and len(candidates) > 1:
            candidates = tagged
            continue
        path += f"[{key}]" if isinstance(key, int) else f".{key[:200]}"
        if isinstance(key, str) and candidates:
            owner = candidates[0]
            candidates = _models_in(owner.model_fields[key].annotation) if key in owner.model_fields else []
        try:
            data = data[key]
        except (LookupError, TypeError):
            data = None
        if isinstance(data, dict) and isinstance(name := data.get("id", data.get("bus")), str | int):
            ids.append(name[:200] if isinstance(name, str) else _brief(name))
    return path.removeprefix("."), ids, owner


def _tags(model: type[BaseModel]) -> tuple[Any, ...]:
    """What Pydantic puts in an error's path for this member of a union."""
    return get_args(model.model_fields["kind"].annotation) if "kind" in model.model_fields else ()


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in get_args(annotation) for model in _models_in(argument)]


@cache
def _field_adapter(model: type[BaseModel], name: str) -> TypeAdapter[Any]:
    field = model.model_fields[name]
    constrained: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
    return TypeAdapter(constrained)


def _salvage(model: type[BaseModel], data: object) -> Any:
    """The model with None for each invalid value (or [] for a list), so that other checks can see the rest."""
    if not isinstance(data, dict):
        return None
    values = {}
    for name, field in model.model_fields.items():
        if name not in data and not field.is_required():
            values[name] = field.get_default(call_default_factory=True)
            continue
        try:
            values[name] = _field_adapter(model, name).validate_python(data.get(name))
        except ValidationError:
            values[name] = _salvage_value(field.annotation, data.get(name))
    return model.model_construct(**values)


def _salvage_value(annotation: Any, value: object) -> Any:
    inner = _models_in(annotation)
    if get_origin(annotation) is list:
        if not isinstance(value, list):
            return []
        return [_salvage(inner[0], item if isinstance(item, dict) else {}) if inner else None for item in value]
    return _salvage(inner[0], value) if len(inner) == 1 else None
