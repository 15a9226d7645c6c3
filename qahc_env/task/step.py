"""Reset, step and observe one state. Single, vector and look-ahead use all come here."""

import math

import numpy as np

from qahc_env.compiled.jit import kernel, separate_kernel, thin_kernel
from qahc_env.compiled.packed import assign, clear
from qahc_env.network import NONE
from qahc_env.network.clock import PRICE_HOURS
from qahc_env.physics.hydraulics.conditions import has_even_demand
from qahc_env.physics.hydraulics.controls import running_speed
from qahc_env.physics.hydraulics.tanks import set_level, tank_level
from qahc_env.physics.linear.gramian import GramianWork, measure
from qahc_env.physics.linear.mpc import ChlorineMpc
from qahc_env.physics.loop import run_step
from qahc_env.physics.params_and_state import SimulatorState, fill_from_nodes
from qahc_env.physics.snapshot import Snapshot, solve_snapshot
from qahc_env.task.actuators import ACTUATORS
from qahc_env.task.breach import judge
from qahc_env.task.episodes import draw_episode, set_conditions
from qahc_env.task.figures import FIGURES
from qahc_env.task.hidden import STUCK_SENSOR, fault_in, sensor_error
from qahc_env.task.observations import BOUND, OBSERVATIONS
from qahc_env.task.outcomes import OUTCOMES, REWARD, TERM_KEYS
from qahc_env.task.params_and_state import TaskParams, TaskState, TaskWork
from qahc_env.task.score import TERMS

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
        state.starts[pump] = 0
        for start in range(state.start_times.shape[1]):
            state.start_times[pump, start] = -math.inf
    clear(state.proxies)
    for target in range(len(state.proxies.reach)):
        state.proxies.reach[target] = state.proxies.diagonal[target] = 0.0
    state.step = state.hour = 0
    state.is_under_way = True
    state.demand_ratio = state.demand_level = 1.0
    hours = task.steps // task.steps_per_hour
    total, lowest = 0.0, np.inf
    for hour in range(hours):
        price = episode.tariff[hour] * episode.price_factors[hour]
        total, lowest = total + price, min(lowest, price)
    state.buy_back_price, state.credit_price = max(total / hours, 0.0), max(lowest, 0.0)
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
    """Run a step, and leave what it came to in `state.outcome`. The parts that are None are left out."""
    hydraulics = state.simulator.hydraulics
    set_conditions(state.episode, task.districts, state.hour, hydraulics)
    for tank, volume in enumerate(hydraulics.volume):
        state.volumes_before[tank] = volume
    give_commands(task, state, action)
    state.is_under_way = False  # an interrupt while a kernel compiles leaves half a step, and then only a reset goes on
    run_step(task.simulator, state.simulator, work.simulator, mpc)
    if task.is_continuing:
        state.water_price_before = _water_price(task, state)
    _update_forecast(task, state)
    if gramian_work is not None:
        flows = state.simulator.mean_flows
        own_decay, flows.decay_factor = flows.decay_factor, task.gramian_decay_factor
        measure(task.gramian, flows, gramian_work, state.proxies)
        flows.decay_factor = own_decay
    state.step += 1
    state.hour = state.step // task.steps_per_hour
    if task.is_continuing:
        state.water_price = _water_price(task, state)
    _count_starts(task, state)
    _note_stuck_reading(task, state)
    _write_figures(task, state)
    _add_score(task, state)
    if task.limits.is_used:
        _judge_limits(task, state, work)
    state.is_under_way = True


@kernel
def give_commands(task: TaskParams, state: TaskState, action: np.ndarray) -> None:
    for at, command in enumerate(task.commands):
        share = (min(max(action[at], -1.0), 1.0) - command.on_from) / (1 - command.on_from)
        value = command.lowest + share * (command.highest - command.lowest)
        if command.grain:
            value = min(max(np.rint(value * command.grain) / command.grain, command.lowest), command.highest)
        if command.link == NONE or state.simulator.hydraulics.commanded[command.link]:
            give_command(task.commands, at, value if share >= 0 else 0.0, state.simulator)


@kernel
def give_command(commands: np.ndarray, at: int, value: float, state: SimulatorState) -> None:
    _actuate(commands[at].kind, state, commands[at], value)


@separate_kernel
def _judge_limits(task: TaskParams, state: TaskState, work: TaskWork) -> None:
    extremes = work.simulator.extremes
    if state.step == task.steps and not task.limits.repeats:  # the pressures of the last moment count too
        solve_now(task, state, work, work.now)
        for node, pressure in enumerate(work.now.pressure):
            extremes.pressure[node] = min(extremes.pressure[node], pressure)
    judge(task.limits, extremes, state, work.slacks)


