"""Play a policy on an environment that it has no access to."""

import contextlib
import dataclasses
import inspect
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from qahc_env import limits
from qahc_env.env import QAHCEnv
from qahc_env.errors import InputError, Notice
from qahc_env.evaluation.wrapping import Wrap, wrapped
from qahc_env.recording.episode import Recording, check_recordable
from qahc_env.scenario import BUILT_IN, CUSTOM
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.physics import Physics

PolicyMaker = Callable[[gym.Env[Any, Any]], Any]

_STAND_IN_SEEDS = 2**62  # and up: none is the seed of an episode that is scored


@dataclass(frozen=True)
class Played:
    recording: Recording
    figures: dict[str, float]  # the recording's summary, with the policy's times and fallbacks
    observations: np.ndarray  # this and the rest are the task's own, inside any wrappers
    actions: np.ndarray  # clipped to the box
    first_info: dict[str, float]


class StandIn(QAHCEnv):
    """What a policy is built on. It may run this as a simulator of its own, but not mistake it for the episode."""

    is_idle = False  # an episode is being played elsewhere, and the policy has not moved this one

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self.is_idle = False
        return super().reset(seed=seed, options=options)

    def step(self, action: np.ndarray) -> Any:
        self.is_idle = False
        return super().step(action)

    def physics(self) -> Physics:
        if self.is_idle:
            raise InputError(
                "a policy that is being scored cannot read physics(): its environment is a stand-in, not the one that "
                "is played. Observe more groups, or add the readings with a wrapper, which the results then name"
            )
        return super().physics()

    def look_ahead(self, actions: np.ndarray) -> dict[str, np.ndarray]:
        if self.is_idle:
            message = "look_ahead() is of a stand-in episode, not of the one that is being scored, so it tells nothing"
            warnings.warn(message, Notice, stacklevel=2)
        return super().look_ahead(actions)


class _Scored(QAHCEnv):
    """The environment that is played. It keeps its own record, so no wrapper can change the score."""

    def __init__(self, scenario: Scenario, split: str) -> None:
        super().__init__(scenario, split=split)
        self.spec = dataclasses.replace(_spec_of(scenario), kwargs={"scenario": scenario, "split": split})
        self.wrapper_names: dict[int, str] = {}  # by the id of each layer around this environment
        self.privileges: dict[str, None] = {}  # what the wrappers have done that no agent may
        self.seeds: list[int | None] = []  # of the resets since this was last cleared

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = super().reset(seed=seed, options=options)
        if options:
            self.privileges[f"sets {', '.join(options)} through its wrappers"] = None
        self.seeds.append(seed)
        self.first_info, self.observations = dict(info), [observation.copy()]
        self.actions: list[np.ndarray] = []
        return observation, info

    def step(self, action: np.ndarray) -> Any:
        if not self.actions:  # not at the reset: after it, a policy may still hand pumps back to the file's controls
            self.recording = Recording(self.scenario, self.episode_state)
        results = super().step(action)
        self.recording.add(self.episode_state)
        self.observations.append(results[0].copy())
        self.actions.append(np.clip(np.asarray(action), -1, 1).astype(np.float32))
        return results

    def physics(self) -> Physics:
        self._note("reads physics()")
        return super().physics()

    def look_ahead(self, actions: np.ndarray) -> dict[str, np.ndarray]:
        self._note("reads the future with look_ahead()")
        return super().look_ahead(actions)

    def gramian_model(self) -> Any:
        self._note("reads gramian_model()")
        return super().gramian_model()

    def hand_pumps_to_file_controls(self) -> None:
        self._note("acts inside the hour with hand_pumps_to_file_controls()")
        super().hand_pumps_to_file_controls()

    def _note(self, deed: str) -> None:
        """Record a privilege against the nearest wrapper on the call stack. A policy states its own."""
        frame = inspect.currentframe()
        while frame and id(frame.f_locals.get("self")) not in self.wrapper_names:
            frame = frame.f_back
        if frame:
            self.privileges[f"{deed} through the wrapper {self.wrapper_names[id(frame.f_locals['self'])]}"] = None


def make_env(scenario: Scenario, split: str) -> gym.Env[Any, Any]:
    """A stand-in, in the wrappers that `gym.make` adds."""
    spec = dataclasses.replace(_spec_of(scenario), entry_point=f"{__name__}:StandIn")
    return gym.make(spec, scenario=scenario, split=split)


def wrapper_names(scenario: Scenario, wrappers: Sequence[Wrap]) -> list[str]:
    """The `wrapper_names` that a player would have, found without making its policy."""
    return list(dict.fromkeys(wrapped(make_env(scenario, "train"), wrappers)[1].values()))


def _spec_of(scenario: Scenario) -> EnvSpec:
    return gym.spec(scenario.name if scenario.name in BUILT_IN else CUSTOM)


