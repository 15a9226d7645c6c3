"""Mend EPANET's saved hydraulics where its water quality would misread them. Nothing but its own flows is used.

EPANET lists a pipe's water from its outlet, and turns the list round when the flow changes sign from one step to the
next. It takes a pipe that stands still to be listed as for a forward flow. So after a backward flow that stops, or a
stop before one, it has the ends mixed up. A step of no length, in which the pipe flows forward, puts that right.

It calls a flow of under 0.005 gpm stagnant, yet moves it, and always forward. Such flows are what its closed links
leak, and one of them alone decides what a still junction shows. They are set to 0.
"""

from typing import NamedTuple

import numpy as np

from qahc_env.epanet.codes import Count
from qahc_env.epanet.library import Project
from qahc_env.verification.project_index import ProjectIndex

_HEADER_BYTES = 32
_STAGNANT = 0.005 / 448.831  # ft3/s
_OPEN = 3  # the lowest status of a link that is not shut


class Mended(NamedTuple):
    turned: np.ndarray  # by link: it needed a step of no length
    trickled: np.ndarray  # by node: a junction that was fed by stagnant flows alone


def mend_saved_hydraulics(project: Project, where: ProjectIndex) -> Mended:
    """The project then uses the mended file."""
    nodes, links, scratch = project.count(Count.NODES), project.count(Count.LINKS), project.scratch
    by_link = [(name, "f4", (links,)) for name in ("flow", "status", "setting")]
    layout = np.dtype([("time", "i4"), ("demand", "f4", (nodes,)), ("head", "f4", (nodes,)), *by_link, ("step", "i4")])
    project.call("savehydfile", scratch.for_epanet("saved"))
    turned, trickled = np.zeros(links, bool), np.zeros(nodes, bool)
    has_moved, before = np.zeros(links, bool), np.zeros(links)
    with (scratch.folder / "saved").open("rb") as saved, (scratch.folder / "mended").open("wb") as mended:
        mended.write(saved.read(_HEADER_BYTES))
        while len(data := saved.read(layout.itemsize)) == layout.itemsize:
            step = np.frombuffer(data, layout).copy()[0]
            trickled[_stop_trickles(step, where)] = True
            direction = np.sign(step["flow"])
            # Until it first moves, a pipe's water is the same from end to end.
            turns = where.is_pipe & has_moved & (direction + before == -1)
            if turns.any() and step["step"]:
                forward = step.copy()
                forward["flow"][turns], forward["status"][turns], forward["step"] = 1.0, _OPEN, 0
                mended.write(forward.tobytes())
                turned |= turns
            mended.write(step.tobytes())
            has_moved, before = has_moved | (direction != 0), direction
        mended.write(data)
    project.call("usehydfile", scratch.for_epanet("mended"))
    return Mended(turned, trickled)


def _stop_trickles(step: np.void, where: ProjectIndex) -> np.ndarray:
    """Returns the junctions that they alone fed."""
    flow, demand = step["flow"], step["demand"][where.junctions]
    flow[step["status"] < _OPEN] = 0
    is_trickle, is_seepage = (flow != 0) & (np.abs(flow, dtype=float) < _STAGNANT), (demand < 0) & (demand > -_STAGNANT)
    reached = np.union1d(where.ends[is_trickle, 1], np.flatnonzero(is_seepage))
    flow[is_trickle], demand[is_seepage] = 0, 0
    fed = np.concatenate([where.ends[flow > 0, 1], where.ends[flow < 0, 0], np.flatnonzero(demand < 0)])
    return np.setdiff1d(reached[reached < where.junctions.stop], fed)
