"""Where on the file's own time line each moment of a run lies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.network.clock import Clock
from qahc_env.network.zones import ClockChange

LOOK_AHEAD = nw.DAY  # s past its end for which a plan's network is right


@dataclass(frozen=True)
class FileTime:
    """The file's time follows the wall clock, so it skips an hour in spring and goes through one twice in autumn."""

    first: int  # s, at the start of the run. Before the file's time 0, its patterns and schedule repeat backwards
    seconds: int  # of the run
    changes: tuple[ClockChange, ...] = ()  # one at the very start is already counted in `first`

    @classmethod
    def of_plan(cls, clock: Clock, network: nw.Network) -> "FileTime":
        first = clock.file_days * nw.DAY + (clock.second - network.options.clock_start) % nw.DAY
        seconds = clock.hours * nw.HOUR + LOOK_AHEAD
        return cls(first, seconds, tuple(clock.changes(0, seconds)))

    @property
    def leads(self) -> np.ndarray:
        """The file's time less the run's: at the start, and from each change on."""
        return self.first + np.cumsum([0, *(jump if at else 0 for at, jump in self.changes)])

    @property
    def span(self) -> tuple[int, int]:
        """No time of the file outside these two is passed or skipped."""
        jumps = sum(abs(change.jump) for change in self.changes)
        return self.first - jumps, self.first + self.seconds + jumps

    def at(self, elapsed: Any) -> Any:
        """The file's time so many seconds into the run."""
        return elapsed + self.leads[np.searchsorted([change.at for change in self.changes], elapsed, "right")]

    def passes(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pass through one of these times of the file, in their order: its index, and the seconds into the run."""
        elapsed, changes = np.asarray(times)[:, None] - self.leads, [change.at for change in self.changes]
        is_passed = (elapsed >= [0, *changes]) & (elapsed < [*changes, np.inf])
        return np.nonzero(is_passed)[0], elapsed[is_passed]

    def skips(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Likewise for the times that the clocks jump over, earliest first. They fall due as the clocks jump."""
        order = np.argsort(times, kind="stable")
        changes, jumps = np.array(self.changes, int).reshape(-1, 2).T
        early_by = self.at(changes) - np.asarray(times)[order, None]
        skipped, change = np.nonzero((early_by > 0) & (early_by <= jumps))
        return order[skipped], changes[change]
