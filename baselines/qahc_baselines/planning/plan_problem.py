"""An operator's problem: the cost of energy, with a price on whatever misses a limit."""

import contextlib
from collections.abc import Iterator

import numpy as np

from qahc_baselines.planning.problem import FULL, OFF, Problem
from qahc_env.prediction import HOUR, Limits, PlanModel, SimulatorState, Totals

_SPEED_DECIMALS = 2  # that an operator can set
# In days' costs, for a breach of 1 m. At the strict one, no saving pays for a millimetre.
_STRICT, _LENIENT = 100.0, 0.05
_DOUBT = 0.1  # in days' costs, for each hour of `Totals.doubt`
_HEADROOM, _OVERSHOOT = 0.02, 0.1  # m that a linear model keeps below a top; or may pass one at which a tank shuts
_NO_LIMIT = 1e3  # m of slack
_LINKS_OF_OVERHEAD = 40  # what a solve costs beside its links
_QUALITY_STEPS_PER_SOLVE = 48  # so many quality steps of a link take as long as solving for it
_BYPRODUCTS_WORK = 10  # over that of chlorine alone


class PlanProblem(Problem):
    def __init__(self, model: PlanModel, limits: Limits, may_fill: bool) -> None:
        case, network = model.case, model.case.network
        self.start, self.hours, self.switching = model.start, case.clock.hours, case.switching
        self.pumps, self.lowest = len(case.pumps), np.zeros(len(case.pumps))
        self.is_variable = case.max_speed > case.min_speed
        cheaper_hours = np.sort(case.prices)[: self.hours * 2 // 3 + 1]
        self.water_value = case.tank_energy * max(cheaper_hours.mean(), 0.0)
        self.day_cost = case.usual_cost * min(24 / self.hours, 1)
        self.breach_cost = 100 * _STRICT * self.day_cost
        negative_share = -case.prices.clip(max=0).sum() / (np.abs(case.prices).sum() or 1)
        self.most_to_gain = case.usual_cost * (0.1 + 3 * negative_share)
        self.step_work = network.options.solves_per_hour * (len(network.links) + _LINKS_OF_OVERHEAD)
        if model.start.tracks_chlorine:
            substances = (_BYPRODUCTS_WORK if network.chemistry.byproducts else 1) + (network.chemistry.age is not None)
            self.step_work += substances * len(network.links) * HOUR / case.quality_step / _QUALITY_STEPS_PER_SOLVE
        self.capacity = model.volumes_at(network.tanks.max_level) - model.volumes_at(network.tanks.min_level)
        self._model, self._may_fill, self._final_levels = model, may_fill, limits.final_level
        self._bounds = model.bounds(limits, may_fill)
        self._strictness, self._priced = _STRICT, np.zeros(len(network.tanks), bool)
        self._topless: np.ndarray | None = None

    def speeds(self, actions: np.ndarray) -> np.ndarray:
        low, high = self._model.case.min_speed, self._model.case.max_speed
        speeds = np.round(low + (high - low) * actions, _SPEED_DECIMALS).clip(low, high)
        return np.where(self.is_on(actions), speeds, 0.0)

    def actions(self, speeds: np.ndarray) -> np.ndarray:
        low, high = self._model.case.min_speed, self._model.case.max_speed
        shares = np.divide(speeds - low, high - low, out=np.ones(speeds.shape), where=self.is_variable)
        return np.where(speeds > 0, shares.clip(0, FULL), OFF).astype(np.float32)

    def gains_by_pump(self) -> np.ndarray:
        """As `Belief.gains_by_pump`. The tanks have no top here, so it does not matter how full they start."""
        actions, topless = np.where(np.eye(self.pumps + 1, self.pumps, -1), OFF, FULL), np.ones_like(self._priced)
        _, ends = self._model.roll_out(self._bounds, self.start, self.speeds(actions[:, None]), None, topless)
        volumes = self.volumes(ends)
        return volumes[0] - volumes[1:]

    def cost_and_breach(self, actions: np.ndarray) -> tuple[float, float]:
        totals, ends = self._totals(self.start, actions[None], None)
        short = self._short_at_the_end(ends).sum() + self.switching.breach_count(self.is_on(actions))
        return float(totals.cost[0]), float(totals.breach[0] + short)

    def run(
        self, states: SimulatorState, actions: np.ndarray, origins: np.ndarray | None = None
    ) -> tuple[np.ndarray, SimulatorState]:
        totals, ends = self._totals(states, actions, origins)
        return totals.cost + self.day_cost * (self._strictness * totals.breach + _DOUBT * totals.doubt), ends

    def figures(self, state: SimulatorState, actions: np.ndarray) -> tuple[np.ndarray, SimulatorState]:
        """A run's figures and its last state. They are [cost, -breach, each tank's m above its final level]."""
        totals, ends = self._totals(state, actions[None], None)
        sums = totals.cost + self.day_cost * _DOUBT * totals.doubt, -totals.breach
        return np.concatenate([*sums, self._model.levels(ends)[0] - self._final_levels]), ends

    def strict_cost(self, figures: np.ndarray) -> float:
        """The cost of a whole schedule from its figures. It is that of `best_of`, without the cost of switching."""
        return figures[0] - self.day_cost * _STRICT * np.minimum(figures[1:], 0).sum()

    def measure(
        self, states: SimulatorState, actions: np.ndarray, origins: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, SimulatorState]:
        totals, ends = self._totals(states, actions[:, None], origins)
        levels, is_last = self._model.levels(ends), np.c_[self._model.hour(ends)] == self.hours
        tops = self._model.case.network.tanks.max_level + (_OVERSHOOT if self._may_fill else -_HEADROOM)
        if self._topless is not None:
            tops = np.where(self._topless, tops, _NO_LIMIT)
        slacks = np.hstack([totals.slacks, tops - levels, np.where(is_last, levels - self._final_levels, _NO_LIMIT)])
        doubt = _DOUBT * totals.doubt * (self._topless is None)
        return totals.cost + self.day_cost * doubt, self.day_cost * _LENIENT * slacks, ends

    def volumes(self, states: SimulatorState) -> np.ndarray:
        return self._model.volumes(states)

    def left_over(self, ends: SimulatorState) -> np.ndarray:
        """A tank that ends too low is a breach. Only in a tank that `eased` has priced is the water worth money."""
        short = self._short_at_the_end(ends) @ ~self._priced
        worth = (self.volumes(ends) - self.volumes(self.start)) @ (self.water_value * self._priced)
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
        self._topless = np.ones_like(self._priced)
        if self._may_fill:
            state = self.start.copy()
            fills = np.any([self._model.run_hour(state, speeds).was_full for speeds in self.speeds(actions)], axis=0)
            self._topless = ~fills & (generator.random(len(fills)) < 0.5)
        try:
            yield
        finally:
            self._topless = None

    def _totals(
        self, states: SimulatorState, actions: np.ndarray, origins: np.ndarray | None
    ) -> tuple[Totals, SimulatorState]:
        totals, ends = self._model.roll_out(self._bounds, states, self.speeds(actions), origins, self._topless)
        self.steps += totals.solves.sum() / self._model.case.network.options.solves_per_hour
        return totals, ends

    def _short_at_the_end(self, ends: SimulatorState) -> np.ndarray:
        return (self._final_levels - self._model.levels(ends)).clip(min=0)
