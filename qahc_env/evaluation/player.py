"""Play a policy on an environment that it has no hold of."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from qahc_env.env import QAHCEnv
from qahc_env.errors import InputError
from qahc_env.recording.episode import Recording
from qahc_env.scenario import BUILT_IN, CUSTOM
from qahc_env.scenario.scenario import Scenario

PolicyMaker = Callable[[gym.Env[Any, Any]], Any]

_STAND_IN_SEEDS = 2**62  # and up: none is the seed of an episode that is scored


@dataclass(frozen=True)
class Played:
    recording: Recording
    figures: dict[str, float]  # the recording's summary, with the policy's times and fallbacks
    observations: np.ndarray
    actions: np.ndarray  # clipped to the box
    first_info: dict[str, float]


def make_env(scenario: Scenario, split: str, **keywords: Any) -> gym.Env[Any, Any]:
    task = scenario.name if scenario.name in BUILT_IN else CUSTOM
    return gym.make(task, scenario=scenario, split=split, **keywords)


class Player:
    """The policy is built on a stand-in, which plays `train`. A policy with a `privilege` may `watch` the live one."""

    def __init__(self, make_policy: PolicyMaker, scenario: Scenario, split: str) -> None:
        if not callable(make_policy):
            raise InputError(f"make_policy must be a function from an environment to a policy, not {make_policy!r:.60}")
        self.env = QAHCEnv(scenario, split=split)
        self._stand_in = make_env(scenario, "train")
        self._seed_stand_in(0)
        self.policy = make_policy(self._stand_in)
        if not callable(self.policy):
            raise InputError(f"make_policy(env) must return a policy that can be called, not {self.policy!r:.60}")
        self.privilege: str | None = getattr(self.policy, "privilege", None) or None
        if self.privilege:
            if not (isinstance(self.privilege, str) and hasattr(self.policy, "watch")):
                raise InputError(
                    "a policy with a `privilege` must say in it, in words, what it does, and have watch(env)"
                )
            self.policy.watch(self.env)

    def _begin(self, seed: int) -> None:
        self._seed_stand_in(seed)
        if hasattr(self.policy, "reset"):
            self.policy.reset()

    def play(self, seed: int) -> Played:
        started = time.perf_counter()
        observation, first_info = self.env.reset(seed=seed)
        observations, actions = [observation.copy()], []
        _, thinking = _timed(self._begin, seed)
        recording = Recording(self.env.scenario, self.env.episode_state)
        for _ in range(self.env.scenario.hours):
            action, seconds = _timed(self.policy, observation)
            observation, *_ = self.env.step(action)
            recording.add(self.env.episode_state)
            observations.append(observation.copy())
            actions.append(np.clip(np.asarray(action), -1, 1).astype(np.float32))
            thinking += seconds
        effort = {
            "fallbacks": float(getattr(self.policy, "fallbacks", 0)),
            "seconds_per_decision": thinking / recording.hours,
            "seconds_per_episode": time.perf_counter() - started,
        }
        return Played(recording, recording.summary() | effort, np.array(observations), np.array(actions), first_info)

    def _seed_stand_in(self, seed: int) -> None:
        """So that a policy which draws on it plays an episode the same way on any worker."""
        own_seed = _STAND_IN_SEEDS + int(np.random.default_rng(seed).integers(_STAND_IN_SEEDS))
        self._stand_in.reset(seed=own_seed)
        self._stand_in.action_space.seed(own_seed)


def _timed(function: Callable[[Any], Any], argument: Any) -> tuple[Any, float]:
    """In CPU seconds, which other work on the machine does not inflate."""
    started = time.process_time()
    return function(argument), time.process_time() - started
