"""An episode's problem: a schedule's share of the score from one state on, and that of the file's own controls."""

import warnings

import numpy as np

from qahc_baselines.planning.problem import Problem, Readings, Schedule
from qahc_baselines.work import hour_work
from qahc_env.errors import Notice
from qahc_env.network.switching import Switching
from qahc_env.prediction import PredictionModel, Rollouts, TaskState, Trials

_SLACK_COST = 0.05  # of a day's cost, for a tank's range
_FRESH = 1.5  # times the least chlorine allowed. Below that, stored water loses its worth in proportion
_NOTABLE = 1e-3  # of the score


class ScoreProblem(Problem[TaskState]):
    breach_cost = 10.0

    def __init__(
        self,
        model: PredictionModel,
        start: TaskState,
        steps: int,
        switching: Switching | None = None,
        trace_value: float = 0.0,
        goes_on: bool = False,
    ) -> None:
        """`trace_value` is taken off the score in each step, for each unit of the Gramian's trace.

        If the operation `goes_on` after these steps, stale water in the tanks is then worth less than the score says.
        """
        super().__init__(model, start, steps, switching)
        self._trace_value, self._goes_on = trace_value, goes_on
        scenario, per_hour = model.scenario, model.scenario.clock.steps_per_hour
        price = max(model.prices(start).repeat(per_hour)[start.step : start.step + steps].mean(), 0.0)
        # A continuing task's score has the value of the water in it already.
        per_cost = 1 / scenario.reference_cost if scenario.reference_cost > 0 and not scenario.is_continuing else 0.0
        self.water_value = per_cost * scenario.tank_energy * price
        self.day_cost, self.step_work = min(24 / scenario.hours, 1), hour_work(scenario) / per_hour
        self._safe, self._full = map(model.volumes_at, (scenario.safe_levels, scenario.network.tanks.max_level))
        has_settled = start.step + steps == scenario.clock.steps  # at an episode's end, the score does so itself
        self._value_left = np.zeros_like(self.water_value) if has_settled else self.water_value
        self.tank_limits = 2 * len(self._safe)
        self.usual_weights = np.full(self.tank_limits, _SLACK_COST * self.day_cost)

    def run(
        self, states: TaskState, actions: np.ndarray, origins: np.ndarray | None = None
    ) -> tuple[np.ndarray, TaskState]:
        self.spent += len(actions) * actions.shape[1]
        outcomes, ends = self.roll_out(states, actions, origins)
        return self.costs(outcomes).sum(axis=1), ends

    def roll_out(self, states: TaskState, actions: np.ndarray, origins: np.ndarray | None) -> Rollouts:
        return self.model.roll_out(states, actions, origins, measures_gramian=self._trace_value > 0)

    def tried(self, actions: np.ndarray, trials: Trials) -> Readings:
        """The score has no hard limits. The slacks keep a linear model from counting on water that is not there."""
        outcomes, volumes, *_ = self.model.run_trials(
            self.start, actions, trials, measures_gramian=self._trace_value > 0
        )
        self.spent += len(outcomes)
        costs, is_last = self.costs(outcomes), trials.steps_of_rows(self.steps) == self.steps - 1
        costs[is_last] -= volumes[is_last] @ self._value_left
        usable = np.tile(np.maximum(self._full - self._safe, 1e-9), 2)
        slacks = np.hstack([volumes - self._safe, self._full - volumes]) / usable
        return Readings(costs, np.zeros_like(costs), volumes, slacks)

    def left_over(self, ends: TaskState) -> np.ndarray:
        return ends.tank_volumes @ self._value_left - (self._loss_by_staleness(ends) if self._goes_on else 0.0)

    def _loss_by_staleness(self, ends: TaskState) -> np.ndarray | float:
        """A tank that is kept full goes stale, and then cannot be drawn on. Most of that cost is past the horizon."""
        scenario = self.model.scenario
        fresh = _FRESH * scenario.band[0]
        if fresh <= 0 or scenario.reference_cost <= 0:
            return 0.0
        staleness = np.maximum(1 - ends.chlorine.node[..., scenario.network.tanks.node] / fresh, 0)
        energy = (staleness * ends.tank_volumes) @ scenario.tank_energy
        return energy * np.maximum(ends.water_price, 0) / scenario.reference_cost

    def costs(self, outcomes: np.ndarray) -> np.ndarray:
        return -outcomes["reward"] - self._trace_value * outcomes["gramian_trace"]


def stepwise_controls(problem: ScoreProblem, like: np.ndarray) -> Schedule:
    """The schedule that the file's controls give when they are judged once a step, with the doses of `like`."""
    state, actions = problem.start, like.copy()
    for action in actions:
        of_the_file = problem.commands.nearest_action(problem.model.values_of_file_controls(state))
        np.copyto(action, of_the_file, where=problem.commands.kinds != "dose")
        state = problem.run(state, action[None, None])[1].at(0)
    return problem.best_of(actions[None])


def warn_if_worse(policy: str, own: float, problem: ScoreProblem, actions: np.ndarray) -> None:
    """Warn if its `own` score is worse than that of the file's controls, with the doses of `actions`."""
    theirs = problem.run(problem.model.under_file_controls(problem.start), actions[None])[0][0]
    if own > theirs + _NOTABLE:
        message = (
            f"{problem.model.scenario.name}: by its own model, {policy} scores {own:.3f} in this episode, worse than "
            f"the {theirs:.3f} of the file's own controls. They act inside a step, as it cannot. More effort may help."
        )
        warnings.warn(message, Notice, stacklevel=3)
