"""The public model: the best estimate of an episode that its observations allow, and roll-outs from it."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np

from qahc_baselines.estimation.belief import Belief
from qahc_baselines.estimation.estimator import Calibration, ChlorineEstimator
from qahc_baselines.estimation.forecast import fill_with_forecasts
from qahc_baselines.work import HOUR_BUDGET, hour_work
from qahc_env.errors import InputError
from qahc_env.prediction import Scenario, TaskState, checked_actions

_QUALITY_STEP, _MOST_CELLS = 60, 32
_HYDRAULIC_STEP = 300
_FEWEST_MEMBERS, _MOST_MEMBERS = 8, 48


class Model:
    """What a policy may know of its episode, as a simulator. It is the model that `economic-mpc` plans on.

    It reads the scenario and the observations, and never the environment's state, so a policy under `evaluate` may use
    it. Kalman filters estimate chlorine and its decay, the pipes' roughness and each district's demand. For speed, its
    chlorine grid is coarser than the task's, and with `dosing="mpc"` its boosters hold the set point.

    Args:
        env: The environment whose scenario it models. It must observe `"level"` if there are tanks.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        if not isinstance(env, gym.Env):
            raise InputError(f"Model takes an environment, not {env!r:.60}")
        scenario = env.unwrapped.scenario  # type: ignore[attr-defined]
        self.belief = coarse_belief(scenario)
        members = np.clip(HOUR_BUDGET / hour_work(self.belief.model.scenario) / 10, _FEWEST_MEMBERS, _MOST_MEMBERS)
        self._estimator = ChlorineEstimator(self.belief, int(members))
        self._calibration = Calibration(scenario, self.belief.model)
        self.reset()

    def reset(self) -> None:
        """Forget the episode."""
        for part in (self.belief, self._estimator, self._calibration):
            part.reset()
        self._estimate: TaskState | None = None
        self.follows_on = False  # the last observation came a step after the one before

    def update(self, observation: np.ndarray, last_action: np.ndarray | None = None) -> None:
        """Take in an observation. Call it with each one in turn.

        Args:
            observation: As the environment gave it.
            last_action: The action that led to it, or None for an episode's first.
        """
        if not (isinstance(observation, np.ndarray) and np.isfinite(observation).all()):
            raise InputError(f"an observation must be an array of finite numbers, not {observation!r:.60}")
        belief, before = self.belief, self.belief.state
        if last_action is not None:
            last_action = checked_actions(last_action, (len(belief.model.commands.names),))
        step = before.step
        follows_on = belief.update(observation, last_action, may_end=True).step == step + 1
        if last_action is not None and follows_on:
            before.episode = belief.state.episode  # that step's demand and outage are now known
            self._estimator.advance(before, last_action)
            self._calibration.correct(before, last_action, belief.readings.get("levels", np.zeros(0)))
            self._calibration.fill(belief.state)
        else:  # another episode, or a jump in this one
            self.reset()
            belief.update(observation, None, may_end=True)
        if "chlorine" in belief.readings:
            self._estimator.correct(belief.readings["chlorine"])
        self._estimate, self.follows_on = belief.state.copy(), last_action is not None and follows_on
        self._estimator.fill(self._estimate)

    def roll_out(self, actions: np.ndarray) -> dict[str, np.ndarray]:
        """As the environment's `look_ahead`, but from the estimate and under forecasts of demand and prices.

        In a week task it reaches at least 72 hours ahead, also past the episode's end. Its sensors have no errors.

        Args:
            actions: An array of sequences x steps x entries.
        """
        return self._look_ahead.observed(self.state(), actions)

    def state(self) -> TaskState:
        """A copy of the estimate, with forecasts for all the steps to come."""
        if self._estimate is None:
            raise InputError("the model has seen no observation: call update() first")
        scenario, state = self.belief.model.scenario, self._estimate.copy()
        if left := scenario.clock.steps - state.step:
            fill_with_forecasts(scenario, state, state.step, left)
        return state

    def in_hindsight(self, earlier: TaskState) -> TaskState:
        """An earlier estimate, with the demands, prices and physics that are known by now."""
        state, now = earlier.copy(), self.state()
        state.episode, state.mean_flows.decay_factor = now.episode, now.mean_flows.decay_factor
        self._calibration.fill(state)
        return state

    def likely_states(self, pairs: int, generator: np.random.Generator) -> TaskState:
        """A stack of states that the observations allow too. Their hydraulic errors come in opposite pairs."""
        state = self.state()
        model, settings = self.belief.model, self.belief.scenario.settings
        states, tanks = state.repeat(2 * pairs), model.scenario.network.tanks
        self._estimator.fill_with_draws(states, generator)
        self._calibration.fill_with_draws(states, generator)
        level_sd = np.hypot(settings.sensor_noise.level, settings.sensor_bias.level / 3**0.5)
        half = generator.normal(0, [settings.demand.hourly_sd, *[level_sd] * len(tanks)], (pairs, 1 + len(tanks)))
        for at, (demand_error, *level_errors) in enumerate(np.vstack([half, -half])):
            levels = model.levels(state) + level_errors
            model.set_levels(states.at(at), levels.clip(tanks.min_level, tanks.max_level))
            states.at(at).episode.demand_factors[state.hour :] *= max(1 + demand_error, 0)
        return states

    @functools.cached_property
    def _look_ahead(self) -> Any:
        return self.belief.model.judged_as(self.belief.scenario)


def coarse_belief(scenario: Scenario) -> Belief:
    cells = int(np.clip(scenario.cells.max(), 4, _MOST_CELLS))
    grid = {"step": max(scenario.settings.chlorine.step, _QUALITY_STEP), "cells": cells}
    # The chlorine MPC makes a step many times more expensive, and a wider search is worth more than exact doses.
    dosing = "setpoint" if scenario.dosing == "mpc" else scenario.dosing
    changes: dict[str, Any] = {"chlorine": grid | {"dosing": dosing}}
    if scenario.network.options.hydraulic_step < _HYDRAULIC_STEP:
        changes["hydraulic_step"] = _HYDRAULIC_STEP
    if "age" not in scenario.settings.observe:
        changes["age"] = {"enabled": False}
    return Belief(scenario, tracks_chlorine=True, **changes)
