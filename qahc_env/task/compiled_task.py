"""A scenario and a split, packed for the kernels."""

from typing import NamedTuple

import numpy as np

from qahc_env.network import DAY
from qahc_env.physics.hydraulics.build import initial_state
from qahc_env.physics.linear.gramian import Gramian, GramianWork, build_gramian, gramian_work, no_proxies
from qahc_env.physics.linear.mpc import ChlorineMpc, build_mpc
from qahc_env.physics.params_and_state import SimulatorParams, build_simulator, simulator_state, simulator_work
from qahc_env.physics.snapshot import empty_snapshot
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.breach import slack_count
from qahc_env.task.commands import CommandTable
from qahc_env.task.episodes import build_generator, empty_episode
from qahc_env.task.observations import ObservationTable
from qahc_env.task.outcomes import OUTCOMES, info_keys
from qahc_env.task.params_and_state import Limits, TaskParams, TaskState, TaskWork
from qahc_env.task.score import score_parts

_FORECAST_GAIN = 0.4  # the weight of the newest hour in the demand forecast
_LEVEL_GAIN = 0.05  # and in the level of demand


class Workspace(NamedTuple):
    """What one thread needs to step. A part that the task does not use is None."""

    work: TaskWork
    mpc: ChlorineMpc | None
    gramian: GramianWork | None


class CompiledTask:
    """The `params` that the kernels read, with the names of what goes in and comes out. It holds no episode.

    Args:
        tracks_chlorine: Without it only the water moves, and all that is served counts as compliant.
        limits: A plan's limits, against which each step is judged.
        judged_as: The scenario whose observation and score it gives, where its own is a model of that one.
    """

    def __init__(
        self,
        scenario: Scenario,
        split: str,
        tracks_chlorine: bool = True,
        limits: Limits | None = None,
        judged_as: Scenario | None = None,
    ) -> None:
        self.scenario, self.split = scenario, split
        self.observations, self.commands = ObservationTable(judged_as or scenario), CommandTable(scenario)
        if not self.commands.names:
            cause = 'there is no pump to control. `qahc simulate` runs the file, and dosing="agent" controls boosters'
            raise scenario.inputs.document.error("pumps", cause)
        self.params = self._params(self._simulator(tracks_chlorine), limits, score_parts(judged_as or scenario))
        self.info_keys = info_keys(scenario)
        self.info_columns = np.array([OUTCOMES.index(key) for key in self.info_keys])

    def blank_state(self) -> TaskState:
        network, clock = self.scenario.network, self.scenario.clock
        pumps, tanks = np.zeros(len(network.pumps)), np.zeros(len(network.tanks))
        return TaskState(
            simulator=self.params.start,
            episode=empty_episode(self.scenario),
            proxies=no_proxies(self.params.gramian),
            outcome=np.zeros(len(OUTCOMES)),
            speeds=pumps,
            start_times=np.zeros((len(pumps), DAY // clock.step // 2)),
            starts=pumps,
            volumes_before=tanks,
            supplied_today=np.zeros(len(self.params.limits.sources)),
        )

    def workspace(self) -> Workspace:
        params, scenario = self.params, self.scenario
        now = empty_snapshot(params.simulator.hydraulics, params.start.hydraulics)
        slacks = np.zeros(slack_count(params.limits) if params.limits.is_used else 0)
        return Workspace(
            TaskWork(simulator=simulator_work(params.simulator, params.limits.is_used), now=now, slacks=slacks),
            self._mpc() if scenario.dosing == "mpc" and params.simulator.has_quality else None,
            gramian_work(params.gramian) if "gramian" in scenario.settings.observe else None,
        )

    def _mpc(self) -> ChlorineMpc:
        scenario, chlorine = self.scenario, self.scenario.settings.chlorine
        return build_mpc(
            scenario.first_order_network,
            scenario.cells,
            scenario.boosters,
            scenario.sensors,
            chlorine.setpoint,
            chlorine.max_dose,
            band=scenario.band,
            **scenario.settings.mpc.model_dump(),
        )

    def _simulator(self, tracks_chlorine: bool) -> SimulatorParams:
        scenario = self.scenario
        return build_simulator(
            scenario.network,
            scenario.cells if tracks_chlorine else None,
            scenario.boosters,
            scenario.dosing == "setpoint",
            scenario.settings.chlorine.step,
            scenario.band,
            scenario.is_plug_flow,
            scenario.least_flows if scenario.weight("low_flow") else (),
        )

    def _params(self, simulator: SimulatorParams, limits: Limits | None, score: np.ndarray) -> TaskParams:
        scenario, clock = self.scenario, self.scenario.clock
        generator = build_generator(scenario, self.split)
        hydraulics = initial_state(scenario.network, simulator.hydraulics, scenario.district_count > 0)
        start = simulator_state(scenario.network, simulator, scenario.doses_per_step, hydraulics)
        if scenario.dosing == "setpoint":
            start.doses[:] = scenario.settings.chlorine.setpoint
        start.hydraulics.commanded[self.commands.links] = True
        known_decay = scenario.settings.physics.decay if scenario.is_continuing else generator.hidden.decay
        lowest_markup, highest_markup = scenario.settings.tanks.water_markup
        return TaskParams(
            simulator=simulator,
            gramian=gramian_of(scenario, scenario.targets, scenario.target_weights),
            generator=generator,
            commands=self.commands.entries,
            observations=self.observations.entries,
            score=score,
            limits=limits or Limits.empty(),
            controlled=scenario.pumps,
            districts=scenario.districts,
            usual_demand=scenario.usual(scenario.demand),
            demand_rates=scenario.demand_rates,
            start=start,
            steps=clock.steps,
            steps_per_hour=clock.steps_per_hour,
            forecast_gain=clock.gain_per_step(_FORECAST_GAIN),
            level_gain=clock.gain_per_step(_LEVEL_GAIN),
            is_continuing=scenario.is_continuing,
            water_price_ratio=scenario.water_price_ratio,
            water_price_swing=np.sqrt(highest_markup / lowest_markup),
            gramian_decay_factor=np.mean(known_decay),
            observes_snapshot=self.observations.reads_now,
        )


def gramian_of(
    scenario: Scenario, outputs: np.ndarray, weights: np.ndarray, traced: np.ndarray | bool = True
) -> Gramian:
    """The Gramian of these outputs, on the grid, step and horizon that the scenario sets for Gramians."""
    keys, cells = scenario.settings.gramian, scenario.gramian_cells
    network, steps = scenario.first_order_network, keys.horizon // keys.step
    return build_gramian(network, cells, scenario.boosters, outputs, weights, keys.step, steps, traced)
