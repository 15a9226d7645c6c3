"""A controller's own copy of a task."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.physics.hydraulics.build import tank_volumes
from qahc_env.physics.hydraulics.rules import apply_rules
from qahc_env.physics.hydraulics.stepping import solve
from qahc_env.physics.hydraulics.tanks import set_level
from qahc_env.physics.params_and_state import fill_from_nodes
from qahc_env.physics.trace import tank_levels
from qahc_env.physics.transport.grid import even_cells
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.episodes import Episode
from qahc_env.task.hidden import set_outage
from qahc_env.task.lookahead import LookAhead
from qahc_env.task.params_and_state import Limits, TaskState
from qahc_env.task.step import give_command, give_commands, reset
from qahc_env.task.trials import run_trials

_ROUNDING = 1e-5  # of an observation
_CARRIED_OVER = (
    "speeds", "start_times", "starts", "step", "hour", "buy_back_price", "credit_price", "demand_ratio",
    "demand_level", "stuck_reading",
)  # fmt: skip


class PredictionModel:
    """The task's own physics and score, on states that the controller owns. It never touches an environment.

    A state is a value: `copy()` it, `repeat(n)` it into a stack, and take `at(i)` from a stack. A controller may read
    `step`, `hour`, `water_price` and `tank_volumes`, and may read and write these: the `node`, `cell` and `stored` of
    `chlorine` and of the other `reactants`; `mean_flows` (of the last step, with the `decay_factor`); `episode.levels`
    (at the start), `episode.demand_factors` and `episode.price_factors`; `buy_back_price` and `credit_price`. The
    methods below reach the rest.

    `roll_out` and `observation` are those of `LookAhead`, `run_trials` that of `trials`, and the arguments those of
    `CompiledTask`. With `limits`, `extremes` are those of the last step that was rolled out.
    """

    def __init__(self, scenario: Scenario, tracks_chlorine: bool = True, limits: Limits | None = None) -> None:
        self.scenario = scenario
        self._task = CompiledTask(scenario, "nominal", tracks_chlorine, limits)
        self.commands, self.hydraulics = self._task.commands, self._task.params.simulator.hydraulics
        look_ahead = LookAhead(self._task)
        self.roll_out, self.observation = look_ahead.roll_out, look_ahead.observation
        self.run_trials = functools.partial(run_trials, look_ahead)
        self.extremes, self._work = look_ahead.work.simulator.extremes, look_ahead.work.simulator.hydraulics
        self.roll_out(self.start(), np.zeros((0, 0, len(self.commands.names))))  # loads the kernels

    def start(self) -> TaskState:
        """The start of the usual day, with the middle of each range of levels and chlorine."""
        state = self._task.blank_state()
        reset(self._task.params, state)
        return state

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

    def set_commands(self, state: TaskState, kind: str, values: np.ndarray) -> None:
        """Give the commands of one kind these values, where they are not already in force but for rounding."""
        in_force, entries = self.commands.read(state.simulator), self.commands.entries
        for at, value in zip(np.flatnonzero(self.commands.kinds == kind).tolist(), values, strict=True):
            if abs(value - in_force[at]) > _ROUNDING * entries.highest[at]:
                is_off = self.commands.is_switched[at] and value < entries.lowest[at] / 2
                give_command(entries, at, 0.0 if is_off else value, state.simulator)
        state.speeds = state.simulator.hydraulics.setting[self.scenario.network.pumps.link]

    def set_step(self, state: TaskState, step: Any) -> None:
        """A stack takes one step for each of its states."""
        clock = self.scenario.clock
        state.step, state.hour = step, step // clock.steps_per_hour
        state.simulator.hydraulics.time = step * clock.step

    def speeds(self, state: TaskState) -> np.ndarray:
        """The controlled pumps' speeds in the last step."""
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
            own.node, own.stored = theirs.node, theirs.stored
            own.fill = theirs.fill
            own.fill[: len(cells)] = 0.5  # as near as plugs come to even cells
        return result

    def under_file_controls(self, state: TaskState) -> TaskState:
        """A copy of the state in which the file's controls run the pumps and valves, whatever the actions say."""
        state = state.copy()
        state.simulator.hydraulics.commanded[:] = False
        return state

    def with_peak_paid(self, state: TaskState, actions: np.ndarray) -> TaskState:
        """The state, with any demand charge already paid up to the peak that these actions reach from it."""
        if not self.hydraulics.demand_charge:
            return state
        paid, end = state.copy(), self.roll_out(state, actions[None]).ends.at(0).simulator.hydraulics
        paid.simulator.hydraulics.peak_power = end.peak_power
        paid.simulator.hydraulics.peak_lifting_power = end.peak_lifting_power
        return paid

    def values_of_file_controls(self, state: TaskState, action: np.ndarray | None = None) -> np.ndarray:
        """What the file's controls, rules and speed patterns would command now, if they were judged once a step.

        With an `action`, that sets the pumps first, and the file works only the optional commands.
        """
        network, clock = self.scenario.network, self.scenario.clock
        state, now = self.under_file_controls(state), state.step * clock.step
        hydraulics = state.simulator.hydraulics
        if action is not None:
            hydraulics.commanded[self.scenario.pump_links] = True
            give_commands(self._task.params, state, np.array(action, float))
        hydraulics.tank_inflow[:], hydraulics.demand_factor = 0.0, state.episode.demand_factors[state.hour]
        timed = network.controls[network.controls.node == nw.NONE]
        ago = np.where(timed.kind == nw.AT_TIME, now - timed.threshold, (now + clock.second - timed.threshold) % nw.DAY)
        for at in np.argsort(-ago, kind="stable"):
            was_in_last_step = now > 0 and 0 < ago[at] < clock.step
            if was_in_last_step and not hydraulics.commanded[timed.link[at]]:
                hydraulics.status[timed.link[at]] = timed.status[at]
                hydraulics.setting[timed.link[at]] = timed.setting[at]
        solve(self.hydraulics, hydraulics, self._work)
        apply_rules(self.hydraulics, hydraulics, self._work, float(max(now - clock.step, 0)))
        hydraulics.failed_link = nw.NONE  # a pump that has failed is still told to run
        return self.commands.read(state.simulator)

    def gains_by_command(self, start: TaskState) -> np.ndarray:
        """Entries x tanks: the m3 that a tank loses in a step if that pump stops, or differs by if a valve moves."""
        commands = self.commands
        all_on = commands.with_usual(np.ones(len(commands.names)))
        actions = np.where(np.eye(len(all_on) + 1, len(all_on), -1), -all_on, all_on)
        volumes = self.roll_out(start, actions[:, None]).ends.tank_volumes
        gains = volumes[0] - volumes[1:]
        return np.where(commands.is_optional[:, None], np.abs(gains), gains)

    @contextlib.contextmanager
    def with_room(self, topless: np.ndarray) -> Iterator[None]:
        """A context in which each tank goes on below its floor by its own range, and the `topless` above their tops."""
        tanks, real = self.hydraulics.tanks, self.hydraulics.tanks.copy()
        for low, high in (("min_level", "max_level"), ("min_volume", "max_volume")):
            room = real[high] - real[low]
            tanks[low], tanks[high] = real[low] - room, np.where(topless, real[high] + room, real[high])
        try:
            yield
        finally:
            tanks[:] = real

    def judged_as(self, scenario: Scenario) -> LookAhead:
        """Roll-outs on this model that give the observation and the score of the scenario that it is a model of."""
        return LookAhead(CompiledTask(self.scenario, "nominal", judged_as=scenario))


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
