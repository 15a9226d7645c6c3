"""Timed values to whole days of hourly values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qahc_env import limits
from qahc_env.errors import listed
from qahc_env.formats.series.clock_changes import may_be_clock_change
from qahc_env.formats.series.intervals import implied_intervals
from qahc_env.formats.series.source import Source, counted
from qahc_env.formats.series.times import Times
from qahc_env.network import DAY, HOUR

_LONGEST_FILLED_GAP = 3
_MOST_FILLED_IN_A_DAY = 6
_LONGEST_OVERLAP = 60  # seconds, as from a logger that drifts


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
    day_numbers: tuple[int, ...]  # of `days`: counted from 1970, or from the first day if the file has no dates
    is_dated: bool


def hourly_series(source: Source, values: pd.Series, times: Times) -> HourlySeries:
    """`values` is indexed by line, and named by its header."""
    ends = times.seconds if times.lengths is None else times.seconds + times.lengths - 1
    first, last = times.seconds.argmin(), ends.argmax()
    place = f"{source.name}, {source.line_word}s {values.index[first]} and {values.index[last]}"
    days = (ends[last] - times.seconds[first]) / DAY
    limits.check(place, "days from the first time to the last", days, limits.SERIES_DAYS)
    if times.lengths is None:
        starts, lengths = implied_intervals(source, times.seconds, times.marks_end)
    else:
        starts, lengths = times.seconds, times.lengths
    if (np.diff(times.seconds) <= -HOUR).any():
        source.note("Sorted the rows by time.")
    readings = values.rename_axis("line").reset_index(name="value")
    readings = readings.assign(second=times.seconds, start=starts, end=starts + lengths)
    readings = _resolve_repeats(source, readings.dropna(), times.dated)
    if times.lengths is not None:
        _refuse_overlaps(source, readings, times.dated)
    span = range(times.seconds[first] // HOUR, ends[last] // HOUR + 1)
    if not times.dated and times.lengths is not None and ends[last] + 1 - times.seconds[first] == DAY:
        readings, span = _around_the_clock(readings), range(24)
    hours = _means_over_time(source, readings)
    days, numbers = _whole_days(source, hours.groupby("hour").mean(), span, times.dated)
    days.flags.writeable = False
    statistics = float(hours.mean()), float(hours.min()), float(hours.max())
    return HourlySeries(days, values.name, len(hours), *statistics, tuple(source.notes), numbers, times.dated)


def _refuse_overlaps(source: Source, readings: pd.DataFrame, dated: bool) -> None:
    ordered = readings[readings["repeat"] == 0].sort_values("start")
    starts, lines = ordered["start"].to_numpy(), ordered["line"].to_numpy()
    overlaps = ordered["end"].to_numpy()[:-1] - starts[1:]
    is_wrong = overlaps > np.where(may_be_clock_change(starts[1:], dated), HOUR, _LONGEST_OVERLAP)
    if is_wrong.any():
        at = is_wrong.argmax()
        cause = f"this interval starts before that of {source.line_word} {lines[at]} ends"
        advice = f"Correct one of them, or pick one series with {source.key('rows')}"
        raise source.error(f"{cause}. {advice}", lines[at + 1])


def _around_the_clock(readings: pd.DataFrame) -> pd.DataFrame:
    """One day's bands, of which one such as 22:00-07:00 also holds in the morning."""
    both = pd.concat([readings, readings.assign(start=readings["start"] - DAY, end=readings["end"] - DAY)])
    both[["start", "end"]] = both[["start", "end"]].clip(0, DAY)
    return both[both["start"] < both["end"]].reset_index(drop=True)


def _means_over_time(source: Source, readings: pd.DataFrame) -> pd.Series:
    """The mean of each hour, with the two passes of a repeated hour apart. A reading counts for as long as it holds."""
    hours_touched = (readings["end"] - 1) // HOUR - readings["start"] // HOUR + 1
    pieces = readings.loc[readings.index.repeat(hours_touched)]
    hour = pieces["start"].to_numpy() // HOUR + pieces.groupby(level=0).cumcount().to_numpy()
    pieces = pieces.reset_index(drop=True).assign(hour=hour)
    held = pieces["end"].clip(upper=(hour + 1) * HOUR) - pieces["start"].clip(lower=hour * HOUR)
    groups = [pieces["hour"], pieces["repeat"]]
    weights = held / held.groupby(groups).transform("max")  # Equal lengths then give the plain mean exactly.
    means = (weights * pieces["value"]).groupby(groups).sum() / weights.groupby(groups).sum()
    if (weights < 1).any() or len(pieces) > len(readings):
        source.note(
            f"Made {counted(len(means), 'hour')} of {len(readings):,} values, weighting each by how long it holds."
        )
    elif len(means) < len(readings):
        source.note(f"Averaged {len(readings):,} values into {counted(len(means), 'hour')}.")
    is_partial = held.groupby(pieces["hour"]).transform("sum") < HOUR - _LONGEST_OVERLAP
    source.note_lines("Took {} to stand for an hour that is covered only in part", pieces["line"][is_partial])
    return means


def _resolve_repeats(source: Source, readings: pd.DataFrame, dated: bool) -> pd.DataFrame:
    """Number the two passes through the hour when clocks go back. Any other repeated time must repeat its value."""
    readings = readings.assign(hour=readings["second"] // HOUR, repeat=readings.groupby("second").cumcount())
    again = readings[readings["repeat"] > 0]
    by_day = again.groupby(again["second"] // DAY)
    clock_change = (
        (by_day["hour"].transform("nunique") == 1)
        & (by_day["repeat"].transform("max") == 1)
        & may_be_clock_change(again["second"].to_numpy(), dated)
    )
    copies = again[~clock_change]
    originals = readings.groupby("second").transform("first").loc[copies.index]
    differs = (copies["value"] != originals["value"]) | (copies["end"] != originals["end"])
    if differs.any():
        raise source.error(
            f"the time of {source.line_word} {originals['line'][differs.idxmax()]} comes again with another value. "
            f"Pick one series with {source.key('rows')}, or name another time column in {source.key('time_column')}",
            copies["line"][differs.idxmax()],
        )
    source.note_lines("Dropped {} repeating an earlier time and value", copies["line"])
    source.note_lines(
        "Averaged both passes of the hour when clocks go back, repeated in {}", again["line"][clock_change]
    )
    return readings.drop(copies.index)


def _whole_days(source: Source, by_hour: pd.Series, span: range, dated: bool) -> tuple[np.ndarray, tuple[int, ...]]:
    """The whole days as days x 24 values, with short gaps filled, and the number of each day."""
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
        source.note(
            f"Filled {counted(filled, 'hour')} without a value, or skipped by a clock change, "
            f"from the neighbouring hours ({listed(labels[kept & (absent_by_day > 0)].tolist())})."
        )
    if not kept.all():
        source.note(
            f"Dropped {counted((~kept).sum(), 'day')} with too many hours missing ({listed(labels[~kept].tolist())})."
        )
    return np.interp(hours, known, by_hour.to_numpy()).reshape(-1, 24)[kept], tuple(days[kept].tolist())
