"""What is assumed of a network whose file has no chlorine data."""

import dataclasses

import numpy as np

from qahc_env import network as nw

SOURCE_CHLORINE = 1.0  # mg/L
INITIAL_CHLORINE = 0.5
DECAY_PER_DAY = 0.5


def with_default_chlorine(network: nw.Network) -> nw.Network:
    """The network itself if it has chlorine data. Otherwise water enters chlorinated, negative demands included."""
    if network.options.has_chlorine:
        return network
    has_rates = network.links.bulk_decay.any() or network.links.wall_decay.any() or network.tanks.decay.any()
    reactions = "It decays at the file's rates"
    if network.options.has_other_chemical or not has_rates:
        network = _with_default_decay(network)
        reactions = f"It decays at {DECAY_PER_DAY} per day in pipes and tanks, and not at walls"
    notice = (
        f"The file has no chlorine data. Assumed: {SOURCE_CHLORINE} mg/L in reservoirs and inflows, and "
        f"{INITIAL_CHLORINE} mg/L elsewhere at the start. {reactions}."
    )
    inflows = np.unique(network.demands.node[network.demands["base"] < 0]).tolist()
    sources = np.array([(node, nw.CONCEN, SOURCE_CHLORINE, nw.NONE) for node in inflows], nw.SOURCE).view(np.recarray)
    chlorine = np.where(network.nodes.kind == nw.RESERVOIR, SOURCE_CHLORINE, INITIAL_CHLORINE)
    network = network.changed("nodes", chlorine=chlorine).with_options(has_chlorine=True, has_other_chemical=False)
    return dataclasses.replace(network, sources=sources, notices=(*network.notices, notice))


def _with_default_decay(network: nw.Network) -> nw.Network:
    decay = DECAY_PER_DAY / nw.DAY
    return (
        network.changed("links", bulk_decay=decay * (network.links.kind == nw.PIPE), wall_decay=0.0)
        .changed("tanks", decay=decay)
        .with_chemistry(bulk_order=1.0, tank_order=1.0, wall_order=1.0, limiting_potential=0.0)
    )
