"""Our environments, timed through `gym.make` and `gym.make_vec`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from timing import Run, rate_of

import qahc_baselines
from qahc_env.scenario import CUSTOM
from qahc_env.scenario.load import load_scenario
from qahc_env.task.recording import Recording

COPIES = 64

_OF_FILES = {"chlorine": {"bulk_decay": 0.7, "wall_decay": 0.15}}  # most have no chlorine data
_WITHOUT_AGE = {"age": {"enabled": False}}  # for the recordings, of which EPANET is to replay the chlorine alone
UPWIND = {"chlorine": {"transport": "upwind"}}


class Water(NamedTuple):
    chlorine: np.ndarray  # mg/L by episode, hour and node
    compliance: np.ndarray | None = None  # by episode: the share of the demand that was served with compliant water


class Workload:
    """The first training episodes of a task or a file, under the actions that the level rules take."""

    def __init__(self, task: str | Path, episodes: int, copies: int = COPIES, **keys: Any) -> None:
        self.episodes = episodes
        self._seeds = [copy % episodes for copy in range(copies)]
        of_file = _OF_FILES if isinstance(task, Path) else {}
        self.scenario = load_scenario(task, settings=of_file | keys)
        self.hours = self.scenario.hours
        env: Any = gym.make(CUSTOM, scenario=self.scenario, settings=_WITHOUT_AGE).unwrapped
        policy = qahc_baselines.make("rules", env)
        self._actions = np.zeros((self.hours, episodes, len(env.action_names)), np.float32)
        self.recordings: list[Recording] = []
        self.solves_per_step = 0.0  # of the hydraulics
        for episode in range(episodes):
            observation, _ = env.reset(seed=episode)
            policy.reset()
            self.recordings.append(Recording(env.scenario, env.episode_state))
            for action in self._actions[:, episode]:
                action[:] = policy(observation)
                observation, *_ = env.step(action)
                self.recordings[episode].add(env.episode_state)
            self.solves_per_step += env.episode_state.simulator.hydraulics.solves / (self.hours * episodes)

    def batch(self, keys: dict[str, Any] | None = None, threads: int = 1) -> Any:
        return gym.make_vec(CUSTOM, len(self._seeds), scenario=self.scenario, settings=keys, threads=threads)

    def as_epanet(self) -> dict[str, Any]:
        """The keys with which it does no more than EPANET usually does."""
        observed = [group for group in self.scenario.settings.observe if group != "gramian"]
        return {"observe": observed, "chlorine": {"step": 300}}

    def water(self, envs: Any) -> Water:
        """From the same batch that is timed."""
        envs.reset(seed=self._seeds)
        hours, infos = [], []
        for actions in self._actions[:, self._seeds]:
            infos.append(envs.step(actions)[4])
            hours.append(envs.physics().chlorine[: self.episodes])
        shares, requested = ([info[key] for info in infos] for key in ("compliance", "requested_m3"))
        return Water(np.swapaxes(hours, 0, 1), np.average(shares, 0, requested)[: self.episodes])

    def batch_run(self, envs: Any, clock: Callable[[], float] = time.process_time) -> Run:
        seeds, actions = self._seeds, self._actions[:, self._seeds]
        _play(envs, seeds, actions[:1])  # may compile
        return lambda: rate_of(lambda: _play(envs, seeds, actions), self.hours * len(seeds), clock)

    def single_run(self) -> Run:
        env = gym.make(CUSTOM, scenario=self.scenario)

        def episodes() -> None:
            for episode in range(self.episodes):
                _play(env, episode, self._actions[:, episode])

        return lambda: rate_of(episodes, self.hours * self.episodes)


def _play(env: Any, seed: Any, actions: np.ndarray) -> None:
    env.reset(seed=seed)
    for action in actions:
        env.step(action)
