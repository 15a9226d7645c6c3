"""An episode hour by hour: what was done to the network, and what came of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from qahc_env import limits
from qahc_env.errors import InputError
from qahc_env.network import NONE
from qahc_env.network.operation import ExtraDraw, Operation, with_physics
from qahc_env.physics.as_written import pressures_and_flows
from qahc_env.physics.hydraulics.controls import set_speed
from qahc_env.physics.hydraulics.params_and_state import HydraulicState
from qahc_env.physics.trace import Trace
from qahc_env.scenario.prepare import MPC_DOSES_PER_HOUR
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.episodes import set_conditions
from qahc_env.task.figures import FIGURES
from qahc_env.task.hidden import EXTRA_DRAW, OUTAGE, faults_of
from qahc_env.task.outcomes import OUTCOMES, TERM_KEYS, info_keys
from qahc_env.task.params_and_state import TaskState


def check_recordable(scenario: Scenario) -> None:
    doses = len(scenario.boosters) * (MPC_DOSES_PER_HOUR if scenario.dosing == "mpc" else 1)
    for what, per_hour in (("node-hours", len(scenario.network.nodes)), ("doses", doses)):
        limits.check(scenario.name, f"{what} to record", scenario.hours * per_hour, limits.RECORDED_VALUES)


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
        self._requested_by, self._compliant_by = np.zeros((2, len(start.simulator.meters.requested_by)))

    def add(self, state: TaskState) -> None:
        self.trace.record(state.simulator)
        self._outcomes.append(state.outcome.copy())
        self._speeds.append(state.speeds[self.scenario.pumps])
        self._doses.append(state.simulator.doses.copy())
        self._requested_by += state.simulator.meters.requested_by
        self._compliant_by += state.simulator.meters.compliant_by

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
        """The price per kWh in every hour of the episode, run or not."""
        return (self._start.episode.tariff * self._start.episode.price_factors)[: self.scenario.hours]

    @property
    def is_commanded(self) -> np.ndarray:
        """By pump: false where it was handed back to the file's controls."""
        return self._start.simulator.hydraulics.commanded[self.scenario.pump_links] > 0

    @property
    def consumer_compliance(self) -> dict[str, float]:
        """By id of each consumer that has asked for water: the share of it that came within the band."""
        ids = self.scenario.node_ids(np.unique(self.scenario.network.demands.node))
        volumes = zip(ids, self._compliant_by, self._requested_by, strict=True)
        return {name: min(compliant / requested, 1.0) for name, compliant, requested in volumes if requested > 0}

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
        summary["net_cost"] = summary["energy_cost"] + summary["score_settlement"] * self.scenario.reference_cost
        summary["worst_consumer"] = min(self.consumer_compliance.values(), default=1.0)
        return {name: float(value) for name, value in summary.items()}

    def pressures_and_flows(self) -> tuple[np.ndarray, np.ndarray]:
        """At each whole hour, under the speeds that begin then. Few need them, so the hydraulics are run again."""
        links, speeds = self.scenario.pump_links[self.is_commanded], self.speeds[:, self.is_commanded]

        districts = self.scenario.districts.copy()

        def operate(hour: int, hydraulics: HydraulicState) -> None:
            set_conditions(self._start.episode, districts, hour, hydraulics)
            for link, speed in zip(links, speeds[min(hour, self.hours - 1)], strict=True):
                set_speed(hydraulics, link, speed)

        return pressures_and_flows(self.scenario.network, self.hours, operate, self._start.simulator.hydraulics)

    def operation(self) -> Operation:
        scenario, simulator, episode = self.scenario, self._start.simulator, self._start.episode
        hidden = episode.hidden
        for outage in faults_of(hidden, OUTAGE, self.hours):
            if not simulator.hydraulics.commanded[outage.element]:
                cause = f"pump {scenario.network.link_ids[outage.element]} fails while the file's controls run it"
                raise InputError(f"{scenario.name}: no .inp can repeat this episode: {cause}")
        network = with_physics(scenario.network, hidden.decay_factor, hidden.roughness_factor, hidden.efficiency_factor)
        network = network.changed("tanks", level=self.trace.levels[0])
        network = network.changed("nodes", chlorine=simulator.chlorine.node)
        if network.chemistry.age is not None:
            network = network.with_chemistry(age=simulator.age.node)
        if (byproducts := network.chemistry.byproducts) is not None:
            matter, thm = simulator.organic_matter.node, simulator.thm.node
            byproducts = dataclasses.replace(byproducts, organic_matter=matter, thm=thm)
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
            local_demand_factors=hidden.district_factors[: self.hours, scenario.districts].T,
            extra_draws=tuple(
                ExtraDraw(draw.element, draw.flow, range(draw.start, draw.end))
                for draw in faults_of(hidden, EXTRA_DRAW, self.hours)
            ),
        )
