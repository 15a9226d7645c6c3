"""The stretch of time for which each row holds: up to its stated end, or else up to the next row."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from qahc_env.formats.series.clock_changes import may_be_clock_change
from qahc_env.formats.series.dates import day_numbers
from qahc_env.formats.series.source import Source
from qahc_env.formats.series.stamps import Stamp, parse_stamp
from qahc_env.formats.series.table import FileTable, header_words
from qahc_env.network import DAY, HOUR

_END_HEADER = re.compile(r"(?<![a-z])(ende?|eind|bis|to|fin|he|hasta|until|stop)(?![a-z])|ending|end(time|date|zeit)")
_MINUTE = 60
_DRIFT = 0.1  # of a step
_FRIDAY = 4


def names_an_end(header: str) -> bool:
    return _END_HEADER.search(header_words(header)) is not None


def without_drift(clocks: np.ndarray) -> np.ndarray:
    """A logger's 06:59:58 belongs to 07:00. A time between the usual steps keeps its seconds."""
    step = pd.Series(clocks).diff().abs().median()
    if not step > _MINUTE:
        return clocks
    rounded = (clocks + _MINUTE // 2) // _MINUTE * _MINUTE
    phases = rounded % (round(step / _MINUTE) * _MINUTE)
    is_on_step = (phases == pd.Series(phases).mode()[0]) | (rounded % HOUR == 0)
    meets_neighbour = (rounded == np.roll(rounded, 1)) | (rounded == np.roll(rounded, -1))
    # At hourly steps, two rows in one minute are the hour that is repeated when clocks go back.
    return np.where(is_on_step & ~(meets_neighbour & (step < HOUR - _MINUTE)), rounded, clocks)


def stated_lengths(
    source: Source,
    table: FileTable,
    column: int,
    stamps: list[Stamp],
    midnights: np.ndarray,
    start_clocks: np.ndarray,
    dates: list[str] | None,
) -> tuple[np.ndarray, int] | None:
    """Each row's length in seconds and the column of its end, if the ends mostly meet the next row's start."""
    named = [other for other in table.columns("stamp") if other != column and names_an_end(table.headers[other])]
    starts = midnights + start_clocks
    distinct, position = np.unique(starts, return_inverse=True)
    steps = np.r_[np.diff(distinct), np.nan][position]
    for end_column in [column, *named] if stamps[0].is_interval else named:
        cells = table.cells[end_column]
        texts = [stamp.end or "" for stamp in stamps] if end_column == column else cells
        ends = [parse_stamp(text) for text in texts]
        clocks = without_drift(np.array([np.nan if end is None else end.seconds or 0 for end in ends]))
        shortfalls = pd.Series((starts + steps - clocks + _MINUTE) % DAY - _MINUTE).dropna()
        if not (shortfalls.abs() <= _MINUTE).mean() > 0.5 or np.nanmax(clocks) == 0:
            continue
        lengths = clocks - start_clocks
        if dates and all(end is None or end.date for end in ends):
            end_dates = [(end and end.date) or date for end, date in zip(ends, dates, strict=True)]
            quiet = replace(source, notes=[])  # The order of day and month has been noted for the starts.
            days = day_numbers(quiet, pd.concat([cells, cells]), table.headers[column], dates + end_dates)
            lengths += (days[len(dates) :] - days[: len(dates)]) * DAY
            # Exports misdate an end at midnight, and SMARD the one at which clocks go forward.
            is_misdated = (clocks == 0) | may_be_clock_change(starts, dated=True)
            lengths += DAY * ((lengths < -DAY / 2) & is_misdated)
        else:
            lengths = (lengths + HOUR - 1) % DAY - HOUR + 1  # An end before its start is on the next day.
        # An end such as 00:59 includes its last minute, and a logger's may be seconds off.
        lengths = lengths + max(shortfalls.median(), 0)
        lengths = np.where((np.abs(lengths - steps) < _MINUTE / 2) | np.isnan(lengths), steps, lengths)
        lengths = np.where(np.isnan(clocks), np.fmin(lengths, HOUR), lengths).astype(np.int64)
        lengths = _without_clock_changes(starts, lengths, dates is not None)
        source.refuse(cells, lengths <= 0, "does not end after its start")
        return lengths, end_column
    return None


def _without_clock_changes(starts: np.ndarray, lengths: np.ndarray, dated: bool) -> np.ndarray:
    """Correct the lengths on nights when clocks change, where an hour runs from 02:00 to 02:00 or 01:00 to 03:00."""
    at_change = may_be_clock_change(starts, dated)
    is_weekend = pd.DatetimeIndex(starts.astype("datetime64[s]")).day_of_week >= _FRIDAY
    as_neighbours = (lengths - HOUR == np.roll(lengths, 1)) & (lengths - HOUR == np.roll(lengths, -1))
    return lengths + HOUR * (at_change & (lengths <= 0)) - HOUR * (at_change & is_weekend & as_neighbours)


def implied_intervals(source: Source, seconds: np.ndarray, marks_end: bool) -> tuple[np.ndarray, np.ndarray]:
    """Starts and lengths where a file has one time in a row. At even steps, a row stands for its own hour."""
    distinct, position = np.unique(seconds, return_inverse=True)
    into_hour = distinct % HOUR
    steps = pd.Series(distinct).diff(1 if marks_end else -1).abs()
    if steps.median() > (1 + _DRIFT) * HOUR:  # Loggers drift by seconds or minutes around the hour.
        raise source.error(f"the rows are {steps.median() / HOUR:g} hours apart. A series needs a row for each hour")
    days = distinct // DAY
    usual = steps.groupby(days).transform("median")
    multiples = (steps / usual).round()
    is_off_grid = ((steps / usual - multiples).abs() > _DRIFT) | (multiples < 1)
    usual_share = (multiples == 1).groupby(days).transform("sum") / steps.groupby(days).transform("count")
    # A few longer steps on an even grid are lost rows, which say nothing of how long a value held.
    is_uneven = is_off_grid.groupby(days).transform("any") | (usual_share < 2 / 3)
    rest_of_hour = into_hour + 1 if marks_end else HOUR - into_hour
    held = np.where(steps <= HOUR, steps, rest_of_hour).astype(np.int64)
    starts = np.where(is_uneven, distinct - (held - 1) if marks_end else distinct, distinct - into_hour)
    lengths = np.where(is_uneven, held, HOUR)
    if (lengths < HOUR).any():
        reach = "since the time before" if marks_end else "until the next time"
        source.note(f"The times are unevenly spaced: took each value to hold {reach}.")
    return starts[position], lengths[position]
