"""The states of a job, which the store and the client share."""

from typing import Literal, get_args

Status = Literal["queued", "running", "succeeded", "infeasible", "failed", "cancelled"]
UNFINISHED: tuple[Status, ...] = ("queued", "running")
FINISHED: tuple[Status, ...] = tuple(status for status in get_args(Status) if status not in UNFINISHED)