@kernel
def _water_price(task: TaskParams, state: TaskState) -> float:
    """Stored water saves later pumping, so its price follows the prices in view now, and the load."""
    total = 0.0
    for ahead in range(state.hour, state.hour + PRICE_HOURS):
        total += state.episode.tariff[ahead] * state.episode.price_factors[ahead]
    price = task.water_price_ratio * max(total / PRICE_HOURS, 0.0)
    if task.water_price_swing == 1:
        return price
    load = math.log(state.demand_level * state.simulator.hydraulics.roughness_factor) / _HIGH_LOAD
    return price * math.pow(task.water_price_swing, min(max(load, -1.0), 1.0))


@kernel
def _update_forecast(task: TaskParams, state: TaskState) -> None:
    hydraulics, rate = state.simulator.hydraulics, state.simulator.meters.requested * task.steps_per_hour
    usual, base = task.usual_demand[state.hour], task.demand_rates[state.step]
    if usual > 0 and base > 0 and rate > 0:
        factor = hydraulics.demand_factor if has_even_demand(hydraulics) else rate / base
        state.demand_ratio += task.forecast_gain * (factor / usual - state.demand_ratio)
        state.demand_level += task.level_gain * (factor / usual - state.demand_level)


@kernel
def _count_starts(task: TaskParams, state: TaskState) -> None:
    for pump, row in enumerate(task.simulator.hydraulics.pumps):
        speed = running_speed(state.simulator.hydraulics, row.link)
        if state.speeds[pump] == 0 and speed > 0:
            for start in range(state.start_times.shape[1] - 1, 0, -1):
                state.start_times[pump, start] = state.start_times[pump, start - 1]
            state.start_times[pump, 0] = (state.step - 1) * task.simulator.step
            state.starts[pump] += 1
        state.speeds[pump] = speed


@kernel
def _note_stuck_reading(task: TaskParams, state: TaskState) -> None:
    hidden, simulator = state.episode.hidden, state.simulator
    stuck = fault_in(hidden, STUCK_SENSOR, state.hour)
    if stuck != NONE and hidden.faults[stuck].start * task.steps_per_hour == state.step:
        sensor = task.generator.hidden.sensors[hidden.faults[stuck].element]
        if sensor.is_level:
            state.stuck_reading = tank_level(task.simulator.hydraulics, simulator.hydraulics, sensor.element)
        else:
            state.stuck_reading = simulator.chlorine.node[sensor.element]


@kernel
def _write_figures(task: TaskParams, state: TaskState) -> None:
    """Write the step's figures into `state.outcome`, and zero the rest of it, which is the score."""
    for entry in range(len(state.outcome)):
        state.outcome[entry] = _figure(entry, task, state) if entry < _FIGURE_COUNT else 0.0


@kernel
def _add_score(task: TaskParams, state: TaskState) -> None:
    for part in task.score:
        value = part.per_unit * _amount(part.row, task, state, part.element, part.constant)
        state.outcome[_FIRST_TERM + part.row] += value
        state.outcome[_COST] += value if part.is_penalty else 0.0
        state.outcome[REWARD] -= value


@thin_kernel
def solve_now(task: TaskParams, state: TaskState, work: TaskWork, now: Snapshot) -> None:
    """Solve the present moment into `now`, under the coming step's demand and with the last commands."""
    assign(now.hydraulics, state.simulator.hydraulics)
    set_conditions(state.episode, task.districts, state.hour, now.hydraulics)
    solve_snapshot(task.simulator.hydraulics, work.simulator.hydraulics, now)


@separate_kernel
def report(task: TaskParams, state: TaskState, work: TaskWork, observation: np.ndarray, outcome: np.ndarray) -> None:
    """Write the state's observation, and the outcome of its last step."""
    if task.observes_snapshot:
        solve_now(task, state, work, work.now)
    hidden = state.episode.hidden
    stuck = fault_in(hidden, STUCK_SENSOR, state.hour)
    stuck_stream = NONE if stuck == NONE else task.generator.hidden.sensors[hidden.faults[stuck].element].stream
    for at, entry in enumerate(task.observations):
        reading, read_at = _read(entry.row, task, state, work.now, entry.element), state.step
        if entry.stream == stuck_stream:
            reading, read_at = state.stuck_reading, hidden.faults[stuck].start * task.steps_per_hour
        if entry.noise + entry.bias > 0:
            reading += sensor_error(hidden, entry.stream, entry.noise, entry.bias, read_at)
        observation[at] = min(max((reading - entry.centre) * entry.gain, -BOUND), BOUND)
    for at in range(len(outcome)):
        outcome[at] = state.outcome[at]
