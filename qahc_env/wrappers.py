"""Gymnasium wrappers for our environments."""

from typing import Any

import gymnasium as gym
import numpy as np

from qahc_env import limits
from qahc_env.errors import InputError


class OnOffActions(gym.ActionWrapper[Any, Any, np.ndarray], gym.utils.RecordConstructorArgs):
    """A `Discrete` action that switches each pump on or off, for learners such as DQN.

    Bit i of the action switches entry i of `action_names`. So 0 stops every pump, and the highest action runs them
    all. With `dosing="agent"` each booster has a bit too. So has each controlled valve: with 1 it is open, or at
    its highest setting.

    Args:
        env: A single environment.
        speeds: The relative speed of each pump while it is on. By default, its highest.
        doses: With `speeds` and `dosing="agent"`, the mg/L that each booster adds while it is on.
    """

    def __init__(self, env: gym.Env[Any, Any], speeds: Any = None, doses: Any = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, speeds=speeds, doses=doses)
        space = env.action_space if isinstance(env, gym.Env) else None
        if not (isinstance(space, gym.spaces.Box) and (space.low == -1).all() and (space.high == 1).all()):
            raise InputError(f"OnOffActions takes a single environment with our own actions, not {env!r:.80}")
        gym.ActionWrapper.__init__(self, env)
        (entries,) = space.shape
        limits.check("OnOffActions", "switches", entries, limits.SWITCHES)
        is_given = speeds is not None or doses is not None
        self._on = env.get_wrapper_attr("action_for")(speeds, doses) if is_given else np.ones(entries, np.float32)
        if is_given:
            self._on[[not name.startswith(("speed:", "dose:")) for name in env.get_wrapper_attr("action_names")]] = 1
        self.action_space = gym.spaces.Discrete(2**entries)

    def action(self, action: Any) -> np.ndarray:
        number, count = np.asarray(action), 2 ** len(self._on)
        if number.shape or number.dtype.kind not in "iu" or not 0 <= number < count:
            raise InputError(f"an action must be a whole number from 0 to {count - 1}, not {action!r:.60}")
        is_on = (int(number) >> np.arange(len(self._on))) & 1
        return np.where(is_on, self._on, np.float32(-1))
