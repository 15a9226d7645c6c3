"""Tank levels, chlorine and energy, hour by hour."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.simulator.params_and_state import SimulatorState


@dataclass
class Trace:
    """Each list has a row for hour 0 and one for the end of every hour after it."""

    network: nw.Network
    levels: list[np.ndarray] = field(default_factory=list)
    chlorine: list[np.ndarray] = field(default_factory=list)
    energy_kwh: float = 0.0
    energy_cost: float = 0.0
    requested: float = 0.0
    delivered: float = 0.0
    compliant: float = 0.0
    unconverged: int = 0

    def record(self, state: SimulatorState) -> None:
        meters = state.meters
        self.levels.append(tank_levels(self.network, state))
        self.chlorine.append(state.chlorine.node.copy())
        self.energy_kwh += meters.energy
        self.energy_cost += meters.energy_cost
        self.requested += meters.requested
        self.delivered += meters.delivered
        self.compliant += meters.compliant
        self.unconverged = state.hydraulics.unconverged

    @property
    def compliance(self) -> float:
        return self.compliant / self.requested if self.requested else 1.0

    @property
    def served(self) -> float:
        return self.delivered / self.requested if self.requested else 1.0

    def to_json(self) -> dict[str, Any]:
        return {
            "hours": list(range(len(self.levels))),
            "tank_level_m": dict(zip(self.network.tank_ids, np.transpose(self.levels).tolist(), strict=True)),
            "chlorine_mg_l": dict(zip(self.network.node_ids, np.transpose(self.chlorine).tolist(), strict=True)),
            "energy_kwh": self.energy_kwh,
            "energy_cost": self.energy_cost,
        }


def tank_levels(network: nw.Network, state: SimulatorState) -> np.ndarray:
    nodes = network.tanks.node
    return state.hydraulics.head[..., nodes] - network.nodes.elevation[nodes]
