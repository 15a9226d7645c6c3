"""Choose where boosters go, by greedy Gramian coverage of the demand."""

import os
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.physics.linear.gramian import COVERED
from qahc_env.physics.linear.response import empty_responses, respond
from qahc_env.physics.run import NetworkRun
from qahc_env.physics.transport.grid import build_grid, cell_counts
from qahc_env.physics.transport.route import Flows, empty_route, follow_flows
from qahc_env.scenario.chemistry import linearised
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario

_STEP, _HOURS = 300.0, 24
_MOST_CELLS_PER_PIPE = 16
_MOST_CONSUMERS = 2000
_SEARCH_BUDGET = 150_000  # candidates times links
_FEWEST_CANDIDATES = 50


def place_boosters(network: Any, count: int, horizon: float = 21600) -> list[str]:
    """Return the ids of the junctions from which doses cover the most demand, best first.

    It runs a day of the file as written, with its own decay, or none if it has no chlorine data. An hour's demand is
    covered if, at that hour's flows, a steady dose of 1 mg/L raises its chlorine by more than 0.05 mg/L within the
    horizon. Each booster in turn goes where it covers the most further demand. A large network is searched on a sample
    of its junctions.

    Args:
        network: A task id, a scenario file, an .inp or a wntr model.
        count: How many boosters.
        horizon: In seconds.
    """
    is_task = isinstance(network, str | os.PathLike | Scenario)
    scenario = load_scenario(network) if is_task else load_scenario(network=network)
    as_written = linearised(scenario.inputs.network, scenario.settings.chlorine.setpoint)
    return scenario.node_ids(best_junctions(as_written, count, horizon))


def best_junctions(network: nw.Network, count: int, horizon: float = 6 * nw.HOUR) -> np.ndarray:
    """As `place_boosters`, by index, over a day of the file's own operation.

    Among equals, a booster goes where it adds the most response. A large network's sample is drawn in proportion to
    the water that passes each junction.
    """
    junctions = network.junction_count
    if not 0 <= count <= junctions:
        raise InputError(f"{network.name}: cannot place {count} boosters on {junctions} junctions")
    if not horizon >= _STEP:
        raise InputError(f"{network.name}: placing boosters needs a horizon of {_STEP:.0f} s or more")
    day = [state.mean_flows.copy() for state in NetworkRun(network).steps(_HOURS)][1:]
    draws = np.array([flows.draw[:junctions] for flows in day])
    consumers, stands_for = _sample(draws.sum(axis=0), _MOST_CONSUMERS)
    demand = (draws[:, consumers] * stands_for).ravel()
    candidates = _candidates(network, day, count)
    reaches = _reaches(network, day, candidates, consumers, round(horizon / _STEP))

    reached = np.zeros(len(demand))
    free, chosen = list(range(len(candidates))), []

    def merit(candidate: int) -> tuple[float, float]:
        reach = reached + reaches[candidate]
        return demand @ (reach > COVERED), demand @ np.minimum(reach, 1)

    for _ in range(count):
        chosen.append(max(free, key=merit))
        free.remove(chosen[-1])
        reached += reaches[chosen[-1]]
    return candidates[chosen]


def _sample(sizes: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` indices, evenly spaced along the running total of `sizes`, and how many each stands for."""
    if np.count_nonzero(sizes) <= most:
        return np.flatnonzero(sizes), np.ones(np.count_nonzero(sizes))
    spacing = sizes.sum() / most
    picked, hits = np.unique(np.searchsorted(np.cumsum(sizes), (np.arange(most) + 0.5) * spacing), return_counts=True)
    return picked, hits * spacing / sizes[picked]


def _candidates(network: nw.Network, day: list[Flows], count: int) -> np.ndarray:
    links, carried = network.links, np.sum([np.abs(flows.link) for flows in day], axis=0)
    passing = np.bincount(np.append(links.start, links.end), np.tile(carried, 2), len(network.nodes))
    passing = passing[: network.junction_count]
    sampled, _ = _sample(passing, max(_SEARCH_BUDGET // max(len(links), 1), _FEWEST_CANDIDATES))
    return np.union1d(sampled, np.argsort(-passing, kind="stable")[:count])


def _reaches(
    network: nw.Network, day: list[Flows], candidates: np.ndarray, consumers: np.ndarray, steps: int
) -> np.ndarray:
    """For each candidate, one row: the step response by hour and consumer."""
    peak_flow = np.max([np.abs(flows.link) for flows in day], axis=0)
    grid = build_grid(network, cell_counts(network, peak_flow, _STEP, _MOST_CELLS_PER_PIPE))
    route, responses = empty_route(grid, 0), empty_responses(grid, consumers, steps, len(candidates))
    lanes = responses.filters.lanes
    series = responses.filters.series[:, : steps * lanes].reshape(-1, steps, lanes)
    reaches = np.zeros((len(candidates), len(day), len(consumers)), np.float32)
    for hour, flows in enumerate(day):
        follow_flows(grid, flows, route, _STEP, np.inf)
        for first in range(0, len(candidates), lanes):
            boosters = candidates[first : first + lanes]
            respond(grid, flows, route, boosters, responses)
            reaches[first : first + len(boosters), hour] = (np.ones(steps) @ series[consumers]).T[: len(boosters)]
    return reaches.reshape(len(candidates), len(day) * len(consumers))
