"""Pack a scenario for the kernels."""

import numpy as np

from qahc_env.controllability.gramian import build_gramian, gramian_work, no_proxies
from qahc_env.dosing.mpc import ChlorineMpc, build_mpc
from qahc_env.scenario.episodes import build_generator, empty_episode
from qahc_env.scenario.prepare import MPC_DOSES_AN_HOUR
from qahc_env.scenario.scenario import Scenario
from qahc_env.simulator.params_and_state import build_simulator, simulator_state, simulator_work
from qahc_env.task.actions import action_names, build_actuators
from qahc_env.task.observations import Layout
from qahc_env.task.params_and_state import OUTCOMES, TRACE, TaskParams, TaskState, TaskWork
from qahc_env.task.score import build_scoring


class CompiledTask:
    """A scenario and a split, ready to step. It holds no episode."""

    def __init__(self, scenario: Scenario, split: str) -> None:
        self.scenario, self.split = scenario, split
        self.layout = Layout(scenario)
        self.action_names = action_names(scenario)
        if not self.action_names:
            cause = 'there is no pump to control. `qahc simulate` runs the file, and dosing="agent" controls boosters'
            raise scenario.inputs.document.error("pumps", cause)
        self.task = _build_task(scenario, split, self.layout)
        self.info_keys = OUTCOMES[: TRACE + self.task.instruments.measures_gramian]

    def blank_state(self) -> TaskState:
        return TaskState(
            simulator=self.task.start,
            episode=empty_episode(self.scenario),
            proxies=no_proxies(self.task.gramian),
            outcome=np.zeros(len(OUTCOMES)),
            speeds=np.zeros(len(self.scenario.pumps)),
        )

    def scratch(self) -> tuple[TaskWork, ChlorineMpc | None]:
        """What one thread needs to step."""
        task, scenario = self.task, self.scenario
        work = TaskWork(
            simulator=simulator_work(task.simulator),
            gramian=gramian_work(task.gramian),
            readings=np.zeros(self.layout.readings),
        )
        if scenario.dosing != "mpc":
            return work, None
        chlorine = scenario.settings.chlorine
        return work, build_mpc(
            scenario.network,
            task.simulator.grid,
            scenario.boosters,
            scenario.sensors,
            chlorine.setpoint,
            chlorine.max_dose,
            **scenario.settings.mpc.model_dump(),
        )


def _build_task(scenario: Scenario, split: str, layout: Layout) -> TaskParams:
    network, chlorine, gramian = scenario.network, scenario.settings.chlorine, scenario.settings.gramian
    generator, tops_up = build_generator(scenario, split), scenario.dosing == "setpoint"
    simulator = build_simulator(network, scenario.cells, scenario.boosters, tops_up, chlorine.step)
    start = simulator_state(network, simulator, MPC_DOSES_AN_HOUR if scenario.dosing == "mpc" else 1)
    start.doses[:] = chlorine.setpoint * tops_up
    start.hydraulics.commanded[scenario.pump_links] = True
    start.mean_flows.decay_factor = generator.decay_factor
    return TaskParams(
        simulator=simulator,
        gramian=build_gramian(
            network,
            scenario.gramian_cells,
            scenario.boosters,
            scenario.targets,
            scenario.target_weights,
            gramian.step,
            gramian.horizon // gramian.step,
        ),
        generator=generator,
        actuators=build_actuators(scenario),
        scoring=build_scoring(scenario),
        instruments=layout.instruments(),
        tariff=scenario.tariff,
        start=start,
        hours=scenario.hours,
    )
