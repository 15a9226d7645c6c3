"""The steps of an episode or a plan, by the clock and the calendar."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from qahc_env.network import DAY, HOUR
from qahc_env.network.clock_spans import Span, clock_time

PRICE_HOURS = 24  # that are known ahead


@dataclass(frozen=True)
class Clock:
    """A step is the time between decisions. Prices, noise and faults go by hours since the start. A day has 24."""

    second: int  # after midnight, at the start
    hours: int
    step: int = HOUR  # s
    date: datetime.date | None = None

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
    def days(self) -> int:
        """The number of calendar days that the hours touch."""
        return -(-(self.second + self.hours * HOUR) // DAY)

    def hours_begun(self, steps: int) -> int:
        return -(-steps // self.steps_per_hour)

    def gain_per_step(self, per_hour: Any) -> Any:
        """For a running mean in which the newest hour has this weight."""
        return 1 - (1 - per_hour) ** (self.step / HOUR)

    def time_of_day(self, seconds: int) -> str:
        """What the clock shows so long after the start. It has seconds only if a step is no whole number of minutes."""
        minute, second = divmod(self.second + seconds, 60)
        return f"{clock_time(minute)}:{second:02}" if self.step % 60 else clock_time(minute)

    def label(self, steps: float) -> str:
        """The time that is so many steps after the start, as a plan's tables show it."""
        seconds = round(steps * self.step)
        day, time = (self.second + seconds) // DAY, self.time_of_day(seconds)
        if self.date:
            return f"{self.date + datetime.timedelta(day)} {time}"
        return f"day {day + 1} {time}" if self.hours > 24 or seconds >= DAY else time

    def touched_by(self, span: Span) -> np.ndarray:
        """By step, whether the span overlaps it. The span may have a date only if the clock has one."""
        since = self.second + self.step * np.arange(self.steps) - 60 * span.first_minute
        if self.date and span.date:
            since += (self.date - span.date).days * DAY
            return (-self.step < since) & (since < 60 * span.minutes)
        return (since % DAY < 60 * span.minutes) | (since % DAY > DAY - self.step)

    def hourly(self, days: np.ndarray) -> np.ndarray:
        """The mean in each hour. `days` has 24 values per day from midnight, and repeats if it is too short."""
        first, past = divmod(self.second, HOUR)
        values = np.take(days, first + np.arange(self.hours + 1), mode="wrap")
        return values[:-1] + (values[1:] - values[:-1]) * past / HOUR


def in_hours(steps: int, step: int) -> float:
    """So many steps of `step` seconds. Hourly ones stay whole numbers, which users index with."""
    return steps if step == HOUR else steps * step / HOUR
