"""Change many steps of many on/off stations at once, as no sweep can.

Stations share the tanks upstream of them, and a step of a pump is a large lump of water. So a better schedule often
differs in several places, which only together leave every tank within its limits. Such sets are found on a linear
model. They are then tried on the simulator, and fixed on the model by what that shows.
"""

import numpy as np

from qahc_baselines.planning.annealing import Annealing, anneal
from qahc_baselines.planning.problem import FULL, OFF, Problem
from qahc_baselines.planning.stations import Station

_MOST_STEPS_AFTER = 168  # how far past the free steps the model follows a change
_REACH = 5  # a slack is left out if so many of the largest changes could not use it up
_CHANGES_PER_CHOICE = 150  # tried in one annealing, for each free step of a pump
# In the time that one figure takes to update: the overhead of trying a change, and a solve for one link.
_FIGURES_PER_CHANGE, _FIGURES_PER_LINK = 300, 1500
# In days' costs.
_LEAST_CHANGE_COST, _MOST_CHANGE_COST = 2e-5, 2e-3
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 3e-3, 2e-4
_MOST_FREE_STEPS = 24
_WALKERS, _FIXES = 6, 4
_KEPT = 6
_STIFFNESS = 4.0  # the most by which a walker weighs the slacks. It is doubled for the fixes


class LinearEffects:
    """A schedule's figures, as a sum of what each station's way to run in each step adds to them.

    The figures are the cost and then the slacks, from the first free step on.
    """

    def __init__(
        self,
        problem: Problem,
        actions: np.ndarray,
        stations: list[Station],
        free: range,
        generator: np.random.Generator,
    ) -> None:
        self._problem, self._generator = problem, generator
        self._stations, self._free = stations, free
        self._steps = range(free.start, min(free.stop + _MOST_STEPS_AFTER, problem.steps))
        self._start = problem.run(problem.start, actions[None, : free.start])[1]
        self._strides = [_strides(station) for station in stations]
        self._first_ways = np.cumsum([0, *(station.options for station in stations[:-1])])
        ways = np.concatenate([_ways(actions[free], each) for each in stations], axis=1)
        own_ways = self._ways_of(actions)
        is_other = np.ones(ways.shape[:2], bool)
        np.put_along_axis(is_other, own_ways, False, axis=1)
        others = [of_step[are_other] for of_step, are_other in zip(ways, is_other, strict=True)]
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
            first_step=free.start,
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
        problem.spent += changes * (len(figures) + _FIGURES_PER_CHANGE) / _FIGURES_PER_LINK / problem.step_work
        found[:, model.pumps] = np.where(on[:, model.pumps], FULL, OFF)
        return found

    def figures_of(self, schedules: np.ndarray) -> np.ndarray:
        """The true figures of these schedules, from the simulator."""
        states, origins = self._start, None
        costs = np.zeros(len(schedules))
        slacks: list[np.ndarray] = []
        for step in self._steps:
            added, slack, states = self._problem.measure(states, schedules[:, step], origins)
            origins, costs = np.arange(len(schedules)), costs + added
            slacks.append(slack)
        return np.column_stack([costs, *slacks])[:, self._matters]

    def _figures_of_changes(self, actions: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
        """The figures of the schedule, in row 0, and of each variant that has one free step's action replaced.

        A variant shares the schedule's run until that step.
        """
        states, rows = self._start, 1
        costs, slacks = np.zeros(1 + sum(map(len, others))), []
        for step in self._steps:
            new = others[step - self._free.start] if step in self._free else actions[:0]
            tried, origins = np.vstack([actions[[step] * rows], new]), np.r_[:rows, [0] * len(new)].astype(int)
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
    """Each step's action under every way to run the station: steps x ways x entries."""
    ways = actions[:, None].repeat(station.options, axis=1)
    for twins, count in zip(station.twins or (), station.counts.T, strict=True):
        ways[..., twins] = np.where(np.arange(len(twins)) < count[:, None], FULL, OFF)
    return ways


def exchange(
    problem: Problem, actions: np.ndarray, stations: list[Station], generator: np.random.Generator
) -> np.ndarray:
    """Schedules to try, the cheapest first at the lenient price of slacks. `actions` itself may be among them."""
    steps = min(problem.steps, _MOST_FREE_STEPS)
    first = int(np.clip(generator.integers(-steps // 2, problem.steps - steps // 2), 0, problem.steps - steps))
    model = LinearEffects(problem, actions, stations, range(first, first + steps), generator)
    nearness = (np.arange(_WALKERS) + generator.random(_WALKERS)) / _WALKERS
    walkers = [model.best_near(actions, model.own_figures, near, _STIFFNESS ** generator.random()) for near in nearness]
    schedules, figures = [actions, *walkers], model.figures_of(np.array([actions, *walkers]))
    for _ in range(_FIXES):
        walkers = [
            model.best_near(walker, own, generator.uniform(0.5, 1), 2 * _STIFFNESS ** generator.random())
            for walker, own in zip(walkers, figures[-_WALKERS:], strict=True)
        ]
        schedules, figures = schedules + walkers, np.vstack([figures, model.figures_of(np.array(walkers))])
    shortfalls = -figures[:, 1:].clip(max=0).sum(axis=1)
    promising = np.argsort(figures[:, 0] + shortfalls, kind="stable")[: _KEPT // 2]
    safest = np.lexsort((figures[:, 0], shortfalls))[: _KEPT // 2]
    return np.array(schedules)[np.append(promising, safest)]
