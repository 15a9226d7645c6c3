"""How long the numbered periods of each day are."""

import numpy as np
import pandas as pd

from qahc_env.formats.series.source import Source, counted
from qahc_env.network import HOUR

FEWEST_HOURS = 23  # in a day, when clocks go forward
PERIODS_IN_AN_HOUR = (1, 2, 4, 6, 12)
_WEEK = 7  # days
_CLEARLY_CLOSER = 0.5


def period_lengths(source: Source, numbers: np.ndarray, days: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The length of each row's period in s. It is found day by day, as markets have moved from 24 periods to 96."""
    rows = pd.DataFrame({"day": days, "period": numbers - 1 if numbers.min() > 0 else numbers, "value": values})
    counts = rows.groupby("day")["period"].max() + 1
    own = pd.Series(np.nan, counts.index)
    for per_hour in PERIODS_IN_AN_HOUR:
        own[counts.between(FEWEST_HOURS * per_hour, 25 * per_hour)] = per_hour
    cut_short = _days_cut_short(rows, counts, own.dropna().astype(int))
    own = own.mask(own.index.isin(cut_short))
    before, after = own.ffill(), own.bfill()
    by_day = before.where(counts <= 25 * before, after).fillna(before).fillna(1).astype(int)
    if by_day.nunique() > 1:
        kinds = (f"{24 * per_hour} on {counted(count, 'day')}" for per_hour, count in by_day.value_counts().items())
        source.note(f"Took each day's periods to fill it: {', '.join(kinds)}.")
    if cut_short:
        source.note(f"Took {counted(len(cut_short), 'day')} with fewer periods than the days around as cut short.")
    return HOUR // by_day.loc[days].to_numpy()


def _days_cut_short(rows: pd.DataFrame, counts: pd.Series, per_hour: pd.Series) -> list[int]:
    """A day of 24 periods beside days of 48 may be hourly, or may stop at noon. The first that applies decides.

    - A single one after a day with more periods is cut short.
    - So are days whose mean course is twice as close to the first periods of their neighbours as to those whole days.
      If it is twice as close to the whole days, they are whole.
    - Days before those with more periods are whole, as when a market moves to shorter periods.
    - So are seven or more in a row, and days of 24 that end a file of 96. Any others are cut short.
    """
    runs = [run for _, run in per_hour.groupby((per_hour != per_hour.shift()).cumsum())]
    cut: list[int] = []
    whole = None  # the last run of whole days
    for run, following in zip(runs, [*runs[1:], None], strict=False):
        own = run.iloc[0]
        if whole is not None and own < whole.iloc[0]:
            is_final = counts.loc[run.index[0] :].max() <= 25 * own
            is_usual = len(run) >= _WEEK or (is_final and (whole.iloc[0], own) == (4, 1))
            is_cut = len(run) == 1 or _looks_cut(rows, run, whole.iloc[-_WEEK:], in_doubt=not is_usual)
        elif following is not None and own < following.iloc[0]:
            is_cut = _looks_cut(rows, run, following.iloc[:_WEEK], in_doubt=False)
        else:
            is_cut = False
        if is_cut:
            cut.extend(run.index)
        else:
            whole = run
    return cut


def _looks_cut(rows: pd.DataFrame, short: pd.Series, finer: pd.Series, in_doubt: bool) -> bool:
    """Whether the short days follow the first periods of the finer days, rather than their whole course."""
    count = 24 * short.iloc[0]
    ours, theirs = (rows[rows["day"].isin(run.index)] for run in (short, finer))
    course = _mean_day(ours, ours["period"], count)
    as_cut = (course - _mean_day(theirs, theirs["period"], count)).std()
    as_whole = (course - _mean_day(theirs, theirs["period"] * short.iloc[0] // finer.iloc[0], count)).std()
    if as_whole < _CLEARLY_CLOSER * as_cut:
        return False
    return bool(as_cut < _CLEARLY_CLOSER * as_whole) or in_doubt


def _mean_day(rows: pd.DataFrame, periods: pd.Series, count: int) -> pd.Series:
    return rows["value"].groupby(periods).mean().reindex(range(count))
