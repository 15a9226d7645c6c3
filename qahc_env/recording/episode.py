"""An episode hour by hour: what was done to the network, and what came of it."""

import dataclasses

import numpy as np

from qahc_env.operation import Operation
from qahc_env.scenario.scenario import Scenario
from qahc_env.simulator.trace import Trace
from qahc_env.task.params_and_state import OUTCOMES, TaskState


class Recording:
    """Made from the state at the start; `add` each state after that. The arrays have a row for each hour run."""

    def __init__(self, scenario: Scenario, start: TaskState) -> None:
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
        self._speeds.append(state.speeds.copy())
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
        return (self.scenario.tariff * self._start.episode.price_factors)[: self.scenario.hours]

    @property
    def is_commanded(self) -> np.ndarray:
        """By pump: false where it was handed back to the file's controls."""
        return self._start.simulator.hydraulics.commanded[self.scenario.pump_links] > 0

    def outcome(self, name: str) -> np.ndarray:
        return np.reshape(self._outcomes, (self.hours, len(OUTCOMES)))[:, OUTCOMES.index(name)]

    def summary(self) -> dict[str, float]:
        return {
            "score": -float(self.outcome("reward").sum()),
            "energy_cost": self.trace.energy_cost,
            "energy_kwh": self.trace.energy_kwh,
            "compliance": min(self.trace.compliance, 1.0),
            "served": min(self.trace.served, 1.0),
            "chlorine_kg": float(self.outcome("chlorine_kg").sum()),
            "pump_starts": float(self.outcome("pump_starts").sum()),
        } | self._mean_trace()

    def operation(self) -> Operation:
        scenario, simulator, episode = self.scenario, self._start.simulator, self._start.episode
        network, decay = scenario.network, simulator.mean_flows.decay_factor
        links, tanks = network.links, network.tanks
        network = network.changed("links", bulk_decay=links.bulk_decay * decay, wall_decay=links.wall_decay * decay)
        network = network.changed("tanks", decay=tanks.decay * decay, level=self.trace.levels[0])
        network = network.changed("nodes", chlorine=simulator.chlorine.node)
        return Operation(
            network=dataclasses.replace(network, name=scenario.name),
            demand_factors=episode.demand_factors[: self.hours],
            price_factors=episode.price_factors[: self.hours],
            pumps=scenario.pumps[self.is_commanded],
            speeds=self.speeds[:, self.is_commanded],
            boosters=scenario.boosters,
            tops_up=scenario.dosing == "setpoint",
            doses=self.doses,
        )

    def _mean_trace(self) -> dict[str, float]:
        is_measured = "gramian" in self.scenario.settings.observe
        return {"gramian_trace": float(self.outcome("gramian_trace").mean())} if is_measured else {}
