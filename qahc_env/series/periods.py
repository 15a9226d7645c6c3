"""How long the numbered periods of each day are."""

import numpy as np
import pandas as pd

from qahc_env.network import HOUR
from qahc_env.series.source import Source, counted

PERIODS_IN_AN_HOUR = (1, 2, 4, 6, 12)


def period_lengths(source: Source, numbers: np.ndarray, days: np.ndarray) -> np.ndarray:
    """In seconds, for each row. Markets have moved from 24 periods a day to 96, so each day has its own."""
    counts = pd.Series(numbers + (numbers.min() == 0)).groupby(days).max()
    own = pd.Series(np.nan, counts.index)
    for per_hour in PERIODS_IN_AN_HOUR:
        own[counts.between(23 * per_hour, 25 * per_hour)] = per_hour
    # One day of 24 amid days of 96 has more likely lost its other rows.
    cut_short = (own < own.ffill().shift(1)) & ~(own >= own.bfill().shift(-1))
    own = own.mask(cut_short)
    before, after = own.ffill(), own.bfill()
    by_day = before.where(counts <= 25 * before, after).fillna(before).fillna(1).astype(int)
    if by_day.nunique() > 1:
        kinds = (f"{24 * per_hour} on {counted(count, 'day')}" for per_hour, count in by_day.value_counts().items())
        source.notes.append(f"Took each day's periods to fill it: {', '.join(kinds)}.")
    if cut_short.any():
        source.notes.append(
            f"Took {counted(cut_short.sum(), 'day')} with fewer periods than the days around as cut short."
        )
    return HOUR // by_day.loc[days].to_numpy()
