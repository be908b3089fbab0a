"""The importers, for Python: they take paths, DataFrames and pandapower networks, and give jobs as dicts."""

import copy
import json
import os
from collections.abc import Mapping
from dataclasses import fields
from datetime import date, datetime
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from essop.pandapower_step import to_pandapower
from solver_core.formats.assembly import assemble_job
from solver_core.formats.inputs import DEFAULTS, InputFile, ReadOptions
from solver_core.formats.networks import import_network
from solver_core.formats.refusal import quoted, refusal
from solver_core.schema.types import json_form

__all__ = ["from_pandapower", "import_job", "to_pandapower"]


def from_pandapower(net: Any, **flags: Any) -> dict[str, Any]:
    """A job's `network` and `forecast`, and `notes` on what was assumed, from a pandapower network in memory.

    `flags` are those of `essop import network`, such as `regulate_taps=True`. Raises InvalidJobError.
    """
    if not _is_a_net(net):
        raise refusal("net", f"must be a pandapower network, not {type(net).__name__}; import_job reads files")
    # SimBench's year of profiles takes seconds to write, and is of use only with a day.
    snapshot = copy.copy(net)
    snapshot.pop("profiles", None)
    options = _options(flags)
    return import_network([_file(snapshot, "net", options)], options).job_part()


def import_job(
    *,
    network: Any,
    prices: Any,
    day: date | str,
    forecast: Any = None,
    history: Any = None,
    devices: Any = None,
    **flags: Any,
) -> dict[str, Any]:
    """A whole, valid job, as `essop import job` makes it. Its `notes` say what was assumed.

    Each table is a path, a DataFrame or a Series. `network`, `forecast` and `history` take a list of them too, or a
    dict of them by name. `network` may also be a pandapower network or a job, and `devices` a dict or a list.
    `flags` are the command's, such as `timezone="Europe/London"` or `map={"PV": "Farm generation"}`.
    `contingencies` is "auto", a path or a list. Raises InvalidJobError.
    """
    options = _options(flags)
    return assemble_job(
        _files(network, "network", options),
        _file(prices, "prices", options),
        _date(day, "day"),
        _files(forecast, "forecast", options),
        None if devices is None else _file(devices, "devices", options),
        options,
        _files(history, "history", options),
    ).job


def _options(flags: Mapping[str, Any]) -> ReadOptions:
    given: dict[str, Any] = {}
    for name, value in flags.items():
        if name not in {field.name for field in fields(ReadOptions)}:
            raise TypeError(f"{name!r} is not a flag of `essop import`")
        if value is None:
            continue
        if name == "contingencies" and value != "auto":
            value = _file(value, name, DEFAULTS)
        if isinstance(value, Mapping):
            value = [f"{key}={item}" for key, item in value.items()]
        if isinstance(getattr(DEFAULTS, name), tuple):
            value = [str(item) for item in ([value] if isinstance(value, str | int) else value)]
        if name in ("timezone", "root", "master"):
            value = str(value)
        given[name] = _date(value, name) if name == "forecast_day" else value
    return ReadOptions(**given)


def _date(value: object, field: str) -> date:
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    try:
        return date.fromisoformat(str(value))
    except ValueError:
        raise refusal(field, f"{quoted(value)} is not a date written as YYYY-MM-DD") from None


def _files(given: Any, flag: str, options: ReadOptions) -> list[InputFile]:
    if given is None:
        return []
    if isinstance(given, list | tuple):
        return [_file(item, f"{flag} {number}", options) for number, item in enumerate(given, 1)]
    if isinstance(given, Mapping) and all(hasattr(item, "to_csv") for item in given.values()):
        return [_file(item, str(name), options) for name, item in given.items()]
    return [_file(given, flag, options)]


def _file(given: Any, name: str, options: ReadOptions) -> InputFile:
    """Whatever is in memory is written as its file would be, so that both are read by the same rules."""
    if isinstance(given, str | os.PathLike):
        return InputFile(os.fspath(given), Path(given).read_bytes(), Path(given))
    if _is_a_net(given):
        import pandapower

        text = pandapower.to_json(given)
    elif hasattr(given, "to_csv"):
        text = _as_csv(given, options)
    elif name in ("devices", "contingencies") or (name == "network" and isinstance(given, Mapping | BaseModel)):
        text = json.dumps(given, default=json_form)
    else:
        raise refusal(name, f"must be a path, or a DataFrame or Series with times, not {type(given).__name__}")
    # The byte-order mark keeps `encoding` for the files that need it.
    return InputFile(name, text.encode("utf-8-sig"))


def _is_a_net(given: object) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(given).__mro__)


def _as_csv(table: Any, options: ReadOptions) -> str:
    import pandas as pd

    if isinstance(table, pd.Series):
        table = table.to_frame("value" if table.name is None else table.name)
    if isinstance(table.columns, pd.MultiIndex):
        table = table.set_axis([" ".join(map(str, names)) for names in table.columns], axis="columns")
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp()
    if isinstance(table.index, pd.DatetimeIndex):
        # Offsets alone would not say when the clocks change.
        zone = getattr(table.index.tz, "key", None) or getattr(table.index.tz, "zone", None)
        table = table.rename_axis(f"{table.index.name or 'time'}{f' ({zone})' if zone else ''}")
    counts_rows = table.index.name is None and pd.api.types.is_integer_dtype(table.index)
    marks = {"sep": ";", "decimal": ","} if options.decimal == "comma" else {}
    return str(table.to_csv(index=not counts_rows, **marks))
