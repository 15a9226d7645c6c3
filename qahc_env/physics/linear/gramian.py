"""The target Gramian C (sum of A^k B B' A'^k, k < steps) C' of the upwind model, and the proxies drawn from it.

C A^k B is what the outputs show k steps after a unit impulse at each booster, so no state matrix is built.
"""

import math

import numpy as np

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, kernel, separate_kernel, simd_kernel, unsigned
from qahc_env.compiled.packed import Floats, Ints, Matrix, Packed, clear
from qahc_env.physics.linear.response import Responses, empty_responses, respond
from qahc_env.physics.linear.spectrum import eigenvalues
from qahc_env.physics.transport.grid import Grid, build_grid
from qahc_env.physics.transport.route import Flows, Route, empty_route, follow_flows

EIGENVALUE_FLOOR = 1e-6  # the controllable subspace is that of the eigenvalues above it
COVERED = 0.05  # the reach above which an output counts as covered


class Gramian(Packed):
    grid: Grid
    boosters: Ints
    outputs: Ints  # a node, or the number of nodes plus a cell
    weights: Floats
    step: float
    steps: int


class GramianWork(Packed):
    route: Route
    responses: Responses
    matrix: Matrix
    live: Ints  # the outputs that respond
    values: Floats
    spare: Matrix


class Proxies(Packed):
    """Rank, log-det and the eigenvalues are those of the controllable subspace, and 0 when there is none."""

    reach: Floats  # by output: the response at the end of the horizon to a unit step at every booster
    diagonal: Floats
    coverage: float
    trace: float
    rank: int
    log_det: float
    smallest: float
    largest: float


def build_gramian(
    network: nw.Network,
    cells: np.ndarray,
    boosters: np.ndarray,
    outputs: np.ndarray,
    weights: np.ndarray | float,
    step: float,
    steps: int,
    traced: np.ndarray | bool = True,
) -> Gramian:
    """`traced`, by link, restricts the Gramian to an important path."""
    limits.check(network.name, "Gramian targets", len(outputs), limits.GRAMIAN_TARGETS)
    limits.check(network.name, "Gramian steps", steps, limits.GRAMIAN_STEPS)
    grid, weights = build_grid(network, cells, traced), np.broadcast_to(weights, len(outputs))
    return Gramian(grid=grid, boosters=boosters, outputs=outputs, weights=weights, step=step, steps=steps)


def gramian_work(gramian: Gramian) -> GramianWork:
    count = len(gramian.outputs)
    return GramianWork(
        route=empty_route(gramian.grid, 0),
        responses=empty_responses(gramian.grid, gramian.outputs, gramian.steps, len(gramian.boosters)),
        matrix=np.zeros((count, count)),
        live=np.zeros(count),
        values=np.zeros(count),
        spare=np.zeros((2, count)),
    )


def no_proxies(gramian: Gramian) -> Proxies:
    return Proxies(reach=np.zeros(len(gramian.outputs)), diagonal=np.zeros(len(gramian.outputs)))


@separate_kernel
def measure(gramian: Gramian, flows: Flows, work: GramianWork, proxies: Proxies) -> None:
    """The proxies at these flows, with the tank volumes frozen."""
    clear(proxies)
    for row in range(len(gramian.outputs)):
        proxies.reach[row] = 0.0
        for column in range(row + 1):
            work.matrix[row, column] = 0.0
    follow_flows(gramian.grid, flows, work.route, gramian.step, math.inf)
    lanes = work.responses.filters.lanes
    for first in range(0, len(gramian.boosters), lanes):
        respond(gramian.grid, flows, work.route, gramian.boosters[first : first + lanes], work.responses)
        _add_responses(gramian, work, proxies)
    _summarise(work, proxies)


@simd_kernel
def _add_responses(gramian: Gramian, work: GramianWork, proxies: Proxies) -> None:
    outputs, filters = work.responses.outputs, work.responses.filters
    weights, count = gramian.weights, 0
    end = gramian.steps * filters.lanes
    for row in range(len(outputs)):
        if outputs[row].first == gramian.steps:
            continue
        own, reach = filters.series[outputs[row].series], 0.0
        for at in _in_whole_vectors(outputs[row].first * filters.lanes, end):
            reach += own[at]
        proxies.reach[row] += weights[row] * reach
        work.live[unsigned(count)] = row
        count += 1
        for place in range(count):
            column = unsigned(work.live[place])
            other, product = filters.series[outputs[column].series], 0.0
            for at in _in_whole_vectors(max(outputs[row].first, outputs[column].first) * filters.lanes, end):
                product += own[at] * other[at]
            work.matrix[row, column] += weights[row] * weights[column] * product


@inline_kernel
def _in_whole_vectors(first: int, end: int) -> range:
    """A range that starts a little earlier, among the zeros, and so spares a vectorised sum its slow remainder."""
    return range(unsigned(max(end - ((end - first + 15) & -16), 0)), unsigned(end))  # its length is rounded up to 16


@kernel
def _summarise(work: GramianWork, proxies: Proxies) -> None:
    matrix, live = work.matrix, work.live
    count = covered = 0
    for row in range(len(matrix)):
        proxies.diagonal[row] = matrix[row, row]
        proxies.trace += matrix[row, row]
        covered += proxies.reach[row] > COVERED
        if matrix[row, row] > 1e-24 * EIGENVALUE_FLOOR:  # the others cannot move an eigenvalue above the floor
            live[count] = row
            for column in range(count + 1):
                matrix[count, column] = matrix[row, live[column]]
            count += 1
    proxies.coverage = covered / max(len(matrix), 1)
    values = work.values[:count]
    eigenvalues(matrix, values, work.spare)
    product = 1.0  # one logarithm serves many eigenvalues
    for value in values:
        if value > EIGENVALUE_FLOOR:
            proxies.smallest = min(proxies.smallest, value) if proxies.rank else value
            proxies.largest = max(proxies.largest, value)
            proxies.rank += 1
            product *= value
            if not 1e-200 < product < 1e200:
                proxies.log_det, product = proxies.log_det + math.log(product), 1.0
    proxies.log_det += math.log(product)
