"""The steps of an episode or a plan, by the clock and the calendar."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from qahc_env.network import DAY, HOUR
from qahc_env.network.clock_spans import Span, clock_time
from qahc_env.network.zones import ClockChange, clock_changes, is_repeated, local_time, moment_of

PRICE_HOURS = 24  # that are known ahead


@dataclass(frozen=True)
class Clock:
    """A step is the time between decisions. Prices, noise and faults go by hours since the start.

    Hours and steps are time that elapses. Only where there are a date and a zone can the wall clock jump.
    """

    second: int  # after midnight, at the start
    hours: int
    step: int = HOUR  # s
    date: datetime.date | None = None
    zone: datetime.tzinfo | None = None
    fold: int = 0  # 1 if the start is in the second pass through an hour that the clocks repeat
    file_days: int = 0  # whole days of the file's own time line that are past at the start

    @property
    def steps_per_hour(self) -> int:
        return HOUR // self.step

    @property
    def steps(self) -> int:
        return self.hours * self.steps_per_hour

    @property
    def step_name(self) -> str:
        return "hour" if self.step == HOUR else "step"

    @property
    def start(self) -> datetime.datetime | None:
        if self.date is None:
            return None
        midnight = datetime.datetime.combine(self.date, datetime.time(), self.zone)
        return (midnight + datetime.timedelta(seconds=self.second)).replace(fold=self.fold)

    @property
    def wall_hours(self) -> float:
        """The length by the wall clock: 24 for a day of 23 hours."""
        seconds = int(self.wall_seconds(self.hours * HOUR))
        return seconds / HOUR if seconds % HOUR else seconds // HOUR

    def changes(self, first: int, last: int) -> list[ClockChange]:
        """Those of the wall clock from `first` to `last`. All times are in seconds since the start."""
        if self.zone is None or self.start is None:
            return []
        start = moment_of(self.start)
        return [ClockChange(at - start, jump) for at, jump in clock_changes(self.zone, start + first, start + last)]

    def wall_seconds(self, elapsed: Any) -> Any:
        """How far the wall clock has moved on, so many seconds after the start. They may be an array, and negative."""
        if self.zone is None:
            return elapsed
        changes = self.changes(int(np.min(elapsed, initial=0)), int(np.max(elapsed, initial=0)))
        return elapsed + sum(np.where(elapsed >= at, jump, 0) - (jump if at <= 0 else 0) for at, jump in changes)

    def day_of_steps(self) -> np.ndarray:
        """By step, the whole days of the wall clock since the start. A day that has begun does not begin again."""
        return np.maximum.accumulate(self.wall_seconds(self.step * np.arange(self.steps))) // DAY

    def hours_begun(self, steps: int) -> int:
        return -(-steps // self.steps_per_hour)

    def gain_per_step(self, per_hour: Any) -> Any:
        """For a running mean in which the newest hour has this weight."""
        return 1 - (1 - per_hour) ** (self.step / HOUR)

    def time_after(self, seconds: int) -> datetime.datetime | None:
        """The local date and time so long after the start, if the clock has a date."""
        return local_time(moment_of(self.start) + seconds, self.zone) if self.start else None

    def time_of_day(self, seconds: int) -> str:
        """What the clock shows so long after the start. It has seconds only if a step is no whole number of minutes."""
        minute, second = divmod(self.second + int(self.wall_seconds(seconds)), 60)
        return f"{clock_time(minute)}:{second:02}" if self.step % 60 else clock_time(minute)

    def label(self, steps: float) -> str:
        """The time that is so many steps after the start, as a plan's tables show it.

        One that the clocks show twice has its offset from UTC, as in "2024-10-27 02:00+01:00".
        """
        seconds = round(steps * self.step)
        day, time = (self.second + seconds) // DAY, self.time_of_day(seconds)
        if local := self.time_after(seconds):
            offset = local.isoformat()[-len("+01:00") :] if is_repeated(local) else ""
            return f"{local.date()} {time}{offset}"
        return f"day {day + 1} {time}" if self.hours > 24 or seconds >= DAY else time

    def touched_by(self, span: Span) -> np.ndarray:
        """By step, whether the span of the wall clock overlaps it. The span may have a date only if the clock has."""
        end, starts = self.hours * HOUR, self.step * np.arange(self.steps)
        parts = np.union1d(starts, np.array([change.at for change in self.changes(0, end - 1)], int))
        lengths = np.diff(parts, append=end)
        since = self.second + self.wall_seconds(parts) - 60 * span.first_minute
        if self.date and span.date:
            since += (self.date - span.date).days * DAY
            is_touched = (-lengths < since) & (since < 60 * span.minutes)
        else:
            is_touched = (since % DAY < 60 * span.minutes) | (since % DAY > DAY - lengths)
        return np.logical_or.reduceat(is_touched, np.searchsorted(parts, starts))


def in_hours(steps: int, step: int) -> float:
    """So many steps of `step` seconds. Hourly ones stay whole numbers, which users index with."""
    return steps if step == HOUR else steps * step / HOUR
