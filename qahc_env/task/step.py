"""Reset, step and observe one state. Single, vector and look-ahead use all come here."""

import math

import numpy as np

from qahc_env.compiled.jit import kernel, thin_kernel
from qahc_env.compiled.linking import separate_kernel
from qahc_env.compiled.packed import assign, clear
from qahc_env.network import NONE
from qahc_env.network.clock import PRICE_HOURS
from qahc_env.physics.hydraulics.conditions import has_even_demand
from qahc_env.physics.hydraulics.controls import running_speed
from qahc_env.physics.hydraulics.tanks import set_level, tank_level
from qahc_env.physics.linear.gramian import GramianWork, measure
from qahc_env.physics.linear.mpc import ChlorineMpc
from qahc_env.physics.loop import run_hour
from qahc_env.physics.params_and_state import fill_from_nodes
from qahc_env.physics.snapshot import Snapshot, solve_snapshot
from qahc_env.task.actuators import ACTUATORS
from qahc_env.task.episodes import draw_episode, set_conditions
from qahc_env.task.figures import FIGURES, STARTS_WINDOW
from qahc_env.task.hidden import STUCK_SENSOR, fault_in, sensor_error
from qahc_env.task.observations import BOUND, OBSERVATIONS
from qahc_env.task.outcomes import OUTCOMES, REWARD, TERM_KEYS
from qahc_env.task.params_and_state import TaskParams, TaskState, TaskWork
from qahc_env.task.score import TERMS

_FORECAST_GAIN = 0.4  # the weight of the newest hour in the demand forecast
_LEVEL_GAIN = 0.05  # and in the level of demand
_HIGH_LOAD = 0.08  # as a logarithm: about the standard deviation of a day's demand
_FIGURE_COUNT = len(FIGURES.names)
_FIRST_TERM, _COST = map(OUTCOMES.index, (TERM_KEYS[0], "cost"))

_actuate, _read, _amount, _figure = (table.switch() for table in (ACTUATORS, OBSERVATIONS, TERMS, FIGURES))


@separate_kernel
def reset(task: TaskParams, state: TaskState) -> None:
    """Draw and begin the episode whose seed and number the state holds."""
    assign(state.simulator, task.start)
    draw_episode(task.generator, state.episode, state.simulator.chlorine.node)
    begin(task, state)


@kernel
def begin(task: TaskParams, state: TaskState) -> None:
    """Make the state agree with its episode's levels and prices, and with the chlorine at its nodes."""
    simulator, episode = state.simulator, state.episode
    simulator.mean_flows.decay_factor = episode.hidden.decay_factor
    simulator.hydraulics.roughness_factor = episode.hidden.roughness_factor
    simulator.hydraulics.efficiency_factor = episode.hidden.efficiency_factor
    fill_from_nodes(task.simulator, simulator)
    for tank, level in enumerate(episode.levels):
        set_level(task.simulator.hydraulics, simulator.hydraulics, tank, level)
        simulator.mean_flows.volume[tank] = simulator.hydraulics.volume[tank]
    for pump, row in enumerate(task.simulator.hydraulics.pumps):
        state.speeds[pump] = simulator.hydraulics.setting[row.link]
        state.start_history[pump] = state.starts[pump] = 0
    clear(state.proxies)
    for target in range(len(state.proxies.reach)):
        state.proxies.reach[target] = state.proxies.diagonal[target] = 0.0
    state.hour = 0
    state.demand_ratio = state.demand_level = 1.0
    total, lowest = 0.0, np.inf
    for hour in range(task.hours):
        price = episode.tariff[hour] * episode.price_factors[hour]
        total, lowest = total + price, min(lowest, price)
    state.buy_back_price, state.credit_price = max(total / task.hours, 0.0), max(lowest, 0.0)
    _note_stuck_reading(task, state)
    _write_figures(task, state)


@separate_kernel
def step(
    task: TaskParams,
    state: TaskState,
    work: TaskWork,
    mpc: ChlorineMpc | None,
    gramian_work: GramianWork | None,
    action: np.ndarray,
) -> None:
    """Run an hour, and leave what it came to in `state.outcome`. The parts that are None are left out."""
    hydraulics, hour = state.simulator.hydraulics, state.hour
    set_conditions(state.episode, task.districts, hour, hydraulics)
    for tank, volume in enumerate(hydraulics.volume):
        state.volumes_before[tank] = volume
    for at, entry in enumerate(task.actions):
        share = (min(action[at], 1.0) - entry.on_from) / (1 - entry.on_from)
        value = entry.lowest + share * (entry.highest - entry.lowest) if share >= 0 else 0.0
        _actuate(entry.row, state.simulator, entry.element, value)
    state.hour = -1  # an interrupt while a kernel compiles leaves half a step, and then only a reset goes on
    run_hour(task.simulator, state.simulator, work.simulator, mpc)
    if task.is_continuing:
        state.water_price_before = _water_price(task, state, hour)
    _update_forecast(task, state, hour)
    if gramian_work is not None:
        flows = state.simulator.mean_flows
        own_decay, flows.decay_factor = flows.decay_factor, task.gramian_decay_factor
        measure(task.gramian, flows, gramian_work, state.proxies)
        flows.decay_factor = own_decay
    state.hour = hour + 1
    if task.is_continuing:
        state.water_price = _water_price(task, state, hour + 1)
    _count_starts(task, state)
    _note_stuck_reading(task, state)
    _write_figures(task, state)
    _add_score(task, state)


