"""The judge's own time line: an open file's patterns, clock and timed controls, moved to where a run starts."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from qahc_env.formats.epanet.codes import MISSING, RULE_SYSTEM, Count, Link, Time
from qahc_env.formats.epanet.library import Project

HOUR, DAY = 3600, 86400
_AT_TIME, _AT_CLOCK_TIME = 2, 3  # kinds of control
_SYSTEM_TIME = 9  # a variable of rules


def second_of(label: str) -> int:
    """After midnight, from "07:00", "day 2 07:00" or "2024-10-27 02:00+01:00"."""
    time = label.split()[-1]
    return int(time[:2]) * HOUR + int(time[3:5]) * 60


@dataclass(frozen=True)
class WallClock:
    """A run of `seconds` from the file's time `first`, which is negative before the file begins."""

    first: int
    seconds: int
    jumps: Mapping[int, int]  # by the seconds into the run: how far the clocks go forward

    def file_time(self, elapsed: int) -> int:
        return self.first + elapsed + sum(jump for at, jump in self.jumps.items() if at <= elapsed)

    def moments(self, time: int, period: int) -> Iterator[int]:
        """When the run comes to this time of the file, or whole periods from it. A skipped one falls due late."""
        edges = [0, *sorted(self.jumps), self.seconds + 1]
        for begin, end in itertools.pairwise(edges):
            ahead = (time - self.file_time(begin)) % period
            if 0 < period - ahead <= self.jumps.get(begin, 0):
                yield begin
            yield from range(begin + ahead, end, period)


class FileClock:
    """Keeps a project's patterns, clock and timed controls on a wall clock."""

    def __init__(self, project: Project, wall: WallClock) -> None:
        self._project, self._wall = project, wall
        self._pattern_start, self._clock_start = project.time(Time.PATTERN_START), project.time(Time.CLOCK_START)
        self._pattern_step = project.time(Time.PATTERN_STEP)
        lengths = [project.call("getpatternlen", pattern, returns="i") for pattern in project.indices(Count.PATTERNS)]
        self._patterns_repeat = self._pattern_step * math.lcm(*lengths)
        if wall.first or wall.jumps or wall.seconds > project.time(Time.DURATION):
            _refuse_rules_on_the_time(project)
            self._lay_timed_controls()
        project.set_time(Time.DURATION, wall.seconds)

    def set(self, elapsed: int) -> None:
        lead = self._wall.file_time(elapsed) - elapsed
        self._project.set_time(Time.PATTERN_START, (self._pattern_start + lead) % self._patterns_repeat)
        self._project.set_time(Time.CLOCK_START, (self._clock_start + lead) % DAY)

    def period(self, elapsed: int) -> int:
        """Of the patterns."""
        return (self._pattern_start + self._wall.file_time(elapsed)) // self._pattern_step

    def until_next_change(self, elapsed: int) -> int:
        """Of the patterns or the clocks. With a Pattern Start, EPANET would not end a step there by itself."""
        of_patterns = self._pattern_step - (self._pattern_start + self._wall.file_time(elapsed)) % self._pattern_step
        return min([of_patterns, *(at - elapsed for at in self._wall.jumps if at > elapsed)])

    def _lay_timed_controls(self) -> None:
        """They repeat after the file's length in whole days, and each turn begins with their links as the file does."""
        project = self._project
        timed, daily = [], []
        for control in reversed(project.indices(Count.CONTROLS)):
            kind, link, setting, _, time = project.call("getcontrol", control, returns="iidid")
            if kind == _AT_TIME:
                timed.append((int(time), link, setting))
            elif kind == _AT_CLOCK_TIME:
                daily.append((int(time) - self._clock_start, link, setting))
            else:
                continue
            project.call("deletecontrol", control)
        length = max([project.time(Time.DURATION), 1, *(time for time, _, _ in timed)])
        is_open = project.values(Link.INITIAL_STATUS) > 0
        resets = [(0, link, MISSING if is_open[link - 1] else -MISSING) for link in {link for _, link, _ in timed}]
        for period, controls in ((math.ceil(length / DAY) * DAY, resets + timed[::-1]), (DAY, daily[::-1])):
            for time, link, setting in controls:
                for moment in self._wall.moments(time, period):
                    project.call("addcontrol", _AT_TIME, link, setting, 0, float(moment), returns="i")


def _refuse_rules_on_the_time(project: Project) -> None:
    for rule in project.indices(Count.RULES):
        for premise in range(1, project.call("getrule", rule, returns="iiid")[0] + 1):
            _, subject, _, variable, *_ = project.call("getpremise", rule, premise, returns="iiiiiid")
            if (subject, variable) == (RULE_SYSTEM, _SYSTEM_TIME):
                raise NotImplementedError("The judge cannot move or repeat a rule on SYSTEM TIME")
