"""Our environments, timed through `gym.make` and `gym.make_vec`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from timing import HOURS, Run, rate_of

import qahc_baselines
from qahc_env.scenario import CUSTOM
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.settings import DEFAULT_GROUPS
from qahc_env.task.recording import Recording

COPIES = 64

# Scenario keys, on top of a workload's own, which has plug flow at 10 s and every default observation.
AS_EPANET = {"observe": [group for group in DEFAULT_GROUPS if group != "gramian"], "chlorine": {"step": 300}}
UPWIND = {"chlorine": {"transport": "upwind"}}


class Workload:
    """The first `days` training days of a task, under the actions that the level rules take."""

    def __init__(self, task: str | Path, days: int, **keys: Any) -> None:
        self.days = days
        self._seeds = [copy % days for copy in range(COPIES)]
        self.scenario = load_scenario(task, settings={"age": {"enabled": False}} | keys)
        env: Any = gym.make(CUSTOM, scenario=self.scenario).unwrapped
        policy = qahc_baselines.make("rules", env)
        self._actions = np.zeros((HOURS, days, len(env.action_names)), np.float32)
        self.recordings: list[Recording] = []
        self.solves_per_step = 0.0  # of the hydraulics
        for day in range(days):
            observation, _ = env.reset(seed=day)
            policy.reset()
            self.recordings.append(Recording(env.scenario, env.episode_state))
            for action in self._actions[:, day]:
                action[:] = policy(observation)
                observation, *_ = env.step(action)
                self.recordings[day].add(env.episode_state)
            self.solves_per_step += env.episode_state.simulator.hydraulics.solves / (HOURS * days)

    def batch(self, keys: dict[str, Any] | None = None, threads: int = 1) -> Any:
        return gym.make_vec(CUSTOM, COPIES, scenario=self.scenario, settings=keys, threads=threads)

    def chlorine(self, envs: Any) -> np.ndarray:
        """In mg/L by day, hour and node, from the same batch that is timed."""
        envs.reset(seed=self._seeds)
        hours = []
        for actions in self._actions[:, self._seeds]:
            envs.step(actions)
            hours.append(envs.physics().chlorine[: self.days])
        return np.swapaxes(hours, 0, 1)

    def batch_run(self, envs: Any, clock: Callable[[], float] = time.process_time) -> Run:
        seeds, actions = self._seeds, self._actions[:, self._seeds]
        _play(envs, seeds, actions[:1])  # may compile
        return lambda: rate_of(lambda: _play(envs, seeds, actions), HOURS * COPIES, clock)

    def single_run(self) -> Run:
        env = gym.make(CUSTOM, scenario=self.scenario)

        def days() -> None:
            for day in range(self.days):
                _play(env, day, self._actions[:, day])

        return lambda: rate_of(days, HOURS * self.days)


def _play(env: Any, seed: Any, actions: np.ndarray) -> None:
    env.reset(seed=seed)
    for action in actions:
        env.step(action)
