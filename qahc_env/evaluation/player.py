"""Play a policy on an environment that it has no access to."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from qahc_env import limits
from qahc_env.errors import InputError
from qahc_env.evaluation.environments import Scored, make_env
from qahc_env.evaluation.inputs import FilesRead
from qahc_env.evaluation.wrapping import Wrap, wrapped
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.recording import Recording, check_recordable

PolicyMaker = Callable[[gym.Env[Any, Any]], Any]

_STAND_IN_SEEDS = 2**62  # and up: none is the seed of an episode that is scored


@dataclass(frozen=True)
class Played:
    recording: Recording
    figures: dict[str, float]  # the recording's summary, with the policy's times and fallbacks
    observations: np.ndarray  # this and the rest are the task's own, inside any wrappers
    actions: np.ndarray  # clipped to the box
    first_info: dict[str, float]


@contextlib.contextmanager
def exit_refused() -> Iterator[None]:
    """Turn `sys.exit` into an error. It would end a command as if it had succeeded, or take a worker down."""
    try:
        yield
    except SystemExit as stop:
        raise InputError(f"the policy, or a wrapper, called sys.exit({stop.code!r:.200})") from stop


class Player:
    """The policy is built on a stand-in, which plays `train`. A policy with a `privilege` may `watch` the live one.

    Both environments get the `wrappers`, the first innermost. `inputs` takes note of what the policy reads.
    """

    @exit_refused()
    def __init__(
        self,
        make_policy: PolicyMaker,
        scenario: Scenario,
        split: str,
        wrappers: Sequence[Wrap] = (),
        inputs: FilesRead | None = None,
    ) -> None:
        if not callable(make_policy):
            raise InputError(f"make_policy must be a function from an environment to a policy, not {make_policy!r:.60}")
        check_recordable(scenario)
        self._scored, self.inputs = Scored(scenario, split), inputs
        self._stated_privilege = None
        self._env, self.wrapper_names = wrapped(self._scored, wrappers)
        self._stand_in: Any = wrapped(make_env(scenario, "train"), wrappers)[0]
        self._seed_stand_in(0)
        self.policy, _ = self._policys_turn(make_policy, self._stand_in)
        if not callable(self.policy):
            raise InputError(f"make_policy(env) must return a policy that can be called, not {self.policy!r:.60}")
        self._stated_privilege = getattr(self.policy, "privilege", None) or None
        if self._stated_privilege:
            if not (isinstance(self._stated_privilege, str) and hasattr(self.policy, "watch")):
                duties = "must say in it, in words, what it does, and have watch(env)"
                raise InputError(f"a policy with a `privilege` {duties}")
            self._policys_turn(self.policy.watch, self._scored)

    @property
    def privileges(self) -> list[str]:
        """What the policy and its wrappers have been allowed so far that an agent is not."""
        return [*filter(None, [self._stated_privilege]), *sorted(self._scored.privileges.deeds)]

    @exit_refused()
    def play(self, seed: int) -> Played:
        started = time.perf_counter()
        scored, steps = self._scored, self._scored.scenario.clock.steps
        scored.seeds.clear()
        observation, _ = self._env.reset(seed=seed)
        self._seed_stand_in(seed)
        self._stand_in.unwrapped.is_playing_elsewhere = True
        _, thinking = self._policys_turn(getattr(self.policy, "reset", lambda: None))
        has_ended = False
        while scored.seeds == [seed] and len(scored.actions) < steps and not has_ended:
            action, seconds = self._policys_turn(self.policy, observation)
            observation, _, terminated, truncated, _ = self._env.step(action)
            thinking, has_ended = thinking + seconds, terminated or truncated
        if scored.seeds != [seed]:
            raise InputError(f"episode {seed} must be reset once, with that seed, but the resets had {scored.seeds}")
        if len(scored.actions) < steps:
            raise InputError(
                f"a wrapper ended the episode after {len(scored.actions)} of its {steps} steps, so it has no score. "
                "For shorter episodes, give `hours`"
            )
        effort = {
            "fallbacks": _fallbacks_of(self.policy),
            "seconds_per_decision": thinking / steps,
            "seconds_per_episode": time.perf_counter() - started,
        }
        figures = scored.recording.summary() | effort
        for name, value in figures.items():
            if not math.isfinite(value):
                raise InputError(f"{scored.scenario.name}: episode {seed} has no score, as its {name} is {value}")
        observations, actions = np.array(scored.observations), np.array(scored.actions)
        return Played(scored.recording, figures, observations, actions, scored.first_info)

    def _policys_turn(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        """The call's result and its CPU seconds, which other work on the machine does not inflate."""
        started = time.process_time()
        self._scored.privileges.are_stated = bool(self._stated_privilege)
        try:
            with self.inputs or contextlib.nullcontext():
                return function(*arguments), time.process_time() - started
        finally:
            self._scored.privileges.are_stated = False

    def _seed_stand_in(self, seed: int) -> None:
        """So that a policy which draws on it plays an episode the same way on any worker."""
        own_seed = _STAND_IN_SEEDS + int(np.random.default_rng(seed).integers(_STAND_IN_SEEDS))
        self._stand_in.reset(seed=own_seed)
        self._stand_in.action_space.seed(own_seed)
        self._stand_in.unwrapped.is_policys_own = False


def _fallbacks_of(policy: Any) -> float:
    given = getattr(policy, "fallbacks", 0)
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not isinstance(given, str | bytes) and 0 <= float(given) <= limits.AMOUNT:
            return float(given)
    raise InputError(f"a policy's `fallbacks` must be a number from 0 to {limits.AMOUNT:,}, not {given!r:.60}")
