"""A schedule's cost and slacks, as a sum of what each station's way to run in each hour adds to them."""

import numpy as np

from qahc_baselines.planning.annealing import Annealing, anneal
from qahc_baselines.planning.problem import FULL, OFF, Problem
from qahc_baselines.planning.stations import Station

_MOST_HOURS_AFTER = 168  # how far past the free hours the model follows a change
_REACH = 5  # a slack is left out if so many of the largest changes could not use it up
_CHANGES_PER_CHOICE = 150  # tried in one annealing, for each free hour of a pump
# In the time that one figure takes to update: the overhead of trying a change, and a solve for one link.
_FIGURES_PER_CHANGE, _FIGURES_PER_LINK = 300, 1500
# In days' costs.
_LEAST_CHANGE_COST, _MOST_CHANGE_COST = 2e-5, 2e-3
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 3e-3, 2e-4


class LinearModel:
    """Its figures are the cost and then the slacks, from the first free hour on."""

    def __init__(
        self,
        problem: Problem,
        actions: np.ndarray,
        stations: list[Station],
        free: range,
        generator: np.random.Generator,
    ) -> None:
        self._problem, self._stations, self._free, self._generator = problem, stations, free, generator
        self._hours = range(free.start, min(free.stop + _MOST_HOURS_AFTER, problem.hours))
        self._start = problem.run(problem.start, actions[None, : free.start])[1]
        self._strides = [_strides(station) for station in stations]
        self._first_ways = np.cumsum([0, *(station.options for station in stations[:-1])])
        ways = np.concatenate([_ways(actions[free], each) for each in stations], axis=1)
        own_ways = self._ways_of(actions)
        is_other = np.ones(ways.shape[:2], bool)
        np.put_along_axis(is_other, own_ways, False, axis=1)
        others = [of_hour[are_other] for of_hour, are_other in zip(ways, is_other, strict=True)]
        with problem.straightened(actions, generator):
            figures = self._figures_of_changes(actions, others)
        added = figures[1:] - figures[0]
        self._matters = np.append(True, figures[0, 1:] < _REACH * np.abs(added[:, 1:]).max(axis=0))
        effects = np.zeros((*is_other.shape, self._matters.sum()), np.float32)
        effects[is_other], self.own_figures = added[:, self._matters], figures[0, self._matters]
        sizes = [len(station.pumps) for station in stations]
        self._annealing = Annealing(
            effects=effects,
            own_figures=self.own_figures,
            own_ways=own_ways,
            first_hour=free.start,
            pumps=np.concatenate([station.pumps for station in stations]),
            stations=np.arange(len(stations)).repeat(sizes),
            strides=np.concatenate(self._strides),
            first_mate=np.repeat(np.cumsum(sizes) - sizes, sizes),
            mates=np.repeat(sizes, sizes),
        )

    def best_near(self, actions: np.ndarray, figures: np.ndarray, nearness: float, stiffness: float) -> np.ndarray:
        """The best other schedule, given the true `figures` of this one. `nearness` is from 0 to 1."""
        problem, model = self._problem, self._annealing
        model.own_figures, model.own_ways = np.append(0, figures[1:]), self._ways_of(actions)
        changes, found = _CHANGES_PER_CHOICE * len(self._free) * len(model.pumps), actions.copy()
        on = anneal(
            model,
            problem.switching,
            problem.is_on(actions),
            changes,
            self._generator,
            stiffness=stiffness,
            change_cost=problem.day_cost * _LEAST_CHANGE_COST * (_MOST_CHANGE_COST / _LEAST_CHANGE_COST) ** nearness,
            first_temperature=problem.day_cost * _FIRST_TEMPERATURE,
            last_temperature=problem.day_cost * _LAST_TEMPERATURE,
        )
        problem.steps += changes * (len(figures) + _FIGURES_PER_CHANGE) / _FIGURES_PER_LINK / problem.step_work
        found[:, model.pumps] = np.where(on[:, model.pumps], FULL, OFF)
        return found

    def figures_of(self, schedules: np.ndarray) -> np.ndarray:
        """The true figures of these schedules, from the simulator."""
        states, origins, costs = self._start, None, np.zeros(len(schedules))
        slacks: list[np.ndarray] = []
        for hour in self._hours:
            added, slack, states = self._problem.measure(states, schedules[:, hour], origins)
            origins, costs, slacks = np.arange(len(schedules)), costs + added, [*slacks, slack]
        return np.column_stack([costs, *slacks])[:, self._matters]

    def _figures_of_changes(self, actions: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
        """The figures of the schedule, in row 0, and of each variant that has one free hour's action replaced.

        A variant shares the schedule's run until that hour.
        """
        states, rows, costs, slacks = self._start, 1, np.zeros(1 + sum(map(len, others))), []
        for hour in self._hours:
            new = others[hour - self._free.start] if hour in self._free else actions[:0]
            tried, origins = np.vstack([actions[[hour] * rows], new]), np.r_[:rows, [0] * len(new)].astype(int)
            added, slack, states = self._problem.measure(states, tried, origins)
            rows = len(tried)
            source_row = np.where(np.arange(len(costs)) < rows, np.arange(len(costs)), 0)
            costs += added[source_row]
            slacks.append(slack[source_row])
        return np.column_stack([costs, *slacks])

    def _ways_of(self, actions: np.ndarray) -> np.ndarray:
        on = self._problem.is_on(actions[self._free])
        own = [on[:, station.pumps] @ strides for station, strides in zip(self._stations, self._strides, strict=True)]
        return self._first_ways + np.column_stack(own)


def _strides(station: Station) -> np.ndarray:
    """By pump: how many rows of `station.counts` further on it is, when one more of its twins runs."""
    strides, stride = np.zeros(len(station.pumps), int), 1
    for twins in reversed(station.twins or ()):
        strides[np.isin(station.pumps, twins)], stride = stride, stride * (len(twins) + 1)
    return strides


def _ways(actions: np.ndarray, station: Station) -> np.ndarray:
    """Each hour's action under every way to run the station: hours x ways x entries."""
    ways = actions[:, None].repeat(station.options, axis=1)
    for twins, count in zip(station.twins or (), station.counts.T, strict=True):
        ways[..., twins] = np.where(np.arange(len(twins)) < count[:, None], FULL, OFF)
    return ways
