"""Advance chlorine by a run of equal steps at constant flows.

The result is that of stepping the whole network one step at a time. But nodes are visited in the order of flow, and
each takes all its steps at once, so that a pipe's cells are loaded once for the run.
"""

import math
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, kernel, separate_kernel, simd_kernel
from qahc_env.physics.transport.grid import Grid, Substance, pipe_ends_mean
from qahc_env.physics.transport.order import MOST_SWEEPS, next_stretch
from qahc_env.physics.transport.route import STAGNANT, Flows, Route
from qahc_env.physics.transport.upwind.pipes import carry

_LOOP_TOLERANCE = 1e-9  # of the chlorine that comes round


@separate_kernel
def transport(grid: Grid, flows: Flows, route: Route, chlorine: Substance, steps: int) -> None:
    """Where water runs in a loop, that stretch is swept again until what comes round is what was assumed to."""
    first = 0
    while first < len(route.order):
        end, is_loop = next_stretch(route, first)
        stretch = route.order[first:end]
        if is_loop:
            copy_stretch(grid, route, stretch, chlorine, route.before)
            for node in stretch:
                fill(route.series[node, :steps], chlorine.node[node])
        for sweep in range(MOST_SWEEPS):
            _sweep(grid, flows, route, chlorine, stretch, steps)
            if not is_loop or sweep == MOST_SWEEPS - 1 or _loop_closes(grid, route, stretch, steps):
                break
            copy_stretch(grid, route, stretch, route.before, chlorine)
        first = end
    _stand_still(grid, route, chlorine, steps)


@simd_kernel
def total(series: np.ndarray) -> float:
    result = 0.0
    for step in range(len(series)):
        result += series[step]
    return result


@simd_kernel
def fill(series: np.ndarray, value: float) -> None:
    for step in range(len(series)):
        series[step] = value


@simd_kernel
def _sweep(grid: Grid, flows: Flows, route: Route, chlorine: Substance, stretch: np.ndarray, steps: int) -> None:
    arriving = route.arriving[:steps]
    for node in stretch:
        stop, mixer = route.nodes[node], grid.nodes[node]
        series, fed = route.series[node, :steps], False
        for slot in range(grid.first_incident[node], grid.first_incident[node + 1]):
            link = grid.incident[slot]
            passage = route.links[link]
            if passage.downstream != node:
                continue
            entering, share = route.series[passage.upstream, :steps], passage.flow / stop.inflow
            if route.nodes[passage.upstream].position > stop.position:
                passage.assumed = total(entering)
            leaving = series if share == 1 and not fed else arriving
            carry(grid.links[link], passage, chlorine.cell, entering, leaving, route.history)
            if fed:
                for step in range(steps):
                    series[step] += share * arriving[step]
            elif share != 1:
                for step in range(steps):
                    series[step] = share * arriving[step]
            fed = True
        if not fed:
            fill(series, chlorine.node[node] if mixer.kind == nw.JUNCTION and stop.inflow <= STAGNANT else 0.0)
        if mixer.kind == nw.RESERVOIR:
            stop.absorbed = total(series)
            fill(series, chlorine.node[node])
        elif mixer.kind == nw.TANK:
            chlorine.node[node] = _mix_tank(grid, flows, route, node, chlorine.node[node], series)
        stop.injected = _dose(series, stop.added, stop.floor) if stop.added or stop.floor else 0.0
        if mixer.kind == nw.JUNCTION:
            chlorine.node[node] = series[-1]


@simd_kernel
def _mix_tank(grid: Grid, flows: Flows, route: Route, node: int, content: float, series: np.ndarray) -> float:
    """Turn the series of inflow into that of the tank. Inflow is mixed in before any leaves, so it never overdraws."""
    mixer = grid.nodes[node]
    survival = tank_survival(mixer, flows, route.step)
    entering = route.nodes[node].inflow * route.step
    volume, growth = flows.volume[mixer.tank], flows.growth[mixer.tank] * route.step
    kept = route.arriving
    if entering == 0:
        return _decay(content, survival, series)
    for step in range(len(series)):
        renewed = renewed_share(entering, volume + growth * step)
        kept[step], series[step] = (1 - renewed) * survival, renewed * series[step]
    for step in range(len(series)):
        content = series[step] = kept[step] * content + series[step]
    return content


@inline_kernel
def tank_survival(mixer: Any, flows: Flows, step: float) -> float:
    return math.exp(-mixer.decay * flows.decay_factor * step)


@inline_kernel
def renewed_share(entering: float, volume: float) -> float:
    """The share of a tank's water that is new, after `entering` m3 have joined its `volume`."""
    return entering / (entering + (volume if volume > 0 else 0.0))


@kernel
def _decay(content: float, survival: float, series: np.ndarray) -> float:
    """A geometric series, doubled in length at each pass so that no step waits for the one before."""
    series[0], done = survival * content, 1
    while done < len(series):
        later = series[done : 2 * done]
        for step in range(len(later)):
            later[step] = survival * series[step]
        survival, done = survival * survival, 2 * done
    return series[-1]


@simd_kernel
def _dose(series: np.ndarray, added: float, floor: float) -> float:
    injected = 0.0
    for step in range(len(series)):
        before = series[step]
        after = before + added if before + added > floor else floor
        series[step] = after
        injected += after - before
    return injected


@kernel
def _loop_closes(grid: Grid, route: Route, stretch: np.ndarray, steps: int) -> bool:
    error, moved = 0.0, 1e-200
    for node in stretch:
        for link in grid.incident[grid.first_incident[node] : grid.first_incident[node + 1]]:
            passage = route.links[link]
            if passage.downstream == node and route.nodes[passage.upstream].position > route.nodes[node].position:
                moved += passage.flow * abs(passage.assumed)
                error += passage.flow * abs(total(route.series[passage.upstream, :steps]) - passage.assumed)
    return error <= _LOOP_TOLERANCE * moved


@kernel
def _stand_still(grid: Grid, route: Route, chlorine: Substance, steps: int) -> None:
    """Standing water decays, and a junction that nothing flows into shows the mean of the pipe ends around it."""
    for link, pipe in enumerate(grid.links):
        if route.links[link].upstream == nw.NONE and pipe.cells:
            survival = route.links[link].survival ** steps
            for cell in range(pipe.first_cell, pipe.first_cell + pipe.cells):
                chlorine.cell[cell] *= survival
    for node, stop in enumerate(route.nodes):
        if stop.inflow <= STAGNANT and grid.nodes[node].kind == nw.JUNCTION:
            chlorine.node[node] = pipe_ends_mean(grid, chlorine, node)


@kernel
def copy_stretch(grid: Grid, route: Route, stretch: np.ndarray, source: Substance, target: Substance) -> None:
    """Copy what a sweep changes: the nodes, and the pipes that lead to them."""
    for node in stretch:
        target.node[node] = source.node[node]
        for link in grid.incident[grid.first_incident[node] : grid.first_incident[node + 1]]:
            if route.links[link].downstream == node:
                old, new = source.cell[grid.links[link].first_cell :], target.cell[grid.links[link].first_cell :]
                for cell in range(grid.links[link].cells):
                    new[cell] = old[cell]
