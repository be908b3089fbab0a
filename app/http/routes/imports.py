"""Parts of a job, or a whole one, from uploaded files. Nothing is stored."""

from datetime import date
from typing import Annotated, Any

from fastapi import APIRouter, File, UploadFile
from pydantic import BaseModel, ConfigDict

from app.http.dependencies import OffloadDep, SettingsDep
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
_MOST_NETWORK_FILES = 8


class _Form(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    decimal: DecimalMark | None = None
    """The decimal mark, where a file leaves 1,234 in doubt."""
    encoding: str | None = None
    """The code page of text that is not UTF-8, such as cp1250."""

    def options(self, settings: Settings) -> ReadOptions:
        given = {name: value for name, value in self if name in ReadOptions.__dataclass_fields__}
        return ReadOptions(**given, max_unzipped_bytes=settings.max_unzipped_bytes)


class _NetworkOptions(_Form):
    skip_unsupported: bool = False
    """Go on past elements that cannot be modelled. Each is named in `notes`."""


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


class NetworkUpload(_NetworkOptions):
    """A network's files."""

    file: list[UploadFile]
    """pandapower JSON, a MATPOWER .m case, or tables of buses and branches in CSV or .xlsx (repeat the field)."""


class PricesUpload(_PriceOptions):
    """A file of prices."""

    file: UploadFile
    """A table of times and prices, Elexon's market index or an ENTSO-E export, in CSV or .xlsx."""


class JobUpload(_NetworkOptions, _PriceOptions):
    """The files that make up a job."""

    network: list[UploadFile]
    """As for /imports/network, or a job."""
    prices: UploadFile
    """As for /imports/prices."""
    forecast: UploadFile | None = None
    """A table of times, with a column for each bus or profile."""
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


@router.post("/network", summary="Read a network")
async def read_network(form: Annotated[NetworkUpload, File()], settings: SettingsDep, offload: OffloadDep) -> Imported:
    """Gives a job's `network` and `forecast`, and the normally open points as candidate SOP sites."""
    imported = await offload(import_network, await _network_files(form.file), form.options(settings))
    return Imported(job=imported.job_part(), notes=imported.notes, candidate_sites=imported.candidate_sites)


@router.post("/prices", summary="Read a day's prices")
async def read_prices(form: Annotated[PricesUpload, File()], settings: SettingsDep, offload: OffloadDep) -> Imported:
    """Gives a job's `horizon` and `prices`."""
    imported = await offload(import_prices, await _file(form.file), form.day, form.options(settings))
    return Imported(job=imported.job_part(), notes=imported.notes, candidate_sites=[])


@router.post("/job", summary="Assemble a job")
async def read_job(form: Annotated[JobUpload, File()], settings: SettingsDep, offload: OffloadDep) -> Imported:
    """Gives a whole job, ready for POST /jobs, with the forecast lined up with the prices by timestamp."""
    network, prices = await _network_files(form.network), await _file(form.prices)
    forecast, devices = [await _file(upload) if upload else None for upload in (form.forecast, form.devices)]
    imported = await offload(assemble_job, network, prices, form.day, forecast, devices, form.options(settings))
    return Imported(job=imported.job, notes=imported.notes, candidate_sites=imported.candidate_sites)


async def _network_files(uploads: list[UploadFile]) -> list[InputFile]:
    if len(uploads) > _MOST_NETWORK_FILES:
        raise refusal("file", f"a network may be in {_MOST_NETWORK_FILES} files at most, but {len(uploads)} were sent")
    return [await _file(upload) for upload in uploads]


async def _file(upload: UploadFile) -> InputFile:
    return InputFile((upload.filename or "file")[:200], await upload.read())
