"""The files of the tutorial: a made-up network of two feeders, and a winter day's prices and forecast."""

from importlib import resources

DAY = "2026-01-15"
# By the flag of `essop import job` that takes them.
FILE_NAMES = {
    "network": ("buses.csv", "branches.csv"),
    "prices": ("prices.csv",),
    "forecast": ("forecast.csv",),
    "devices": ("devices.json",),
}


def content(name: str) -> bytes:
    return resources.files(__name__).joinpath(name).read_bytes()
