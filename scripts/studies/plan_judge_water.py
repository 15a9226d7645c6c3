"""The judge's chlorine and age: EPANET's own, over the hydraulics that it saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qahc_env.formats.epanet.codes import AGE, CHEMICAL, Count, Link, Node, Option, Time
from qahc_env.formats.epanet.library import Project
from studies.plan_judge_links import PIPE, FileUnits, link_kind

JUNCTION, RESERVOIR, TANK = range(3)
_CONCENTRATION, _SETPOINT = 0, 2  # kinds of source
_ASSUMED_INFLOW = 1.0  # mg/L in negative demands, where the file has no chlorine
_SOURCE_MASS = 13  # a property of nodes: despite its manual, 60 times the mg that were added so far
_TOLERANCE = 1e-4  # EPANET's usual 0.01 mg/L is as much as a plan may miss by
_SETTLING_QUALITY_STEP = 60  # s


@dataclass(frozen=True)
class TrackedWater:
    """Chlorine in mg/L, or age in hours. Whatever is None is as the file has it."""

    is_age: bool = False
    initial: tuple[float, float] | None = None  # at junctions, and in tanks. Without it, the water is left to settle
    source: float | None = None
    bulk_decay: float | None = None  # per day
    wall_decay: float | None = None  # m per day
    setpoints: Mapping[str, Sequence[float]] = field(default_factory=dict)  # by booster and step
    usual_setpoint: float = 1.0  # while it settles
    quality_step: int = 10  # s


class WaterDrawn(NamedTuple):
    """By consumer, while it draws water."""

    lowest: dict[str, float]
    highest: dict[str, float]
    dosed_kg: float


def node_ids(project: Project) -> list[str]:
    return [project.call("getnodeid", node, returns="s") for node in project.indices(Count.NODES)]


def node_kinds(project: Project) -> np.ndarray:
    return np.array([project.call("getnodetype", node, returns="i") for node in project.indices(Count.NODES)])


def base_demands(project: Project, node: int) -> list[float]:
    count = project.call("getnumdemands", node, returns="i")
    return [project.call("getbasedemand", node, category, returns="d") for category in range(1, count + 1)]


def follow(project: Project, water: TrackedWater, begins: int, step: int) -> WaterDrawn:
    """The plan begins so many seconds into the saved hydraulics."""
    _set_chemistry(project, water)
    boosters = {project.call("getnodeindex", name.encode(), returns="i"): own for name, own in water.setpoints.items()}
    for node in boosters:
        _set_source(project, node, _SETPOINT, water.usual_setpoint)
    is_junction = node_kinds(project) == JUNCTION
    lowest, highest = np.full(len(is_junction), np.inf), np.full(len(is_junction), -np.inf)

    def dosed_kg() -> float:
        return sum(project.call("getnodevalue", node, _SOURCE_MASS, returns="d") for node in boosters) / 60e6

    project.set_time(Time.QUALITY_STEP, _SETTLING_QUALITY_STEP)
    project.call("openQ")
    project.call("initQ", 0)
    time = 0
    while time < begins:
        time = project.call("runQ", returns="l") + project.call("nextQ", returns="l")
    dosed_before = dosed_kg()
    project.set_time(Time.QUALITY_STEP, water.quality_step)
    for time in range(begins, project.time(Time.DURATION), water.quality_step):
        project.call("runQ", returns="l")
        if (time - begins) % step == 0:
            for node, setpoints in boosters.items():
                project.call("setnodevalue", node, Node.SOURCE_STRENGTH, float(setpoints[(time - begins) // step]))
        draws = is_junction & (project.values(Node.NET_INFLOW) > 0)
        project.call("stepQ", returns="l")
        quality = project.values(Node.QUALITY)
        np.minimum(lowest, quality, out=lowest, where=draws)
        np.maximum(highest, quality, out=highest, where=draws)
    dosed = dosed_kg() - dosed_before
    project.call("closeQ")
    ids, consumers = node_ids(project), np.flatnonzero(lowest != np.inf)
    return WaterDrawn(
        {ids[node]: float(lowest[node]) for node in consumers},
        {ids[node]: float(highest[node]) for node in consumers},
        dosed,
    )


def _set_chemistry(project: Project, water: TrackedWater) -> None:
    kind = AGE if water.is_age else CHEMICAL
    of_file, _, unit, _ = project.call("getqualinfo", returns="issi")
    is_assumed = not water.is_age and of_file != CHEMICAL
    if of_file == kind == CHEMICAL and unit.lower() != "mg/l":
        raise NotImplementedError(f"The judge takes chlorine in mg/L, not in {unit}")
    quality = project.values(Node.INITIAL_QUALITY) if of_file == kind else np.zeros(project.count(Count.NODES))
    project.call("setqualtype", kind, b"Chlorine", b"mg/L", b"")
    project.call("setoption", Option.QUALITY_TOLERANCE, _TOLERANCE)
    kinds = node_kinds(project)
    if water.initial is not None:
        quality[kinds == JUNCTION], quality[kinds == TANK] = water.initial
    if water.source is not None:
        quality[kinds == RESERVOIR] = water.source
    for node, value in enumerate(quality.tolist(), 1):
        project.call("setnodevalue", node, Node.INITIAL_QUALITY, value)
        if is_assumed and min(base_demands(project, node), default=0) < 0:
            _set_source(project, node, _CONCENTRATION, _ASSUMED_INFLOW)

    pipes = [link for link in project.indices(Count.LINKS) if link_kind(project, link) <= PIPE]
    if water.bulk_decay is not None:
        for option, value in ((Option.BULK_ORDER, 1.0), (Option.TANK_ORDER, 1.0), (Option.LIMITING_POTENTIAL, 0.0)):
            project.call("setoption", option, value)
        for pipe in pipes:
            project.call("setlinkvalue", pipe, Link.BULK_RATE, -float(water.bulk_decay))
        for tank in np.flatnonzero(kinds == TANK).tolist():
            project.call("setnodevalue", tank + 1, Node.BULK_RATE, -float(water.bulk_decay))
    if water.wall_decay is not None:
        project.call("setoption", Option.WALL_ORDER, 1.0)
        for pipe in pipes:
            project.call("setlinkvalue", pipe, Link.WALL_RATE, -water.wall_decay / FileUnits.of(project).length)


def _set_source(project: Project, node: int, kind: int, strength: float) -> None:
    for what, value in ((Node.SOURCE_KIND, kind), (Node.SOURCE_PATTERN, 0), (Node.SOURCE_STRENGTH, strength)):
        project.call("setnodevalue", node, what, float(value))
