"""An episode step by step: what was done to the network, and what came of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from qahc_env import limits
from qahc_env.errors import InputError
from qahc_env.network import FLOWPACED, NONE, SETPOINT
from qahc_env.network.operation import ExtraDraw, Operation, SourcePattern, with_physics
from qahc_env.physics.params_and_state import SimulatorState
from qahc_env.physics.run import NetworkRun
from qahc_env.physics.trace import Trace
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.commands import CommandTable
from qahc_env.task.episodes import set_conditions
from qahc_env.task.figures import FIGURES
from qahc_env.task.hidden import EXTRA_DRAW, OUTAGE, faults_of
from qahc_env.task.outcomes import OUTCOMES, TERM_KEYS, info_keys
from qahc_env.task.params_and_state import TaskState
from qahc_env.task.step import give_command


def check_recordable(scenario: Scenario) -> None:
    doses = len(scenario.boosters) * scenario.doses_per_step
    for what, per_step in (("node-steps", len(scenario.network.nodes)), ("doses", doses)):
        limits.check(scenario.name, f"{what} to record", scenario.clock.steps * per_step, limits.RECORDED_VALUES)


class Recording:
    """Made from the state at the start; `add` each state after that. The arrays have a row for each step run."""

    def __init__(self, scenario: Scenario, start: TaskState) -> None:
        check_recordable(scenario)
        self.scenario, self.commands = scenario, CommandTable(scenario)
        self.is_commanded = self.commands.is_commanded(start.simulator)
        self.trace = Trace(scenario.network)
        self.trace.record(start.simulator)
        self._start = start.copy()
        self._outcomes: list[np.ndarray] = []
        self._values: list[np.ndarray] = []
        self._doses: list[np.ndarray] = []
        self._requested_by, self._compliant_by = np.zeros((2, len(start.simulator.meters.requested_by)))

    def add(self, state: TaskState) -> None:
        self.trace.record(state.simulator)
        self._outcomes.append(state.outcome.copy())
        self._values.append(self.commands.read(state.simulator))
        self._doses.append(state.simulator.doses.copy())
        self._requested_by += state.simulator.meters.requested_by
        self._compliant_by += state.simulator.meters.compliant_by

    @property
    def steps(self) -> int:
        return len(self._outcomes)

    @property
    def hours(self) -> int:
        return self.trace.hours

    @property
    def values(self) -> np.ndarray:
        """What was in force at the end of each step, by entry of the action."""
        return np.reshape(self._values, (self.steps, len(self.commands.names)))

    @property
    def speeds(self) -> np.ndarray:
        return self.values[:, self.commands.kinds == "speed"]

    @property
    def doses(self) -> np.ndarray:
        """By step, part of the step and booster."""
        return np.reshape(self._doses, (self.steps, *self._start.simulator.doses.shape))

    @property
    def prices(self) -> np.ndarray:
        """The price per kWh in every step of the episode, run or not."""
        scenario, episode = self.scenario, self._start.episode
        hours = np.arange(scenario.clock.steps) // scenario.clock.steps_per_hour
        tariff = scenario.step_prices if scenario.is_plan else episode.tariff[hours]
        return tariff * episode.price_factors[hours]

    @property
    def consumer_compliance(self) -> dict[str, float]:
        """By id of each consumer that has asked for water: the share of it that came within the band."""
        ids = self.scenario.node_ids(np.unique(self.scenario.network.demands.node))
        volumes = zip(ids, self._compliant_by, self._requested_by, strict=True)
        return {name: min(compliant / requested, 1.0) for name, compliant, requested in volumes if requested > 0}

    def outcome(self, name: str) -> np.ndarray:
        return np.reshape(self._outcomes, (self.steps, len(OUTCOMES)))[:, OUTCOMES.index(name)]

    def summary(self) -> dict[str, float]:
        """The score and its terms, and each figure's total."""
        volumes, keys = self.outcome("requested_m3"), info_keys(self.scenario)
        per_hour = self.scenario.clock.steps_per_hour
        totals: dict[str, Callable[[np.ndarray], Any]] = {
            "sum": np.sum,
            "mean": np.mean,
            "mean by volume": lambda values: np.average(values, weights=volumes if volumes.any() else None),
            "hours with a zero": lambda values: len(set(np.flatnonzero(values == 0) // per_hour)),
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
        """At each step, under the commands that begin then. Few need them, so the hydraulics are run again."""
        scenario, values = self.scenario, self.values
        run, districts = NetworkRun(scenario.network, boosters=scenario.boosters), scenario.districts.copy()
        commanded = np.flatnonzero(self.is_commanded).tolist()

        def operate(step: int, state: SimulatorState) -> None:
            set_conditions(self._start.episode, districts, step // scenario.clock.steps_per_hour, state.hydraulics)
            for at in commanded:
                give_command(self.commands.entries, at, values[min(step, self.steps - 1), at], state)

        run.restart(self._start.simulator.hydraulics)
        return run.pressures_and_flows(self.hours, operate)

    def operation(self) -> Operation:
        scenario, simulator = self.scenario, self._start.simulator
        episode, hidden = self._start.episode, self._start.episode.hidden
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
        courses = self.commands.courses(self.values, self.is_commanded)
        if scenario.dosing != "agent" and not scenario.is_plan:  # no command set these doses
            kind = SETPOINT if scenario.dosing == "setpoint" else FLOWPACED
            for at, node in enumerate(scenario.boosters):
                courses.append(SourcePattern(node, kind, self.doses[..., at].ravel()))
        return Operation(
            network=dataclasses.replace(network, name=scenario.name),
            demand_factors=episode.demand_factors[: self.hours],
            price_factors=episode.price_factors[: self.hours],
            courses=tuple(courses),
            band=scenario.band,
            local_demand_factors=hidden.district_factors[: self.hours, scenario.districts].T,
            extra_draws=tuple(
                ExtraDraw(draw.element, draw.flow, range(draw.start, draw.end))
                for draw in faults_of(hidden, EXTRA_DRAW, self.hours)
            ),
        )
