"""The packs of a task: the task, which never changes; its state, which is a value; and scratch space."""

from qahc_env.compiled.packed import Floats, Ints, Packed
from qahc_env.controllability.gramian import Gramian, GramianWork, Proxies
from qahc_env.scenario.episodes import Episode, Generator
from qahc_env.simulator.params_and_state import SimulatorParams, SimulatorState, SimulatorWork
from qahc_env.task.actions import Actuators

# What an hour comes to. The entries up to the trace are those of a step's info.
OUTCOMES = (
    "energy_kwh", "energy_cost", "chlorine_kg", "served", "compliance", "cost", "gramian_trace",
    "reward", "requested", "pump_starts",
)  # fmt: skip
ENERGY, ENERGY_COST, CHLORINE, SERVED, COMPLIANCE, PENALTY, TRACE, REWARD, REQUESTED, STARTS = range(len(OUTCOMES))


class Scoring(Packed):
    """What one unit of each thing adds to the score: 0 where its divisor is."""

    per_cost: float
    per_noncompliant: float
    per_unserved: float
    per_shortfall: Floats  # by tank
    safe_levels: Floats
    tank_energy: Floats
    chlorine_price: float


class Instruments(Packed):
    sensors: Ints
    picked: Ints  # the readings that are observed
    centre: Floats  # of each of those
    gain: Floats
    usual_demand: Floats  # the noise-free factor, by hour
    base_demand: Floats
    measures_gramian: bool


class TaskParams(Packed):
    simulator: SimulatorParams
    gramian: Gramian
    generator: Generator
    actuators: Actuators
    scoring: Scoring
    instruments: Instruments
    tariff: Floats
    start: SimulatorState  # before the episode's own levels and chlorine
    hours: int


class TaskState(Packed):
    simulator: SimulatorState
    episode: Episode
    proxies: Proxies
    outcome: Floats  # of the last hour
    speeds: Floats  # at the end of the last hour
    hour: int
    buy_back_price: float
    credit_price: float
    demand_ratio: float  # measured demand over usual demand, smoothed


class TaskWork(Packed):
    simulator: SimulatorWork
    gramian: GramianWork
    readings: Floats
