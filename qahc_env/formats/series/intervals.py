"""The stretch of the time line for which each row holds: up to its stated end, or else up to the next row."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from qahc_env import limits
from qahc_env.formats.series.clock_changes import may_be_clock_change, offsets_at, wall_times
from qahc_env.formats.series.source import Source
from qahc_env.formats.series.time_line import placed
from qahc_env.formats.series.time_series import TimeSeries
from qahc_env.formats.series.times import Times
from qahc_env.network import DAY, HOUR, MINUTE

_DRIFT = 0.1  # of a step


def time_series(source: Source, values: pd.Series, times: Times, unit: str | None) -> TimeSeries:
    """`values` is indexed by line, and named by its header."""
    place = f"{source.name}, {source.lines(*values.index[np.argsort(times.seconds)[[0, -1]]], between=' and ')}"
    span = np.ptp(times.seconds) + (0 if times.lengths is None else times.lengths.max())
    limits.check(place, "days from the first time to the last", span / DAY, limits.SERIES_DAYS)
    zone, written, moments = placed(source, times, values)
    exists = ~np.isnan(moments)
    skipped = values[~exists].groupby(times.seconds[~exists] // HOUR).mean().dropna()
    cause = f"at a time that the clocks of {written} skip; `file_time_zone` names another clock"
    if values[exists].isna().all():
        raise source.error(f"the only value is {cause}")
    source.note_lines(f"Found {{}} {cause}", values[~exists].dropna().index)
    moments = moments[exists].astype(np.int64)
    if (np.diff(moments) < 0).any():
        source.note("Sorted the rows by time.")
    if times.lengths is None:
        moments = _on_grid(source, moments, zone)
        lengths = _implied_lengths(source, moments, zone, times.marks_end)
    else:
        # When clocks change, an hour may run from 01:00 to 03:00, or from 02:00 to 02:00.
        stated = times.lengths[exists]
        lasts = moments + np.where(stated > 0, stated - 1, stated + HOUR)
        elapsed = stated - (offsets_at(lasts, written) - offsets_at(moments, written))
        lengths = np.where(elapsed > 0, elapsed, stated)
        source.refuse(times.rows["cell"][exists], lengths <= 0, "does not end after its start")
    starts = moments - lengths if times.marks_end else moments
    rows = values[exists].rename_axis("line").reset_index(name="value").assign(start=starts, end=starts + lengths)
    intervals = _without_overlaps(source, _without_repeats(source, rows.dropna(), times.dated))
    extent = int(starts.min()), int(rows["end"].max())
    skipped = skipped if str(zone) == str(written) else skipped.iloc[:0]
    return TimeSeries(values.name, unit, zone, times.dated, tuple(source.notes), source, intervals, extent, skipped)


def _on_grid(source: Source, moments: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """A logger that is always a little late or early, as at 07:02 each hour, reports for the clock's own steps."""
    gap = pd.Series(np.unique(moments)).diff().median()
    step = min((minutes * MINUTE for minutes in (5, 10, 15, 20, 30, 60)), key=lambda step: abs(step - gap))
    lags = (wall_times(moments, zone) + step // 2) % step - step // 2
    if not 0 < np.abs(lags).max() <= _DRIFT * step or len(set(moments - lags)) < len(set(moments)):
        return moments
    source.note(f"Moved the times by up to {np.abs(lags).max()} s, to whole steps of {step // MINUTE} minutes.")
    return moments - lags


def _implied_lengths(source: Source, moments: np.ndarray, zone: tzinfo | None, marks_end: bool) -> np.ndarray:
    distinct, position = np.unique(moments, return_inverse=True)
    steps = pd.Series(distinct).diff(1 if marks_end else -1).abs()
    if steps.median() > (1 + _DRIFT) * HOUR:  # Loggers drift by seconds or minutes around the hour.
        raise source.error(f"the rows are {steps.median() / HOUR:g} hours apart. A series needs a row for each hour")
    wall = wall_times(distinct - marks_end, zone)
    days = wall // DAY
    usual = steps.groupby(days).transform("median").ffill().bfill().fillna(HOUR).clip(upper=(1 + _DRIFT) * HOUR)
    multiples = (steps / usual).round()
    is_off_grid = ((steps / usual - multiples).abs() > _DRIFT) | (multiples < 1)
    usual_share = (multiples == 1).groupby(days).transform("sum") / steps.groupby(days).transform("count")
    is_uneven = is_off_grid.groupby(days).transform("any") | (usual_share < 2 / 3)
    # A few longer steps on an even grid are lost rows, unless they are hours, as before a market changes its step.
    is_hourly = (steps == HOUR) & ((steps.shift(1) == HOUR) | (steps.shift(-1) == HOUR))
    if_even = np.where((multiples == 1) | is_hourly, steps, usual.clip(upper=HOUR))
    if_uneven = np.where(steps <= HOUR, steps, wall % HOUR + 1 if marks_end else HOUR - wall % HOUR)
    if (is_uneven & (if_uneven < HOUR)).any():
        reach = "since the time before" if marks_end else "until the next time"
        source.note(f"The times are unevenly spaced: took each value to hold {reach}.")
    return np.where(is_uneven, if_uneven, if_even).astype(np.int64)[position]


def _without_repeats(source: Source, rows: pd.DataFrame, dated: bool) -> pd.DataFrame:
    """A repeated time must repeat its value. Without dates, one hour of a night may be there twice, and is averaged."""
    by_start, again = rows.groupby("start"), rows[rows.duplicated("start")]
    is_alone = (again["start"] // HOUR).groupby(again["start"] // DAY).transform("nunique") == 1
    passes = again[is_alone & may_be_clock_change(again["start"].to_numpy()) & ~again.duplicated("start") & (not dated)]
    copies = again.drop(passes.index)
    originals = by_start.transform("first").loc[copies.index]
    differs = (copies["value"] != originals["value"]) | (copies["end"] != originals["end"])
    if differs.any():
        cause = f"the time of {source.lines(originals['line'][differs.idxmax()])} comes again with another value"
        advice = "Pick one series with `rows`, set `time_column`, or if the clocks go back here, `file_time_zone`"
        raise source.error(f"{cause}. {advice}", copies["line"][differs.idxmax()])
    source.note_lines("Dropped {} repeating an earlier time and value", copies["line"])
    source.note_lines("Averaged both passes of the hour when clocks go back, repeated in {}", passes["line"])
    by_start = rows.drop(copies.index).groupby("start", as_index=False)
    return by_start.agg({"line": "first", "end": "first", "value": "mean"})


def _without_overlaps(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    """A logger that drifts may overlap by a minute."""
    overlaps = (rows["end"] - rows["start"].shift(-1)).fillna(0).clip(lower=0).astype(np.int64)
    if (is_wrong := overlaps > MINUTE).any():
        at = is_wrong.argmax()
        cause = f"this interval starts before that of {source.lines(rows['line'][at])} ends"
        raise source.error(f"{cause}. Correct one of them, or pick one series with `rows`", rows["line"][at + 1])
    return rows.assign(end=rows["end"] - overlaps)
