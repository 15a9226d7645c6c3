"""An operator's problem: the cost of energy, chlorine and water, with a price on whatever misses a limit."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qahc_baselines.planning.problem import Problem, Schedule
from qahc_env.network import HOUR
from qahc_env.prediction import Case, Clearance, PredictionModel, TaskState, full_levels

# In days' costs, for a breach of 1 m. At the strict one, no saving pays for a millimetre.
_STRICT, _LENIENT = 100.0, 0.05
QUALITY_WEIGHT = 0.2  # where not all limits can be kept, water at the tap comes before its quality
_DOUBT = 0.1  # in days' costs, for each hour in doubt
_NEGLIGIBLE = 1e-3  # in days' costs, for all the moves of valves that are undone
_HEADROOM, _OVERSHOOT = 0.02, 0.1  # m that a linear model keeps below a top; or may pass one at which a tank shuts
_NO_LIMIT = 1e3  # m of slack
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
    sweep_runs = 40  # the narrowest sweep takes as long as so many runs of the plan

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
        self.breach_cost = 100 * _STRICT * self.day_cost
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
        self._solves_per_step = network.options.solves_per_hour / scenario.clock.steps_per_hour
        self._hours_per_step = 1 / scenario.clock.steps_per_hour
        self.capacity = model.volumes_at(network.tanks.max_level) - model.volumes_at(network.tanks.min_level)
        self._strictness, self._priced = _STRICT, np.zeros(len(network.tanks), bool)
        self._topless: np.ndarray | None = None

    def gains_by_command(self) -> np.ndarray:
        """The tanks have no top here, so it does not matter how full they start."""
        with self.model.with_room(np.ones_like(self._priced)):
            return self.model.gains_by_command(self.start.usual)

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
        self, states: Futures, actions: np.ndarray, origins: np.ndarray | None = None
    ) -> tuple[np.ndarray, Futures]:
        (cost, breach, doubt), ends = self._totals(states, actions, origins)
        return cost + self.day_cost * (self._strictness * breach + _DOUBT * doubt), ends

    def figures(self, state: Futures, actions: np.ndarray) -> tuple[np.ndarray, Futures]:
        """A run's figures and its last state. They are [cost, -breach, each tank's m above its final level]."""
        (cost, breach, doubt), ends = self._totals(state, actions[None], None)
        above = self.model.levels(ends.usual)[0] - self.limits.final_level
        return np.concatenate([cost + self.day_cost * _DOUBT * doubt, -breach, above]), ends

    def strict_cost(self, figures: np.ndarray) -> float:
        """The cost of a whole schedule from its figures. It is that of `best_of`, without the cost of switching."""
        return figures[0] - self.day_cost * _STRICT * np.minimum(figures[1:], 0).sum()

    def measure(
        self, states: Futures, actions: np.ndarray, origins: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Futures]:
        (cost, _, doubt), ends = self._totals(states, actions[:, None], origins)
        levels, is_last = self.model.levels(ends.usual), np.c_[ends.usual.step] == self.steps
        tops = self.model.scenario.network.tanks.max_level + (_OVERSHOOT if self.limits.may_fill else -_HEADROOM)
        if self._topless is None:
            cost += self.day_cost * (_DOUBT * doubt)
        else:
            tops = np.where(self._topless, tops, _NO_LIMIT)
        of_tanks = tops - levels, np.where(is_last, levels - self.limits.final_level, _NO_LIMIT)
        slacks = np.hstack([ends.usual.slacks, *of_tanks, *(state.slacks for state in ends.at_margins)])
        return cost, self.day_cost * _LENIENT * slacks, ends

    def left_over(self, ends: Futures) -> np.ndarray:
        """A tank that ends too low is a breach. Only in a tank that `eased` has priced is the water worth money."""
        short = self._short_at_the_end(ends) @ ~self._priced
        worth = (ends.tank_volumes - self.start.tank_volumes) @ (self.water_value * self._priced)
        return worth - self.day_cost * self._strictness * short

    @contextlib.contextmanager
    def eased(self, priced: np.ndarray, stiffness: float) -> Iterator[None]:
        """A context in which hard limits are soft, and the `priced` tanks have a water value but no final level."""
        self._strictness, self._priced = _LENIENT * stiffness, priced
        try:
            yield
        finally:
            self._strictness, self._priced = _STRICT, np.zeros_like(priced)

    @contextlib.contextmanager
    def straightened(self, actions: np.ndarray, generator: np.random.Generator) -> Iterator[None]:
        """Where tanks may fill, those that do keep their tops, and so do half of the others, which might gain by it."""
        topless, state = np.ones_like(self._priced), self.start.usual
        if self.limits.may_fill:
            for action in actions:
                state = self.model.roll_out(state, action[None, None]).ends
                topless &= self.model.extremes.highest_level < full_levels(self.model.scenario.network)
            topless &= generator.random(len(topless)) < 0.5
        self._topless = topless
        room_at_margin = self._at_margin.with_room(topless) if self._at_margin else contextlib.nullcontext()
        try:
            with self.model.with_room(topless), room_at_margin:
                yield
        finally:
            self._topless = None

    def steps_in(self, outcomes: np.ndarray) -> float:
        """The work of these roll-outs, as so many usual steps."""
        return outcomes["solves"].sum() / self._solves_per_step

    def _totals(self, states: Futures, actions: np.ndarray, origins: np.ndarray | None) -> tuple[Totals, Futures]:
        outcomes, usual = self.model.roll_out(states.usual, actions, origins)
        self.spent += self.steps_in(outcomes)
        chlorine = outcomes["chlorine_kg"] * self.model.scenario.settings.chlorine.price
        cost = (outcomes["energy_cost"] + outcomes["source_cost"] + chlorine).sum(axis=1)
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