@contextlib.contextmanager
def exit_refused() -> Iterator[None]:
    """Turn `sys.exit` into an error. It would end a command as if it had succeeded, or take a worker down."""
    try:
        yield
    except SystemExit as stop:
        raise InputError(f"the policy, or a wrapper, called sys.exit({stop.code!r:.200})") from stop


class Player:
    """The policy is built on a stand-in, which plays `train`. A policy with a `privilege` may `watch` the live one.

    Both environments get the `wrappers`, the first innermost.
    """

    @exit_refused()
    def __init__(self, make_policy: PolicyMaker, scenario: Scenario, split: str, wrappers: Sequence[Wrap] = ()) -> None:
        if not callable(make_policy):
            raise InputError(f"make_policy must be a function from an environment to a policy, not {make_policy!r:.60}")
        check_recordable(scenario)
        self._scored = _Scored(scenario, split)
        self._env, self._scored.wrapper_names = wrapped(self._scored, wrappers)
        self.wrapper_names = list(dict.fromkeys(self._scored.wrapper_names.values()))
        self._stand_in, _ = wrapped(make_env(scenario, "train"), wrappers)
        self._seed_stand_in(0)
        self.policy = make_policy(self._stand_in)
        if not callable(self.policy):
            raise InputError(f"make_policy(env) must return a policy that can be called, not {self.policy!r:.60}")
        self._stated_privilege = getattr(self.policy, "privilege", None) or None
        if self._stated_privilege:
            if not (isinstance(self._stated_privilege, str) and hasattr(self.policy, "watch")):
                raise InputError(
                    "a policy with a `privilege` must say in it, in words, what it does, and have watch(env)"
                )
            self.policy.watch(self._scored)

    @property
    def privileges(self) -> list[str]:
        """What the policy and its wrappers have been allowed so far that an agent is not."""
        return [*filter(None, [self._stated_privilege]), *self._scored.privileges]

    @exit_refused()
    def play(self, seed: int) -> Played:
        started, scored, hours = time.perf_counter(), self._scored, self._scored.scenario.hours
        scored.seeds.clear()
        observation, _ = self._env.reset(seed=seed)
        _, thinking = _timed(self._begin, seed)
        has_ended = False
        while scored.seeds == [seed] and len(scored.actions) < hours and not has_ended:
            action, seconds = _timed(self.policy, observation)
            observation, _, terminated, truncated, _ = self._env.step(action)
            thinking, has_ended = thinking + seconds, terminated or truncated
        if scored.seeds != [seed]:
            raise InputError(f"episode {seed} must be reset once, with that seed, but the resets had {scored.seeds}")
        if len(scored.actions) < hours:
            raise InputError(
                f"a wrapper ended the episode after {len(scored.actions)} of its {hours} hours, so it has no score. "
                "For shorter episodes, give `hours`"
            )
        effort = {
            "fallbacks": _fallbacks_of(self.policy),
            "seconds_per_decision": thinking / hours,
            "seconds_per_episode": time.perf_counter() - started,
        }
        figures = scored.recording.summary() | effort
        for name, value in figures.items():
            if not math.isfinite(value):
                raise InputError(f"{scored.scenario.name}: episode {seed} has no score, as its {name} is {value}")
        return Played(
            scored.recording, figures, np.array(scored.observations), np.array(scored.actions), scored.first_info
        )

    def keep_quiet(self) -> None:
        """Give no warnings about convergence, for a caller that warns of `unconverged_hours` itself."""
        self._scored.warns_of_convergence = False

    def _begin(self, seed: int) -> None:
        self._seed_stand_in(seed)
        self._stand_in.unwrapped.is_idle = True  # type: ignore[attr-defined]
        if hasattr(self.policy, "reset"):
            self.policy.reset()

    def _seed_stand_in(self, seed: int) -> None:
        """So that a policy which draws on it plays an episode the same way on any worker."""
        own_seed = _STAND_IN_SEEDS + int(np.random.default_rng(seed).integers(_STAND_IN_SEEDS))
        self._stand_in.reset(seed=own_seed)
        self._stand_in.action_space.seed(own_seed)


def _fallbacks_of(policy: Any) -> float:
    given = getattr(policy, "fallbacks", 0)
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not isinstance(given, str | bytes) and 0 <= float(given) <= limits.AMOUNT:
            return float(given)
    raise InputError(f"a policy's `fallbacks` must be a number from 0 to {limits.AMOUNT:,}, not {given!r:.60}")


def _timed(function: Callable[[Any], Any], argument: Any) -> tuple[Any, float]:
    """The call's result and its CPU seconds, which other work on the machine does not inflate."""
    started = time.process_time()
    return function(argument), time.process_time() - started
