"""A scenario and a split, packed for the kernels."""

from typing import NamedTuple

import numpy as np

from qahc_env.physics.hydraulics.build import initial_state
from qahc_env.physics.linear.gramian import Gramian, GramianWork, build_gramian, gramian_work, no_proxies
from qahc_env.physics.linear.mpc import ChlorineMpc, build_mpc
from qahc_env.physics.params_and_state import build_simulator, simulator_state, simulator_work
from qahc_env.physics.snapshot import empty_snapshot
from qahc_env.scenario.prepare import MPC_DOSES_PER_HOUR
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.actuators import ActionTable
from qahc_env.task.episodes import build_generator, empty_episode
from qahc_env.task.observations import ObservationTable
from qahc_env.task.outcomes import OUTCOMES, info_keys
from qahc_env.task.params_and_state import TaskParams, TaskState, TaskWork
from qahc_env.task.score import score_parts


class Scratch(NamedTuple):
    """What one thread needs to step. A part that the task does not use is None."""

    work: TaskWork
    mpc: ChlorineMpc | None
    gramian: GramianWork | None


class CompiledTask:
    """The `params` that the kernels read, with the names of what goes in and comes out. It holds no episode."""

    def __init__(self, scenario: Scenario, split: str) -> None:
        self.scenario, self.split = scenario, split
        self.observations, self.actions = ObservationTable(scenario), ActionTable(scenario)
        if not self.actions.names:
            cause = 'there is no pump to control. `qahc simulate` runs the file, and dosing="agent" controls boosters'
            raise scenario.inputs.document.error("pumps", cause)
        self.params = self._params()
        self.info_keys = info_keys(scenario)
        self.info_columns = np.array([OUTCOMES.index(key) for key in self.info_keys])

    def blank_state(self) -> TaskState:
        pumps = np.zeros(len(self.scenario.network.pumps))
        return TaskState(
            simulator=self.params.start,
            episode=empty_episode(self.scenario),
            proxies=no_proxies(self.params.gramian),
            outcome=np.zeros(len(OUTCOMES)),
            speeds=pumps,
            start_history=pumps,
            starts=pumps,
            volumes_before=np.zeros(len(self.scenario.network.tanks)),
        )

    def scratch(self) -> Scratch:
        params, scenario = self.params, self.scenario
        now = empty_snapshot(params.simulator.hydraulics, params.start.hydraulics)
        return Scratch(
            TaskWork(simulator=simulator_work(params.simulator), now=now),
            self._mpc() if scenario.dosing == "mpc" else None,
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

    def _params(self) -> TaskParams:
        scenario, chlorine = self.scenario, self.scenario.settings.chlorine
        network, tops_up = scenario.network, scenario.dosing == "setpoint"
        generator = build_generator(scenario, self.split)
        least_flows = scenario.least_flows if scenario.weight("low_flow") else ()
        simulator = build_simulator(
            network,
            scenario.cells,
            scenario.boosters,
            tops_up,
            chlorine.step,
            scenario.band,
            scenario.is_plug_flow,
            least_flows,
        )
        hydraulics = initial_state(network, simulator.hydraulics, scenario.district_count > 0)
        start = simulator_state(network, simulator, MPC_DOSES_PER_HOUR if scenario.dosing == "mpc" else 1, hydraulics)
        start.doses[:] = chlorine.setpoint * tops_up
        start.hydraulics.commanded[scenario.pump_links] = True
        known_decay = scenario.settings.physics.decay if scenario.is_continuing else generator.hidden.decay
        lowest_markup, highest_markup = scenario.settings.tanks.water_markup
        return TaskParams(
            simulator=simulator,
            gramian=gramian_of(scenario, scenario.targets, scenario.target_weights),
            generator=generator,
            actions=self.actions.entries,
            observations=self.observations.entries,
            score=score_parts(scenario),
            controlled=scenario.pumps,
            districts=scenario.districts,
            usual_demand=scenario.usual(scenario.demand),
            base_demand=scenario.base_demand,
            start=start,
            hours=scenario.hours,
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
