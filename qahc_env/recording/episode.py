"""An episode hour by hour: what was done to the network, and what came of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from qahc_env import limits
from qahc_env.contract.figures import FIGURES
from qahc_env.hydraulics.controls import set_speed
from qahc_env.hydraulics.params_and_state import HydraulicState
from qahc_env.network import NONE
from qahc_env.operation import Operation
from qahc_env.scenario.prepare import MPC_DOSES_AN_HOUR
from qahc_env.scenario.scenario import Scenario
from qahc_env.simulator.as_written import pressures_and_flows
from qahc_env.simulator.trace import Trace
from qahc_env.task.compiled_task import info_keys
from qahc_env.task.params_and_state import OUTCOMES, TERM_KEYS, TaskState


def check_recordable(scenario: Scenario) -> None:
    doses = len(scenario.boosters) * (MPC_DOSES_AN_HOUR if scenario.dosing == "mpc" else 1)
    for what, an_hour in (("node-hours", len(scenario.network.nodes)), ("doses", doses)):
        limits.check(scenario.name, f"{what} to record", scenario.hours * an_hour, limits.RECORDED_VALUES)


class Recording:
    """Made from the state at the start; `add` each state after that. The arrays have a row for each hour run."""

    def __init__(self, scenario: Scenario, start: TaskState) -> None:
        check_recordable(scenario)
        self.scenario = scenario
        self.trace = Trace(scenario.network)
        self.trace.record(start.simulator)
        self._start = start.copy()
        self._outcomes: list[np.ndarray] = []
        self._speeds: list[np.ndarray] = []
        self._doses: list[np.ndarray] = []

    def add(self, state: TaskState) -> None:
        self.trace.record(state.simulator)
        self._outcomes.append(state.outcome.copy())
        self._speeds.append(state.speeds[self.scenario.pumps])
        self._doses.append(state.simulator.doses.copy())

    @property
    def hours(self) -> int:
        return len(self._outcomes)

    @property
    def speeds(self) -> np.ndarray:
        return np.reshape(self._speeds, (self.hours, len(self.scenario.pumps)))

    @property
    def doses(self) -> np.ndarray:
        """By hour, part of the hour and booster."""
        return np.reshape(self._doses, (self.hours, *self._start.simulator.doses.shape))

    @property
    def prices(self) -> np.ndarray:
        """Of every hour of the episode, run or not."""
        return (self._start.episode.tariff * self._start.episode.price_factors)[: self.scenario.hours]

    @property
    def is_commanded(self) -> np.ndarray:
        """By pump: false where it was handed back to the file's controls."""
        return self._start.simulator.hydraulics.commanded[self.scenario.pump_links] > 0

    def outcome(self, name: str) -> np.ndarray:
        return np.reshape(self._outcomes, (self.hours, len(OUTCOMES)))[:, OUTCOMES.index(name)]

    def summary(self) -> dict[str, float]:
        """The score and its terms, and each figure's total."""
        volumes, keys = self.outcome("requested_m3"), info_keys(self.scenario)
        totals: dict[str, Callable[[np.ndarray], Any]] = {
            "sum": np.sum,
            "mean": np.mean,
            "mean by volume": lambda hourly: np.average(hourly, weights=volumes if volumes.any() else None),
            "count of zeros": lambda hourly: np.count_nonzero(hourly == 0),
        }
        summary = {"score": -self.outcome("reward").sum()}
        for _, name, figure in FIGURES:
            if figure.total and name in keys:
                summary[figure.total_name or name] = totals[figure.total](self.outcome(name))
        summary |= {key: self.outcome(key).sum() for key in TERM_KEYS if key in keys}
        return {name: float(value) for name, value in summary.items()}

    def pressures_and_flows(self) -> tuple[np.ndarray, np.ndarray]:
        """At each whole hour, under the speeds that begin then. Few need them, so the hydraulics are run again."""
        links, speeds = self.scenario.pump_links[self.is_commanded], self.speeds[:, self.is_commanded]

        def operate(hour: int, hydraulics: HydraulicState) -> None:
            if hour == 0:
                hydraulics.assign(self._start.simulator.hydraulics)
            hydraulics.demand_factor = self._start.episode.demand_factors[hour]
            for link, speed in zip(links, speeds[min(hour, self.hours - 1)], strict=True):
                set_speed(hydraulics, link, speed)

        return pressures_and_flows(self.scenario.network, self.hours, operate)

    def operation(self) -> Operation:
        scenario, simulator, episode = self.scenario, self._start.simulator, self._start.episode
        network, decay = scenario.network, simulator.mean_flows.decay_factor
        links, tanks = network.links, network.tanks
        network = network.changed("links", bulk_decay=links.bulk_decay * decay, wall_decay=links.wall_decay * decay)
        network = network.changed("tanks", decay=tanks.decay * decay, level=self.trace.levels[0])
        network = network.changed("nodes", chlorine=simulator.chlorine.node)
        if network.chemistry.age is not None:
            network = network.with_chemistry(age=simulator.age.node)
        if (byproducts := network.chemistry.byproducts) is not None:
            matter, thm = simulator.organic_matter.node, simulator.thm.node
            byproducts = dataclasses.replace(byproducts, rate=byproducts.rate * decay, organic_matter=matter, thm=thm)
            network = network.with_chemistry(byproducts=byproducts)
        if simulator.hydraulics.ignores_tariffs:
            network = network.changed("pumps", price=1.0, price_pattern=NONE)
        return Operation(
            network=dataclasses.replace(network, name=scenario.name),
            demand_factors=episode.demand_factors[: self.hours],
            price_factors=episode.price_factors[: self.hours],
            pumps=scenario.pumps[self.is_commanded],
            speeds=self.speeds[:, self.is_commanded],
            boosters=scenario.boosters,
            tops_up=scenario.dosing == "setpoint",
            doses=self.doses,
            band=scenario.band,
            plug_flow=scenario.is_plug_flow,
        )
