"""Running the pumps as a utility does: by the file's own controls, or else by level switches."""

import numpy as np

from qahc_baselines.controller import SpeedController
from qahc_baselines.fixed_action import fixed_doses
from qahc_env import network as nw
from qahc_env.env import QAHCEnv
from qahc_env.hydraulics.build import hydraulic_work
from qahc_env.hydraulics.rules import apply_rules
from qahc_env.hydraulics.stepping import solve
from qahc_env.simulator.trace import tank_levels
from qahc_env.task.params_and_state import TaskState

_ON_BELOW, _OFF_ABOVE = 0.35, 0.85  # shares of the range from the safe level to the top


class Rules(SpeedController):
    """The file's controls, rules and speed patterns, judged once an hour on the observed levels.

    Where the file has none for any of the pumps, each is switched by the level of the tank that it feeds most. A
    pattern of zeros is none: files made for optimisers have them as blanks to fill in.
    """

    def __init__(self, env: QAHCEnv) -> None:
        super().__init__(env)
        network, links = self.scenario.network, self.scenario.pump_links
        patterns = network.pumps.speed_pattern[self.scenario.pumps]
        has_pattern = np.array([at != nw.NONE and network.patterns[at].any() for at in patterns], bool)
        has_control = np.isin(links, np.concatenate([network.controls.link, network.actions.link]))
        self._fed_tanks = None if (has_pattern | has_control).any() else self.belief.tank_fed_by_each_pump()
        self._work = hydraulic_work(self.belief.model.task.simulator.hydraulics)

    def speeds(self, state: TaskState) -> np.ndarray:
        speeds = self._of_the_file(state) if self._fed_tanks is None else self._of_switches(state, self._fed_tanks)
        return np.where(speeds > 0, np.clip(speeds, self.scenario.min_speed, self.scenario.max_speed), 0.0)

    def _of_the_file(self, state: TaskState) -> np.ndarray:
        model, network = self.belief.model.task.simulator.hydraulics, self.scenario.network
        hydraulics, now = state.simulator.hydraulics.copy(), state.hour * nw.HOUR
        hydraulics.commanded[:], hydraulics.tank_inflow[:] = False, 0.0
        hydraulics.demand_factor = state.episode.demand_factors[state.hour]
        timed = network.controls[network.controls.node == nw.NONE]
        on_clock = (now + network.options.clock_start - timed.threshold) % nw.DAY
        ago = np.where(timed.kind == nw.AT_TIME, now - timed.threshold, on_clock)
        for at in np.argsort(-ago, kind="stable"):
            if 0 < ago[at] < min(nw.HOUR, now):  # it fell due inside the last hour
                hydraulics.status[timed.link[at]] = timed.status[at]
                hydraulics.setting[timed.link[at]] = timed.setting[at]
        solve(model, hydraulics, self._work)
        apply_rules(model, hydraulics, self._work, float(max(now - nw.HOUR, 0)))
        return hydraulics.setting[self.scenario.pump_links]

    def _of_switches(self, state: TaskState, fed_tanks: np.ndarray) -> np.ndarray:
        network, safe = self.scenario.network, self.scenario.safe_levels
        fill = (tank_levels(network, state.simulator) - safe) / np.maximum(network.tanks.max_level - safe, 1e-9)
        fill = np.append(fill, 0.0)[fed_tanks]  # a pump that feeds no tank is always needed
        return self.scenario.max_speed * ((fill < _ON_BELOW) | ((state.speeds > 0) & (fill <= _OFF_ABOVE)))


class FileControls:
    """The file's controls acting inside the hour, as no agent can. It hands the pumps back to them at each reset."""

    privilege = "acts inside the hour"

    def __init__(self, env: QAHCEnv) -> None:
        self._env = env
        self._action = env.action_for(np.zeros(len(env.scenario.pumps)), fixed_doses(env.scenario))

    def watch(self, env: QAHCEnv) -> None:
        self._env = env

    def reset(self) -> None:
        self._env.episode_state.simulator.hydraulics.commanded[:] = False

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return self._action.copy()
