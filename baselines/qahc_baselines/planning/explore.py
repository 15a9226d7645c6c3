"""A long search, for when there are minutes to spend on one schedule."""

import contextlib
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from qahc_baselines.planning.annealer import Annealer
from qahc_baselines.planning.exchange import exchange
from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_baselines.planning.problem import Schedule
from qahc_baselines.planning.repair import repairs
from qahc_baselines.planning.search import Search
from qahc_baselines.planning.stations import Station
from qahc_baselines.planning.sweep import sweep

_FIRST_WIDTH, _MOST_WIDTH = 16, 4000
_MOST_BYTES = 100e6  # of the states of one step of a sweep
_MOST_JOINT_OPTIONS = 12
_FRUITLESS = 4  # sweeps at the greatest width, after which there is no more to find
_EXCHANGES_PER_KICK = 3
_ANNEALING_BUDGET = 25  # per on/off station and step squared. On a smaller budget, exchanges gain more than annealing
_ANNEALING_SHARE, _COOLER = 0.75, 0.5  # of the budget, for each of two annealings; and the heat of the second
_AT_THE_MARGIN = 3.0  # one more m3 from the main station needs another pump, and costs so much more than the average
_WIDE, _FIRM = 64, 6.0  # the width and the stiffness of the sweeps between them
_SPEEDS_SHARE = 0.4  # of the budget, kept for a last search where some speeds or settings have a range


