"""When a plan starts and ends."""

import dataclasses
import datetime

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.network.clock import Clock
from qahc_env.network.zones import is_repeated, is_skipped, local_time
from qahc_env.scenario import BUILT_IN
from qahc_env.scenario.file_time import FileTime
from qahc_env.scenario.scenario import Inputs, Scenario
from qahc_env.scenario.series import zone_of

Start = str | datetime.date | None

_DAYS_IN_VIEW = 5  # before a plan's start and after its end, with room for any zone


def clock_of(start: Start, inputs: Inputs, after: Clock | None = None) -> Clock:
    """By default a plan starts when the network's clock does, on the first day of the prices or else of the demand.

    Unless its hours are stated, they are those of the wall clock, so that a day may take 23 or 25.

    Args:
        after: What `clock_after` gave for the plan that this one continues. It starts there and nowhere else.
    """
    keys, zone = inputs.document.settings(), zone_of(inputs) or (after.zone if after else None)
    date, time = _date_and_time(start)
    usual = after or Clock(inputs.network.options.clock_start, keys.hours)
    second = usual.second if time is None else _second_of(time)
    date = date or usual.date or _first_date(inputs, second)
    clock = Clock(second, keys.hours, keys.step, date, zone, file_days=usual.file_days)
    _check_calendar(clock)
    if time and time.tzinfo:
        clock = _from_offset(clock, time, start)
    elif clock.start and is_skipped(clock.start):
        raise InputError(f"start: there is no {clock.start:%Y-%m-%d %H:%M} in {zone}: the clocks go forward past it")
    elif clock.start and is_repeated(clock.start):
        clock = dataclasses.replace(clock, fold=usual.fold)
    if after:
        _check_continues(clock, after)
    return clock if _states_hours(inputs) else _by_the_wall_clock(clock)


def clock_after(scenario: Scenario) -> Clock:
    """The clock of a plan that starts as this one ends. Its hours and step are this one's."""
    clock, seconds = scenario.clock, scenario.clock.hours * nw.HOUR
    file_time = int(FileTime.of_plan(clock, scenario.inputs.network).at(seconds))
    clock = dataclasses.replace(clock, file_days=max(file_time // nw.DAY, 0))
    if end := clock.time_after(seconds):
        return _starting_at(clock, end)
    return dataclasses.replace(clock, second=(clock.second + seconds) % nw.DAY)


def _date_and_time(start: Start) -> tuple[datetime.date | None, datetime.time | None]:
    if start is None:
        return None, None
    text = " ".join(str(start).replace("T", " ").split())
    day, _, hour = text.rpartition(" ")
    try:
        if ":" not in text:
            return datetime.date.fromisoformat(text), None
        date = datetime.date.fromisoformat(day) if day else None
        time = datetime.time.fromisoformat(f"0{hour}" if hour.find(":") == 1 else hour)
    except ValueError:
        raise InputError(f"start: {start!r} is none of 2024-03-12, '2024-03-12 07:00' and 07:00") from None
    if time.second or time.microsecond:
        raise InputError(f"start: give {start} in whole minutes")
    return date, time


def _second_of(time: datetime.time) -> int:
    return time.hour * nw.HOUR + time.minute * 60 + time.second


def _starting_at(clock: Clock, start: datetime.datetime) -> Clock:
    return dataclasses.replace(clock, second=_second_of(start.time()), date=start.date(), fold=start.fold)


def _first_date(inputs: Inputs, second: int) -> datetime.date | None:
    """The first on which a series has begun by this time of day."""
    for series in (inputs.prices, inputs.demand):
        if series is not None and series.is_dated:
            first = local_time(series.first, series.zone and zone_of(inputs))
            return first.date() + datetime.timedelta(1 if second < _second_of(first.time()) else 0)
    return None


def _check_calendar(clock: Clock) -> None:
    if clock.date and (datetime.date.max - clock.date).days <= clock.hours // 24 + _DAYS_IN_VIEW:
        raise InputError(f"start: a plan from {clock.date} would run past the end of the calendar")
    if clock.date and (clock.date - datetime.date.min).days <= _DAYS_IN_VIEW:
        raise InputError(f"start: {clock.date} is too near the beginning of the calendar")


def _from_offset(clock: Clock, time: datetime.time, start: Start) -> Clock:
    """The clock that starts at a time which was given with its offset from UTC."""
    if clock.zone is None:
        remedy = "Give it in local time without one, or set prices.time_zone"
        raise InputError(f"start: {start} has a time zone, but the network's is not known. {remedy}")
    if clock.date is None:
        raise InputError(f"start: {start} has a time zone, so it needs a date too")
    return _starting_at(clock, datetime.datetime.combine(clock.date, time).astimezone(clock.zone))


def _check_continues(clock: Clock, after: Clock) -> None:
    is_other_day = after.date is not None and (clock.date, clock.fold) != (after.date, after.fold)
    if is_other_day or clock.second != after.second:
        ended = after.label(0) if after.date else after.time_of_day(0)
        begins = clock.label(0) if clock.date else clock.time_of_day(0)
        cause = f"the plan would start at {begins}, but the saved state is that of {ended}"
        raise InputError(f"start: {cause}. Leave the start out to go on from there")


def _states_hours(inputs: Inputs) -> bool:
    """A built-in task states every key, so its file does not count."""
    document = inputs.document
    return document.is_overridden("hours") if inputs.name in BUILT_IN else bool(document.stated(["hours"]))


def _by_the_wall_clock(clock: Clock) -> Clock:
    """The clock with the fewest hours in which the wall clock moves on by this one's."""
    hours = np.arange(1, clock.hours + 25)
    has_passed = clock.wall_seconds(hours * nw.HOUR) >= clock.hours * nw.HOUR
    return dataclasses.replace(clock, hours=int(hours[has_passed][0]))
