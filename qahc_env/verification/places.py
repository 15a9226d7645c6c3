"""Where and when each error is largest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qahc_env import network as nw
from qahc_env.network.clock import in_hours
from qahc_env.physics.trace import Trace
from qahc_env.verification.history import EpanetTrace, History


@dataclass(frozen=True)
class Place:
    """The two values are those at that time, or for a pump the totals of the hour that ends then."""

    element: str
    id: str
    hour: float
    ours: float
    epanet: float
    unit: str

    def __str__(self) -> str:
        when = f"in hour {self.hour}" if self.element == "pump" else f"at hour {self.hour:g}"
        ours, epanet = (f"{value:.3f} {self.unit}".rstrip() for value in (self.ours, self.epanet))
        return f"{self.element} {self.id} {when}: ours {ours}, EPANET's {epanet}"


def hydraulic_places(ours: Trace, history: History, epanet: EpanetTrace) -> dict[str, Place]:
    """By the name of the error. A network without tanks or pumps has no such error, and no place for it."""
    network, places = ours.network, {}
    if len(network.tanks):
        places["level_m"] = _largest(ours.hours, "tank", network.tank_ids, ours.levels[1:], epanet.levels[1:], "m")
    if len(network.pumps):
        for name, field, unit in (("energy", "pump_kwh", "kWh"), ("cost", "pump_cost", "")):
            by_hour = getattr(epanet, field).reshape(ours.hours, -1, len(network.pumps)).sum(axis=1)
            places[name] = _largest(ours.hours, "pump", network.pump_ids, getattr(history, field), by_hour, unit)
    return places


def quality_places(ours: Trace, epanet: Trace, band: tuple[float, float]) -> dict[str, Place]:
    """By the name of the error, for chlorine and age as far as EPANET ran them."""
    places = _chlorine_places(ours, epanet, band) if epanet.chlorine else {}
    if epanet.age:
        places["age_mean_h"] = _largest(ours.hours, "node", ours.network.node_ids, ours.age[1:], epanet.age[1:], "h")
    return places


def _chlorine_places(ours: Trace, epanet: Trace, band: tuple[float, float]) -> dict[str, Place]:
    """Compliance is placed at the largest consumer that only one solver has in the band at the end of a step.

    Where those show none, it is placed at the largest error in a consumer's chlorine.
    """
    network, both = ours.network, np.array([ours.chlorine[1:], epanet.chlorine[1:]])
    demand = np.bincount(network.demands.node, np.maximum(network.demands["base"], 0), len(network.nodes))
    is_disputed = np.not_equal(*((both >= band[0]) & (both <= band[1]))) & (demand > 0)
    suspects = is_disputed & (demand == demand[is_disputed.any(axis=0)].max()) if is_disputed.any() else demand > 0
    is_computed = network.nodes.kind != nw.RESERVOIR
    anywhere = _largest(ours.hours, "node", network.node_ids, both[0], both[1], "mg/L", is_computed)
    of_compliance = _largest(ours.hours, "node", network.node_ids, both[0], both[1], "mg/L", suspects)
    return {"chlorine_mean_mg_l": anywhere, "chlorine_p95_mg_l": anywhere, "compliance": of_compliance}


def _largest(
    hours: int,
    element: str,
    ids: Sequence[str],
    ours: np.ndarray | list[np.ndarray],
    epanet: np.ndarray | list[np.ndarray],
    unit: str,
    among: np.ndarray | bool = True,
) -> Place:
    """The values are by equal part of the `hours`, and by element."""
    errors = np.where(among, np.abs(np.subtract(ours, epanet)), -1.0)
    row, at = divmod(int(errors.argmax()), len(ids))
    hour = in_hours(row + 1, hours * nw.HOUR // len(ours))
    return Place(element, ids[at], hour, float(ours[row][at]), float(epanet[row][at]), unit)