class Exploration:
    """Each move yields, so that the caller may show `best` or stop."""

    def __init__(self, search: Search, problem: PlanProblem, start: Schedule) -> None:
        self.best, self._problem = start, problem
        self._search, self._generator = search, search.generator
        self._stations = sorted(search.stations, key=lambda station: problem.capacity[station.tanks].sum())

    def moves(self, budget: float) -> Iterator[None]:
        problem, search = self._problem, self._search
        nothing = Station(np.zeros(0, int), np.zeros(0, int), ())
        whole, end = functools.reduce(Station.joined, self._stations, nothing), problem.spent + budget
        has_ranges = problem.commands.is_variable.any() or len(search.on_off) < len(self._stations)
        if has_ranges:
            budget *= 1 - _SPEEDS_SHARE
        if len(self._stations) <= 1 or (whole.twins is not None and whole.options <= _MOST_JOINT_OPTIONS):
            yield from self._widen(whole, problem.spent + budget)
        elif search.on_off and budget >= _ANNEALING_BUDGET * len(search.on_off) * problem.steps**2:
            yield from self._anneal(budget)
        else:
            yield from self._walk(problem.spent + budget)
        for _ in range(10 if has_ranges else 0):
            left = max(end - problem.spent, 0)
            self.best = search.improve(problem, self.best, min(left / 5, search.run_budget * problem.steps))
            yield

    def further(self, budget: float) -> Iterator[None]:
        """`moves` always finish a round of all stations, which a later stage cannot afford on a large network."""
        problem, end = self._problem, self._problem.spent + 2 * budget
        if budget < problem.sweep_runs * len(self._stations) * problem.steps:
            yield from self.repairing(budget)
        else:
            yield from itertools.takewhile(lambda _: problem.spent < end, self.moves(budget))

    def mending(self, budget: float) -> Iterator[None]:
        """For a schedule that is nearly right. The model may be too slow for sweeps of many stations."""
        problem, on_off = self._problem, self._search.on_off
        if len(on_off) < max(len(self._stations), 2):
            yield from self.further(budget)
        yield from self.repairing(budget)
        if on_off and (len(on_off) > 1 or problem.cost_and_breach(self.best.actions)[1]):
            yield from self._annealed(self.best, problem.spent + budget)
            yield from self.repairing(budget)

    def repairing(self, budget: float) -> Iterator[None]:
        for repaired in repairs(self._problem, self.best, self._problem.spent + budget, self._generator):
            self._offer(repaired)
            yield

    def _widen(self, station: Station, end: float) -> Iterator[None]:
        """Sweep all pumps together, ever wider."""
        width, fruitless = float(_FIRST_WIDTH), 0
        for radius in itertools.cycle((1.0, 0.3)):
            cost, widest = self.best.cost, self._widest(station, end - self._problem.spent)
            with self._valued(0.7, 2.2):
                self.best = sweep(self._problem, self.best, station, int(min(width, widest)), radius, self._generator)
            yield
            is_fruitless = width >= widest and self.best.cost >= cost - 1e-9 * abs(cost)
            fruitless = fruitless + 1 if is_fruitless else 0
            if fruitless == _FRUITLESS or self._problem.spent >= end:
                return
            width *= 2

    def _walk(self, end: float) -> Iterator[None]:
        """Kick the best schedule by sweeps that ignore the tanks of other stations, and exchange back to the limits."""
        problem, on_off = self._problem, self._search.on_off
        for turn in itertools.count():
            actions = self.best.actions
            for station in self._stations if turn == 0 or len(on_off) < 2 else self._stations[:-1]:
                actions = self._kicked(actions, station)
                yield
            for _ in range(_EXCHANGES_PER_KICK if on_off else 0):
                tried = exchange(problem, actions, on_off, self._generator)
                actions = tried[0]
                self._offer(problem.best_of(tried))
                yield
            if turn == 0 or len(on_off) < len(self._stations):
                yield from self._tighten(actions)
            if problem.spent >= end:
                return

    def _anneal(self, budget: float) -> Iterator[None]:
        """Sweep first, to find the shape of each district's day, which single moves seldom would. Then anneal.

        Annealing may leave a district with a step of pumping that it could do without. So a wider sweep of each looks
        for that, and a cooler annealing fits the others to it.
        """
        problem, actions = self._problem, self.best.actions
        began = self._problem.spent
        is_upstream = np.isin(range(len(problem.capacity)), self._stations[-1].tanks)
        with self._water_worth(np.where(is_upstream, _AT_THE_MARGIN, 1.0)):
            for station in self._stations:
                actions = self._kicked(actions, station)
                yield
            yield from self._tighten(actions)
            yield from self._annealed(problem.best_of([actions]), began + _ANNEALING_SHARE * budget)
            actions = self.best.actions
            for station in self._stations[:-1]:
                with self._valued(0.9, 1.1), problem.eased(is_upstream, _FIRM):
                    actions = sweep(problem, problem.best_of([actions]), station, _WIDE, 1.0, self._generator).actions
                yield
        yield from self._annealed(problem.best_of([actions]), began + 2 * _ANNEALING_SHARE * budget, _COOLER)

    def _annealed(self, start: Schedule, end: float, heat: float = 1.0) -> Iterator[None]:
        annealer = Annealer(self._problem, start, self._search.on_off, self._generator)
        for _ in annealer.rounds(end - self._problem.spent, heat):
            self._offer(annealer.best)
            yield

    def _kicked(self, actions: np.ndarray, station: Station) -> np.ndarray:
        problem, own = self._problem, self._problem.capacity[station.tanks].sum()
        is_upstream = (problem.capacity > own) & np.isin(range(len(problem.capacity)), self._stations[-1].tanks)
        with self._valued(0.6, 0.95), problem.eased(is_upstream, 3 ** self._generator.uniform(-1, 1)):
            return sweep(problem, problem.best_of([actions]), station, _FIRST_WIDTH, 1.0, self._generator).actions

    def _tighten(self, actions: np.ndarray) -> Iterator[None]:
        schedule = self._problem.best_of([actions])
        for station in self._stations:
            schedule = sweep(self._problem, schedule, station, _FIRST_WIDTH, 0.3, self._generator)
            self._offer(schedule)
            yield

    def _widest(self, station: Station, budget: float) -> int:
        """The width of a sweep that takes up to a third of this budget, and fits in memory."""
        problem = self._problem
        most = min(budget / 3 / problem.steps, _MOST_BYTES / problem.start.nbytes) / station.options
        return int(np.clip(most, 3, _MOST_WIDTH))

    def _offer(self, schedule: Schedule) -> None:
        self.best = min(self.best, schedule, key=lambda each: each.cost)

    def _valued(self, least: float, most: float) -> contextlib.AbstractContextManager[None]:
        """Scale the value of water by a random factor in this range, as it depends on the steps it is pumped in."""
        return self._water_worth(least * (most / least) ** self._generator.random())

    @contextlib.contextmanager
    def _water_worth(self, factor: np.ndarray | float) -> Iterator[None]:
        usual = self._problem.water_value
        self._problem.water_value = usual * factor
        try:
            yield
        finally:
            self._problem.water_value = usual
