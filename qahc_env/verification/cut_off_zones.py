"""Keep the rounding of EPANET's hydraulics out of its water quality.

Where no open link leads to a reservoir or a tank, water stands still. EPANET's flows there are rounding errors of
either sign, and it shows a junction the water of whichever pipes they happen to come from. With flows of exactly 0 it
shows the mean of the adjacent pipe ends, as we do.
"""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from qahc_env.verification.project_index import ProjectIndex

_MOST_NOISE = 0.5 / 448.831  # ft3/s. A zone with a larger flow has an inflow or a pump of its own


def still_cut_off_zones(step: Any, is_open: np.ndarray, where: ProjectIndex) -> np.ndarray:
    """Zero the flows and demands of such zones, in one step of saved hydraulics. Returns the links that had a flow."""
    flow, count = step["flow"], len(where.node_ids)
    starts, ends = where.ends.T
    graph = coo_array((np.ones(is_open.sum()), (starts[is_open], ends[is_open])), shape=(count, count))
    _, zone = connected_components(graph, directed=False)
    is_live = np.isin(zone, np.delete(zone, where.junctions))
    is_live |= np.isin(zone, zone[starts[np.abs(flow) > _MOST_NOISE]])
    is_noise = is_open & ~is_live[starts] & (flow != 0)
    flow[is_noise], step["demand"][~is_live] = 0.0, 0.0
    return is_noise
