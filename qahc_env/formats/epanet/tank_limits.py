"""Tank sizes at which EPANET notices that a tank is full or empty.

EPANET 2.3 works a tank's head out from its volume, and compares that with the limits without any tolerance. For many
sizes the head of the full tank rounds below the maximum, so the inlet never shuts and the water is lost. With a volume
curve the same can happen at the minimum. Which sizes those are depends on the last bit, so EPANET itself is asked.
"""

import dataclasses

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet.codes import Link
from qahc_env.formats.epanet.library import open_project
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.epanet.write import tanks_text

_NUDGE = 1e-8  # of a level or a diameter: enough to show in the digits that are written
_MOST_NUDGES = 100
_FAR_HEAD = 1e5  # above every tank, and its negative below


def with_limits_that_shut(network: nw.Network) -> nw.Network:
    """A tank that EPANET would leave open has its sizes changed by a millionth at most."""
    if not len(network.tanks):
        return network
    for _ in range(_MOST_NUDGES):
        tanks, step = network.tanks, _NUDGE * network.tanks.max_level
        has_room = tanks.max_level - tanks.min_level > 2 * step
        overfills = _stays_open(network, tanks.max_level - step * has_room, _FAR_HEAD) & has_room & ~tanks.overflows
        overdraws = _stays_open(network, tanks.min_level + step * has_room, -_FAR_HEAD) & has_room
        if not (overfills | overdraws).any():
            break
        lowest, highest = tanks.min_level + step * overdraws, tanks.max_level - step * overfills
        network = network.changed("tanks", min_level=lowest, max_level=highest, level=tanks.level.clip(lowest, highest))
        network = network.changed("tanks", diameter=tanks.diameter * (1 + _NUDGE * overfills))
    return network


def _stays_open(network: nw.Network, levels: np.ndarray, head: float) -> np.ndarray:
    """By tank: whether water still passes between it and a reservoir, once that has driven it to the nearby limit."""
    numbered = dataclasses.replace(network, node_ids=tuple(map(str, range(len(network.nodes)))))
    pipes = "".join(f"{node} R {node} 1000 1000 100\n" for node in network.tanks.node)
    rest = f"[JUNCTIONS]\nJ 0\n[RESERVOIRS]\nR {head}\n", f"[PIPES]\n{pipes}J R J 1000 10 100\n[TIMES]\nDURATION 1\n"
    text = tanks_text(numbered.changed("tanks", level=levels)).join(rest)
    with open_project(InpText(f"the tanks of {network.name}", f"{text}[END]\n")) as project:
        project.call("openH")
        project.call("initH", 0)
        for function in ("runH", "nextH", "runH"):
            project.call(function, returns="l")
        return project.values(Link.FLOW)[:-1] != 0
