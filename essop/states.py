"""The states, kinds and priorities of jobs, and the actions on them, which the store and its callers share."""

from typing import Literal, get_args

Status = Literal["queued", "running", "succeeded", "infeasible", "failed", "cancelled"]
UNFINISHED: tuple[Status, ...] = ("queued", "running")
FINISHED: tuple[Status, ...] = tuple(status for status in get_args(Status) if status not in UNFINISHED)

Kind = Literal["schedule", "budget_sweep", "loss_models", "stochastic", "evaluation"]
Action = Literal["submitted", "cancelled", "deleted", "setpoints"]
DEFAULT_PRIORITY, HIGHEST_PRIORITY = 5, 9
