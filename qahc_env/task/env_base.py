"""What the single and the vector environment both offer, beside Gymnasium's methods."""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from gymnasium.spaces import Box

from qahc_env.errors import Notice
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.batch import Batch
from qahc_env.task.observations import BOUND

_Method = TypeVar("_Method", bound=Callable[..., Any])


class Guard:
    """Keeps an environment to one thread at a time. Kernels release the GIL and check no bounds, so two would crash.

    It can be copied and pickled: the copy is another lock, and is free.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Guard, ()


def in_use(method: str) -> RuntimeError:
    return RuntimeError(
        f"{method}() was called while another thread was using this environment. "
        "Give each thread its own, or use a vector environment with `threads`"
    )


def one_thread_at_a_time(method: _Method) -> _Method:
    """For a method of an environment, which has a `_guard`. A call that is refused changes nothing."""

    @functools.wraps(method)
    def guarded(self: Any, *arguments: Any, **keywords: Any) -> Any:
        lock = self._guard.lock
        if not lock.acquire(False):
            raise in_use(method.__name__)
        try:
            return method(self, *arguments, **keywords)
        finally:
            lock.release()

    return cast(_Method, guarded)


class EnvBase:
    _batch: Batch
    _guard: Guard
    warns_of_convergence = True  # until it has done so once

    @property
    def scenario(self) -> Scenario:
        return self._batch.task.scenario

    @property
    def observation_names(self) -> list[str]:
        """A name for each entry of the observation."""
        return list(self._batch.task.observations.names)

    @property
    def observation_elements(self) -> list[tuple[str, str] | None]:
        """What each entry of the observation is of: `("node", id)`, `("link", id)`, or None for the whole network."""
        return list(self._batch.task.observations.elements)

    @property
    def action_names(self) -> list[str]:
        """A name for each entry of the action."""
        return list(self._batch.task.commands.names)

    def action_for(self, speeds: Any, doses: Any = None, valves: Any = None, **others: Any) -> np.ndarray:
        """Return the action that gives these values. One that is out of range raises `InputError`.

        Args:
            speeds: The relative speed of each controlled pump. 0 is off.
            doses: With `dosing="agent"`, the mg/L that each booster adds.
            valves: For each of `valves.controlled`, 1 for open and 0 for shut, or its setting where it has a range. By
                default they are as the file starts them.
            **others: For any further kind of actuator, under its plural.
        """
        return self._batch.task.commands.action_for(speeds, doses, valves, **others)

    def decode(self, observation: np.ndarray) -> dict[str, Any]:
        """Return the physical readings in an observation, by name: m, mg/L, prices per kWh and so on.

        Args:
            observation: One observation, or an array of them. Leading axes are kept.
        """
        readings = np.moveaxis(self._batch.task.observations.decode(observation), -1, 0)
        return dict(zip(self.observation_names, readings, strict=True))

    def _warn_of_convergence(self, steps: int, of_copy: str = "") -> None:
        self.warns_of_convergence = False
        when = f"hour {self.scenario.clock.hours_begun(steps)}{of_copy}"
        message = (
            f"{self.scenario.name}: the hydraulics did not converge in {when}, so its figures and those after it may "
            'be wrong. This is said once: info["converged"] is 0 in every such step'
        )
        warnings.warn(message, Notice, stacklevel=2)

    def _spaces(self) -> tuple[Box, Box]:
        """The observation space and the action space of one copy."""
        observations, actions = len(self.observation_names), len(self.action_names)
        return Box(-BOUND, BOUND, (observations,), np.float32), Box(-1.0, 1.0, (actions,), np.float32)
