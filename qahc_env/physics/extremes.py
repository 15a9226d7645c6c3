"""Meter how near a step comes to a plan's limits. These kernels are separate, so that a task compiles none of them."""

import math

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.blocks import WIDTH, block_at
from qahc_env.compiled.jit import kernel, separate_kernel
from qahc_env.physics.hydraulics import HEAD_TOLERANCE
from qahc_env.physics.hydraulics.controls import running_speed
from qahc_env.physics.hydraulics.tanks import tank_level
from qahc_env.physics.params_and_state import Extremes, SimulatorParams, SimulatorState, SimulatorWork
from qahc_env.physics.transport.plug_flow.reactions import CHLORINE, THM
from qahc_env.physics.transport.plug_flow.series import lowest_and_highest
from qahc_env.physics.transport.sources import LEAST_DOSED_FLOW


@separate_kernel
def clear_extremes(simulator: SimulatorParams, state: SimulatorState, extremes: Extremes) -> None:
    for node in range(len(extremes.pressure)):
        state.lowest_head[node] = math.inf
        extremes.lowest_chlorine[node] = math.inf
        extremes.highest_chlorine[node] = extremes.age[node] = extremes.thm[node] = -math.inf
        extremes.supplied[node] = 0.0
    for tank in range(len(extremes.level)):
        extremes.level[tank], extremes.highest_level[tank] = math.inf, -math.inf
    for link in range(len(extremes.lowest_flow)):
        extremes.lowest_flow[link], extremes.highest_flow[link] = math.inf, -math.inf
    for pump in range(len(extremes.running_flow)):
        extremes.running_flow[pump], extremes.circulating[pump] = math.inf, 0.0
    extremes.power, extremes.was_held = 0.0, _has_held_tank(simulator, state)


@separate_kernel
def note_pumps(simulator: SimulatorParams, state: SimulatorState, extremes: Extremes, power: float) -> None:
    """Call it for each solution, before time moves on and a rule may switch a pump."""
    params, hydraulics = simulator.hydraulics, state.hydraulics
    extremes.power = max(extremes.power, power)
    for pump, row in enumerate(params.pumps):
        speed, ends = running_speed(hydraulics, row.link), params.links[row.link]
        lift = hydraulics.head[ends.end] - hydraulics.head[ends.start]
        extremes.is_circulating[pump] = speed > 0 and lift < simulator.least_lifts[pump] * speed**2
        if speed > 0:
            extremes.running_flow[pump] = min(extremes.running_flow[pump], hydraulics.flow[row.link])


@separate_kernel
def note_hydraulics(
    simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, since: float, end: float
) -> None:
    """Call it at each event, up to the step's `end`. The flows have held `since` the event before."""
    params, extremes = simulator.hydraulics, work.extremes
    _note_flows(simulator, work.flows.link, extremes, state.hydraulics.time - since)
    for pump, is_circulating in enumerate(extremes.is_circulating):
        extremes.circulating[pump] += is_circulating * (state.hydraulics.time - since) / 60
    for tank in range(len(params.tanks)):
        level = tank_level(params, state.hydraulics, tank)
        extremes.level[tank] = min(extremes.level[tank], level)
        extremes.highest_level[tank] = max(extremes.highest_level[tank], level)
    if state.hydraulics.time < end:
        extremes.was_held |= _has_held_tank(simulator, state)
    else:
        for node, row in enumerate(params.nodes):
            extremes.pressure[node] = state.lowest_head[node] - row.elevation


@kernel
def _note_flows(simulator: SimulatorParams, flows: np.ndarray, extremes: Extremes, seconds: float) -> None:
    params = simulator.hydraulics
    for first in range(0, len(params.links), WIDTH):
        at = block_at(first)
        extremes.lowest_flow[at] = min(extremes.lowest_flow[at], flows[at])
        extremes.highest_flow[at] = max(extremes.highest_flow[at], flows[at])
    for node in range(params.junctions, len(params.nodes)):
        if params.nodes[node].kind == nw.RESERVOIR:
            outflow = 0.0
            for link in params.whole.at_fixed_heads:
                if params.links[link].start == node:
                    outflow += flows[link]
                elif params.links[link].end == node:
                    outflow -= flows[link]
            extremes.supplied[node] += max(outflow, 0.0) * seconds


@kernel
def _has_held_tank(simulator: SimulatorParams, state: SimulatorState) -> bool:
    for tank, row in enumerate(simulator.hydraulics.tanks):
        level = tank_level(simulator.hydraulics, state.hydraulics, tank)
        is_between = row.min_level + HEAD_TOLERANCE < level < row.max_level - HEAD_TOLERANCE
        if is_between and state.hydraulics.time < state.hydraulics.held_until[tank]:
            return True
    return False


@separate_kernel
def note_chlorine(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, steps: int) -> None:
    extremes, series = work.extremes, work.plugs.series
    for consumer in simulator.hydraulics.consumers:
        if state.hydraulics.flow[consumer.branch] >= LEAST_DOSED_FLOW:
            node = consumer.node
            lowest, highest = lowest_and_highest(series[CHLORINE, node], steps)
            extremes.lowest_chlorine[node] = min(extremes.lowest_chlorine[node], lowest)
            extremes.highest_chlorine[node] = max(extremes.highest_chlorine[node], highest)
            if simulator.chlorine.kinetics.has_byproducts:
                extremes.thm[node] = max(extremes.thm[node], lowest_and_highest(series[THM, node], steps)[1])


@separate_kernel
def note_age(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, steps: int) -> None:
    for consumer in simulator.hydraulics.consumers:
        if state.hydraulics.flow[consumer.branch] >= LEAST_DOSED_FLOW:
            oldest = lowest_and_highest(work.plugs.series[0, consumer.node], steps)[1]
            work.extremes.age[consumer.node] = max(work.extremes.age[consumer.node], oldest)
