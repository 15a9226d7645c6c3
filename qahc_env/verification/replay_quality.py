"""Step EPANET's water quality on its saved hydraulics: with rules, stepping both at once shifts the result."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qahc_env.formats.epanet import write
from qahc_env.formats.epanet.codes import Link, Node, Option, Time
from qahc_env.formats.epanet.library import Project
from qahc_env.formats.epanet.read import chlorine_unit
from qahc_env.verification.differences import KnownDifference
from qahc_env.verification.history import EpanetTrace
from qahc_env.verification.layered_tanks import LayeredTanks
from qahc_env.verification.project_index import ProjectIndex

_TRACE = 1e-9  # mg/L


class Supply(NamedTuple):
    """What each junction is given, in m3/s, up to a time."""

    until: int
    delivered: np.ndarray
    is_supplied: np.ndarray  # by node of the network
    idle: np.ndarray  # the junctions that have no pipe, and no flow either
    spills: np.ndarray  # by FIFO or LIFO tank


def replay_quality(
    project: Project,
    where: ProjectIndex,
    steps: Iterator[tuple[int, int, Supply]],
    trace: EpanetTrace,
    band: tuple[float, float],
    report: Callable[[str, int], None],
) -> list[KnownDifference]:
    """Record the project's chlorine and compliance in `trace`, or its age if it has no chemical."""
    unit = chlorine_unit(project)
    has_low_order = bool(unit) and _keep_above_zero(project, unit)
    name, rows = ("chlorine", trace.chlorine) if unit else ("age", trace.age)
    quality = project.values(Node.INITIAL_QUALITY) * (unit or 1)
    rows.append(quality[where.nodes])
    was_misread = np.zeros(len(quality), bool)
    for time, seconds, supply in steps:
        before, shown = quality, project.values(Node.QUALITY) * (unit or 1)
        quality = shown.copy()
        quality[supply.idle] = before[supply.idle]
        if unit:
            is_compliant = (shown >= band[0]) & (shown <= band[1])
            trace.compliant += float(supply.delivered @ is_compliant[where.junctions]) * seconds
        step = (time - 1) // trace.network.options.control_step
        for extremes, extreme in ((trace.lowest_quality, np.minimum), (trace.highest_quality, np.maximum)):
            extreme(extremes[step], quality[where.nodes], out=extremes[step], where=supply.is_supplied)
        if time % trace.network.options.control_step == 0:
            rows.append(quality[where.nodes])
            trace.is_supplied.append(supply.is_supplied)
            was_misread |= np.abs(quality - shown) > write.QUALITY_TOLERANCE
            report(name, time)
    idle = [KnownDifference("idle_junction", True, list(where.node_ids[was_misread]))] if was_misread.any() else []
    low_order = [KnownDifference("low_order", bool(np.isfinite(rows).all()))] if has_low_order else []
    return idle + low_order


def _keep_above_zero(project: Project, unit: float) -> bool:
    """Returns whether a reaction's order lies between 0 and 1.

    If so, water is made to start with a trace of chlorine, and to decay no further than the quality tolerance.
    """
    if not any(0 < project.option(order) < 1 for order in (Option.BULK_ORDER, Option.TANK_ORDER)):
        return False
    for node in np.flatnonzero(project.values(Node.INITIAL_QUALITY) == 0).tolist():
        project.call("setnodevalue", node + 1, Node.INITIAL_QUALITY, _TRACE / unit)
    tank_rates = project.values(Node.BULK_RATE)[project.values(Node.DIAMETER) > 0]
    grows = (np.append(project.values(Link.BULK_RATE), tank_rates) > 0).any()
    if not (grows or project.option(Option.LIMITING_POTENTIAL)):
        project.call("setoption", Option.LIMITING_POTENTIAL, write.QUALITY_TOLERANCE / unit)
    return True


def quality_steps(
    project: Project, supplies: Sequence[Supply], layered: LayeredTanks, longest: int
) -> Iterator[tuple[int, int, Supply]]:
    """After each quality step, the time, the step's length in s and its supply. Steps also end where flows change."""
    project.set_time(Time.HYDRAULIC_STEP, longest)  # the quality step may not exceed it
    project.call("openQ")
    project.call("initQ", 0)
    time = step = 0
    for supply in supplies:
        for _ in range(2):  # the first may read a step of no length: see `directions`
            project.call("runQ", returns="l")
        layered.set_spills(supply.spills)
        while time < supply.until:
            seconds = min(longest - time % longest, supply.until - time)
            if seconds != step:
                project.set_time(Time.QUALITY_STEP, step := seconds)
            project.call("stepQ", returns="l")
            time += seconds
            yield time, seconds, supply
    project.call("closeQ")
