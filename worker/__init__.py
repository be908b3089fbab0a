"""Runs jobs: `python -m worker LANE` is the process that `essop serve` and `essop worker` start."""
