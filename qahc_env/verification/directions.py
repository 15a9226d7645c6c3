"""Keep EPANET from losing track of which way round the water in a pipe lies.

EPANET lists a pipe's water from its outlet, and turns the list round when the flow changes sign from one step to the
next. It takes a pipe that stands still to be listed as for a forward flow. So after a backward flow that stops, or a
stop before one, it has the ends mixed up. Its saved hydraulics therefore get a step of no length at those moments, in
which the pipe flows forward. That moves no water, and uses nothing but EPANET's own flows.
"""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from qahc_env.formats.epanet.codes import Count
from qahc_env.formats.epanet.library import Project
from qahc_env.verification.project_index import ProjectIndex

_HEADER_BYTES = 32
_STAGNANT = 0.005 / 448.831  # ft3/s
_MOST_NOISE = 0.5 / 448.831  # ft3/s. A zone with a larger flow has an inflow or a pump of its own
_OPEN = 3  # the lowest status of a link that is not shut


def keep_directions(project: Project, where: ProjectIndex) -> tuple[np.ndarray, np.ndarray]:
    """Add the steps of no length to the project's saved hydraulics, and still its cut-off zones.

    Returns whether each link needed such a step, and whether it was stilled.
    """
    nodes, links = project.count(Count.NODES), project.count(Count.LINKS)
    by_link = [(name, "f4", (links,)) for name in ("flow", "status", "setting")]
    layout = np.dtype([("time", "i4"), ("demand", "f4", (nodes,)), ("head", "f4", (nodes,)), *by_link, ("step", "i4")])
    project.call("savehydfile", project.scratch.for_epanet("saved"))
    was_turned, was_stilled = np.zeros(links, bool), np.zeros(links, bool)
    has_moved = np.zeros(links, bool)
    before = np.zeros(links)  # each link's direction in the last step
    with (project.scratch.folder / "saved").open("rb") as saved, (project.scratch.folder / "kept").open("wb") as kept:
        kept.write(saved.read(_HEADER_BYTES))
        while len(data := saved.read(layout.itemsize)) == layout.itemsize:
            step = np.frombuffer(data, layout).copy()
            is_open = step["status"][0] >= _OPEN
            was_stilled |= _still_cut_off_zones(step[0], is_open, where)
            data, flow = step.tobytes(), step["flow"][0].astype(float)
            direction = np.sign(flow) * ((np.abs(flow) >= _STAGNANT) & is_open)
            # Until it first moves, a pipe's water is the same from end to end.
            turns = where.is_pipe & has_moved & (direction + before == -1)
            if turns.any() and step["step"][0]:
                step["flow"][0, turns] = 1.0
                step["status"][0, turns] = _OPEN
                step["step"] = 0
                kept.write(step.tobytes())
                was_turned |= turns
            kept.write(data)
            has_moved |= direction != 0
            before = direction
        kept.write(data)
    project.call("usehydfile", project.scratch.for_epanet("kept"))
    return was_turned, was_stilled


def _still_cut_off_zones(step: Any, is_open: np.ndarray, where: ProjectIndex) -> np.ndarray:
    """Zero the flows and demands of cut-off zones, in one saved step. Returns the links that had a flow.

    Where no open link leads to a reservoir or a tank, water stands still. EPANET's flows there are rounding errors of
    either sign, and it shows a junction the water of whichever pipes they happen to come from. With flows of exactly 0
    it shows the mean of the adjacent pipe ends, as we do.
    """
    flow, count = step["flow"], len(where.node_ids)
    starts, ends = where.ends.T
    graph = coo_array((np.ones(is_open.sum()), (starts[is_open], ends[is_open])), shape=(count, count))
    _, zone = connected_components(graph, directed=False)
    is_live = np.isin(zone, np.delete(zone, where.junctions))
    is_live |= np.isin(zone, zone[starts[np.abs(flow) > _MOST_NOISE]])
    is_noise = is_open & ~is_live[starts] & (flow != 0)
    flow[is_noise], step["demand"][~is_live] = 0.0, 0.0
    return is_noise
