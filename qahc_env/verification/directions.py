"""Keep EPANET from losing track of which way round the water in a pipe lies.

EPANET lists a pipe's water from its outlet, and turns the list round when the flow changes sign from one step to the
next. It takes a pipe that stands still to be listed as for a forward flow. So after a backward flow that stops, or a
stop before one, it has the ends mixed up. Its saved hydraulics therefore get a step of no length at those moments, in
which the pipe flows forward. That moves no water, and uses nothing but EPANET's own flows.
"""

import numpy as np

from qahc_env.formats.epanet.codes import Count
from qahc_env.formats.epanet.library import Project
from qahc_env.verification.cut_off_zones import still_cut_off_zones
from qahc_env.verification.project_index import ProjectIndex

_HEADER_BYTES = 32
_STAGNANT = 0.005 / 448.831  # ft3/s
_OPEN = 3  # the lowest status of a link that is not shut


def keep_directions(project: Project, where: ProjectIndex) -> tuple[np.ndarray, np.ndarray]:
    """Add the steps of no length to the project's saved hydraulics, and still its cut-off zones.

    Returns whether each link needed such a step, and whether it was stilled.
    """
    nodes, links, scratch = project.count(Count.NODES), project.count(Count.LINKS), project.scratch
    by_link = [(name, "f4", (links,)) for name in ("flow", "status", "setting")]
    layout = np.dtype([("time", "i4"), ("demand", "f4", (nodes,)), ("head", "f4", (nodes,)), *by_link, ("step", "i4")])
    project.call("savehydfile", scratch.for_epanet("saved"))
    was_turned, has_moved, before = np.zeros(links, bool), np.zeros(links, bool), np.zeros(links)
    was_stilled = np.zeros(links, bool)
    with (scratch.folder / "saved").open("rb") as saved, (scratch.folder / "kept").open("wb") as kept:
        kept.write(saved.read(_HEADER_BYTES))
        while len(data := saved.read(layout.itemsize)) == layout.itemsize:
            step = np.frombuffer(data, layout).copy()
            is_open = step["status"][0] >= _OPEN
            was_stilled |= still_cut_off_zones(step[0], is_open, where)
            data, flow = step.tobytes(), step["flow"][0].astype(float)
            direction = np.sign(flow) * ((np.abs(flow) >= _STAGNANT) & is_open)
            # Until it first moves, a pipe's water is the same from end to end.
            turns = where.is_pipe & has_moved & (direction + before == -1)
            if turns.any() and step["step"][0]:
                step["flow"][0, turns], step["status"][0, turns], step["step"] = 1.0, _OPEN, 0
                kept.write(step.tobytes())
                was_turned |= turns
            kept.write(data)
            has_moved, before = has_moved | (direction != 0), direction
        kept.write(data)
    project.call("usehydfile", scratch.for_epanet("kept"))
    return was_turned, was_stilled
