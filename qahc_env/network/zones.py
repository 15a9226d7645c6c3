"""Local times in a time zone, and when its clocks change. Moments are in Unix time."""

import bisect
import datetime
from typing import NamedTuple

from qahc_env.network import DAY

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class ClockChange(NamedTuple):
    at: int  # s
    jump: int  # s by which the clocks go forward


def local_time(moment: int, zone: datetime.tzinfo | None) -> datetime.datetime:
    """Without a zone, `moment` counts local seconds since 1970."""
    time = _EPOCH + datetime.timedelta(seconds=int(moment))
    return time.astimezone(zone) if zone else time.replace(tzinfo=None)


def moment_of(time: datetime.datetime) -> int:
    """The reverse of `local_time`."""
    return round((time if time.tzinfo else time.replace(tzinfo=datetime.UTC)).timestamp())


def is_repeated(time: datetime.datetime) -> bool:
    """Whether the clocks show this time twice, because they go back."""
    return _offset(time.replace(fold=0)) > _offset(time.replace(fold=1))


def is_skipped(time: datetime.datetime) -> bool:
    return _offset(time.replace(fold=0)) < _offset(time.replace(fold=1))


def clock_changes(zone: datetime.tzinfo, first: int, last: int) -> list[ClockChange]:
    """Those from `first` to `last`, both included. No zone changes its clocks twice in a day."""

    def offset_at(moment: int) -> int:
        return _offset(local_time(moment, zone))

    changes = []
    for start in range(first - 1, last, DAY):
        day, before = range(start, min(start + DAY, last) + 1), offset_at(start)
        if jump := offset_at(day[-1]) - before:
            at = bisect.bisect_left(day, True, key=lambda moment: offset_at(moment) != before)
            changes.append(ClockChange(day[at], jump))
    return changes


def _offset(time: datetime.datetime) -> int:
    return round((time.utcoffset() or datetime.timedelta()).total_seconds())
