"""Parts of a job, or a whole one, from uploaded files. Nothing is stored."""

from dataclasses import replace
from datetime import date
from typing import Annotated, Any, Literal

from fastapi import APIRouter, File, UploadFile
from pydantic import BaseModel, ConfigDict, model_validator

from app.http.dependencies import OffloadDep, SettingsDep
from app.http.intake import refuse_oversized
from app.settings import Settings
from solver_core.formats.assembly import assemble_job
from solver_core.formats.inputs import DateOrder, DecimalMark, InputFile, ReadOptions
from solver_core.formats.networks import import_network
from solver_core.formats.networks.draft import CandidateSite
from solver_core.formats.refusal import refusal
from solver_core.formats.series.prices import import_prices
from solver_core.schema.types import Output

router = APIRouter(prefix="/imports", tags=["imports"])

# Buses, branches, transformers, loads and generation need five. Each workbook may unzip to the limit.
_MOST_FILES = 8


def _for_swagger(schema: dict[str, Any]) -> None:
    """The required fields come first, and the other files next. The rest start empty, or Swagger UI would fill each
    with "string" or its first choice, and then send that."""
    required, fields = schema.get("required", ()), schema["properties"]
    order = sorted(fields, key=lambda name: (name not in required, "contentMediaType" not in str(fields[name])))
    schema["properties"] = {name: fields[name] for name in order}
    for name, field in fields.items():
        if name not in required and field.get("type") != "boolean":
            field["example"] = [] if field.get("anyOf", [field])[0].get("type") == "array" else ""


class _Form(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True, json_schema_extra=_for_swagger)

    decimal: DecimalMark | None = None
    """The decimal mark, where a file leaves 1,234 in doubt."""
    encoding: str | None = None
    """The code page of text that is not UTF-8, such as cp1250."""

    @model_validator(mode="before")
    @classmethod
    def _without_untouched_fields(cls, form: Any) -> Any:
        """A browser sends a field that was left alone as empty text, or as a file with no name and no content."""

        def is_given(value: Any) -> bool:
            return value not in ("", "string", []) and (
                getattr(value, "filename", None),
                getattr(value, "size", None),
            ) != ("", 0)

        if not isinstance(form, dict):
            return form
        values = {name: list(filter(is_given, v)) if isinstance(v, list) else v for name, v in form.items()}
        return {name: value for name, value in values.items() if is_given(value)}

    def options(self, settings: Settings) -> ReadOptions:
        given = {name: value for name, value in self if name in ReadOptions.__dataclass_fields__}
        return ReadOptions(**given, max_unzipped_bytes=settings.max_unzipped_bytes)


class _NetworkOptions(_Form):
    skip_unsupported: bool = False
    """Go on past elements that cannot be modelled. Each is named in `notes`."""
    regulate_taps: bool = False
    """Read the network's tap controllers as `regulation`."""
    map: list[str] = []
    """COLUMN=TARGET: read a column as that profile or bus, or a sheet as `loads`, `generation` or `capacitors`."""
    open: list[str] = []
    """The ids of branches, transformers or switches to open."""
    close: list[str] = []
    """The ids of branches, transformers or switches to close."""
    base_mva: float | None = None
    """The base of a MATPOWER case that is given as tables, in MVA."""
    master: str | None = None
    """The OpenDSS script to run, where a zip holds several models."""


class _PriceOptions(_Form):
    day: date
    """The day to take, as YYYY-MM-DD."""
    interpolate: bool = False
    """Fill missing prices from their neighbours."""
    timezone: str | None = None
    """The zone of the day, and of times that name none, such as Europe/London."""
    currency: str | None = None
    """The prices' currency, where the file names none."""
    price_column: str | None = None
    """The column of prices, where it is not clear."""
    date_order: DateOrder | None = None
    """How to read 01/02/2026, where a file leaves it in doubt."""
    price_unit: str | None = None
    """Such as p/kWh or EUR/MWh, where the file names none."""
    time_column: str | None = None
    """The column of times, where it is not clear."""
    period_ending: bool = False
    """Times end their steps."""
    where: list[str] = []
    """COLUMN=VALUE: keep only these rows."""
    changes_only: list[str] = []
    """Each value holds until the next row in these files, or in `prices`, `forecast` or `history`."""


class NetworkUpload(_NetworkOptions):
    """A network's files."""

    file: list[UploadFile]
    """pandapower's JSON or workbook, an OpenDSS model as a zip, a MATPOWER .m case, a UKGDS workbook, or tables of
    buses and branches (repeat the field)."""


class PricesUpload(_PriceOptions):
    """A file of prices."""

    file: UploadFile
    """Times and prices, in CSV, a workbook, JSON or ENTSO-E's XML."""


