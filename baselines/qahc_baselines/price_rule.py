"""A short rule that pumps when power is cheap or its tank is low, tuned on `train` by the cross-entropy method."""

import functools
import json
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qahc_baselines.estimation.belief import Belief
from qahc_baselines.work import hour_work
from qahc_env.errors import InputError
from qahc_env.network import NONE
from qahc_env.prediction import CUSTOM, ObservationTable, QAHCEnv, Scenario

STORED = Path(__file__).with_name("price_rule_tunings.json")  # by task. scripts/studies/tune_price_rule.py writes it

_SEED = 7_000_000
_SAME_TASK = {"hours", "observe", "step", "valves"}  # changes under which a task's stored tuning still holds
_GROUPS = ("level", "price", "speed", "starts")
# Where the tuning starts, by field of `Tuning`.
_FIRST_MEANS = (0.0, 1.0, 1.0, 0.2, 0.15, 0.9, 0.5, 0.5)
_FIRST_SPREADS = (0.4, 0.7, 0.7, 0.2, 0.12, 0.08, 0.4, 0.5)
_FIRST_DOSE = 0.2  # the first mean and spread of a dose, as a share of the highest
_CANDIDATES, _ELITE = 48, 10
_SMOOTHING = 0.6
_GENERATIONS, _HOURS_PER_CANDIDATE = 20, 672
_WORK = 3e7  # in solves for one link, about: a large network gets fewer generations


class Tuning(NamedTuple):
    """The rule's parameters. The last axis of each is by pump."""

    eagerness: np.ndarray
    price_weight: np.ndarray
    fill_weight: np.ndarray
    inertia: np.ndarray  # that keeps a running pump on
    lowest_fill: np.ndarray  # below which it runs at any price
    highest_fill: np.ndarray  # and above which it stops
    speed: np.ndarray  # with no urge, as a share of its range
    speed_weight: np.ndarray


class Rule:
    """Gives the speeds for one observation or a batch of them."""

    def __init__(self, scenario: Scenario) -> None:
        if missing := {"price", "speed"} - set(scenario.settings.observe):
            raise InputError(f"{scenario.name}: this policy needs the {min(missing)!r} group among the observations")
        self._scenario, self._observations = scenario, ObservationTable(scenario)
        self._fed_tanks = Belief(scenario).tank_fed_by_each_pump()

    def speeds(self, tuning: Tuning, observation: np.ndarray) -> np.ndarray:
        scenario, seen = self._scenario, self._observations.quantities(observation)
        prices, was_on = seen["prices"], seen["speeds"] > scenario.min_speed / 2
        excess_price = (prices[..., :1] - prices.mean(axis=-1, keepdims=True)) / (scenario.mean_price or 1.0)
        fill = self._fills(seen)
        urge = tuning.eagerness - tuning.price_weight * excess_price - tuning.fill_weight * (fill - 0.5)
        may_start = was_on | (seen.get("recent_starts", 0) < scenario.switching.max_starts - 0.5)
        is_wanted = (urge + tuning.inertia * was_on > 0) & may_start
        is_on = (fill < tuning.lowest_fill) | (is_wanted & (fill < tuning.highest_fill))
        share = np.clip(tuning.speed + tuning.speed_weight * urge, 0, 1)
        return is_on * (scenario.min_speed + share * (scenario.max_speed - scenario.min_speed))

    def _fills(self, seen: dict[str, np.ndarray]) -> np.ndarray:
        """How full each pump's tank is, from 0 at its safe level to 1 at its top. Without a tank it is 0."""
        scenario, fed = self._scenario, self._fed_tanks
        if "levels" not in seen:
            return np.zeros(len(fed))
        depth = np.maximum(scenario.network.tanks.max_level - scenario.safe_levels, 1e-9)
        return np.where(fed == NONE, 0.0, ((seen["levels"] - scenario.safe_levels) / depth)[..., fed])


class PriceRule:
    """It never reads chlorine. Where the agent also doses, it holds doses that were tuned with the rest."""

    def __init__(self, env: QAHCEnv) -> None:
        scenario, self._action_for = env.scenario, env.action_for
        self._rule = Rule(scenario)
        self.tuning, self._doses = _unpacked(scenario, _values_for(scenario))

    def reset(self) -> None:
        pass

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return self._action_for(self._rule.speeds(self.tuning, observation), self._doses)


class Trial:
    """Plays each of several candidates on the same `train` episodes. A candidate is the rule's values, then doses."""

    def __init__(self, scenario: Scenario, candidates: int, hours: int) -> None:
        """Each candidate plays about `hours` hours."""
        self.episodes = max(hours // scenario.hours, 1)
        envs: Any = gym.make_vec(CUSTOM, candidates * self.episodes, scenario=scenario, observe=_GROUPS)
        self._envs, self._rule = envs, Rule(envs.scenario)
        self.doses = len(envs.action_names) - len(scenario.pumps)

    def scores(self, candidates: np.ndarray, first_seed: int) -> np.ndarray:
        envs = self._envs
        tuning, doses = _unpacked(envs.scenario, candidates.repeat(self.episodes, axis=0))
        observations, _ = envs.reset(seed=[*range(first_seed, first_seed + self.episodes)] * len(candidates))
        scores = np.zeros(envs.num_envs)
        for _ in range(envs.scenario.clock.steps):
            observations, rewards, *_ = envs.step(envs.action_for(self._rule.speeds(tuning, observations), doses))
            scores -= rewards
        return scores.reshape(len(candidates), -1).mean(axis=1)


def tune(scenario: Scenario, generations: int, seed: int = 0) -> np.ndarray:
    """The mean candidate after each generation. Each plays new episodes."""
    trial, generator = Trial(scenario, _CANDIDATES, _HOURS_PER_CANDIDATE), np.random.default_rng(seed)
    pumps, first_doses = len(scenario.pumps), np.full(trial.doses, _FIRST_DOSE)
    mean, spread = (np.append(np.repeat(first, pumps), first_doses) for first in (_FIRST_MEANS, _FIRST_SPREADS))
    means = []
    for generation in range(generations):
        candidates = generator.normal(mean, spread, (_CANDIDATES, len(mean)))
        scores = trial.scores(candidates, _SEED + (seed * generations + generation) * trial.episodes)
        elite = candidates[np.argsort(scores, kind="stable")[:_ELITE]]
        # The spread is taken about the old mean, so that it does not shrink while the mean still moves.
        spread += _SMOOTHING * (np.sqrt(np.mean((elite - mean) ** 2, axis=0)) - spread)
        mean = mean + _SMOOTHING * (elite.mean(axis=0) - mean)
        means.append(mean)
    return np.array(means)


@functools.lru_cache(maxsize=4)
def _values_for(scenario: Scenario) -> np.ndarray:
    stored = json.loads(STORED.read_text("utf-8"))
    if scenario.name in stored and set(scenario.inputs.document.overrides) <= _SAME_TASK:
        return np.array(stored[scenario.name])
    affordable = _WORK / (hour_work(scenario) * _CANDIDATES * max(_HOURS_PER_CANDIDATE, scenario.hours))
    return tune(scenario, int(np.clip(affordable, 3, _GENERATIONS)))[-1]


def _unpacked(scenario: Scenario, values: np.ndarray) -> tuple[Tuning, np.ndarray | None]:
    *of_pumps, doses = np.split(values, len(scenario.pumps) * np.arange(1, len(Tuning._fields) + 1), axis=-1)
    return Tuning(*of_pumps), doses.clip(0, 1) * scenario.settings.chlorine.max_dose if doses.size else None
