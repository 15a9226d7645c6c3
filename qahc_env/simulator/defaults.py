"""What is assumed of a network whose file has no chlorine data."""

import dataclasses

import numpy as np

from qahc_env import network as nw

SOURCE_CHLORINE = 1.0  # mg/L
INITIAL_CHLORINE = 0.5
DECAY_PER_DAY = 0.5

_NOTICE = (
    f"The file has no chlorine data. Assumed: {SOURCE_CHLORINE} mg/L in reservoirs and inflows, {INITIAL_CHLORINE} "
    f"mg/L elsewhere at the start, bulk decay of {DECAY_PER_DAY} per day in pipes and tanks, and no wall decay."
)


def with_default_chlorine(network: nw.Network) -> nw.Network:
    """The network itself if it has chlorine data. Otherwise water enters chlorinated, negative demands included."""
    if network.options.has_chlorine:
        return network
    decay = DECAY_PER_DAY / nw.DAY
    inflows = np.unique(network.demands.node[network.demands["base"] < 0]).tolist()
    sources = np.array([(node, nw.CONCEN, SOURCE_CHLORINE, nw.NONE) for node in inflows], nw.SOURCE).view(np.recarray)
    chlorine = np.where(network.nodes.kind == nw.RESERVOIR, SOURCE_CHLORINE, INITIAL_CHLORINE)
    chlorinated = (
        network.changed("nodes", chlorine=chlorine)
        .changed("links", bulk_decay=decay * (network.links.kind == nw.PIPE), wall_decay=0.0)
        .changed("tanks", decay=decay)
        .with_options(has_chlorine=True)
        .with_chemistry(bulk_order=1.0, tank_order=1.0, wall_order=1.0, limiting_potential=0.0)
    )
    return dataclasses.replace(chlorinated, sources=sources, notices=(*network.notices, _NOTICE))