class JobOptions(_NetworkOptions, _PriceOptions):
    """How to read a job's files."""

    period_ending_in: list[str] = []
    """Times end their steps in these files, or in `prices`, `forecast` or `history`."""
    sum_over: list[str] = []
    """Add up rows that differ only in these columns."""
    forecast_unit: str | None = None
    """Such as MW or kWh, where a forecast or history names none."""
    forecast_day: date | None = None
    """The day to take from a forecast that lacks `day`."""
    interpolate_forecast: bool = False
    """Fill gaps in a forecast from their neighbours."""
    forecast_from_history: bool = False
    """Make the day's forecast as the past days' were made."""
    no_reverse_flow: bool = False
    """A feeder that is measured in A or kVA never exports."""
    curtail: float | None = None
    """Let the schedule cap generators, at this price per MWh."""
    curtail_only: list[str] = []
    """Only the generators whose id or group matches one of these patterns, such as PV*."""


class SecurityOptions(_Form):
    """What a job asks for beyond a schedule."""

    correction: bool = False
    """The devices will be corrected from meters while the day runs."""
    contingencies: Literal["auto"] | None = None
    """Be ready for the loss of each feeder head, source transformer and device."""
    contingencies_file: UploadFile | None = None
    """JSON: your own list of contingencies, in place of `auto`."""
    envelopes: bool = False
    """Give each battery a safe range of power and charge for its trader."""


class JobUpload(SecurityOptions, JobOptions):
    """The files that make up a job."""

    network: list[UploadFile]
    """As for /imports/network, or a job."""
    prices: UploadFile
    """As for /imports/prices."""
    forecast: list[UploadFile] | UploadFile | None = None
    """Tables of times, with a series for each bus, feeder head or profile."""
    history: list[UploadFile] = []
    """Past measurements, and any past forecasts, by bus or feeder head."""
    devices: UploadFile | None = None
    """JSON: a device, a list of them, or an object with `devices`, `uncertainty` and `options`."""


class Imported(Output):
    """What was read."""

    job: dict[str, Any]
    """The fields of a job that the files gave, ready to merge into one."""
    notes: list[str]
    """What was assumed, filled in or left out."""
    candidate_sites: list[CandidateSite]
    """The network's normally open points. Empty for prices."""


def _repeated(form: type[_Form]) -> dict[str, Any]:
    """Tells Swagger UI to repeat a field of several texts, which it would otherwise join with commas."""
    names = [name for name, field in form.model_fields.items() if field.annotation == list[str]]
    encoding = {name: {"style": "form", "explode": True} for name in names}
    return {"requestBody": {"content": {"multipart/form-data": {"encoding": encoding}}}}


@router.post("/network", summary="Read a network", openapi_extra=_repeated(NetworkUpload))
async def read_network(form: Annotated[NetworkUpload, File()], settings: SettingsDep, offload: OffloadDep) -> Imported:
    """Gives a job's `network` and `forecast`, and the normally open points as candidate SOP sites."""
    return await offload(_network_within_limits, settings, await _files(form.file, "file"), form.options(settings))


@router.post("/prices", summary="Read a day's prices", openapi_extra=_repeated(PricesUpload))
async def read_prices(form: Annotated[PricesUpload, File()], settings: SettingsDep, offload: OffloadDep) -> Imported:
    """Gives a job's `horizon` and `prices`."""
    imported = await offload(import_prices, await _file(form.file), form.day, form.options(settings))
    return Imported(job=imported.job_part(), notes=imported.notes, candidate_sites=[])


@router.post("/job", summary="Assemble a job", openapi_extra=_repeated(JobUpload))
async def read_job(form: Annotated[JobUpload, File()], settings: SettingsDep, offload: OffloadDep) -> Imported:
    """Gives a whole job, with the forecast lined up with the prices by timestamp. POST /jobs takes the reply as it is.

    `essop samples` writes files to try, for the day 2026-01-15.
    """
    network, forecast, history = [
        await _files(getattr(form, name), name) for name in ("network", "forecast", "history")
    ]
    prices, devices = await _file(form.prices), await _file(form.devices) if form.devices else None
    options = form.options(settings)
    if form.contingencies_file:
        if form.contingencies:
            raise refusal("contingencies", "give either auto or contingencies_file, not both")
        options = replace(options, contingencies=await _file(form.contingencies_file))
    return await offload(_job_within_limits, settings, network, prices, form.day, forecast, devices, options, history)


def _network_within_limits(settings: Settings, files: list[InputFile], options: ReadOptions) -> Imported:
    imported = import_network(files, options)
    refuse_oversized(part := imported.job_part(), settings)
    return Imported(job=part, notes=imported.notes, candidate_sites=imported.candidate_sites)


def _job_within_limits(settings: Settings, *arguments: Any) -> Imported:
    """The arguments are those of `assemble_job`."""
    imported = assemble_job(*arguments)
    refuse_oversized(imported.job, settings)
    return Imported(job=imported.job, notes=imported.notes, candidate_sites=imported.candidate_sites)


def refuse_too_many(files: int, field: str) -> None:
    if files > _MOST_FILES:
        raise refusal(field, f"this field takes {_MOST_FILES} files at most, but {files} were sent")


async def _files(given: list[UploadFile] | UploadFile | None, field: str) -> list[InputFile]:
    uploads = given if isinstance(given, list) else [given] if given else []
    refuse_too_many(len(uploads), field)
    return [await _file(upload) for upload in uploads]


async def _file(upload: UploadFile) -> InputFile:
    return InputFile((upload.filename or "file")[:200], await upload.read())
