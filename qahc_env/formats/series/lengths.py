"""How long each row holds by the wall clock, where a file gives its end."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from qahc_env.formats.series.clock_changes import may_be_clock_change
from qahc_env.formats.series.dates import day_numbers
from qahc_env.formats.series.source import MINUTE, Source
from qahc_env.formats.series.stamps import Stamp, parse_stamp
from qahc_env.formats.series.table import FileTable, header_words
from qahc_env.network import DAY, HOUR

_END_HEADER = re.compile(r"(?<![a-z])(ende?|eind|bis|to|fin|he|hasta|until|stop)(?![a-z])|ending|end(time|date|zeit)")


def names_an_end(header: str) -> bool:
    return _END_HEADER.search(header_words(header)) is not None


def without_drift(clocks: np.ndarray) -> np.ndarray:
    """A logger's 06:59:58 belongs to 07:00. A time between the usual steps keeps its seconds."""
    step = pd.Series(clocks).diff().abs().median()
    if not step > MINUTE:
        return clocks
    rounded = (clocks + MINUTE // 2) // MINUTE * MINUTE
    phases = rounded % (round(step / MINUTE) * MINUTE)
    is_on_step = (phases == pd.Series(phases).mode()[0]) | (rounded % HOUR == 0)
    meets_neighbour = (rounded == np.roll(rounded, 1)) | (rounded == np.roll(rounded, -1))
    # At hourly steps, two rows in one minute are the hour that is repeated when clocks go back.
    return np.where(is_on_step & ~(meets_neighbour & (step < HOUR - MINUTE)), rounded, clocks)


def stated_lengths(
    source: Source,
    table: FileTable,
    column: int,
    stamps: list[Stamp],
    midnights: np.ndarray,
    start_clocks: np.ndarray,
    dates: list[str] | None,
) -> tuple[np.ndarray | None, list[int]]:
    """Each row's length in seconds and the column of its end, if the ends mostly meet the next row's start."""
    named = [other for other in table.columns("stamp") if other != column and names_an_end(table.headers[other])]
    starts = midnights + start_clocks
    distinct, position = np.unique(starts, return_inverse=True)
    steps = np.r_[np.diff(distinct), np.nan][position]
    for end_column in [column, *named] if stamps[0].is_interval else named:
        cells = table.cells[end_column]
        texts = [stamp.end for stamp in stamps] if end_column == column else cells
        ends = [parse_stamp(text) for text in texts]
        clocks = without_drift(np.array([np.nan if end is None else end.seconds or 0 for end in ends]))
        shortfalls = pd.Series((starts + steps - clocks + MINUTE) % DAY - MINUTE).dropna()
        if not (shortfalls.abs() <= MINUTE).mean() > 0.5 or np.nanmax(clocks) == 0:
            continue
        lengths = clocks - start_clocks
        if dates and all(end is None or end.date for end in ends):
            end_dates = [(end and end.date) or date for end, date in zip(ends, dates, strict=True)]
            quiet = replace(source, notes=[])  # The order of day and month has been noted for the starts.
            days = day_numbers(quiet, pd.concat([cells, cells]), table.headers[column], dates + end_dates)
            lengths += (days[len(dates) :] - days[: len(dates)]) * DAY
            # Exports misdate an end at midnight, and SMARD the one at which clocks go forward.
            is_misdated = (clocks == 0) | may_be_clock_change(starts)
            lengths += DAY * ((lengths < -DAY / 2) & is_misdated)
        else:
            lengths = (lengths + HOUR - 1) % DAY - HOUR + 1  # An end before its start is on the next day.
        # An end such as 00:59 includes its last minute, and a logger's may be seconds off.
        lengths = lengths + max(shortfalls.median(), 0)
        lengths = np.where((np.abs(lengths - steps) < MINUTE / 2) | np.isnan(lengths), steps, lengths)
        return np.where(np.isnan(clocks), np.fmin(lengths, HOUR), lengths).astype(np.int64), [end_column]
    return None, []
