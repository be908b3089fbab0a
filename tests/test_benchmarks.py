"""The benchmarks use the engine's inner names, so a rename can break one unseen."""

import importlib
import pkgutil

import pytest

import benchmarks


@pytest.mark.slow
@pytest.mark.parametrize("name", [module.name for module in pkgutil.iter_modules(benchmarks.__path__)])
def test_each_benchmark_loads_and_says_what_it_is(name):
    assert importlib.import_module(f"benchmarks.{name}").__doc__
