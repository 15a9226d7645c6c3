"""A task's parameters, which never change; its state, which is a value; and scratch space."""

from typing import Annotated, Any

import numpy as np

from qahc_env.compiled.packed import Floats, Ints, Matrix, Packed, record
from qahc_env.physics.linear.gramian import Gramian, Proxies
from qahc_env.physics.params_and_state import SimulatorParams, SimulatorState, SimulatorWork
from qahc_env.physics.snapshot import Snapshot
from qahc_env.physics.transport.grid import Substance
from qahc_env.physics.transport.route import Flows
from qahc_env.task.episodes import Episode, Generator

COMMAND = record(
    kind=int, element=int, on_from=float, lowest=float, highest=float, link=int, usual=float, grain=int, constant=float
)
OBSERVATION_ENTRY = record(row=int, element=int, centre=float, gain=float, stream=int, noise=float, bias=float)
SCORE_PART = record(row=int, element=int, constant=float, per_unit=float, is_penalty=bool)


class Limits(Packed):
    """A plan's limits, in m, m3/s, kW, mg/L, hours and ug/L. Where there is no limit, the value is infinite."""

    pressure: Floats  # by node
    reserve: Floats  # by tank, as are the next two
    ceiling: Floats
    final_level: Floats
    lowest_flow: Floats  # by link, as is the next
    highest_flow: Floats
    running_flow: Floats  # by pump of the network, as are the next two: the least while it runs
    circulating: Floats  # the most minutes in a step
    needs: Ints  # the pump without which it may not run, or NONE
    power: float
    sources: Ints  # the reservoirs that have a limit or a price
    daily_volume: Floats  # m3, by source
    source_price: Floats  # of 1 m3
    day: Ints  # by step: whole days since the start
    day_share: Floats  # by step: how much of its day is planned
    lowest_chlorine: float
    highest_chlorine: float
    age: float
    thm: float
    repeats: bool  # so its last moment is its first
    is_used: bool

    @property
    def has_quality(self) -> bool:
        return bool(np.isfinite([self.lowest_chlorine, self.highest_chlorine, self.age, self.thm]).any())


class TaskParams(Packed):
    simulator: SimulatorParams
    gramian: Gramian
    generator: Generator
    commands: Annotated[Any, COMMAND, 1]
    observations: Annotated[Any, OBSERVATION_ENTRY, 1]
    score: Annotated[Any, SCORE_PART, 1]
    limits: Limits
    controlled: Ints  # the pumps that the action sets
    districts: Ints  # by node, or none
    usual_demand: Floats  # the noise-free factor, by hour
    demand_rates: Floats  # m3/h by step, before any factor
    start: SimulatorState  # before the episode's own levels and chlorine
    steps: int
    steps_per_hour: int
    forecast_gain: float  # the weight of the newest step in the demand forecast
    level_gain: float  # and in the level of demand
    is_continuing: bool
    water_price_ratio: float  # the price of a kWh in stored water, over the mean of the prices in view
    water_price_swing: float  # the factor on that under a high load, and its divisor under a low one
    gramian_decay_factor: float  # not the episode's own, where that would give it away
    observes_snapshot: bool


class TaskState(Packed):
    simulator: SimulatorState
    episode: Episode
    proxies: Proxies
    outcome: Floats  # of the last step
    speeds: Floats  # of every pump of the network, at the end of the last step
    start_times: Matrix  # s since the reset, by pump and with the latest first. It has room for a day's
    starts: Ints  # by pump, since the reset
    volumes_before: Floats  # by tank, a step ago
    supplied_today: Floats  # m3, by source of a plan's limits
    water_price: float  # of a kWh in stored water, in a continuing task
    water_price_before: float
    stuck_reading: float  # what the sensor that is stuck measured as it failed
    step: int  # those done
    hour: int  # whole ones since the reset: it picks the prices, the demand and the faults
    is_under_way: bool  # not before the first reset, or if an interrupt has left half a step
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
    slacks: Floats  # of a plan's limits in the last step: see `breach`
