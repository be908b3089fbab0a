"""The files of the tutorial: a made-up network of two feeders, a winter day's prices and forecast, and meters."""

from importlib import resources

DAY = "2026-01-15"
# By the flag of `essop import job` that takes them.
FILE_NAMES = {
    "network": ("buses.csv", "branches.csv"),
    "prices": ("prices.csv",),
    "forecast": ("forecast.csv",),
    "devices": ("devices.json",),
}
# Four weeks at the feeder heads and the solar plant, which can stand in for the forecast.
METERS = "meters.csv"


def content(name: str) -> bytes:
    return resources.files(__name__).joinpath(name).read_bytes()
