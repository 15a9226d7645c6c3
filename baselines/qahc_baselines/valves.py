"""Leave a task's valves to the file, for the baselines that set only pumps and doses."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qahc_baselines.estimation.belief import Belief
from qahc_env.prediction import CommandTable, QAHCEnv, Scenario, load_scenario


def without_valves(scenario: Scenario) -> Scenario:
    """The scenario in which the file works them, and any other optional actuator."""
    settings: dict[str, dict[str, None]] = {}
    for table, key in (name.split(".") for name in CommandTable(scenario).optional_keys):
        settings.setdefault(table, {})[key] = None
    return load_scenario(scenario, settings=settings)


class ValvesByTheFile:
    """A policy for the scenario `without_valves`. The file's controls, judged once a step, add the rest."""

    def __init__(self, make_policy: Callable[[QAHCEnv], Any], env: QAHCEnv) -> None:
        self._belief = Belief(env.scenario)
        self._commands, self._policy = self._belief.model.commands, None
        if not self._commands.is_optional.all():
            twin = QAHCEnv(without_valves(env.scenario))
            self._policy, self._seen = make_policy(twin), np.isin(env.observation_names, twin.observation_names)
        self._last_action: np.ndarray | None = None

    def __getattr__(self, name: str) -> Any:
        """Such as `decisions` and `fallbacks`."""
        if (policy := vars(self).get("_policy")) is None:
            raise AttributeError(f"this task commands only valves, which the file works, so there is no {name!r}")
        return getattr(policy, name)

    def reset(self) -> None:
        self._belief.reset()
        self._last_action = None
        if self._policy:
            self._policy.reset()

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        state, is_optional = self._belief.update(observation, self._last_action), self._commands.is_optional
        action = np.zeros(len(is_optional), np.float32)
        if self._policy:
            action[~is_optional] = self._policy(observation[self._seen])
        of_the_file = self._commands.nearest_action(self._belief.model.values_of_file_controls(state, action))
        self._last_action = np.where(is_optional, of_the_file, action)
        return self._last_action.copy()
