"""Whole days of 24 hourly values: the view that tasks take of a series."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qahc_env.errors import listed
from qahc_env.formats.series.source import Source, counted, quoted

LONGEST_FILLED_GAP = 3  # hours
_MOST_FILLED_IN_A_DAY = 6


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


def hourly_series(source: Source, means: pd.Series, span: np.ndarray, dated: bool) -> HourlySeries:
    """`means` is by the hour on the wall clock, and `span` holds the first and the last hour that the file lists."""
    if means.index.has_duplicates:
        source.note("Averaged both passes of the hour when clocks go back.")
    numbers = np.arange(span[0] // 24, span[1] // 24 + 1)
    hours = means.groupby(level=0).mean().reindex(range(span[0], span[1] + 1))
    gap_lengths = hours.isna().groupby(hours.notna().cumsum()).transform("sum")
    filled = hours.interpolate(limit_direction="both").where(hours.notna() | (gap_lengths <= LONGEST_FILLED_GAP))
    days = filled.reindex(range(24 * numbers[0], 24 * numbers[-1] + 24)).to_numpy().reshape(-1, 24)
    absent = hours.isna().groupby(hours.index // 24).sum().to_numpy()
    kept = ~np.isnan(days).any(axis=1) & (absent <= _MOST_FILLED_IN_A_DAY)
    if not kept.any():
        raise source.error(
            f"its {counted(hours.count(), 'hour')} with values make no whole day. A day must run from 00:00 to 23:00, "
            f"with no gap over {LONGEST_FILLED_GAP} hours and at most {_MOST_FILLED_IN_A_DAY} hours missing"
        )
    days = days[kept]
    days.flags.writeable = False
    if source.table == "demand" and not days.any():
        raise source.error(f"the demand in {quoted(means.name)} is zero on every whole day")
    labels = numbers.astype("datetime64[D]").astype(str) if dated else np.char.add("day ", (numbers + 1).astype(str))
    if count := absent[kept].sum():
        source.note(
            f"Filled {counted(count, 'hour')} without a value, or skipped by a clock change, "
            f"from the neighbouring hours ({listed(labels[kept & (absent > 0)].tolist())})."
        )
    if dropped := labels[~kept].tolist():
        source.note(f"Dropped {counted(len(dropped), 'day')} with too many hours missing ({listed(dropped)}).")
    statistics = len(means), float(means.mean()), float(means.min()), float(means.max())
    return HourlySeries(days, means.name, *statistics, tuple(source.notes), tuple(numbers[kept].tolist()), dated)
