"""A task's parameters, which never change; its state, which is a value; and scratch space."""

from typing import Annotated, Any

import numpy as np

from qahc_env.compiled.packed import Floats, Ints, Packed, record
from qahc_env.physics.linear.gramian import Gramian, Proxies
from qahc_env.physics.params_and_state import SimulatorParams, SimulatorState, SimulatorWork
from qahc_env.physics.snapshot import Snapshot
from qahc_env.physics.transport.grid import Substance
from qahc_env.physics.transport.route import Flows
from qahc_env.task.episodes import Episode, Generator

ACTION_ENTRY = record(row=int, element=int, on_from=float, lowest=float, highest=float)
OBSERVATION_ENTRY = record(row=int, element=int, centre=float, gain=float, stream=int, noise=float, bias=float)
SCORE_PART = record(row=int, element=int, constant=float, per_unit=float, is_penalty=bool)


class TaskParams(Packed):
    simulator: SimulatorParams
    gramian: Gramian
    generator: Generator
    actions: Annotated[Any, ACTION_ENTRY, 1]
    observations: Annotated[Any, OBSERVATION_ENTRY, 1]
    score: Annotated[Any, SCORE_PART, 1]
    controlled: Ints  # the pumps that the action sets
    districts: Ints  # by node, or none
    usual_demand: Floats  # the noise-free factor, by hour
    base_demand: Floats  # m3 by hour, before any factor
    start: SimulatorState  # before the episode's own levels and chlorine
    hours: int
    is_continuing: bool
    water_price_ratio: float  # the price of a kWh in stored water, over the mean of the prices in view
    water_price_swing: float  # the factor on that under a high load, and its divisor under a low one
    gramian_decay_factor: float  # not the episode's own, where that would give it away
    observes_snapshot: bool


class TaskState(Packed):
    simulator: SimulatorState
    episode: Episode
    proxies: Proxies
    outcome: Floats  # of the last hour
    speeds: Floats  # of every pump of the network, at the end of the last hour
    start_history: Ints  # by pump: bit n is set if it started n hours before the last one
    starts: Ints  # by pump, since the reset
    volumes_before: Floats  # by tank, an hour ago
    water_price: float  # of a kWh in stored water, in a continuing task
    water_price_before: float
    stuck_reading: float  # what the sensor that is stuck measured as it failed
    hour: int
    buy_back_price: float
    credit_price: float
    demand_ratio: float  # measured demand over usual demand, smoothed
    demand_level: float  # the same, over about a day

    # For Python. Each is a view, which may be written to.

    @property
    def tank_volumes(self) -> np.ndarray:
        return self.simulator.hydraulics.volume

    @property
    def chlorine(self) -> Substance:
        return self.simulator.chlorine

    @property
    def reactants(self) -> list[Substance]:
        """Chlorine, and then organic matter and THM where they are computed."""
        simulator = self.simulator
        return [each for each in (simulator.chlorine, simulator.organic_matter, simulator.thm) if each.node.size]

    @property
    def mean_flows(self) -> Flows:
        return self.simulator.mean_flows


class TaskWork(Packed):
    simulator: SimulatorWork
    now: Snapshot
