"""Timed values to whole days of hourly values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qahc_env import limits
from qahc_env.network import DAY, HOUR
from qahc_env.series.source import Source, counted, listed
from qahc_env.series.times import Times

_LONGEST_FILLED_GAP = 3
_MOST_FILLED_IN_A_DAY = 6
# When clocks go back, somewhere in either hemisphere.
_CLOCK_CHANGE_HOURS = (23, 0, 1, 2, 3)
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)


@dataclass(frozen=True, eq=False)
class HourlySeries:
    """`days` is n_days x 24 by local clock hour. The statistics are of the file's hours, before filling or dropping."""

    days: np.ndarray
    column: str
    hours: int
    mean: float
    min: float
    max: float
    notes: tuple[str, ...]


def hourly_series(source: Source, column: str, times: Times, values: np.ndarray, lines: np.ndarray) -> HourlySeries:
    first, last = times.seconds.argmin(), times.seconds.argmax()
    limits.check(
        f"{source.name}, {source.line_word}s {lines[first]} and {lines[last]}",
        "days from the first time to the last",
        np.ptp(times.seconds) / DAY,
        limits.SERIES_DAYS,
    )
    _check_step(source, times.seconds)
    readings = pd.DataFrame({"second": times.seconds, "hour": times.seconds // HOUR, "value": values, "line": lines})
    readings = _resolve_repeats(source, readings.dropna(), times.dated)
    hours = readings.groupby(["hour", "repeat"])["value"].mean()
    if len(hours) < len(readings):
        source.notes.append(f"Averaged {len(readings):,} values into {counted(len(hours), 'hour')}.")
    span = range(times.seconds[first] // HOUR, times.seconds[last] // HOUR + 1)
    days = _whole_days(source, hours.groupby("hour").mean(), span, times.dated)
    days.flags.writeable = False
    statistics = float(hours.mean()), float(hours.min()), float(hours.max())
    return HourlySeries(days, column, len(hours), *statistics, tuple(source.notes))


def _check_step(source: Source, seconds: np.ndarray) -> None:
    steps = np.diff(np.unique(seconds))
    # Loggers drift by seconds or minutes around the hour.
    if len(steps) and np.median(steps) > 1.1 * HOUR:
        raise source.error(f"the rows are {np.median(steps) / HOUR:g} hours apart. A series needs a row for each hour")
    if (np.diff(seconds) <= -HOUR).any():
        source.notes.append("Sorted the rows by time.")


def _resolve_repeats(source: Source, readings: pd.DataFrame, dated: bool) -> pd.DataFrame:
    """Number the two passes through the hour when clocks go back. Any other repeated time must repeat its value."""
    readings = readings.assign(repeat=readings.groupby("second").cumcount())
    again = readings[readings["repeat"] > 0]
    by_day = again.groupby(again["second"] // DAY)
    months = again["second"].to_numpy().astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    clock_change = (
        (by_day["hour"].transform("nunique") == 1)
        & (by_day["repeat"].transform("max") == 1)
        & (again["hour"] % 24).isin(_CLOCK_CHANGE_HOURS)
        & (np.isin(months, _CLOCK_CHANGE_MONTHS) | (not dated))
    )
    copies = again[~clock_change]
    originals = readings[readings["repeat"] == 0].set_index("second").loc[copies["second"]]
    conflicts = np.flatnonzero(copies["value"].to_numpy() != originals["value"].to_numpy())
    if len(conflicts):
        raise source.error(
            f"the time of {source.line_word} {originals['line'].iloc[conflicts[0]]} comes again with another value. "
            f"Keep one series in a column, or name another time column in {source.key('time_column')}",
            copies["line"].iloc[conflicts[0]],
        )
    source.note_lines("Dropped {} repeating an earlier time and value", copies["line"].tolist())
    source.note_lines(
        "Averaged both passes of the hour when clocks go back, repeated in {}", again["line"][clock_change].tolist()
    )
    return readings.drop(copies.index)


def _whole_days(source: Source, by_hour: pd.Series, span: range, dated: bool) -> np.ndarray:
    hours = np.arange(span.start // 24 * 24, -(-span.stop // 24) * 24)
    known = by_hour.index.to_numpy()
    bounds = np.r_[span.start - 1, known, span.stop]
    gap_lengths = np.r_[np.inf, np.diff(bounds) - 1, np.inf][np.searchsorted(bounds, hours, side="right")]
    absent = ~np.isin(hours, known)
    unfillable = absent & ((gap_lengths > _LONGEST_FILLED_GAP) | (hours < span.start))
    absent_by_day = absent.reshape(-1, 24).sum(axis=1)
    kept = ~unfillable.reshape(-1, 24).any(axis=1) & (absent_by_day <= _MOST_FILLED_IN_A_DAY)
    if not kept.any():
        raise source.error(
            f"its {counted(len(known), 'hour')} with values make no whole day. A day must run from 00:00 to 23:00, "
            f"with no gap over {_LONGEST_FILLED_GAP} hours and at most {_MOST_FILLED_IN_A_DAY} hours missing"
        )
    days = hours[::24] // 24
    labels = days.astype("datetime64[D]").astype(str) if dated else np.char.add("day ", (days + 1).astype(str))
    if filled := absent_by_day[kept].sum():
        source.notes.append(
            f"Filled {counted(filled, 'hour')} without a value, or skipped by a clock change, "
            f"from the neighbouring hours ({listed(labels[kept & (absent_by_day > 0)].tolist())})."
        )
    if not kept.all():
        source.notes.append(
            f"Dropped {counted((~kept).sum(), 'day')} with too many hours missing ({listed(labels[~kept].tolist())})."
        )
    return np.interp(hours, known, by_hour.to_numpy()).reshape(-1, 24)[kept]
