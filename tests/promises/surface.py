"""What a program can rely on in the essop that is being run: its commands, settings and Python names."""

import argparse
import importlib
import inspect

from pydantic import BaseModel

from app.cli import build_parser
from app.settings import Settings

MODULES = ("essop", "essop.client", "essop.replies", "solver_core", "app.client", "app.report", "app.schemas")


def commands(parser=None, path="essop"):
    """Each command's arguments, by flag or position."""
    found, positions = {path: {}}, 0
    for action in (parser or build_parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                found |= commands(child, f"{path} {name}")
            continue
        positions += not action.option_strings
        for name in action.option_strings or [f"#{positions}"]:
            found[path][name] = {
                "required": action.required,
                "nargs": action.nargs,
                "default": repr(action.default),
                "choices": action.choices and list(action.choices),
            }
    return found


def settings():
    return {name: repr(field.default) for name, field in Settings.model_fields.items()}


def python_names(among=None):
    """Each public function's and method's parameters, and each model's fields. `among` limits the names to load."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        for name in getattr(module, "__all__", own):
            path = f"{module.__name__}.{name}"
            if not name.startswith("_") and (among is None or path in among):
                found |= _describe(path, getattr(module, name))
    return found


def _describe(path, value):
    if inspect.isfunction(value):
        return {path: [[p.name, p.kind.name, _default(p)] for p in inspect.signature(value).parameters.values()]}
    found = {path: []}
    if inspect.isclass(value) and issubclass(value, BaseModel):
        found |= {f"{path}.{field}": [] for field in value.model_fields}
    elif inspect.isclass(value):
        found |= {f"{path} is {base.__name__}": [] for base in value.__mro__[1:]}
        for name, member in inspect.getmembers(value, inspect.isfunction):
            if not name.startswith("_") or name in ("__init__", "__enter__"):
                found |= _describe(f"{path}.{name}", member)
    return found


def _default(parameter):
    return None if parameter.default is parameter.empty else repr(parameter.default)
