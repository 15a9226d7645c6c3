"""Step EPANET's water quality on its saved hydraulics: with rules, stepping both at once shifts the result."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.epanet import write
from qahc_env.epanet.codes import Node, Time
from qahc_env.epanet.library import Project
from qahc_env.epanet.read import chlorine_unit
from qahc_env.verification.differences import KnownDifference
from qahc_env.verification.directions import keep_directions
from qahc_env.verification.epanet_trace import EpanetTrace
from qahc_env.verification.project_index import ProjectIndex


class Supply(NamedTuple):
    """What each junction is given, in m3/s, up to a time."""

    until: int
    delivered: np.ndarray
    idle: np.ndarray  # the junctions that have no pipe, and no flow either


def replay_quality(
    project: Project,
    where: ProjectIndex,
    supplies: Sequence[Supply],
    trace: EpanetTrace,
    band: tuple[float, float],
    report: Callable[[str, int], None],
) -> list[KnownDifference]:
    """Record the project's chlorine and compliance in `trace`, or its age if it has no chemical."""
    turned = keep_directions(project, where.is_pipe)
    unit = chlorine_unit(project)
    name, rows = ("chlorine", trace.chlorine) if unit else ("age", trace.age)
    quality = project.values(Node.INITIAL_QUALITY) * (unit or 1)
    rows.append(quality[where.nodes])
    was_misread = np.zeros(len(quality), bool)
    for time, seconds, supply in _steps(project, supplies):
        before, shown = quality, project.values(Node.QUALITY) * (unit or 1)
        quality = shown.copy()
        quality[supply.idle] = before[supply.idle]
        if unit:
            is_compliant = (shown >= band[0]) & (shown <= band[1])
            trace.compliant += float(supply.delivered @ is_compliant[where.junctions]) * seconds
        if time % nw.HOUR == 0:
            rows.append(quality[where.nodes])
            trace.is_supplied.append(where.supplied(supply.delivered))
            was_misread |= np.abs(quality - shown) > write.QUALITY_TOLERANCE
            report(name, time)
    found = (
        KnownDifference("reversal", True, list(where.link_ids[turned])),
        KnownDifference("idle_junction", True, list(where.node_ids[was_misread])),
    )
    return [difference for difference in found if difference.ids]


def _steps(project: Project, supplies: Sequence[Supply]) -> Iterator[tuple[int, int, Supply]]:
    """After each step, the time and the step's length. A step also ends where the flows change."""
    project.set_time(Time.HYDRAULIC_STEP, write.QUALITY_STEP)  # the quality step may not exceed it
    project.call("openQ")
    project.call("initQ", 0)
    time = step = 0
    for supply in supplies:
        for _ in range(2):  # the first may read a step of no length: see `directions`
            project.call("runQ", returns="l")
        while time < supply.until:
            seconds = min(write.QUALITY_STEP - time % write.QUALITY_STEP, supply.until - time)
            if seconds != step:
                project.set_time(Time.QUALITY_STEP, step := seconds)
            project.call("stepQ", returns="l")
            time += seconds
            yield time, seconds, supply
    project.call("closeQ")
