"""An operator's problem: the cost of energy, with a price on whatever misses a limit."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from qahc_baselines.planning.problem import Problem, Schedule
from qahc_env.network import HOUR
from qahc_env.prediction import Limits, PredictionModel, TaskState

# In days' costs, for a breach of 1 m. At the strict one, no saving pays for a millimetre.
_STRICT, _LENIENT = 100.0, 0.05
_DOUBT = 0.1  # in days' costs, for each hour in doubt
_NEGLIGIBLE = 1e-3  # in days' costs, for all the moves of valves that are undone
_HEADROOM, _OVERSHOOT = 0.02, 0.1  # m that a linear model keeps below a top; or may pass one at which a tank shuts
_NO_LIMIT = 1e3  # m of slack
_LINKS_OF_OVERHEAD = 40  # what a solve costs beside its links
_QUALITY_STEPS_PER_SOLVE = 48  # so many quality steps of a link take as long as solving for it
_BYPRODUCTS_WORK = 10  # over that of chlorine alone


class PlanProblem(Problem):
    def __init__(self, model: PredictionModel, limits: Limits) -> None:
        scenario, network = model.scenario, model.scenario.network
        super().__init__(model, model.start(), scenario.clock.steps, None)
        prices = model.prices(self.start)[: scenario.hours]
        cheaper_hours = np.sort(prices)[: scenario.hours * 2 // 3 + 1]
        self.water_value = scenario.tank_energy * max(cheaper_hours.mean(), 0.0)
        usual_cost = scenario.nominal_volume * scenario.pumping_energy * np.abs(prices).mean() or 1.0
        self.day_cost = usual_cost * min(24 / scenario.hours, 1)
        self.breach_cost = 100 * _STRICT * self.day_cost
        self.most_to_gain = usual_cost * (0.1 - 3 * prices.clip(max=0).sum() / (np.abs(prices).sum() or 1))
        work = network.options.solves_per_hour * (len(network.links) + _LINKS_OF_OVERHEAD)
        if limits.has_quality:
            substances = (_BYPRODUCTS_WORK if network.chemistry.byproducts else 1) + (network.chemistry.age is not None)
            work += substances * len(network.links) * HOUR / scenario.settings.chlorine.step / _QUALITY_STEPS_PER_SOLVE
        self.step_work = work / scenario.clock.steps_per_hour
        self._solves_per_step = network.options.solves_per_hour / scenario.clock.steps_per_hour
        self._hours_per_step = 1 / scenario.clock.steps_per_hour
        self.capacity = model.volumes_at(network.tanks.max_level) - model.volumes_at(network.tanks.min_level)
        model.set_limits(limits)
        self._may_fill, self._final_levels = limits.may_fill, limits.final_level
        self._strictness, self._priced = _STRICT, np.zeros(len(network.tanks), bool)
        self._topless: np.ndarray | None = None

    def gains_by_command(self) -> np.ndarray:
        """The tanks have no top here, so it does not matter how full they start."""
        with self.model.with_room(np.ones_like(self._priced)):
            return self.model.gains_by_command(self.start)

    def steadied(self, schedule: Schedule) -> Schedule:
        """Undo each move of a valve that saves next to nothing: until the end if possible, or else for one step."""
        most, usual = schedule.cost + _NEGLIGIBLE * self.day_cost, self.commands.with_usual(schedule.actions[0])
        for entry, step in itertools.product(np.flatnonzero(self.commands.is_optional), range(self.steps)):
            held = np.array([schedule.actions, schedule.actions])
            held[0, step:, entry] = held[1, step, entry] = held[0, step - 1, entry] if step else usual[entry]
            tried = (self.best_of([each]) for each in held if (each != schedule.actions).any())
            schedule = next((each for each in tried if each.cost <= most), schedule)
        return schedule

    def cost_and_breach(self, actions: np.ndarray) -> tuple[float, float]:
        (cost, breach, _), ends = self._totals(self.start, actions[None], None)
        short = self._short_at_the_end(ends).sum() + self.switching.breach_count(self.is_on(actions))
        return float(cost[0]), float(breach[0] + short)

    def run(
        self, states: TaskState, actions: np.ndarray, origins: np.ndarray | None = None
    ) -> tuple[np.ndarray, TaskState]:
        (cost, breach, doubt), ends = self._totals(states, actions, origins)
        return cost + self.day_cost * (self._strictness * breach + _DOUBT * doubt), ends

    def figures(self, state: TaskState, actions: np.ndarray) -> tuple[np.ndarray, TaskState]:
        """A run's figures and its last state. They are [cost, -breach, each tank's m above its final level]."""
        (cost, breach, doubt), ends = self._totals(state, actions[None], None)
        above = self.model.levels(ends)[0] - self._final_levels
        return np.concatenate([cost + self.day_cost * _DOUBT * doubt, -breach, above]), ends

    def strict_cost(self, figures: np.ndarray) -> float:
        """The cost of a whole schedule from its figures. It is that of `best_of`, without the cost of switching."""
        return figures[0] - self.day_cost * _STRICT * np.minimum(figures[1:], 0).sum()

    def measure(
        self, states: TaskState, actions: np.ndarray, origins: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, TaskState]:
        (cost, _, doubt), ends = self._totals(states, actions[:, None], origins)
        levels, is_last = self.model.levels(ends), np.c_[ends.step] == self.steps
        tops = self.model.scenario.network.tanks.max_level + (_OVERSHOOT if self._may_fill else -_HEADROOM)
        if self._topless is None:
            cost += self.day_cost * (_DOUBT * doubt)
        else:
            tops = np.where(self._topless, tops, _NO_LIMIT)
        slacks = np.hstack([ends.slacks, tops - levels, np.where(is_last, levels - self._final_levels, _NO_LIMIT)])
        return cost, self.day_cost * _LENIENT * slacks, ends

    def left_over(self, ends: TaskState) -> np.ndarray:
        """A tank that ends too low is a breach. Only in a tank that `eased` has priced is the water worth money."""
        short = self._short_at_the_end(ends) @ ~self._priced
        worth = (ends.tank_volumes - self.start.tank_volumes) @ (self.water_value * self._priced)
        return worth - self.day_cost * self._strictness * short

    @contextlib.contextmanager
    def eased(self, priced: np.ndarray, generator: np.random.Generator) -> Iterator[None]:
        self._strictness, self._priced = _LENIENT * 3 ** generator.uniform(-1, 1), priced
        try:
            yield
        finally:
            self._strictness, self._priced = _STRICT, np.zeros_like(priced)

    @contextlib.contextmanager
    def straightened(self, actions: np.ndarray, generator: np.random.Generator) -> Iterator[None]:
        """Where tanks may fill, those that do keep their tops, and so do half of the others, which might gain by it."""
        topless, state = np.ones_like(self._priced), self.start
        if self._may_fill:
            for action in actions:
                state = self.model.roll_out(state, action[None, None]).ends
                topless &= self.model.extremes.was_full == 0
            topless &= generator.random(len(topless)) < 0.5
        self._topless = topless
        try:
            with self.model.with_room(topless):
                yield
        finally:
            self._topless = None

    def _totals(
        self, states: TaskState, actions: np.ndarray, origins: np.ndarray | None
    ) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], TaskState]:
        """Each sequence's cost as EPANET counts it, its breach and its hours in doubt; and its last state."""
        outcomes, ends = self.model.roll_out(states, actions, origins)
        self.spent += outcomes["solves"].sum() / self._solves_per_step
        cost = (outcomes["energy_cost"] - outcomes["idle_cost"]).sum(axis=1)
        breach, doubt = (self._hours_per_step * outcomes[name].sum(axis=1) for name in ("breach", "doubt"))
        return (cost, breach, doubt), ends

    def _short_at_the_end(self, ends: TaskState) -> np.ndarray:
        return (self._final_levels - self.model.levels(ends)).clip(min=0)
