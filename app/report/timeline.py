"""The job's steps on a clock."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from functools import cached_property
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from app.report.words import count
from app.report.zones import abbreviation
from solver_core import Job
from solver_core.arrays import Floats

_DAY_MINUTES = 1440
_TICK_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720, _DAY_MINUTES, 2 * _DAY_MINUTES)
_MOST_TICKS = 13


@dataclass(frozen=True)
class Timeline:
    """Steps run in absolute time. They are shown on the clock of `start`, which is a named zone or a fixed offset."""

    start: datetime
    step_minutes: float
    steps: int

    @classmethod
    def of(cls, job: Job, zone: ZoneInfo | None = None) -> Self:
        """A job names no zone, so without one the offset of its start holds throughout."""
        start = job.horizon.start
        clock = zone or timezone(start.utcoffset() or timedelta())
        return cls(start.astimezone(clock), job.horizon.step_minutes, len(job.prices.per_mwh))

    @property
    def zone(self) -> str:
        return str(self.start.tzinfo) if self.follows_clock_changes else abbreviation(self.start)

    @property
    def follows_clock_changes(self) -> bool:
        return isinstance(self.start.tzinfo, ZoneInfo)

    @cached_property
    def edges(self) -> Floats:
        """The steps' boundaries on a plot's axis, which counts steps."""
        return np.arange(self.steps + 1.0)

    @cached_property
    def clock_changes(self) -> list[int]:
        """The first edge after each change."""
        offsets = [self.at(edge).utcoffset() for edge in range(self.steps + 1)]
        return [edge for edge in range(1, len(offsets)) if offsets[edge] != offsets[edge - 1]]

    def at(self, step: float) -> datetime:
        # Python adds to a zone's wall clock, so the sum is taken in UTC.
        return (self.start.astimezone(UTC) + timedelta(minutes=self.step_minutes * step)).astimezone(self.start.tzinfo)

    def label(self, step: int) -> str:
        """When a step starts."""
        moment = self.at(step)
        return f"{moment.day} {moment:%b} {self._unambiguous_clock(moment)}".replace(" ", "\xa0")

    def facts(self) -> list[str]:
        return [self.span(), f"{count(self.steps, 'step')} of {self.step_minutes:g} min"]

    def span(self) -> str:
        ends = self.start, self.at(self.steps)
        first, last = (f"{at:%a} {at.day} {at:%b %Y} {self._unambiguous_clock(at)}" for at in ends)
        return f"{first} to {last} ({self.zone})"

    def clock_change_warnings(self) -> list[str]:
        """Whole days from midnight, but for one hour, are the only sign of a clock change that a job gives."""
        hours = self.step_minutes * self.steps / 60
        if (
            self.follows_clock_changes
            or self.start.hour
            or self.start.minute
            or hours < 23
            or hours % 24 not in (1, 23)
        ):
            return []
        return [
            f"A horizon of {hours:g} hours suggests a clock change. Times here stay in {self.zone}, so after the "
            "change they are an hour off the wall clock. Choose a time zone (--timezone) to follow it."
        ]

    @cached_property
    def ticks(self) -> tuple[list[float], list[str]]:
        """Round times on the axis, with the date and the zone's abbreviation wherever they change."""
        total = self.step_minutes * self.steps
        weeks = math.ceil(total / _MOST_TICKS / (7 * _DAY_MINUTES))
        every = next((gap for gap in _TICK_MINUTES if total / gap <= _MOST_TICKS), weeks * 7 * _DAY_MINUTES)
        minutes: list[float] = []
        for minute in sorted(set(self._round_minutes(every, total))) or [0.0]:
            # A clock that goes forward can bring two labels on top of each other.
            if not minutes or minute - minutes[-1] > 0.7 * every:
                minutes.append(minute)
        positions = [minute / self.step_minutes for minute in minutes]
        labels, day, letters = [], None, abbreviation(self.start)
        for moment in map(self.at, positions):
            lines = [self._clock(moment)] if every < _DAY_MINUTES else []
            lines += [f"{moment:%a} {moment.day} {moment:%b}"] if moment.date() != day else []
            if abbreviation(moment) != letters and len(lines) < 2:
                letters = abbreviation(moment)
                lines.append(letters)
            labels.append("\n".join(lines))
            day = moment.date()
        return positions, labels

    def _round_minutes(self, every: int, total: float) -> Iterator[float]:
        """Minutes from the start at which the wall clock shows a multiple of `every`: twice, once or never."""
        zone, start = self.start.tzinfo, self.start.astimezone(UTC)
        wall = self.start.replace(tzinfo=None, hour=0, minute=0, second=0, microsecond=0, fold=0)
        if every >= _DAY_MINUTES and wall < self.start.replace(tzinfo=None):
            wall += timedelta(days=1)
        last = self.at(self.steps).replace(tzinfo=None) + timedelta(hours=2)
        while wall <= last:
            for fold in (0, 1) if every < _DAY_MINUTES else (0,):
                instant = wall.replace(tzinfo=zone, fold=fold).astimezone(UTC)
                minute = (instant - start).total_seconds() / 60
                if 0 <= minute <= total + 1e-6 and instant.astimezone(zone).replace(tzinfo=None) == wall:
                    yield minute
            wall += timedelta(minutes=every)

    def _unambiguous_clock(self, moment: datetime) -> str:
        return f"{self._clock(moment)} {abbreviation(moment)}" if self.clock_changes else self._clock(moment)

    def _clock(self, moment: datetime) -> str:
        return f"{moment:%H:%M:%S}" if self.step_minutes % 1 or self.start.second else f"{moment:%H:%M}"
