"""The target Gramian C (sum of A^k B B' A'^k, k < steps) C' of the upwind model, and the proxies drawn from it.

C A^k B is what the outputs show k steps after a unit impulse at each booster, so no state matrix is built.
"""

import math

import numpy as np

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.compiled.jit import kernel, simd_kernel
from qahc_env.compiled.linking import separate_kernel
from qahc_env.compiled.packed import Floats, Ints, Matrix, Packed, clear
from qahc_env.controllability.spectrum import eigenvalues
from qahc_env.quality.grid import Grid, build_grid
from qahc_env.quality.response import BOOSTERS_AT_ONCE, Responses, empty_responses, respond
from qahc_env.quality.route import Flows, Route, empty_route, follow_flows
from qahc_env.quality.transport import total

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
    return Gramian(
        grid=build_grid(network, cells, traced),
        boosters=boosters,
        outputs=outputs,
        weights=np.broadcast_to(weights, len(outputs)),
        step=step,
        steps=steps,
    )


def gramian_work(gramian: Gramian) -> GramianWork:
    count = len(gramian.outputs)
    return GramianWork(
        route=empty_route(gramian.grid, 0),
        responses=empty_responses(gramian.grid, gramian.outputs, gramian.steps),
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
    follow_flows(gramian.grid, flows, work.route, gramian.step)
    for first in range(0, len(gramian.boosters), BOOSTERS_AT_ONCE):
        respond(gramian.grid, flows, work.route, gramian.boosters[first : first + BOOSTERS_AT_ONCE], work.responses)
        _add_responses(gramian, work, proxies)
    _summarise(work, proxies)


@simd_kernel
def _add_responses(gramian: Gramian, work: GramianWork, proxies: Proxies) -> None:
    outputs, series, weights, count = work.responses.outputs, work.responses.filters.series, gramian.weights, 0
    for row in range(len(outputs)):
        if outputs[row].first == gramian.steps:
            continue
        response = series[outputs[row].series]
        proxies.reach[row] += weights[row] * total(response)
        work.live[count] = row
        count += 1
        for column in work.live[:count]:
            first = max(outputs[row].first, outputs[column].first) // 4 * 4 * BOOSTERS_AT_ONCE
            own, other, product = response[first:], series[outputs[column].series, first:], 0.0
            for at in range(len(own)):
                product += own[at] * other[at]
            work.matrix[row, column] += weights[row] * weights[column] * product


@kernel
def _summarise(work: GramianWork, proxies: Proxies) -> None:
    matrix, live, count, covered = work.matrix, work.live, 0, 0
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
    for value in values:
        if value > EIGENVALUE_FLOOR:
            proxies.smallest = min(proxies.smallest, value) if proxies.rank else value
            proxies.largest = max(proxies.largest, value)
            proxies.log_det += math.log(value)
            proxies.rank += 1
