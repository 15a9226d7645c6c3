"""Between the wall clock and Unix time, and what a file's times show of a zone's clock changes."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from qahc_env.network import DAY, HOUR


def may_be_clock_change(wall: np.ndarray) -> np.ndarray:
    return np.isin(wall // HOUR % 24, (23, 0, 1, 2, 3))


def wall_times(moments: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    return pd.DatetimeIndex(moments.astype("datetime64[s]"), tz="UTC").tz_convert(zone).tz_localize(None).asi8


def offsets_at(moments: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    return wall_times(moments, zone) - moments


def moments_at(wall: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """The order of the rows tells the two passes of a repeated hour apart. A skipped time becomes the next real one."""
    is_newest_first = (np.diff(wall) < 0).sum() > (np.diff(wall) > 0).sum()
    is_first_pass = pd.Series(wall).groupby(wall).cumcount(ascending=not is_newest_first).to_numpy() % 2 == 0
    local = pd.DatetimeIndex(wall.astype("datetime64[s]"))
    return local.tz_localize(zone, ambiguous=is_first_pass, nonexistent="shift_forward").asi8


class ChangeEvidence:
    """The hours that some wall-clock times leave out or repeat, and the lengths of days whose hours are counted."""

    def __init__(self, wall: np.ndarray, has_value: np.ndarray, day_lengths: pd.Series) -> None:
        self.wall, self.day_lengths = wall, day_lengths
        self.hours = set(pd.unique(wall[has_value] // HOUR))
        self.repeated = set(wall[has_value][pd.Index(wall[has_value]).duplicated()] // HOUR)

    def changes(self, zone: tzinfo | None) -> list[tuple[int, int]]:
        """Each hour of the wall clock that is skipped or repeated around these times, with the jump in seconds."""
        days = np.arange(min(self.hours) // 24 - 2, max(self.hours) // 24 + 3) * DAY
        wall = wall_times((days[:-1, None][np.diff(offsets_at(days, zone)) != 0] + np.arange(25) * HOUR).ravel(), zone)
        jumps = np.diff(wall) - HOUR
        return [(min(wall[at] + HOUR, wall[at + 1]) // HOUR, jumps[at]) for at in np.flatnonzero(abs(jumps) == HOUR)]

    def shows(self, hour: int, jump: int) -> bool:
        """Whether this hour is absent or repeated as it should be, unlike those around it."""
        around = {hour - 1, hour + 1}
        if jump > 0:
            return hour not in self.hours and around <= self.hours
        return hour in self.repeated and not around & self.repeated

    def support(self, zone: tzinfo | None) -> int:
        """The changes that show, less those that do not. An extra hour counts twice, as no lost row explains it."""
        total = 0
        for hour, jump in self.changes(zone):
            if self.shows(hour, jump) or self.day_lengths.get(hour // 24) == DAY - jump:
                total += 1 if jump > 0 else 2
            elif hour in self.hours:
                total -= 1
        return total
