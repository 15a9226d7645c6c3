"""The observation: named readings, each scaled by constants of the scenario. `Layout` and `observe` list them alike."""

import math
from collections.abc import Iterator

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.controllability.gramian import EIGENVALUE_FLOOR
from qahc_env.errors import InputError
from qahc_env.hydraulics.tanks import tank_level
from qahc_env.scenario.scenario import PRICE_HOURS, Scenario
from qahc_env.task.params_and_state import Instruments, TaskParams, TaskState, TaskWork

BOUND = 100.0  # of the observation space: far enough out that a price spike is not clipped

_Entry = tuple[str, str, float, float]  # name, the quantity that it belongs to, and the readings at -1 and at 1
_TYPICAL_TRACE = 0.2  # for each target


class Layout:
    """The entries of a scenario's observation: reading = centre + half_range * entry."""

    def __init__(self, scenario: Scenario) -> None:
        entries = list(_entries(scenario))
        self.readings = len(entries)
        self.picked = [at for at, (name, *_) in enumerate(entries) if _group(name) in scenario.settings.observe]
        self.names = [entries[at][0] for at in self.picked]
        self._quantities = np.array([entries[at][1] for at in self.picked], str)
        low, high = np.reshape([entries[at][2:] for at in self.picked], (-1, 2)).T
        self.centre, self.half_range = (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)
        self._scenario = scenario
        if not self.names:
            raise scenario.inputs.document.error("observe", "these groups are empty in this scenario")

    def decode(self, observation: np.ndarray) -> np.ndarray:
        if np.shape(observation)[-1:] != (len(self.names),):
            raise InputError(f"an observation has {len(self.names)} entries, not shape {np.shape(observation)}")
        return self.centre + self.half_range * observation

    def quantities(self, observation: np.ndarray) -> dict[str, np.ndarray]:
        """The readings, gathered by the second word of each of `_entries`. Those not observed are absent."""
        readings = self.decode(observation)
        return {str(name): readings[self._quantities == name] for name in dict.fromkeys(self._quantities)}

    def instruments(self) -> Instruments:
        scenario = self._scenario
        return Instruments(
            sensors=scenario.sensors,
            picked=self.picked,
            centre=self.centre,
            gain=1 / self.half_range,
            usual_demand=scenario.usual(scenario.demand),
            base_demand=scenario.base_demand,
            measures_gramian="gramian" in scenario.settings.observe,
        )


def _group(name: str) -> str:
    return name.partition(":")[0]


def _entries(scenario: Scenario) -> Iterator[_Entry]:
    network, targets = scenario.network, scenario.node_ids(scenario.targets)
    for suffix, quantity in (("", "levels"), (" at start", "start_levels")):
        for name, tank in zip(network.tank_ids, network.tanks, strict=True):
            yield f"level:{name}{suffix}", quantity, tank.min_level, tank.max_level
    for name in scenario.node_ids(scenario.sensors):
        yield f"chlorine:{name}", "chlorine", 0.0, max(scenario.settings.chlorine.setpoint, 0.5)
    for name in targets:
        yield f"gramian:reach {name}", "reach", 0.0, 1.0
    yield "gramian:coverage", "coverage", 0.0, 1.0
    yield "gramian:trace", "trace", 0.0, _TYPICAL_TRACE * len(targets)
    yield "gramian:log_det", "log_det", math.log(EIGENVALUE_FLOOR) * len(targets), 0.0
    yield "gramian:log10_min_eigenvalue", "log10_smallest", math.log10(EIGENVALUE_FLOOR), 0.0
    yield "clock:sin", "clock", -1.0, 1.0
    yield "clock:cos", "clock", -1.0, 1.0
    yield "clock:hours_left", "hours_left", 0.0, scenario.hours
    for hour in range(PRICE_HOURS):
        yield f"price:+{hour}h", "prices", 0.0, 2 * scenario.mean_price
    yield "price:buy_back", "buy_back_price", 0.0, 2 * scenario.mean_price
    yield "price:credit", "credit_price", 0.0, 2 * scenario.mean_price
    mean_demand = scenario.nominal_demand[:24].mean()
    yield "demand:last", "last_demand", 0.0, 2 * mean_demand
    yield "demand:forecast", "demand_forecast", 0.0, 2 * mean_demand
    for name, highest in zip(scenario.pump_ids, scenario.max_speed, strict=True):
        yield f"speed:{name}", "speeds", 0.0, highest


@kernel
def observe(task: TaskParams, state: TaskState, work: TaskWork, observation: np.ndarray) -> None:
    instruments, proxies, readings, hour = task.instruments, state.proxies, work.readings, state.hour
    at = len(state.episode.levels)
    for tank in range(at):
        readings[tank] = tank_level(task.simulator.hydraulics, state.simulator.hydraulics, tank)
    at = _append(readings, at, state.episode.levels)
    for node in instruments.sensors:
        readings[at], at = state.simulator.chlorine.node[node], at + 1
    at = _append(readings, at, proxies.reach)
    log10_smallest = math.log10(max(proxies.smallest, EIGENVALUE_FLOOR))
    at = _append(readings, at, (proxies.coverage, proxies.trace, proxies.log_det, log10_smallest))
    angle = math.tau * (task.simulator.hydraulics.clock_start + hour * nw.HOUR) / nw.DAY
    at = _append(readings, at, (math.sin(angle), math.cos(angle), float(task.hours - hour)))
    for ahead in range(hour, hour + PRICE_HOURS):
        readings[at], at = task.tariff[ahead] * state.episode.price_factors[ahead], at + 1
    forecast = instruments.base_demand[hour] * instruments.usual_demand[hour] * state.demand_ratio
    at = _append(readings, at, (state.buy_back_price, state.credit_price, state.simulator.meters.requested, forecast))
    _append(readings, at, state.speeds)
    for entry, reading in enumerate(instruments.picked):
        scaled = (readings[reading] - instruments.centre[entry]) * instruments.gain[entry]
        observation[entry] = min(max(scaled, -BOUND), BOUND)


@kernel
def _append(readings: np.ndarray, at: int, values: np.ndarray | tuple[float, ...]) -> int:
    for value in values:
        readings[at], at = value, at + 1
    return at
