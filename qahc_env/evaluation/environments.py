"""The two environments of a policy that is scored: the one that it is built on, and the one that is played."""

import dataclasses
import os
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from qahc_env.env import HANDS_OVER, QAHCEnv
from qahc_env.errors import InputError
from qahc_env.scenario import BUILT_IN, CUSTOM
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.recording import Recording


class StandIn(QAHCEnv):
    """What a policy is built on. It may reset this and run it as a simulator, but not mistake it for the episode."""

    is_policys_own = False  # the policy itself began the episode that this holds
    is_playing_elsewhere = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self.is_policys_own = True
        return super().reset(seed=seed, options=options)

    def step(self, action: np.ndarray) -> Any:
        self._on_privilege("calls step()")
        return super().step(action)

    def _on_privilege(self, deed: str) -> None:
        if not self.is_policys_own and (self.is_playing_elsewhere or deed == HANDS_OVER):
            raise InputError(
                f"the policy {deed}, but while it is scored its environment is a stand-in, not the one that is "
                "played. Observe more groups, or use a wrapper, which the results then name. To use the stand-in as a "
                "simulator, reset it first"
            )


class Privileges:
    """What has been done to the played environment that no agent may, from any thread and through any copy."""

    def __init__(self) -> None:
        self.deeds: set[str] = set()
        self.are_stated = False  # while a policy runs that states its own
        self._process = os.getpid()

    def note(self, deed: str) -> None:
        self.check_process()
        if not self.are_stated:
            self.deeds.add(f"{deed} through its wrappers")

    def check_process(self) -> None:
        if os.getpid() != self._process:
            raise InputError("a wrapper cannot use the played environment in a forked process. Send it a copy")

    def __deepcopy__(self, memo: object) -> "Privileges":
        return self  # Gymnasium's wrappers copy their arguments, so a copy counts only once it is used

    def __reduce__(self) -> tuple[Any, ...]:
        self.note("pickles the episode with its future")
        return Privileges, ()


class Scored(QAHCEnv):
    """The environment that is played. It keeps its own record, so no wrapper can change the score."""

    def __init__(self, scenario: Scenario, split: str) -> None:
        super().__init__(scenario, split=split)
        self.spec = dataclasses.replace(_spec_of(scenario), kwargs={"scenario": scenario, "split": split})
        self.privileges, self._original = Privileges(), id(self)
        self.seeds: list[int | None] = []  # of the resets since this was last cleared

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = super().reset(seed=seed, options=options)
        if options:
            self.privileges.note(f"sets {', '.join(options)}")
        self.seeds.append(seed)
        self.first_info, self.observations = dict(info), [observation.copy()]
        self.actions: list[np.ndarray] = []
        return observation, info

    def step(self, action: np.ndarray) -> Any:
        self.privileges.check_process()
        if id(self) != self._original:
            self.privileges.note("reads the future by stepping a copy")
        if not self.actions:  # not at the reset: after it, a policy may still hand pumps back to the file's controls
            self.recording = Recording(self.scenario, self._state)
        results = super().step(action)
        self.recording.add(self._state)
        self.observations.append(results[0].copy())
        self.actions.append(np.clip(np.asarray(action), -1, 1).astype(np.float32))
        return results

    def _on_privilege(self, deed: str) -> None:
        self.privileges.note(deed)


def make_env(scenario: Scenario, split: str) -> gym.Env[Any, Any]:
    """A stand-in, in the wrappers that `gym.make` adds."""
    spec = dataclasses.replace(_spec_of(scenario), entry_point=f"{__name__}:StandIn")
    return gym.make(spec, scenario=scenario, split=split)


def _spec_of(scenario: Scenario) -> EnvSpec:
    return gym.spec(scenario.name if scenario.name in BUILT_IN else CUSTOM)
