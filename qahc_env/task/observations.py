"""The observation: named readings, each scaled by constants of the scenario. Entries come in the order declared."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.packed import table
from qahc_env.errors import InputError
from qahc_env.network.clock import PRICE_HOURS
from qahc_env.physics.hydraulics.tanks import tank_level
from qahc_env.physics.linear.gramian import EIGENVALUE_FLOOR
from qahc_env.physics.snapshot import Snapshot
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.actuators import ALWAYS_ON
from qahc_env.task.commands import CommandTable
from qahc_env.task.figures import starts_within
from qahc_env.task.params_and_state import OBSERVATION_ENTRY, TaskParams, TaskState
from qahc_env.task.streams import sensor_stream
from qahc_env.task.table import KernelTable

BOUND = 100.0  # of the observation space: far enough out that a price spike is not clipped

_TYPICAL_TRACE = 0.2  # for each target
_HIGH_PRESSURE = 100.0  # m
_OLD_WATER = 96.0  # hours
_MOST_STARTS = 12  # that a day of hourly steps has room for
_LEAST_FLOW_RANGE = 1e-3  # m3/s, for a link that carries nothing in ordinary operation


class Reading(NamedTuple):
    label: str  # the entry's name is "group:label"
    low: float  # the reading that is observed as -1
    high: float  # and as 1
    element: int = 0  # what the quantity's kernel is handed
    node: int = nw.NONE  # that it is of
    link: int = nw.NONE


class Quantity(NamedTuple):
    """Its kernel is `(task, state, now, element)`, and returns one reading in physical units."""

    group: str  # what `observe` calls it
    entries: Callable[[Scenario], list[Reading]]
    reads_now: bool = False  # the snapshot `now` is solved only for the quantities that say so
    is_sensor: bool = False  # it has the group's noise and bias


OBSERVATIONS = KernelTable[Quantity]()


def _until_the_end(entries: Callable[[Scenario], list[Reading]]) -> Callable[[Scenario], list[Reading]]:
    """These entries in a task that ends, and none in a continuing one."""
    return lambda scenario: [] if scenario.is_continuing else entries(scenario)


def _tanks(scenario: Scenario, suffix: str = "") -> list[Reading]:
    tanks = enumerate(zip(scenario.network.tank_ids, scenario.network.tanks, strict=True))
    return [Reading(name + suffix, row.min_level, row.max_level, tank, row.node) for tank, (name, row) in tanks]


def _nodes(scenario: Scenario, nodes: Iterable[int], high: float) -> list[Reading]:
    return [Reading(scenario.network.node_ids[node], 0.0, high, node, node) for node in nodes]


@OBSERVATIONS.add(Quantity("level", _tanks, is_sensor=True))
def levels(task: TaskParams, state: TaskState, now: Snapshot, tank: int) -> float:
    return tank_level(task.simulator.hydraulics, state.simulator.hydraulics, tank)


@OBSERVATIONS.add(Quantity("level", _until_the_end(lambda scenario: _tanks(scenario, " at start"))))
def start_levels(task: TaskParams, state: TaskState, now: Snapshot, tank: int) -> float:
    return state.episode.levels[tank]


def _chlorine_sensors(scenario: Scenario) -> list[Reading]:
    return _nodes(scenario, scenario.sensors, max(scenario.settings.chlorine.setpoint, 0.5))


@OBSERVATIONS.add(Quantity("chlorine", _chlorine_sensors, is_sensor=True))
def chlorine(task: TaskParams, state: TaskState, now: Snapshot, node: int) -> float:
    return state.simulator.chlorine.node[node]


def _targets(scenario: Scenario) -> list[Reading]:
    ids = scenario.network.node_ids
    return [Reading(f"reach {ids[node]}", 0.0, 1.0, target, node) for target, node in enumerate(scenario.targets)]


@OBSERVATIONS.add(Quantity("gramian", _targets))
def reach(task: TaskParams, state: TaskState, now: Snapshot, target: int) -> float:
    return state.proxies.reach[target]


@OBSERVATIONS.add(Quantity("gramian", lambda scenario: [Reading("coverage", 0.0, 1.0)]))
def coverage(task: TaskParams, state: TaskState, now: Snapshot, _: int) -> float:
    return state.proxies.coverage


@OBSERVATIONS.add(Quantity("gramian", lambda scenario: [Reading("trace", 0.0, _TYPICAL_TRACE * len(scenario.targets))]))
def trace(task: TaskParams, state: TaskState, now: Snapshot, _: int) -> float:
    return state.proxies.trace


@OBSERVATIONS.add(
    Quantity("gramian", lambda scenario: [Reading("log_det", math.log(EIGENVALUE_FLOOR) * len(scenario.targets), 0.0)])
)
def log_det(task: TaskParams, state: TaskState, now: Snapshot, _: int) -> float:
    return state.proxies.log_det


@OBSERVATIONS.add(
    Quantity("gramian", lambda scenario: [Reading("log10_min_eigenvalue", math.log10(EIGENVALUE_FLOOR), 0.0)])
)
def log10_smallest(task: TaskParams, state: TaskState, now: Snapshot, _: int) -> float:
    return math.log10(max(state.proxies.smallest, EIGENVALUE_FLOOR))


@OBSERVATIONS.add(
    Quantity("clock", lambda scenario: [Reading("sin", -1.0, 1.0, False), Reading("cos", -1.0, 1.0, True)])
)
def clock(task: TaskParams, state: TaskState, now: Snapshot, is_cosine: int) -> float:
    angle = math.tau * (task.simulator.hydraulics.clock_start + state.step * task.simulator.step) / nw.DAY
    return math.cos(angle) if is_cosine else math.sin(angle)


@OBSERVATIONS.add(Quantity("clock", _until_the_end(lambda scenario: [Reading("hours_left", 0.0, scenario.hours)])))
def hours_left(task: TaskParams, state: TaskState, now: Snapshot, _: int) -> float:
    return (task.steps - state.step) / task.steps_per_hour


def _price(scenario: Scenario, label: str, hours_ahead: int = 0) -> Reading:
    return Reading(label, 0.0, 2 * scenario.mean_price, hours_ahead)


def _prices_ahead(scenario: Scenario) -> list[Reading]:
    return [_price(scenario, f"+{ahead}h", ahead) for ahead in range(PRICE_HOURS)]


@OBSERVATIONS.add(Quantity("price", _prices_ahead))
def prices(task: TaskParams, state: TaskState, now: Snapshot, ahead: int) -> float:
    return state.episode.tariff[state.hour + ahead] * state.episode.price_factors[state.hour + ahead]


@OBSERVATIONS.add(Quantity("price", _until_the_end(lambda scenario: [_price(scenario, "buy_back")])))
def buy_back_price(task: TaskParams, state: TaskState, now: Snapshot, _: int) -> float:
    return state.buy_back_price


@OBSERVATIONS.add(Quantity("price", _until_the_end(lambda scenario: [_price(scenario, "credit")])))
def credit_price(task: TaskParams, state: TaskState, now: Snapshot, _: int) -> float:
    return state.credit_price


def _demand(scenario: Scenario, label: str) -> Reading:
    return Reading(label, 0.0, 2 * scenario.nominal_demand[:24].mean())


@OBSERVATIONS.add(Quantity("demand", lambda scenario: [_demand(scenario, "last")]))
def last_demand(task: TaskParams, state: TaskState, now: Snapshot, _: int) -> float:
    """In m3/h, as is the forecast."""
    return state.simulator.meters.requested * task.steps_per_hour


@OBSERVATIONS.add(Quantity("demand", lambda scenario: [_demand(scenario, "forecast")]))
def demand_forecast(task: TaskParams, state: TaskState, now: Snapshot, _: int) -> float:
    return task.demand_rates[state.step] * task.usual_demand[state.hour] * state.demand_ratio


def _pumps(scenario: Scenario, highs: np.ndarray) -> list[Reading]:
    pumps = zip(scenario.pump_ids, highs, scenario.pumps, scenario.pump_links, strict=True)
    return [Reading(name, 0.0, high, pump, link=link) for name, high, pump, link in pumps]


@OBSERVATIONS.add(Quantity("speed", lambda scenario: _pumps(scenario, scenario.max_speed)))
def speeds(task: TaskParams, state: TaskState, now: Snapshot, pump: int) -> float:
    return state.speeds[pump]


@OBSERVATIONS.add(
    Quantity(
        "pressure",
        lambda scenario: _nodes(scenario, scenario.pressure_sensors, _HIGH_PRESSURE),
        reads_now=True,
        is_sensor=True,
    )
)
def pressures(task: TaskParams, state: TaskState, now: Snapshot, node: int) -> float:
    return now.pressure[node]


def _flow_sensors(scenario: Scenario) -> list[Reading]:
    peaks = np.maximum(scenario.peak_flow, _LEAST_FLOW_RANGE)
    ids = scenario.network.link_ids
    return [Reading(ids[link], -peaks[link], peaks[link], link, link=link) for link in scenario.flow_sensors]


@OBSERVATIONS.add(Quantity("flow", _flow_sensors, reads_now=True, is_sensor=True))
def flows(task: TaskParams, state: TaskState, now: Snapshot, link: int) -> float:
    return now.hydraulics.flow[link]


@OBSERVATIONS.add(Quantity("age", lambda scenario: _nodes(scenario, scenario.age_sensors, _OLD_WATER)))
def age(task: TaskParams, state: TaskState, now: Snapshot, node: int) -> float:
    return state.simulator.age.node[node]


def _thm_sensors(scenario: Scenario) -> list[Reading]:
    return _nodes(scenario, scenario.thm_sensors, scenario.settings.byproducts.limit)


@OBSERVATIONS.add(Quantity("thm", _thm_sensors, is_sensor=True))
def thm(task: TaskParams, state: TaskState, now: Snapshot, node: int) -> float:
    return state.simulator.thm.node[node]


def _start_counters(scenario: Scenario) -> list[Reading]:
    return _pumps(scenario, np.clip(scenario.switching.max_starts, 1, _MOST_STARTS))


@OBSERVATIONS.add(Quantity("starts", _start_counters))
def recent_starts(task: TaskParams, state: TaskState, now: Snapshot, pump: int) -> float:
    """The starts that will still count towards `pumps.max_starts` in the coming step."""
    return float(starts_within(state, pump, nw.DAY - task.simulator.step))


def _valves(scenario: Scenario) -> list[Reading]:
    return [
        Reading(own.id, own.lowest if own.on_from == ALWAYS_ON else 0.0, own.highest, at, link=own.link)
        for at, own in enumerate(CommandTable(scenario).commands)
        if own.link in scenario.network.valves
    ]


@OBSERVATIONS.add(Quantity("valve", _valves))
def valves(task: TaskParams, state: TaskState, now: Snapshot, entry: int) -> float:
    """Its setting, or 1 if it is open and 0 if it is shut."""
    command, hydraulics = task.commands[entry], state.simulator.hydraulics
    if command.on_from == ALWAYS_ON:
        return hydraulics.setting[command.link]
    return 0.0 if hydraulics.status[command.link] == nw.CLOSED else 1.0


def _element_of(network: nw.Network, reading: Reading) -> tuple[str, str] | None:
    if reading.node != nw.NONE:
        return "node", network.node_ids[reading.node]
    return None if reading.link == nw.NONE else ("link", network.link_ids[reading.link])


def _error(errors: Any, quantity: Quantity) -> float:
    return getattr(errors, quantity.group) if quantity.is_sensor else 0.0


class ObservationTable:
    """The entries of one scenario's observation: reading = centre + half_range * entry."""

    def __init__(self, scenario: Scenario) -> None:
        rows = [row for row in OBSERVATIONS if row.facts.group in scenario.settings.observe]
        found = [(row, entry) for row in rows for entry in row.facts.entries(scenario)]
        if not found:
            raise scenario.inputs.document.error("observe", "these groups are empty in this scenario")
        self.names = [f"{row.facts.group}:{entry.label}" for row, entry in found]
        self.elements = [_element_of(scenario.network, entry) for _, entry in found]
        self.reads_now = any(row.facts.reads_now for row in rows)
        low, high = np.transpose([(entry.low, entry.high) for _, entry in found])
        self.centre, self.half_range = (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)
        self.entries: Any = table(
            OBSERVATION_ENTRY,
            len(found),
            row=[row.number for row, _ in found],
            element=[entry.element for _, entry in found],
            centre=self.centre,
            gain=1 / self.half_range,
            stream=[sensor_stream(name) for name in self.names],
            noise=[_error(scenario.settings.sensor_noise, row.facts) for row, _ in found],
            bias=[_error(scenario.settings.sensor_bias, row.facts) for row, _ in found],
        )
        self._quantities = np.array([row.name for row, _ in found])

    @property
    def scales(self) -> dict[str, list[float]]:
        """By name: the readings that are observed as -1 and as 1."""
        ends = np.column_stack([self.centre - self.half_range, self.centre + self.half_range])
        return dict(zip(self.names, ends.tolist(), strict=True))

    def decode(self, observation: np.ndarray) -> np.ndarray:
        if np.shape(observation)[-1:] != (len(self.names),):
            raise InputError(f"an observation has {len(self.names)} entries, not shape {np.shape(observation)}")
        return self.centre + self.half_range * observation

    def quantities(self, observation: np.ndarray) -> dict[str, np.ndarray]:
        """The readings, gathered under the names of the kernels above. Those not observed are absent."""
        readings = self.decode(observation)
        return {str(name): readings[..., self._quantities == name] for name in dict.fromkeys(self._quantities)}
