"""Days of 23 or 25 hours whose times count straight through the clock change."""

import re

import numpy as np
import pandas as pd

from qahc_env.formats.series.source import Source, counted
from qahc_env.formats.series.table import FileTable
from qahc_env.network import DAY, HOUR

# Each changes its clocks on other dates, so a day of 23 or 25 hours tells them apart.
_USUAL_ZONES = ("Europe/Berlin", "America/New_York", "Australia/Sydney", "Pacific/Auckland")
_BRITISH_HEADER = re.compile(r"£|GBP|settlement[ _]?period", re.IGNORECASE)
# When clocks change, somewhere in either hemisphere.
_CHANGE_HOURS = (23, 0, 1, 2, 3)
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_NEEDS_DATES = "without a date the clock change cannot be placed. Add a column of dates"


def may_be_clock_change(seconds: np.ndarray, dated: bool) -> np.ndarray:
    months = pd.DatetimeIndex(seconds.astype("datetime64[s]")).month
    return np.isin(seconds // HOUR % 24, _CHANGE_HOURS) & (np.isin(months, _CHANGE_MONTHS) | (not dated))


def with_first_pass_closed(ends: np.ndarray) -> np.ndarray:
    """In the ends 02:00, 02:30, 02:00, 02:30, 03:00, the second 02:00 is a 03:00 at which the clocks were put back."""
    is_repeat = pd.Series(ends).duplicated().to_numpy()
    is_on_hour = ends % HOUR == 0
    repeated_hours = ends[is_repeat & ~is_on_hour] // HOUR
    closes_pass = is_repeat & is_on_hour & np.isin(ends // HOUR, repeated_hours) & may_be_clock_change(ends, dated=True)
    # Rows that are listed twice repeat other hours too.
    hours_repeated_that_day = pd.Series(ends // HOUR).where(is_repeat).groupby(ends // DAY).transform("nunique")
    return ends + HOUR * (closes_pass & (hours_repeated_that_day.to_numpy() == 1))


def refuse_long_days(source: Source, cells: pd.Series, clocks: np.ndarray) -> None:
    """Hours that start over each day, without dates, would run an hour late after the clocks go back."""
    is_25th = clocks == DAY + HOUR
    starts_over = (np.abs(np.diff(clocks)) > DAY / 2).any()
    if starts_over and clocks.max() == DAY + HOUR and is_25th.sum() < (clocks == DAY).sum():
        source.refuse(cells, is_25th, f"ends a day of 25 hours, but {_NEEDS_DATES}")


def wall_clocks(
    source: Source, table: FileTable, column: int, clocks: np.ndarray, days: np.ndarray, dated: bool
) -> np.ndarray:
    """Each row's time on the wall clock, where a day's times are the time that has passed since its midnight."""
    from_one = int(clocks.min() > 0)
    times = pd.DataFrame({"day": days, "clock": clocks}).drop_duplicates().sort_values(["day", "clock"])
    by_day = times.assign(step=times.groupby("day")["clock"].diff()).groupby("day")
    lengths = by_day["clock"].max() + (0 if from_one else by_day["step"].median())
    if (lengths > DAY).mean() > 0.5 and (len(lengths) > 1 or not from_one):
        return clocks  # Every day runs on past midnight.
    # Clock times that stop an hour early have only lost a row, unless they count the hours that end.
    is_counted = table.kinds[column] != "stamp" or from_one
    odd = lengths[(lengths == DAY + HOUR) | ((lengths == DAY - HOUR) & bool(is_counted))]
    if odd.empty:
        return clocks
    is_british = any(map(_BRITISH_HEADER.search, table.headers))
    usual_zones = ("Europe/London", *_USUAL_ZONES) if is_british else _USUAL_ZONES
    zone = source.settings.time_zone or max(usual_zones, key=lambda zone: (_day_lengths(odd.index, zone) == odd).sum())
    fits = (_day_lengths(odd.index, zone) == odd) & dated
    key = source.key("time_zone")
    unexplained = odd.index[~fits & (((odd > DAY) & bool(from_one)) | (not dated))]
    if len(unexplained):
        day = unexplained[0]
        cause = f"no clock change is known on its date. Correct it, or set {key}" if dated else _NEEDS_DATES
        is_last = (days == day) & (clocks == clocks[days == day].max())
        source.refuse(table.cells[column], is_last, f"ends a day of {odd[day] / HOUR:g} hours, but {cause}")
    moved = clocks.copy()
    for day in odd.index[fits]:
        moved[days == day] = _wall_clocks_of_day(day, clocks[days == day] - from_one, zone) + from_one
    if changed := len(set(days[moved != clocks])):
        origin = "" if source.settings.time_zone else f"; {key} names another place"
        source.note(f"Changed the clocks as in {zone} on {counted(changed, 'day')} of 23 or 25 hours{origin}.")
    return moved


def _midnights(days: np.ndarray, zone: str) -> pd.DatetimeIndex:
    midnights = pd.DatetimeIndex((days * DAY).astype("datetime64[s]"))
    return midnights.tz_localize(zone, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward")


def _day_lengths(days: pd.Index, zone: str) -> np.ndarray:
    return (_midnights(days.to_numpy() + 1, zone) - _midnights(days.to_numpy(), zone)).total_seconds().to_numpy()


def _wall_clocks_of_day(day: int, elapsed: np.ndarray, zone: str) -> np.ndarray:
    moments = _midnights(np.array([day]), zone)[0] + pd.to_timedelta(elapsed, unit="s")
    wall = moments.tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64) - day * DAY
    extra = elapsed >= DAY
    if not extra.any():
        # A day that leaves the skipped hour out is on the wall clock already.
        skipped = np.setdiff1d(np.arange(24), wall // HOUR)
        return wall if np.isin(elapsed // HOUR, skipped).any() else elapsed
    # Some markets call the repeated hour 25, and list it in its place among the others.
    if not extra[0] and not extra[-1] and (np.diff(elapsed[~extra]) > 0).all():
        return np.where(extra, elapsed[extra.argmax() - 1] // HOUR * HOUR + elapsed % HOUR, elapsed)
    return wall
