"""Running the pumps as a utility does: by the file's own controls, or else by level switches."""

import numpy as np

from qahc_baselines.controller import SpeedController
from qahc_baselines.simple import fixed_doses
from qahc_baselines.valves import without_valves
from qahc_env.network import NONE
from qahc_env.prediction import QAHCEnv, TaskState

_ON_BELOW, _OFF_ABOVE = 0.35, 0.85  # shares of the range from the safe level to the top


class Rules(SpeedController):
    """The file's controls, rules and speed patterns, judged once a step on the observed levels.

    Where the file has none for any of the pumps, each is switched by the level of the tank that it feeds most. A
    pattern of zeros does not count: files made for optimisers have them as blanks to fill in.
    """

    def __init__(self, env: QAHCEnv) -> None:
        super().__init__(env)
        network, links = self.scenario.network, self.scenario.pump_links
        patterns = network.pumps.speed_pattern[self.scenario.pumps]
        has_pattern = np.array([at != NONE and network.patterns[at].any() for at in patterns], bool)
        has_control = np.isin(links, network.switched_links)
        self._fed_tanks = None if (has_pattern | has_control).any() else self.belief.tank_fed_by_each_pump()

    def speeds(self, state: TaskState) -> np.ndarray:
        if self._fed_tanks is None:
            speeds = self.belief.model.values_of_file_controls(state)[: len(self.scenario.pumps)]
        else:
            speeds = self._of_switches(state, self._fed_tanks)
        return self.scenario.within_range(speeds)

    def _of_switches(self, state: TaskState, fed_tanks: np.ndarray) -> np.ndarray:
        model, safe = self.belief.model, self.scenario.safe_levels
        fill = (model.levels(state) - safe) / np.maximum(self.scenario.network.tanks.max_level - safe, 1e-9)
        fill = np.append(fill, 0.0)[fed_tanks]  # a pump that feeds no tank is always needed
        return self.scenario.max_speed * ((fill < _ON_BELOW) | ((model.speeds(state) > 0) & (fill <= _OFF_ABOVE)))


class FileControls:
    """The file's controls acting inside a step, as no agent can. Each reset hands the pumps and valves to them."""

    privilege = "acts inside the hour"

    def __init__(self, env: QAHCEnv) -> None:
        self._env = env
        self._action = env.action_for(np.zeros(len(env.scenario.pumps)), fixed_doses(without_valves(env.scenario)))

    def watch(self, env: QAHCEnv) -> None:
        self._env = env

    def reset(self) -> None:
        self._env.hand_pumps_to_file_controls()

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return self._action.copy()
