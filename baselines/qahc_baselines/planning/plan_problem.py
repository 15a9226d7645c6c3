"""An operator's problem: the cost of energy, chlorine and water, with a price on whatever misses a limit."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qahc_baselines.planning.problem import Figures, Problem, Readings
from qahc_env.network import HOUR
from qahc_env.prediction import AMPLE, Case, Clearance, PredictionModel, TaskState, Trials, slack_count

_STRICT = 100.0  # in days' costs, for a breach of 1 m: so that no saving pays for a millimetre
_USUAL_WEIGHT, _LEAST_WEIGHT = 0.05, 1e-3  # in days' costs, for a slack of -1
_TANK_WEIGHT = 5.0  # a tank's is so many times the value of the water that is missing
QUALITY_WEIGHT = 0.2  # where not all limits can be kept, water at the tap comes before its quality
_DOUBT = 0.1  # in days' costs, for each hour in doubt
_NEGLIGIBLE = 1e-3  # in days' costs, for all the moves of valves that are undone
_CALL_WORK, _SEQUENCE_WORK = 15000, 250  # in solves for one link: what a search spends around a roll-out
_LINKS_OF_OVERHEAD = 40  # what a solve costs beside its links
_QUALITY_STEPS_PER_SOLVE = 48  # so many quality steps of a link take as long as solving for it
_STEPS_OF_OVERHEAD = 40  # what carrying quality from one event to the next costs beside its steps
_BYPRODUCTS_WORK = 10  # over that of chlorine alone


class Futures(NamedTuple):
    """Where some steps lead: at the usual demand, and at each end of its margin."""

    usual: TaskState
    at_margins: tuple[TaskState, ...]
    actions: np.ndarray  # that led here: sequences x steps x entries

    @property
    def tank_volumes(self) -> np.ndarray:
        return self.usual.tank_volumes

    @property
    def nbytes(self) -> int:
        return sum(state.nbytes for state in (self.usual, *self.at_margins))


class Totals(NamedTuple):
    """By sequence. The breach and the doubt are summed over hours."""

    cost: np.ndarray
    breach: np.ndarray
    doubt: np.ndarray


class PlanProblem(Problem[Futures]):
    strictness = _STRICT

    def __init__(self, case: Case, clearance: Clearance) -> None:
        scenario, network = case.scenario, case.scenario.network
        limits = clearance.limits(case)
        model = PredictionModel(scenario, bool(case.substances), limits)
        self._at_margin: PredictionModel | None = None
        at_margins: tuple[TaskState, ...] = ()
        if clearance.demand_factors:
            self._at_margin = PredictionModel(scenario, False, clearance.limits_at_margin(case))
            at_margins = tuple(case.start(self._at_margin, factor) for factor in clearance.demand_factors)
        start = Futures(case.start(model), at_margins, np.zeros((1, 0, len(model.commands.names)), np.float32))
        super().__init__(model, start, scenario.clock.steps, None)
        self.limits = limits
        prices = model.prices(start.usual)[: scenario.hours]
        cheaper_hours = np.sort(prices)[: scenario.hours * 2 // 3 + 1]
        treatment = limits.source_price.mean() if len(limits.sources) else 0.0
        self.water_value = scenario.tank_energy * max(cheaper_hours.mean(), 0.0) + treatment
        usual_cost = scenario.nominal_volume * (scenario.pumping_energy * np.abs(prices).mean() + treatment) or 1.0
        self.day_cost = usual_cost * min(24 / scenario.hours, 1)
        self.breach_cost = 100 * self.strictness * self.day_cost
        self.most_to_gain = usual_cost * (0.1 - 3 * prices.clip(max=0).sum() / (np.abs(prices).sum() or 1))
        work = network.options.solves_per_hour * (len(network.links) + _LINKS_OF_OVERHEAD)
        self._share_of_hydraulics = 1.0
        if case.substances:
            substances = (_BYPRODUCTS_WORK if network.chemistry.byproducts else 1) + (network.chemistry.age is not None)
            quality_steps = (
                HOUR / scenario.settings.chlorine.step + _STEPS_OF_OVERHEAD * network.options.solves_per_hour
            )
            of_quality = substances * len(network.links) * quality_steps / _QUALITY_STEPS_PER_SOLVE
            self._share_of_hydraulics, work = work / (work + of_quality), work + of_quality
        self.step_work = work / scenario.clock.steps_per_hour
        self.sequence_steps = 1 + len(at_margins) * self._share_of_hydraulics + _SEQUENCE_WORK / self.step_work
        self._solves_per_step = network.options.solves_per_hour / scenario.clock.steps_per_hour
        self._hours_per_step = 1 / scenario.clock.steps_per_hour
        self.nudges = np.append(self.nudges, np.ones(len(limits.sources)))
        self.tank_limits, self.has_margins = 3 * len(network.tanks), bool(at_margins)
        areas = self.capacity / np.maximum(network.tanks.max_level - network.tanks.min_level, 1e-3)
        of_tanks = (_TANK_WEIGHT * self.water_value * areas).clip(min=_LEAST_WEIGHT * self.day_cost)
        self.usual_weights = np.full(len(areas) + slack_count(limits), _USUAL_WEIGHT * self.day_cost)
        self.usual_weights[: self.tank_limits] = np.tile(of_tanks, 3)
        self._priced = np.zeros(len(areas), bool)
        self._must_not_fill = limits.ceiling < network.tanks.max_level

    def gains_by_command(self) -> np.ndarray:
        """The tanks have no top here, so it does not matter how full they start."""
        with self.model.with_room(topless=np.ones(len(self.capacity), bool)):
            return self.model.gains_by_command(self.start.usual)

    def steadied(self, actions: np.ndarray) -> Iterator[np.ndarray]:
        """Undo each move of a valve that saves next to nothing: until the end if possible, or else for one step."""
        if not self.commands.is_optional.any():
            return
        schedule = self.best_of([actions])
        most, usual = schedule.cost + _NEGLIGIBLE * self.day_cost, self.commands.with_usual(schedule.actions[0])
        for entry, step in itertools.product(np.flatnonzero(self.commands.is_optional), range(self.steps)):
            held = np.array([schedule.actions, schedule.actions])
            held[0, step:, entry] = held[1, step, entry] = held[0, step - 1, entry] if step else usual[entry]
            tried = (self.best_of([each]) for each in held if (each != schedule.actions).any())
            schedule = next((each for each in tried if each.cost <= most), schedule)
            yield schedule.actions

    def cost_and_breach(self, actions: np.ndarray) -> tuple[float, float]:
        (cost, breach, _), ends = self._totals(self.start, actions[None], None)
        short = self._short_at_the_end(ends).sum() + self.switching.breach_count(self.is_on(actions))
        return float(cost[0]), float(breach[0] + short)

    def run(
        self, states: Futures, actions: np.ndarray, origins: np.ndarray | None = None
    ) -> tuple[np.ndarray, Futures]:
        (cost, breach, doubt), ends = self._totals(states, actions, origins)
        return cost + self.day_cost * (self.strictness * breach + _DOUBT * doubt), ends

    def tried(self, actions: np.ndarray, trials: Trials) -> Readings:
        """The limits are the tanks' final levels, and then those of `slack_count`.

        A tank that empties, or that fills though it must not, goes on past its limit, so that a miss has a size.
        """
        with self.model.with_room(topless=self._must_not_fill):
            start = self.start.usual
            if len(trials.steps):  # a trial pays a demand charge only for raising the schedule's own peak
                start = self.model.with_peak_paid(start, actions)
            outcomes, stores, levels, slacks = self.model.run_trials(start, actions, trials)
        self.spent += self.steps_in(outcomes)
        is_last = trials.steps_of_rows(self.steps) == self.steps - 1
        final = np.where(is_last[:, None], levels - self.limits.final_level, AMPLE).astype(np.float32)
        doubts = _DOUBT * self.day_cost * self._hours_per_step * outcomes["doubt"]
        return Readings(self._costs(outcomes), doubts, stores, np.hstack([final, slacks]))

    def figures(self, actions: np.ndarray) -> Figures:
        """A limit that holds at a margin on demand too has the least of its slacks."""
        figures, tanks = self.usual_figures(actions), len(self.capacity)
        shared = figures.slacks[:, tanks : self.tank_limits + np.isfinite(self.limits.pressure).sum()]
        for state in self.start.at_margins:
            assert self._at_margin is not None  # it made these states
            with self._at_margin.with_room(topless=self._must_not_fill):
                at_margin = self._at_margin.run_trials(state, actions, Trials.none(actions.shape[1]))
            self.spent += self.steps_in(at_margin.outcomes) * self._share_of_hydraulics
            np.minimum(shared, at_margin.slacks[:, : shared.shape[1]], out=shared)
        return figures

    def left_over(self, ends: Futures) -> np.ndarray:
        """A tank that ends too low is a breach. Only in a tank that `eased` has priced is the water worth money."""
        short = self._short_at_the_end(ends) @ ~self._priced
        worth = (ends.tank_volumes - self.start.tank_volumes) @ (self.water_value * self._priced)
        return worth - self.day_cost * self.strictness * short

    @contextlib.contextmanager
    def eased(self, priced: np.ndarray, stiffness: float) -> Iterator[None]:
        """A context in which hard limits are soft, and the `priced` tanks have a water value but no final level."""
        self.strictness, self._priced = _USUAL_WEIGHT * stiffness, priced
        try:
            yield
        finally:
            self.strictness, self._priced = _STRICT, np.zeros_like(priced)

    def steps_in(self, outcomes: np.ndarray) -> float:
        """The work of these roll-outs, as so many usual steps."""
        return outcomes["solves"].sum() / self._solves_per_step

    def _costs(self, outcomes: np.ndarray) -> np.ndarray:
        chlorine = outcomes["chlorine_kg"] * self.model.scenario.settings.chlorine.price
        return outcomes["energy_cost"] + outcomes["source_cost"] + chlorine

    def _totals(self, states: Futures, actions: np.ndarray, origins: np.ndarray | None) -> tuple[Totals, Futures]:
        outcomes, usual = self.model.roll_out(states.usual, actions, origins)
        self.spent += self.steps_in(outcomes) + (_CALL_WORK + _SEQUENCE_WORK * len(actions)) / self.step_work
        cost = self._costs(outcomes).sum(axis=1)
        breach, at_margins = outcomes["breach"] + QUALITY_WEIGHT * outcomes["quality_breach"], []
        for state in states.at_margins:
            assert self._at_margin is not None  # it made these states
            at_margin, ends = self._at_margin.roll_out(state, actions, origins)
            self.spent += self.steps_in(at_margin) * self._share_of_hydraulics
            breach = breach + at_margin["breach"]
            at_margins.append(ends)
        earlier = states.actions[np.zeros(len(actions), int) if origins is None else origins]
        totals = Totals(cost, *(self._hours_per_step * each.sum(axis=1) for each in (breach, outcomes["doubt"])))
        return totals, Futures(usual, tuple(at_margins), np.concatenate([earlier, actions], axis=1))

    def _short_at_the_end(self, ends: Futures) -> np.ndarray:
        return (self.limits.final_level - self.model.levels(ends.usual)).clip(min=0)
