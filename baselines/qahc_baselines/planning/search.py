"""The search that plans, the economic MPC and the oracle share: annealing, sweeps and polishing in turn."""

import itertools
import math
import numbers
import warnings
from collections.abc import Iterator

import numpy as np

from qahc_baselines.planning.annealing import Annealing
from qahc_baselines.planning.polish import polish
from qahc_baselines.planning.problem import FULL, OFF, Problem, Schedule
from qahc_baselines.planning.stations import Ways, stations_of
from qahc_baselines.planning.sweep import sweep
from qahc_env.errors import InputError, Notice
from qahc_env.prediction import PredictionModel

_RUN_BUDGET = 300  # for each step planned: what one pump needs to settle from a poor start
_RADII = (0.8, 0.4, 0.2, 0.1)
_FEWEST_BANDS, _MOST_BANDS = 3, 18
_POLISH_SHARE, _DOSING_POLISH_SHARE = 0.25, 0.55  # of the budget
COOL = 0.6, 1.0  # the end of an annealing, for a schedule that is already good
_ANNEALING_SHARE = 0.6  # of the sweeps' budget, where there are several on/off stations
_MOST_CHANGES = 40
_MOST_CUTS = 8
_AGREEMENT = 5e-4  # of the score: two starts that end this close have found the same schedule
_SETTLED = 1e-4
_SHALLOW_SHARE = 0.1


def checked_effort(effort: float) -> float:
    if not isinstance(effort, numbers.Real) or not 0 < effort < math.inf:
        raise InputError(f"effort must be a positive number, not {effort!r}")
    return float(effort)


def warn_if_shallow(policy: str, task: str, share: float, effort: float) -> None:
    """`share` is what the budget leaves of a full search, at an effort of 1."""
    if share * max(effort, 1) < _SHALLOW_SHARE:
        message = (
            f"{task}: on a network this large or this finely stepped, {policy} cuts its search to {share * effort:.1%} "
            "of a full one, and may do worse than the file's own controls. Raise its effort, or hydraulic_step."
        )
        warnings.warn(message, Notice, stacklevel=3)


class Search:
    """Budgets are counts of simulated steps, and never time, so results are the same on any machine."""

    def __init__(self, model: PredictionModel, gains: np.ndarray, seed: int = 0) -> None:
        """`gains` are those of `PredictionModel.gains_by_command`."""
        self.stations, self._seed = stations_of(model, gains), seed
        self._ways = Ways(self.stations, np.array(model.commands.entries.on_from)) if self.stations else None
        self._anneals = sum(station.is_on_off for station in self.stations) > 1
        switches, has_others = int(model.commands.is_switched.sum()), not model.commands.is_switched.all()
        self._polish_share = _DOSING_POLISH_SHARE if has_others else _POLISH_SHARE
        self.run_budget = _RUN_BUDGET * (switches + (0.5 if has_others else 0)) ** 0.75  # for each step planned
        self.polish_effort = 1.0
        self.reset()

    def reset(self) -> None:
        self.generator = np.random.default_rng(self._seed)
        self._turns = ((radius, station) for radius in itertools.cycle(_RADII) for station in self.stations)
        self._sweep_credit = self._polish_credit = self._annealing_credit = 0.0
        self._annealing = Annealing(self._ways, self.generator) if self._ways else None

    def fresh_start(self, problem: Problem) -> Schedule:
        """All pumps at one fairly high speed, so that those in series lift water; and one of a few fixed doses."""
        commands = problem.commands
        doses = [OFF, OFF + 0.2, OFF + 0.5] if "dose" in commands.kinds else [OFF]
        actions = commands.with_usual(np.where(commands.is_switched, self.generator.uniform(0.2, FULL), np.c_[doses]))
        return problem.best_of(actions[:, None].repeat(problem.steps, axis=1))

    def improve(self, problem: Problem, schedule: Schedule, budget: float) -> Schedule:
        """Spend about `budget`. What a call overspends, the next one saves."""
        share = self._polish_share if self.stations else 1.0
        options = max(sum(station.options for station in self.stations), 1) * problem.steps
        bands = int(np.clip(budget / options / 2, _FEWEST_BANDS, _MOST_BANDS))
        annealing_share = (1 - share) * _ANNEALING_SHARE if self._anneals else 0.0
        self._annealing_credit += budget * annealing_share
        if self._annealing_credit > 0:
            before = problem.spent
            *_, annealed = self.anneal(problem, problem, schedule.actions, self._annealing_credit, COOL)
            schedule = min(schedule, problem.best_of([annealed]), key=lambda each: each.cost)
            self._annealing_credit -= problem.spent - before
        for part in (0.5, 0.25, 0.25):
            self._sweep_credit += part * budget * (1 - share - annealing_share)
            while self._sweep_credit > 0:
                before, (radius, station) = problem.spent, next(self._turns)
                schedule = sweep(problem, schedule, station, bands, radius, self.generator)
                self._sweep_credit -= problem.spent - before
            schedule = self._polished(problem, schedule, part * budget * share)
        return schedule

    def anneal(
        self, problem: Problem, judge: Problem, actions: np.ndarray, budget: float, span: tuple[float, float] = (0, 1)
    ) -> Iterator[np.ndarray]:
        """As `Annealing.cool`, if there is anything to switch."""
        return self._annealing.cool(problem, judge, actions, budget, span) if self._annealing else iter([actions])

    def settle(self, problem: Problem, schedule: Schedule, budget: float, most: int) -> Schedule:
        """Polish in rounds of `budget`, until two together gain next to nothing."""
        earlier = math.inf
        for _ in range(most):
            before, schedule = schedule.cost, self._polished(problem, schedule, budget)
            if earlier - schedule.cost < _SETTLED:
                break
            earlier = before
        return schedule

    def restart(self, problem: Problem, best: Schedule, budget: float, most: int) -> Schedule:
        """Search again from fresh starts, with `budget` for each, until one ends where the best is."""
        for _ in range(most):
            other = self.improve(problem, self.fresh_start(problem), budget)
            agrees = abs(other.cost - best.cost) < _AGREEMENT
            best = self._crossed(problem, best.actions, other.actions)
            if agrees:
                break
        return best

    def _polished(self, problem: Problem, schedule: Schedule, budget: float) -> Schedule:
        budget *= self.polish_effort
        changes = int(np.clip(4 * budget / problem.steps, 2, _MOST_CHANGES))
        self._polish_credit += budget
        while self._polish_credit > 0:
            before, radius = problem.spent, 0.6 * 0.05 ** self.generator.random()
            schedule = polish(problem, schedule, changes, radius, self.generator)
            self._polish_credit -= max(problem.spent - before, 1)
        return schedule

    def _crossed(self, problem: Problem, first: np.ndarray, second: np.ndarray) -> Schedule:
        """The best of the two, and of their mixes: early steps with late ones, or one station with the others."""
        steps, entries = np.indices(first.shape)
        masks = [steps < cut for cut in np.unique(np.linspace(0, problem.steps, _MOST_CUTS, False).astype(int))]
        masks += [np.isin(entries, station.pumps) for station in self.stations[:_MOST_CUTS]]
        return problem.best_of(np.concatenate([np.where(masks, first, second), np.where(masks, second, first)]))
