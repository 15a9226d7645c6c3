"""A controller's own copy of a task."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.env import QAHCEnv
from qahc_env.physics.hydraulics.build import tank_volumes, volume_curve
from qahc_env.physics.hydraulics.rules import apply_rules
from qahc_env.physics.hydraulics.stepping import solve
from qahc_env.physics.hydraulics.tanks import set_level
from qahc_env.physics.params_and_state import fill_from_nodes
from qahc_env.physics.trace import tank_levels
from qahc_env.physics.transport.even_cells import even_cells
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.episodes import Episode
from qahc_env.task.hidden import set_outage
from qahc_env.task.lookahead import LookAhead, Rollouts
from qahc_env.task.outcomes import OUTCOMES
from qahc_env.task.params_and_state import TaskState
from qahc_env.task.step import report, reset

_CARRIED_OVER = (
    "speeds", "start_history", "starts", "hour", "buy_back_price", "credit_price", "demand_ratio", "demand_level",
    "stuck_reading",
)  # fmt: skip


class PredictionModel:
    """The task's own physics and score, on states that the controller owns. It never touches an environment.

    A state is a value: `copy()` it, `repeat(n)` it into a stack, and take `at(i)` from a stack. A controller may read
    `hour` and `tank_volumes`, and may read and write these: the `node`, `cell` and `stored` of `chlorine` and of the
    other `reactants`; `mean_flows` (of the last hour, with the `decay_factor`); `episode.levels` (at the start),
    `episode.demand_factors` and `episode.price_factors`; `buy_back_price` and `credit_price`. The methods below reach
    the rest.

    Args:
        scenario: The task.
        tracks_chlorine: Without it the model is hydraulic only, and water that is served counts as compliant.
        observe: The groups that `observation` gives. The Gramian is computed only if it is among them.
        changes: Scenario keys for this model alone, such as a coarser chlorine grid.
    """

    def __init__(
        self, scenario: Scenario, tracks_chlorine: bool = True, observe: Sequence[str] = ("clock",), **changes: Any
    ) -> None:
        self.scenario = load_scenario(scenario, observe=observe, settings=changes)
        self._task = CompiledTask(self.scenario, "nominal")
        self._task.params.start.tracks_chlorine = tracks_chlorine
        self.hydraulics = self._task.params.simulator.hydraulics  # for `Envelope`
        self._look_ahead = LookAhead(self._task)
        self._work = self._look_ahead.scratch.work
        self.actions = self._task.actions
        self.roll_out(self.start(), np.zeros((0, 0, len(self.actions.names))))  # loads the kernels

    def start(self) -> TaskState:
        """Hour 0 of the usual day, with the middle of each range of levels and chlorine."""
        state = self._task.blank_state()
        reset(self._task.params, state)
        return state

    def roll_out(self, start: TaskState, actions: Any, origins: np.ndarray | None = None) -> Rollouts:
        """`actions` is sequences x hours x entries. From a stack of states, `origins` picks each sequence's start."""
        return self._look_ahead.roll_out(start, actions, origins)

    def observation(self, state: TaskState) -> np.ndarray:
        observation = np.zeros(len(self._task.observations.names), np.float32)
        report(self._task.params, state, self._work, observation, np.zeros(len(OUTCOMES)))
        return observation

    def levels(self, state: TaskState) -> np.ndarray:
        """In m above each tank's bottom."""
        return tank_levels(self.scenario.network, state.simulator)

    def set_levels(self, state: TaskState, levels: np.ndarray) -> None:
        for tank, level in enumerate(levels):
            set_level(self.hydraulics, state.simulator.hydraulics, tank, level)

    def set_chlorine(self, state: TaskState, by_node: np.ndarray) -> None:
        """As at a start: all that each pipe and tank holds becomes the water of its node."""
        state.chlorine.node = by_node
        fill_from_nodes(self._task.params.simulator, state.simulator)

    def volumes_at(self, levels: np.ndarray) -> np.ndarray:
        return tank_volumes(self.scenario.network, levels)

    def volume_at(self, tank: int, level: float) -> float:
        network = self.scenario.network
        return float(np.interp(level, *volume_curve(network, network.tanks[tank]).T))

    def set_hour(self, state: TaskState, hour: Any) -> None:
        """A stack takes one hour for each of its states."""
        state.hour, state.simulator.hydraulics.time = hour, hour * nw.HOUR

    def speeds(self, state: TaskState) -> np.ndarray:
        """The controlled pumps' speeds in the last hour."""
        return state.speeds[..., self.scenario.pumps]

    def prices(self, state: TaskState) -> np.ndarray:
        """The price per kWh in each hour of the episode, and of the day after it."""
        return state.episode.tariff * state.episode.price_factors

    def set_hidden(self, state: TaskState, roughness: Any, district_factors: np.ndarray) -> None:
        """The factor on roughness, and each district's on its demand in every hour. A stack takes a row for each."""
        state.simulator.hydraulics.roughness_factor = roughness
        state.episode.hidden.district_factors = district_factors[..., None, :]

    def set_outage(self, state: TaskState, pump: int, hours: range) -> None:
        """`pump` is an index among the controlled pumps."""
        set_outage(state.episode.hidden, self.scenario.pump_links[pump], hours)

    def adopted(self, state: TaskState, cells: np.ndarray) -> TaskState:
        """Move a state to this model's grid, from one with these `cells` by link and the same transport.

        Each cell has the water at its middle, and age is left as at the start. Where this model's episode is the
        longer, it goes on with usual days.
        """
        result, own_cells = self.start(), self.scenario.cells
        for name in _CARRIED_OVER:
            setattr(result, name, getattr(state, name))
        if state.simulator.hydraulics.ignores_tariffs:  # then a factor is the whole price
            result.episode.price_factors, result.episode.tariff = self.prices(result), np.ones(1)
        _begin_alike(result.episode, state.episode)
        result.simulator.hydraulics, result.simulator.mean_flows = state.simulator.hydraulics, state.mean_flows
        if np.array_equal(cells, own_cells):
            for own, theirs in zip(result.reactants, state.reactants, strict=True):
                own.assign(theirs)
            return result
        middles = np.interp(np.arange(own_cells.sum()) + 0.5, np.cumsum([0, *own_cells]), np.cumsum([0, *cells]))
        for own, theirs in zip(result.reactants, state.reactants, strict=True):
            own.cell = even_cells(theirs, cells)[middles.astype(int)]
            own.node, own.stored, own.fill = theirs.node, theirs.stored, theirs.fill
            own.fill[: len(cells)] = 0.5  # as near as plugs come to even cells
        return result

    def under_file_controls(self, state: TaskState) -> TaskState:
        """A copy of the state in which the file's controls run the pumps, whatever the actions say."""
        state = state.copy()
        state.simulator.hydraulics.commanded[:] = False
        return state

    def speeds_of_file_controls(self, state: TaskState) -> np.ndarray:
        """What the file's controls, rules and speed patterns would set now, if they were judged once an hour."""
        network, work = self.scenario.network, self._work.simulator.hydraulics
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
        solve(self.hydraulics, hydraulics, work)
        apply_rules(self.hydraulics, hydraulics, work, float(max(now - nw.HOUR, 0)))
        return hydraulics.setting[self.scenario.pump_links]


def _begin_alike(own: Episode, theirs: Episode) -> None:
    own.levels = theirs.levels
    for name in ("demand_factors", "price_factors", "tariff"):
        getattr(own, name)[: len(getattr(theirs, name))] = getattr(theirs, name)
    for name in ("decay_factor", "roughness_factor", "efficiency_factor", "sensor_key", "has_exact_sensors"):
        setattr(own.hidden, name, getattr(theirs.hidden, name))
    districts = theirs.hidden.district_factors
    own.hidden.district_factors[: len(districts)] = districts
    own.hidden.district_factors[len(districts) :] = districts.mean(axis=0)
    own.hidden.faults[: len(theirs.hidden.faults)] = theirs.hidden.faults


def true_state(env: QAHCEnv) -> TaskState:
    """A copy of the episode under way, with all its future demands and prices."""
    return env.episode_state.copy()
