"""What a running pump draws while it lifts little or nothing. EPANET's formula has it draw nothing."""

from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.physics.hydraulics.energy import LEAST_EFFICIENCY, WATER_WEIGHT

SHUT_OFF_SHARE = 0.4  # of the design power. It is at the low end for centrifugal pumps, so it seldom overcharges


def idling_powers(network: nw.Network, link_laws: Any) -> tuple[np.ndarray, np.ndarray]:
    """In kW by pump, at full speed: its power without flow, and the least at any flow."""
    shut_off, least = np.zeros((2, len(network.pumps)))
    for at, pump in enumerate(network.pumps):
        law = link_laws[pump.link]
        share = SHUT_OFF_SHARE * _design_power(network, pump, law)
        shut_off[at] = _shut_off_power_of_curves(network, pump, law) or share
        least[at] = min(shut_off[at], share)
    return network.options.specific_gravity * shut_off, network.options.specific_gravity * least


def _design_power(network: nw.Network, pump: Any, law: Any) -> float:
    """In the middle of the head curve, at the pump's best efficiency."""
    efficiency = max(peak_efficiency(network, pump), LEAST_EFFICIENCY)
    curve = network.links.curve[pump.link]
    if curve == nw.NONE:
        return pump.power / efficiency
    return WATER_WEIGHT * law.scale * np.interp(law.scale, *network.curves[curve].T) / efficiency


def _shut_off_power_of_curves(network: nw.Network, pump: Any, law: Any) -> float | None:
    """Where efficiency rises from zero at no flow, flow x head / efficiency has a limit there."""
    if network.links.curve[pump.link] == nw.NONE:
        return _design_power(network, pump, law)
    if pump.efficiency_curve == nw.NONE:
        return None
    points = network.curves[pump.efficiency_curve]
    rising = points[points[:, 1] > 0]
    if points[0].any() or not len(rising):
        return None
    flow, efficiency = rising[0]
    return WATER_WEIGHT * flow * -law.offset / efficiency


def peak_efficiency(network: nw.Network, pump: Any) -> float:
    """A pump's efficiency at its best flow, from 0 to 1."""
    curve = pump.efficiency_curve
    return min(network.options.efficiency if curve == nw.NONE else network.curves[curve][:, 1].max(), 1.0)
