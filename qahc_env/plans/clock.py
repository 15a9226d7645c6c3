"""The hours that are planned, by the clock and the calendar."""

import dataclasses
import datetime
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.network.clock_spans import MINUTES_PER_DAY, Span, clock_time
from qahc_env.scenario.scenario import Inputs

if TYPE_CHECKING:
    from qahc_env.formats.series.hourly import HourlySeries

Start = str | datetime.date | None
_EPOCH = datetime.date(1970, 1, 1)


@dataclass(frozen=True)
class Clock:
    """Every day has 24 hours, as in EPANET."""

    date: datetime.date | None
    second: int  # after midnight, at the start
    hours: int

    def label(self, hour: float) -> str:
        """The time that is `hour` hours after the start, as the plan's tables show it."""
        day, minute = divmod(round(self.second / 60 + hour * 60), MINUTES_PER_DAY)
        if self.date:
            return f"{self.date + datetime.timedelta(day)} {clock_time(minute)}"
        return f"day {day + 1} {clock_time(minute)}" if self.hours > 24 or hour >= 24 else clock_time(minute)

    def touched_by(self, span: Span) -> np.ndarray:
        """By hour, whether the span overlaps it. The span may have a date only if the clock has one."""
        minutes = self.second // 60 + np.arange(self.hours * 60) - span.first_minute
        if self.date and span.date:
            minutes = minutes + (self.date - span.date).days * MINUTES_PER_DAY
        else:
            minutes = minutes % MINUTES_PER_DAY
        return ((minutes >= 0) & (minutes < span.minutes)).reshape(-1, 60).max(axis=1)

    @property
    def days(self) -> int:
        """The number of calendar days that the planned hours touch."""
        return -(-(self.second + self.hours * nw.HOUR) // nw.DAY)

    def hourly(self, days: np.ndarray) -> np.ndarray:
        """The mean in each planned hour. `days` has 24 values per day from midnight, and repeats if it is too short."""
        first, past = divmod(self.second, nw.HOUR)
        values = np.take(days, first + np.arange(self.hours + 1), mode="wrap")
        return values[:-1] + (values[1:] - values[:-1]) * past / nw.HOUR

    def hourly_series(self, series: "HourlySeries", inputs: Inputs, key: str) -> np.ndarray:
        """The series by planned hour. One without dates plays from its first day, and repeats if it has only one."""
        numbers = np.array(series.day_numbers)
        if not series.is_dated and len(numbers) == 1:
            return self.hourly(series.days)
        wanted = np.arange(self.days) + ((self.date - _EPOCH).days if series.is_dated and self.date else numbers[0])
        for missing in wanted[~np.isin(wanted, numbers)][:1]:
            day, first, last = (_day_name(number, series.is_dated) for number in (missing, numbers[0], numbers[-1]))
            cause = f"a plan of {self.hours} h from {self.label(0)} needs {day}, and the series has no whole day for it"
            raise inputs.document.error(key, f"{cause}. Its days run from {first} to {last}")
        return self.hourly(series.days[np.searchsorted(numbers, wanted)])


def _day_name(number: int, is_dated: bool) -> str:
    return str(_EPOCH + datetime.timedelta(int(number))) if is_dated else f"day {number + 1}"


def clock_of(start: Start, hours: int, inputs: Inputs) -> Clock:
    """By default, the first date of the prices or else of the demand, and the time of the network's clock."""
    date, time = _date_and_time(start)
    dated = [series for series in (inputs.prices, inputs.demand) if series and series.is_dated]
    if date is None and dated:
        date = _EPOCH + datetime.timedelta(dated[0].day_numbers[0])
    if time and (time.tzinfo or time.second or time.microsecond):
        raise InputError(f"start: give {start} in local time and whole minutes, without a time zone")
    if date and (datetime.date.max - date).days <= hours // 24 + 2:
        raise InputError(f"start: a plan from {date} would run past the end of the calendar")
    second = inputs.network.options.clock_start if time is None else time.hour * nw.HOUR + time.minute * 60
    return Clock(date, second, hours)


def _date_and_time(start: Start) -> tuple[datetime.date | None, datetime.time | None]:
    if start is None:
        return None, None
    text = " ".join(str(start).replace("T", " ").split())
    date, _, time = text.rpartition(" ")
    try:
        if ":" not in text:
            return datetime.date.fromisoformat(text), None
        return datetime.date.fromisoformat(date) if date else None, datetime.time.fromisoformat(time.zfill(5))
    except ValueError:
        raise InputError(f"start: {start!r} is none of 2024-03-12, '2024-03-12 07:00' and 07:00") from None


def started_at(network: nw.Network, second: int) -> nw.Network:
    """The network started when its clock first shows `second`, with its patterns and timed controls moved on."""
    options, controls, premises = network.options, network.controls, network.premises
    skipped = (second - options.clock_start) % nw.DAY
    is_timed, is_daily = controls.kind == nw.AT_TIME, controls.kind == nw.AT_CLOCK_TIME
    due = np.where(is_daily, (controls.threshold - options.clock_start) % nw.DAY, controls.threshold)
    has_passed = (is_timed | is_daily) & (due < skipped)
    status, setting = network.links.status.copy(), network.links.setting.copy()
    for control in controls[has_passed][np.argsort(due[has_passed], kind="stable")]:
        status[control.link], setting[control.link] = control.status, control.setting
    network = (
        network.changed("links", status=status, setting=setting)
        .changed("controls", threshold=controls.threshold - skipped * is_timed)
        .changed("premises", value=premises.value - skipped * (premises.variable == nw.TIME))
        .with_options(clock_start=second, pattern_start=options.pattern_start + skipped)
    )
    return dataclasses.replace(network, controls=network.controls[~(is_timed & has_passed)])
