"""Change many hours of many on/off stations at once, as no sweep can.

Stations share the tanks upstream of them, and an hour of a pump is a large lump of water. So a better schedule often
differs in several places, which only together leave every tank within its limits. Such sets are found on a linear
model. They are then tried on the simulator, and fixed on the model by what that shows.
"""

import numpy as np

from qahc_baselines.planning.linear_model import LinearModel
from qahc_baselines.planning.problem import Problem
from qahc_baselines.planning.stations import Station

_MOST_FREE_HOURS = 24
_WALKERS, _FIXES, _KEPT = 6, 4, 6
_STIFFNESS = 4.0  # the most by which a walker weighs the slacks. It is doubled for the fixes


def exchange(
    problem: Problem, actions: np.ndarray, stations: list[Station], generator: np.random.Generator
) -> np.ndarray:
    """Schedules to try, the cheapest first at the lenient price of slacks. `actions` itself may be among them."""
    hours = min(problem.hours, _MOST_FREE_HOURS)
    first = int(np.clip(generator.integers(-hours // 2, problem.hours - hours // 2), 0, problem.hours - hours))
    model = LinearModel(problem, actions, stations, range(first, first + hours), generator)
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
