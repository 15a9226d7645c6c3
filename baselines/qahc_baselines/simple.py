"""Policies that take no notice of the network's state."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np

from qahc_baselines.work import costly_cells
from qahc_env.prediction import CUSTOM, QAHCEnv, Scenario

_SEED = 7_000_000
_MOST_EPISODES = 64
_WORK = 6e7  # cell-hours that a search may simulate, about
_MPC_WORK = 10  # the work of an hour with the chlorine MPC, over that of one without
_SPEEDS, _DOSES = 13, 21
_PASSES = 2


class Random:
    """Uniform actions. An episode's are set by `seed` and its first observation, whatever was played before it."""

    def __init__(self, env: QAHCEnv, seed: int = 0) -> None:
        self._seed, self._entries = seed, len(env.action_names)
        self.reset()

    def reset(self) -> None:
        self._generator: np.random.Generator | None = None

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        if self._generator is None:
            self._generator = np.random.default_rng([self._seed, *np.asarray(observation, np.float32).view(np.uint32)])
        return self._generator.uniform(-1, 1, self._entries).astype(np.float32)


class Constant:
    """The fixed speeds (and doses) that score best on `train`, or those given."""

    def __init__(self, env: QAHCEnv, speeds: list[float] | None = None, doses: list[float] | None = None) -> None:
        is_given = speeds is not None or doses is not None
        self._action = env.action_for(speeds, doses) if is_given else env.action_for(*best_fixed_action(env.scenario))

    def reset(self) -> None:
        pass

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return self._action.copy()


def fixed_doses(scenario: Scenario) -> np.ndarray | None:
    """The doses for a policy that only chooses speeds, or None if the task does not ask for doses."""
    return best_fixed_action(scenario)[1] if scenario.dosing == "agent" else None


@functools.lru_cache(maxsize=4)
def best_fixed_action(scenario: Scenario) -> tuple[np.ndarray, np.ndarray | None]:
    """The best speeds to hold for a whole episode, and any doses, by coordinate search on `train`."""
    pumps, chlorine = len(scenario.pumps), scenario.settings.chlorine
    ranges = zip(scenario.min_speed, scenario.max_speed, strict=True)
    choices = [np.unique([0, *np.linspace(low, high, _SPEEDS)]) for low, high in ranges]
    if scenario.dosing == "agent":
        choices += [np.linspace(0, chlorine.max_dose, _DOSES)] * len(scenario.boosters)
    work = sum(map(len, choices)) * _PASSES * (costly_cells(scenario) + 20 * len(scenario.cells)) * scenario.hours
    episodes = int(np.clip(_WORK / work / (_MPC_WORK if scenario.dosing == "mpc" else 1), 1, _MOST_EPISODES))
    quickest = {"observe": ["clock"], "age": {"enabled": False}}
    envs: Any = gym.make_vec(CUSTOM, episodes, scenario=scenario, settings=quickest)

    def split(values: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray | None]:
        return np.array(values[:pumps]), np.array(values[pumps:]) if scenario.dosing == "agent" else None

    @functools.cache
    def score(values: tuple[float, ...]) -> float:
        actions = np.tile(envs.action_for(*split(values)), (episodes, 1))
        envs.reset(seed=_SEED)
        return -sum(envs.step(actions)[1].sum() for _ in range(scenario.clock.steps))

    # Pumps in series gain nothing from moving one at a time, so the search starts from the best common speed.
    doses = (min(chlorine.setpoint / 2, chlorine.max_dose),) * (len(choices) - pumps)
    together = np.linspace(scenario.min_speed, scenario.max_speed, _SPEEDS)
    best = min(((*speeds, *doses) for speeds in together), key=score)
    for _ in range(_PASSES):
        for entry, values in enumerate(choices):
            best = min([best, *((*best[:entry], value, *best[entry + 1 :]) for value in values)], key=score)
    return split(best)
