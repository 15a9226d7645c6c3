"""A long search by sweeps and polishing. It is for a small network, and for speeds, which annealing leaves alone."""

import contextlib
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_baselines.planning.problem import Schedule
from qahc_baselines.planning.search import Search
from qahc_baselines.planning.stations import Station
from qahc_baselines.planning.sweep import sweep

_MOST_JOINT_OPTIONS = 12  # for a sweep of several stations at once
_WIDE_SWEEPS = 3
_LEAST_WIDTH, _MOST_WIDTH = 3, 4000
_STATION_WIDTH = 16  # the most, for one station among several
_MOST_BYTES = 100e6  # of the states of one step of a sweep
_SWEEPS_SHARE = 0.6  # of the budget, where speeds or settings are polished afterwards
_LEAST_IMPROVEMENTS = 5


class Refining:
    def __init__(self, search: Search, problem: PlanProblem) -> None:
        self._search, self._problem = search, problem
        self._generator = search.generator
        self._stations = sorted(search.stations, key=lambda station: problem.capacity[station.tanks].sum())
        nothing = Station(np.zeros(0, int), np.zeros(0, int), (), is_on_off=True)
        self._all = functools.reduce(Station.joined, self._stations, nothing)
        has_few_ways = self._all.twins is not None and self._all.options <= _MOST_JOINT_OPTIONS
        self.sweeps_all_at_once = len(self._stations) == 1 or (len(self._stations) > 1 and has_few_ways)
        self.has_ranges = bool((problem.commands.is_variable & (problem.commands.kinds != "setpoint")).any())
        self.adds_to_annealing = self.sweeps_all_at_once or self.has_ranges

    def run(self, best: Schedule, budget: float) -> Iterator[np.ndarray]:
        """Yields the best schedule as it goes."""
        problem, end = self._problem, self._problem.spent + budget
        of_sweeps = budget * (_SWEEPS_SHARE if self.has_ranges else 1.0)
        sweeps: Iterator[Schedule] = iter(())
        if self.sweeps_all_at_once:
            sweeps = self._all_at_once(best, of_sweeps)
        elif self.has_ranges and self._stations:
            sweeps = self._by_station(best, of_sweeps)
        for found in sweeps:
            best = min(best, found, key=lambda each: each.cost)
            yield best.actions
        if self.sweeps_all_at_once and not self.has_ranges:
            return
        part = min(budget * (1 - _SWEEPS_SHARE) / _LEAST_IMPROVEMENTS, self._search.run_budget * problem.steps)
        for _ in range(round(max(end - problem.spent, 0) / part)):
            best = self._search.improve(problem, best, part)
            yield best.actions

    def _all_at_once(self, schedule: Schedule, budget: float) -> Iterator[Schedule]:
        problem, each = self._problem, budget / _WIDE_SWEEPS
        end, width = problem.spent + budget - each / 2, self._width(self._all, each, _MOST_WIDTH)
        for radius in itertools.cycle((1.0, 0.3)):
            with self._valued(0.7, 2.2):
                schedule = sweep(problem, schedule, self._all, width, radius, self._generator)
            yield schedule
            if problem.spent >= end:
                return

    def _by_station(self, best: Schedule, budget: float) -> Iterator[Schedule]:
        """Each station in turn, from the smallest. It may draw on the largest one's tanks, at their water's value.

        A second round, without that, brings all back within their limits.
        """
        problem, generator = self._problem, self._generator
        end = problem.spent + budget
        width = self._width(self._stations[-1], budget / len(self._stations) / 2, _STATION_WIDTH)
        is_of_largest = np.isin(range(len(problem.capacity)), self._stations[-1].tanks)
        while problem.spent < end:
            schedule = best
            for station in self._stations:
                is_upstream = is_of_largest & (problem.capacity > problem.capacity[station.tanks].sum())
                with self._valued(0.6, 0.95), problem.eased(is_upstream, 3 ** generator.uniform(-1, 1)):
                    schedule = sweep(problem, problem.best_of([schedule.actions]), station, width, 1.0, generator)
                yield best
            schedule = problem.best_of([schedule.actions])
            for station in self._stations:
                schedule = sweep(problem, schedule, station, width, 0.3, generator)
                yield (best := min(best, schedule, key=lambda each: each.cost))

    def _width(self, station: Station, budget: float, most: int) -> int:
        """That of a sweep which takes about this budget, and fits in memory."""
        problem = self._problem
        paths = min(budget / problem.steps / problem.sequence_steps, _MOST_BYTES / problem.start.nbytes)
        return int(np.clip(paths / station.options, _LEAST_WIDTH, most))

    @contextlib.contextmanager
    def _valued(self, least: float, most: float) -> Iterator[None]:
        """Scale the value of water by a random factor in this range, as it depends on the steps it is pumped in."""
        usual = self._problem.water_value
        self._problem.water_value = usual * least * (most / least) ** self._generator.random()
        try:
            yield
        finally:
            self._problem.water_value = usual
