"""Minimise a coupled objective over the speeds: a wide sample, then a pattern search from the best of it.

The objective jumps where a pump stops or a flow turns round, and solvers that follow gradients stall there.
"""

import itertools

import numpy as np

from qahc_baselines.paper.controller import PaperController
from qahc_baselines.paper.objective import Candidates, Objective, is_admissible
from qahc_baselines.paper.sampling import spread_of_speeds
from qahc_env.prediction import TaskState

_SAMPLES, _MORE_PER_PUMP = 48, 16
_MOST_ROUNDS = 24
_FEW_PUMPS = 2  # up to which a second basin is searched too, and more finely
_APART = 0.1  # the distance to another basin; this and the radii are shares of a pump's range
_FINEST_OF_FEW, _FINEST = 1e-4, 5e-3
_SHRINK = 4
_MOST_PAIRS = 60


class PatternSearch:
    def __init__(self, policy: PaperController) -> None:
        scenario, self._policy = policy.scenario, policy
        self._low, self._high = scenario.min_speed, scenario.max_speed
        self._range, pumps = self._high - self._low, len(scenario.pumps)
        self._samples = spread_of_speeds(scenario, _SAMPLES + _MORE_PER_PUMP * pumps)
        self._is_few = pumps <= _FEW_PUMPS
        self._radius = min(2 * len(self._samples) ** (-1 / max(pumps, 1)), 0.5)

    def minimise(self, objective: Objective, state: TaskState) -> tuple[np.ndarray, float | None]:
        """The speeds and the highest level that they attain, which is None if even the lowest is out of reach."""
        pool = objective.evaluate(state, self._allowed(np.vstack([self._samples, objective.model.speeds(state)])))
        order, _ = _ranked(pool, objective.levels)
        apart = order[(np.abs(pool.speeds[order] - pool.speeds[order[0]]) > _APART * self._range).any(axis=1)]
        starts = [order[0], *apart[:1]] if self._is_few else [order[0]]
        rows = [self._descend(objective, state, Candidates(*(field[[at]] for field in pool))) for at in starts]
        pool = Candidates.joined(rows)
        order, levels = _ranked(pool, objective.levels)
        return pool.speeds[order[0]], None if levels[order[0]] < 0 else float(levels[order[0]])

    def _descend(self, objective: Objective, state: TaskState, pool: Candidates) -> Candidates:
        """Everything that was tried on the way down from the one row given."""
        radius, best = self._radius, 0
        seen = {pool.speeds[0].tobytes()}
        for _ in range(_MOST_ROUNDS):
            centre = pool.speeds[best]
            new = {row.tobytes(): row for row in self._neighbours(centre, radius) if row.tobytes() not in seen}
            seen |= new.keys()
            if new:
                tried = objective.evaluate(state, np.array(list(new.values())), pool.missing.min())
                pool = Candidates.joined([pool, tried])
            best = _ranked(pool, objective.levels)[0][0]
            short_move = 0.5 * radius * self._range if self._is_few else 0.0
            if (np.abs(pool.speeds[best] - centre) <= short_move).all():
                radius /= _SHRINK
            if radius < (_FINEST_OF_FEW if self._is_few else _FINEST):
                break
        return pool

    def _neighbours(self, centre: np.ndarray, radius: float) -> np.ndarray:
        """One pump moved or switched, and two together: pumps in series or side by side improve only as a pair."""
        alone, running = np.eye(len(centre), dtype=bool), centre > 0
        steps = np.array([-1, -0.5, -0.25, 0.25, 0.5, 1])[:, None] * radius * self._range * running
        rows = [np.where(alone, value, centre) for value in (*(centre + steps), 0, self._low, self._high)]
        if radius == self._radius:
            rows.append(np.where(alone, (self._low + self._high) / 2, centre))
        up, down = np.where(running, centre + steps[-1], self._low), centre + steps[0]
        for first, second in itertools.islice(itertools.permutations(np.flatnonzero(running), 2), _MOST_PAIRS):
            rows.append(np.where(alone[first], up, np.where(alone[second], down, centre)))
        swaps = itertools.product(*map(np.flatnonzero, (running, ~running)))
        for first, second in itertools.islice(swaps, _MOST_PAIRS):
            rows.append(np.where(alone[first], 0, np.where(alone[second], centre[first], centre)))
        return self._allowed(np.vstack(rows))

    def _allowed(self, speeds: np.ndarray) -> np.ndarray:
        return self._policy.allowed(self._policy.scenario.within_range(speeds))


def _ranked(pool: Candidates, levels: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """The admissible rows, best first, and each row's level (-1 for none).

    Ordering by level and then by value is the paper's lowering of the level until the problem is feasible.
    """
    reached = np.where(pool.attained[:, None] >= levels, levels, -1.0).max(axis=1)
    order = np.lexsort((pool.value, -reached))
    return order[is_admissible(pool.missing)[order]], reached
