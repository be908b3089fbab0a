"""The benchmarks use the engine's inner names, so a rename can break one unseen."""

import importlib
import pkgutil

import pytest

import benchmarks
from benchmarks.__main__ import PARTS


@pytest.mark.slow
@pytest.mark.parametrize("name", [module.name for module in pkgutil.iter_modules(benchmarks.__path__)])
def test_each_benchmark_loads_and_says_what_it_is(name):
    assert importlib.import_module(f"benchmarks.{name}").__doc__


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
def test_each_part_names_a_function(part):
    assert callable(pkgutil.resolve_name(f"benchmarks.{PARTS[part]}"))
