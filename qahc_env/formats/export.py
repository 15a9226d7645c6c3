"""An episode as an .inp file on which EPANET repeats it.

Our solver keeps a tank that has met a limit shut for some minutes. EPANET has no such hold: it would reopen the tank
within seconds, and lose the water that does not fit. So the hydraulics are run again here to find the holds, and the
file gets them as timed controls. They are a part of our answer, so whatever checks us by such a file must say so.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import Notice
from qahc_env.formats.epanet.portable import splittable_check_valves
from qahc_env.formats.epanet.tank_limits import with_limits_that_shut
from qahc_env.formats.epanet.write import network_text
from qahc_env.network.operation import Operation
from qahc_env.physics.hydraulics import BETWEEN, FLOW_TOLERANCE, HEAD_TOLERANCE
from qahc_env.physics.run import NetworkRun

_REPEATS = 3  # seconds: EPANET may be opening and shutting the pipe on alternate ones


class _Step(NamedTuple):
    start: float
    end: float
    is_shut: np.ndarray  # by pipe: it carries nothing, beside a tank that counts as full or empty
    is_at_risk: np.ndarray  # that tank has left its limit, or is leaving it along with another


def inp_text(operation: Operation) -> str:
    """The text of the file. Save it as UTF-8."""
    if operation.network.chemistry.byproducts:
        cause = "an .inp file cannot hold by-products, and chlorine would differ without them"
        warnings.warn(f"{operation.network.name}: the export has no chlorine: {cause}.", Notice, stacklevel=2)
    return export_text(with_tank_holds(operation.as_network()))


def export_text(network: nw.Network) -> str:
    """A network as it is exported, with no holds added."""
    return network_text(with_limits_that_shut(network))


def with_tank_holds(network: nw.Network) -> nw.Network:
    """The network with our solver's tank holds as timed controls, after its own controls."""
    pipes = _free_pipes_at_tanks(network)
    steps, rows = list(_steps(network, pipes)) if len(pipes) else [], []
    for at, pipe in enumerate(pipes):
        for is_shut, group in itertools.groupby(steps, lambda step: step.is_shut[at]):  # noqa: B023
            switches = _switches(list(group), at) if is_shut else []
            rows += [(nw.AT_TIME, nw.NONE, time, pipe, status, 0.0) for time, status in switches]
    return network.with_more_controls(rows)


def _switches(run: list[_Step], pipe: int) -> list[tuple[int, int]]:
    """The time and status of each control that keeps a pipe shut through these steps.

    EPANET ignores CLOSED once the tank has shut the pipe. So CLOSED comes in the second that the hold starts, and again
    when EPANET may reopen the pipe. Any earlier, and EPANET's tank would fall a little further behind at every hold.
    """
    risks = [math.ceil(step.start) for step in run if step.is_at_risk[pipe]]
    end = round(run[-1].end)
    if not risks or risks[0] + _REPEATS >= end:
        return []
    times = sorted({round(run[0].start), *range(max(risks[0] - 1, 0), risks[0] + _REPEATS)})
    return [*((time, nw.CLOSED) for time in times), (end, nw.OPEN)]


def _free_pipes_at_tanks(network: nw.Network) -> np.ndarray:
    """The pipes at tanks that can be closed and opened without undoing one of the file's controls."""
    links, tanks = network.links, network.tanks.node
    is_free = (links.kind == nw.PIPE) & (links.status == nw.OPEN) & ~links.check_valve
    is_free[splittable_check_valves(network)] = True
    is_free[network.switched_links] = False
    return np.flatnonzero(is_free & (np.isin(links.start, tanks) | np.isin(links.end, tanks)))


def _steps(network: nw.Network, pipes: np.ndarray) -> Iterator[_Step]:
    tanks, ends = network.tanks, network.links[pipes]
    is_beside = (ends.start[:, None] == tanks.node) | (ends.end[:, None] == tanks.node)
    limits = network.nodes.elevation[tanks.node] + [tanks.min_level, tanks.max_level]
    run = NetworkRun(network)
    for solution, end in run.solutions(network.options.duration // nw.HOUR):
        is_limited = run.work.limit != BETWEEN
        is_shut = (solution.flow[pipes] == 0) & (is_beside @ is_limited)
        has_left = (np.abs(solution.head[tanks.node] - limits) > HEAD_TOLERANCE).all(axis=0)
        is_leaving = is_limited & (np.abs(solution.tank_inflow) > FLOW_TOLERANCE)
        is_at_risk = is_beside @ ((is_limited & has_left) | (is_leaving & (is_leaving.sum() > 1)))
        yield _Step(solution.time, end, is_shut, is_at_risk)
