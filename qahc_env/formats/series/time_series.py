"""A run of intervals on a time line, and its mean over any stretch of that line."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property

import numpy as np
import pandas as pd

from qahc_env.formats.series.clock_changes import wall_times
from qahc_env.formats.series.hourly import LONGEST_FILLED_GAP, HourlySeries, hourly_series
from qahc_env.formats.series.source import Source, counted
from qahc_env.network import DAY, HOUR, MINUTE

_USUAL_RUN = 4  # intervals in a row


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Times are Unix time if there is a zone, else the local clock's seconds since 1970 or since the first midnight."""

    column: str
    unit: str | None  # the currency of prices per kWh, or the unit of flow that the file names
    zone: tzinfo | None  # the network's clock
    is_dated: bool
    notes: tuple[str, ...]
    source: Source
    intervals: pd.DataFrame  # line, start, end and value: in order, and without overlap
    extent: tuple[int, int]  # of all rows, with or without a value
    skipped: pd.Series  # the file's values for hours that the clocks skip, by the hour on the wall clock

    @cached_property
    def step(self) -> int:
        """The shortest usual interval, in seconds."""
        lengths = self.intervals["end"] - self.intervals["start"]
        usual = lengths.rolling(_USUAL_RUN).max().min()
        return int(usual if usual <= HOUR else lengths.min())

    @property
    def first(self) -> int:
        return int(self._covered["start"].iloc[0])

    @property
    def end(self) -> int:
        return int(self._covered["end"].iloc[-1])

    def means(self, starts: np.ndarray, seconds: int) -> np.ndarray:
        """The mean over time of each [start, start + seconds), or NaN where some of it is not covered."""
        pieces = self._pieces(self._covered, np.asarray(starts), seconds)
        is_covered = pieces["held"].groupby(level=0).sum() == seconds
        return _weighted_means(pieces).where(is_covered).reindex(range(len(starts))).to_numpy(copy=True)

    def gaps_within(self, start: int, end: int) -> list[tuple[int, int]]:
        """The start and end of each interpolated gap that touches this stretch."""
        gaps = self._repeated(self._covered[self._covered["line"].isna()], start, end)
        gaps = gaps[(gaps["start"] < end) & (gaps["end"] > start)]
        return list(zip(gaps["start"].tolist(), gaps["end"].tolist(), strict=True))

    def by_day(self) -> HourlySeries:
        """The whole days, as 24 values each by the wall clock. It is an error if there are none."""
        source = replace(self.source, notes=list(self.notes))
        first, end = (0, DAY) if self._repeats else self.extent
        starts = np.arange(first - wall_times(np.array([first]), self.zone)[0] % HOUR, end, HOUR)
        clock_hours = wall_times(starts, self.zone) // HOUR
        pieces = self._pieces(self.intervals.assign(slope=0), starts, HOUR)
        means = _weighted_means(pieces)
        if (pieces["held"] < HOUR).any():
            source.note(f"Averaged {counted(len(self.intervals), 'value')} over time into {len(means):,} hours.")
        is_partial = pieces["held"].groupby(level=0).transform("sum") < HOUR - MINUTE
        source.note_lines("Took {} to stand for an hour that is covered only in part", pieces["line"][is_partial])
        hours = pd.concat([means.set_axis(clock_hours[means.index]), self.skipped])
        return hourly_series(source, hours.rename(self.column), clock_hours[[0, -1]], self.is_dated)

    @property
    def _repeats(self) -> bool:
        return not self.is_dated and self.extent[1] - self.extent[0] == DAY

    @cached_property
    def _covered(self) -> pd.DataFrame:
        """With the short gaps, which have no line. Each slopes from the middle of the step before it to the next's."""
        starts, ends = np.r_[self.extent[0], self.intervals["end"]], np.r_[self.intervals["start"], self.extent[1]]
        values = np.pad(self.intervals["value"], 1, mode="edge")
        gaps = pd.DataFrame({"start": starts, "end": ends, "value": (values[:-1] + values[1:]) / 2})
        gaps["slope"] = np.diff(values) / (ends - starts + self.step)
        gaps = gaps[(starts < ends) & (ends - starts <= LONGEST_FILLED_GAP * HOUR)]
        return pd.concat([self.intervals.assign(slope=0), gaps]).sort_values("start")

    def _repeated(self, intervals: pd.DataFrame, start: int, end: int) -> pd.DataFrame:
        if not self._repeats:
            return intervals
        shifts = np.arange((start - self.extent[0]) // DAY, (end - self.extent[0]) // DAY + 1) * DAY
        return pd.concat(intervals.assign(start=intervals["start"] + by, end=intervals["end"] + by) for by in shifts)

    def _pieces(self, intervals: pd.DataFrame, starts: np.ndarray, seconds: int) -> pd.DataFrame:
        """The part of each interval that lies in each [start, start + seconds), by the position of that start."""
        intervals = self._repeated(intervals, min(starts, default=0), max(starts, default=0) + seconds)
        firsts = intervals["end"].searchsorted(starts, side="right")
        ranks = pd.Series(firsts).repeat(intervals["start"].searchsorted(starts + seconds) - firsts)
        pieces = intervals.iloc[ranks + ranks.groupby(level=0).cumcount()].set_axis(ranks.index)
        start = np.maximum(pieces["start"], starts[pieces.index])
        end = np.minimum(pieces["end"], starts[pieces.index] + seconds)
        off_centre = (start + end - pieces["start"] - pieces["end"]) / 2
        return pieces.assign(held=end - start, value=pieces["value"] + pieces["slope"] * off_centre)


def _weighted_means(pieces: pd.DataFrame) -> pd.Series:
    weights = pieces["held"] / pieces["held"].groupby(level=0).transform("max")  # Equal lengths give the plain mean.
    return (weights * pieces["value"]).groupby(level=0).sum() / weights.groupby(level=0).sum()
