"""The job's steps on a clock."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from functools import cached_property
from typing import Self

import numpy as np

from solver_core import Job
from solver_core.arrays import Floats

_DAY_MINUTES = 1440
_TICK_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720, _DAY_MINUTES, 2 * _DAY_MINUTES)
_MOST_TICKS = 13


@dataclass(frozen=True)
class Timeline:
    """Times are in the offset of the job's start. A job names no time zone, so the offset never changes."""

    start: datetime
    step_minutes: float
    steps: int

    @classmethod
    def of(cls, job: Job) -> Self:
        start = job.horizon.start
        fixed = start.astimezone(timezone(start.utcoffset() or timedelta()))
        return cls(fixed, job.horizon.step_minutes, len(job.prices.per_mwh))

    @property
    def zone(self) -> str:
        return str(self.start.tzname())

    @cached_property
    def edges(self) -> Floats:
        """The steps' boundaries on a plot's axis, which counts steps."""
        return np.arange(self.steps + 1.0)

    def at(self, step: float) -> datetime:
        return self.start + timedelta(minutes=self.step_minutes * step)

    def label(self, step: int) -> str:
        """When a step starts."""
        moment = self.at(step)
        return f"{moment.day} {moment:%b} {self._clock(moment)}".replace(" ", "\xa0")

    def span(self) -> str:
        first, last = (f"{at:%a} {at.day} {at:%b %Y} {self._clock(at)}" for at in (self.start, self.at(self.steps)))
        return f"{first} to {last} ({self.zone})"

    def clock_change_warnings(self) -> list[str]:
        """Whole days from midnight, but for one hour, are the only sign of a clock change that a job gives."""
        hours = self.step_minutes * self.steps / 60
        if self.start.hour or self.start.minute or hours < 23 or hours % 24 not in (1, 23):
            return []
        return [
            f"A horizon of {hours:g} hours suggests a clock change. Times here stay in {self.zone}, so after the "
            "change they are an hour off the wall clock."
        ]

    @cached_property
    def ticks(self) -> tuple[list[float], list[str]]:
        """Round times on the axis, with the date wherever it changes."""
        total = self.step_minutes * self.steps
        weeks = math.ceil(total / _MOST_TICKS / (7 * _DAY_MINUTES))
        every = next((gap for gap in _TICK_MINUTES if total / gap <= _MOST_TICKS), weeks * 7 * _DAY_MINUTES)
        midnight = self.start.replace(hour=0, minute=0, second=0, microsecond=0)
        since_midnight = (self.start - midnight).total_seconds() / 60
        minutes = np.arange(-since_midnight % min(every, _DAY_MINUTES), total + 1e-6, every).tolist() or [0.0]
        labels, day = [], None
        for minute in minutes:
            moment = self.start + timedelta(minutes=minute)
            date = f"{moment:%a} {moment.day} {moment:%b}" if moment.date() != day else ""
            labels.append(date if every >= _DAY_MINUTES else f"{self._clock(moment)}\n{date}".strip())
            day = moment.date()
        return [minute / self.step_minutes for minute in minutes], labels

    def _clock(self, moment: datetime) -> str:
        return f"{moment:%H:%M:%S}" if self.step_minutes % 1 or self.start.second else f"{moment:%H:%M}"