@kernel
def _water_price(task: TaskParams, state: TaskState, hour: int) -> float:
    """Stored water saves later pumping, so its price follows the prices in view at this hour, and the load."""
    total = 0.0
    for ahead in range(hour, hour + PRICE_HOURS):
        total += state.episode.tariff[ahead] * state.episode.price_factors[ahead]
    price = task.water_price_ratio * max(total / PRICE_HOURS, 0.0)
    if task.water_price_swing == 1:
        return price
    load = math.log(state.demand_level * state.simulator.hydraulics.roughness_factor) / _HIGH_LOAD
    return price * math.pow(task.water_price_swing, min(max(load, -1.0), 1.0))


@kernel
def _update_forecast(task: TaskParams, state: TaskState, hour: int) -> None:
    hydraulics, requested = state.simulator.hydraulics, state.simulator.meters.requested
    if task.usual_demand[hour] > 0 and task.base_demand[hour] > 0 and requested > 0:
        factor = hydraulics.demand_factor if has_even_demand(hydraulics) else requested / task.base_demand[hour]
        state.demand_ratio += _FORECAST_GAIN * (factor / task.usual_demand[hour] - state.demand_ratio)
        state.demand_level += _LEVEL_GAIN * (factor / task.usual_demand[hour] - state.demand_level)


@kernel
def _count_starts(task: TaskParams, state: TaskState) -> None:
    for pump, row in enumerate(task.simulator.hydraulics.pumps):
        speed = running_speed(state.simulator.hydraulics, row.link)
        has_started = state.speeds[pump] == 0 and speed > 0
        state.start_history[pump] = (2 * state.start_history[pump] + has_started) % 2**STARTS_WINDOW
        state.starts[pump] += has_started
        state.speeds[pump] = speed


@kernel
def _note_stuck_reading(task: TaskParams, state: TaskState) -> None:
    hidden, simulator = state.episode.hidden, state.simulator
    stuck = fault_in(hidden, STUCK_SENSOR, state.hour)
    if stuck != NONE and hidden.faults[stuck].start == state.hour:
        sensor = task.generator.hidden.sensors[hidden.faults[stuck].element]
        if sensor.is_level:
            state.stuck_reading = tank_level(task.simulator.hydraulics, simulator.hydraulics, sensor.element)
        else:
            state.stuck_reading = simulator.chlorine.node[sensor.element]


@kernel
def _write_figures(task: TaskParams, state: TaskState) -> None:
    """Write the hour's figures into `state.outcome`, and zero the rest of it, which is the score."""
    for entry in range(len(state.outcome)):
        state.outcome[entry] = _figure(entry, task, state) if entry < _FIGURE_COUNT else 0.0


@kernel
def _add_score(task: TaskParams, state: TaskState) -> None:
    for part in task.score:
        value = part.per_unit * _amount(part.row, task, state, part.element, part.constant)
        state.outcome[_FIRST_TERM + part.row] += value
        state.outcome[_COST] += value * part.is_penalty
        state.outcome[REWARD] -= value


@thin_kernel
def solve_now(task: TaskParams, state: TaskState, work: TaskWork, now: Snapshot) -> None:
    """Solve the present moment into `now`, under the coming hour's demand and with the pumps as they were last set."""
    assign(now.hydraulics, state.simulator.hydraulics)
    set_conditions(state.episode, task.districts, state.hour, now.hydraulics)
    solve_snapshot(task.simulator.hydraulics, work.simulator.hydraulics, now)


@separate_kernel
def report(task: TaskParams, state: TaskState, work: TaskWork, observation: np.ndarray, outcome: np.ndarray) -> None:
    """Write the state's observation, and the outcome of its last hour."""
    if task.observes_snapshot:
        solve_now(task, state, work, work.now)
    hidden = state.episode.hidden
    stuck = fault_in(hidden, STUCK_SENSOR, state.hour)
    stuck_stream = NONE if stuck == NONE else task.generator.hidden.sensors[hidden.faults[stuck].element].stream
    for at, entry in enumerate(task.observations):
        reading, read_at = _read(entry.row, task, state, work.now, entry.element), state.hour
        if entry.stream == stuck_stream:
            reading, read_at = state.stuck_reading, hidden.faults[stuck].start
        if entry.noise + entry.bias > 0:
            reading += sensor_error(hidden, entry.stream, entry.noise, entry.bias, read_at)
        observation[at] = min(max((reading - entry.centre) * entry.gain, -BOUND), BOUND)
    for at in range(len(outcome)):
        outcome[at] = state.outcome[at]
