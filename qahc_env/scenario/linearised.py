"""The first-order network that stands for any chemistry in the linear models: the Gramian and the chlorine MPC."""

import numpy as np

from qahc_env import network as nw

_LEAST_CHLORINE = 0.1  # mg/L. At 0, a reaction of an order below 1 has no first-order rate


def linearised(network: nw.Network, chlorine: float) -> nw.Network:
    """The network whose first-order rates lose as much as this one's reactions do, in water of this many mg/L.

    Organic matter stands at its mean over the nodes at the start.
    """
    chemistry, links, chlorine = network.chemistry, network.links, max(chlorine, _LEAST_CHLORINE)
    if chemistry.is_first_order:
        return network
    byproducts, limit = chemistry.byproducts, chemistry.limiting_potential
    organic = 0.0 if byproducts is None else byproducts.rate * byproducts.organic_matter.mean()
    bulk = _first_order_rates(links.bulk_decay, chemistry.bulk_order, limit, chlorine)
    tanks = _first_order_rates(network.tanks.decay, chemistry.tank_order, limit, chlorine)
    wall = links.wall_decay * chlorine ** (chemistry.wall_order - 1)
    network = network.changed("links", bulk_decay=bulk + organic * (links.kind == nw.PIPE), wall_decay=wall)
    return network.changed("tanks", decay=tanks + organic).with_chemistry(
        bulk_order=1.0, tank_order=1.0, wall_order=1.0, limiting_potential=0.0, byproducts=None
    )


def _first_order_rates(rates: np.ndarray, order: float, limit: float, chlorine: float) -> np.ndarray:
    """By EPANET's laws, in which a limiting potential is what chlorine decays or grows towards."""
    if order < 0:
        room = limit - np.sign(rates) * chlorine
        return np.divide(rates, room, out=np.zeros(len(rates)), where=room > 0)
    if order == 0 or not limit:
        return rates * chlorine ** (order - 1)
    return rates * np.maximum(np.sign(rates) * (chlorine - limit), 0) * chlorine ** (order - 2)
