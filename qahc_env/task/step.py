"""Reset and step one state. Single, vector and look-ahead use all come here."""

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import assign, clear
from qahc_env.controllability.gramian import measure
from qahc_env.dosing.mpc import ChlorineMpc
from qahc_env.hydraulics.tanks import set_level
from qahc_env.quality.grid import fill_pipes
from qahc_env.scenario.episodes import draw_episode
from qahc_env.simulator.hour import run_hour
from qahc_env.task import params_and_state as packs
from qahc_env.task.actions import apply_action
from qahc_env.task.params_and_state import TaskParams, TaskState, TaskWork
from qahc_env.task.score import score_hour, set_settlement_prices

_FORECAST_GAIN = 0.4  # the weight of the newest hour in the demand forecast


@kernel
def reset(task: TaskParams, state: TaskState) -> None:
    """Start the episode whose seed and number the state holds."""
    simulator, episode = state.simulator, state.episode
    assign(simulator, task.start)
    draw_episode(task.generator, episode, simulator.chlorine.node)
    fill_pipes(task.simulator.grid, simulator.chlorine)
    for tank, level in enumerate(episode.levels):
        set_level(task.simulator.hydraulics, simulator.hydraulics, tank, level)
        simulator.mean_flows.volume[tank] = simulator.hydraulics.volume[tank]
    for pump, link in enumerate(task.actuators.links):
        state.speeds[pump] = simulator.hydraulics.setting[link]
    clear(state.proxies)
    for target in range(len(state.proxies.reach)):
        state.proxies.reach[target] = state.proxies.diagonal[target] = 0.0
    for entry in range(len(state.outcome)):
        state.outcome[entry] = entry == packs.SERVED or entry == packs.COMPLIANCE
    state.hour, state.demand_ratio = 0, 1.0
    set_settlement_prices(task, state)


@kernel
def step(task: TaskParams, state: TaskState, work: TaskWork, mpc: ChlorineMpc | None, action: np.ndarray) -> None:
    """Run an hour, and leave what it came to in `state.outcome`."""
    hydraulics, instruments, hour = state.simulator.hydraulics, task.instruments, state.hour
    hydraulics.demand_factor = state.episode.demand_factors[hour]
    hydraulics.price_factor = state.episode.price_factors[hour]
    apply_action(task.actuators, action, state.simulator)
    run_hour(task.simulator, state.simulator, work.simulator, mpc)
    state.hour += 1
    if instruments.usual_demand[hour] > 0 and state.simulator.meters.requested > 0:
        ratio = hydraulics.demand_factor / instruments.usual_demand[hour]
        state.demand_ratio += _FORECAST_GAIN * (ratio - state.demand_ratio)
    if instruments.measures_gramian:
        measure(task.gramian, state.simulator.mean_flows, work.gramian, state.proxies)
    starts = 0
    for pump, link in enumerate(task.actuators.links):
        starts += state.speeds[pump] == 0 and hydraulics.setting[link] > 0
        state.speeds[pump] = hydraulics.setting[link]
    state.outcome[packs.TRACE], state.outcome[packs.STARTS] = state.proxies.trace, starts
    score_hour(task, state)
