"""How long each row holds by the wall clock, where a file gives its end or numbers the day's periods."""

import re

import numpy as np
import pandas as pd

from qahc_env.formats.series.clock_changes import may_be_clock_change
from qahc_env.formats.series.source import Source, counted
from qahc_env.formats.series.stamps import day_numbers, parse_stamp
from qahc_env.formats.series.table import FileTable, header_words
from qahc_env.network import DAY, HOUR, MINUTE

FEWEST_HOURS = 23  # in a day, when clocks go forward
PERIODS_IN_AN_HOUR = (1, 2, 4, 6, 12)
_WEEK = 7  # days
_CLEARLY_CLOSER = 0.5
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


def stated_lengths(source: Source, table: FileTable, column: int, rows: pd.DataFrame) -> tuple[np.ndarray, int] | None:
    """Each row's length in seconds and the column of its end, if the ends mostly meet the next row's start."""
    named = [other for other in table.columns("stamp") if other != column and names_an_end(table.headers[other])]
    starts, dates = (rows["day"] * DAY + rows["seconds"]).to_numpy(), rows["date"].dropna().tolist()
    distinct, position = np.unique(starts, return_inverse=True)
    steps = np.r_[np.diff(distinct), np.nan][position]
    for end_column in [column, *named] if rows["is_interval"][0] else named:
        cells = table.cells[end_column]
        ends = [parse_stamp(text) for text in (rows["end"] if end_column == column else cells)]
        clocks = without_drift(np.array([np.nan if end is None else end.seconds or 0 for end in ends]))
        shortfalls = pd.Series((starts + steps - clocks + MINUTE) % DAY - MINUTE).dropna()
        if not (shortfalls.abs() <= MINUTE).mean() > 0.5 or np.nanmax(clocks) == 0:
            continue
        lengths = clocks - rows["seconds"].to_numpy()
        if dates and all(end is None or end.date for end in ends):
            end_dates = [(end and end.date) or date for end, date in zip(ends, dates, strict=True)]
            days = day_numbers(source, pd.concat([cells, cells]), table.headers[column], dates + end_dates)
            lengths += (days[len(dates) :] - days[: len(dates)]) * DAY
            # Exports misdate an end at midnight, and SMARD the one at which clocks go forward.
            lengths += DAY * ((lengths < -DAY / 2) & ((clocks == 0) | may_be_clock_change(starts)))
        else:
            lengths = (lengths + HOUR - 1) % DAY - HOUR + 1  # An end before its start is on the next day.
        # An end such as 00:59 includes its last minute, and a logger's may be seconds off.
        lengths = lengths + max(shortfalls.median(), 0)
        lengths = np.where((np.abs(lengths - steps) < MINUTE / 2) | np.isnan(lengths), steps, lengths)
        return np.where(np.isnan(clocks), np.fmin(lengths, HOUR), lengths).astype(np.int64), end_column
    return None


def period_lengths(source: Source, numbers: np.ndarray, days: np.ndarray, values: np.ndarray | float) -> np.ndarray:
    """The length of each row's period in s. It is found day by day, as markets have moved from 24 periods to 96."""
    rows = pd.DataFrame({"period": numbers - 1 if numbers.min() > 0 else numbers, "value": values}, days)
    counts = rows["period"].groupby(level=0).max() + 1
    own = counts.map({count: parts for parts in PERIODS_IN_AN_HOUR for count in range(23 * parts, 25 * parts + 1)})
    if cut_short := _days_cut_short(rows, counts, own.dropna().astype(int)):
        source.note(f"Took {counted(len(cut_short), 'day')} with fewer periods than the days around as cut short.")
    own = own.mask(own.index.isin(cut_short))
    by_day = own.ffill().where(counts <= 25 * own.ffill(), own.bfill()).fillna(own.ffill()).fillna(1).astype(int)
    if by_day.nunique() > 1:
        kinds = (f"{24 * per_hour} on {counted(count, 'day')}" for per_hour, count in by_day.value_counts().items())
        source.note(f"Took each day's periods to fill it: {', '.join(kinds)}.")
    return HOUR // by_day.loc[days].to_numpy()


def _days_cut_short(rows: pd.DataFrame, counts: pd.Series, per_hour: pd.Series) -> list[int]:
    """A day of 24 periods beside days of 48 may be hourly, or may stop at noon. Unless its values tell, it is whole
    before finer days, for a week or more after them, or at the end of a file of 96. A single one after them never is.
    """
    runs = [run for _, run in per_hour.groupby((per_hour != per_hour.shift()).cumsum())]
    cut: list[int] = []
    for run, following in zip(runs, [*runs[1:], *runs[-1:]], strict=True):
        own, whole = run.iloc[0], per_hour.drop(cut).loc[: run.index[0] - 1].tail(_WEEK)
        if len(whole) and own < whole.iloc[-1]:
            ends_file = counts.loc[run.index[0] :].max() <= 25 * own and (whole.iloc[-1], own) == (4, 1)
            finer = whole[whole == whole.iloc[-1]]
            is_cut = len(run) == 1 or _looks_cut(rows, run, finer, in_doubt=len(run) < _WEEK and not ends_file)
        else:
            is_cut = own < following.iloc[0] and _looks_cut(rows, run, following.head(_WEEK), in_doubt=False)
        cut.extend(run.index if is_cut else ())
    return cut


def _looks_cut(rows: pd.DataFrame, short: pd.Series, finer: pd.Series, in_doubt: bool) -> bool:
    """Whether the short days follow the first periods of the finer days, rather than their whole course."""
    ours, theirs = (rows.loc[run.index].groupby("period")["value"].mean() for run in (short, finer))
    ours = ours.reindex(range(24 * short.iloc[0]))
    as_cut = (ours - theirs).std()
    as_whole = (ours - theirs.groupby(theirs.index * short.iloc[0] // finer.iloc[0]).mean()).std()
    return bool(as_cut < _CLEARLY_CLOSER * as_whole or (in_doubt and not as_whole < _CLEARLY_CLOSER * as_cut))
