"""Tank levels, water quality and energy, step by step."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.network.clock import in_hours
from qahc_env.physics.params_and_state import SimulatorState

WILD_PRESSURE = 5000.0  # m
_NEGATIVE_PRESSURE = -0.01  # m


class Suction(NamedTuple):
    """A consumer that draws water at a negative pressure, as only a demand-driven model lets it."""

    pressure: float  # m
    node: str
    hour: int  # whole hours since the start


@dataclass
class Trace:
    """Each list has a row for the start and one for the end of every step."""

    network: nw.Network
    levels: list[np.ndarray] = field(default_factory=list)
    chlorine: list[np.ndarray] = field(default_factory=list)
    age: list[np.ndarray] = field(default_factory=list)  # hours; no rows where it is not computed
    thm: list[np.ndarray] = field(default_factory=list)  # ug/L, likewise
    energy_kwh: float = 0.0  # as EPANET counts it
    energy_cost: float = 0.0
    idle_kwh: float = 0.0  # what idling pumps draw beyond that
    idle_cost: float = 0.0
    requested: float = 0.0
    delivered: float = 0.0
    compliant: float = 0.0
    unconverged: int = 0
    wild_nodes: set[str] = field(default_factory=set)  # at which a pressure has passed any that a pipe could bear
    suctions: list[Suction] = field(default_factory=list)  # the worst of each hour that has one

    def record(self, state: SimulatorState) -> None:
        meters = state.meters
        self.levels.append(tank_levels(self.network, state))
        self.chlorine.append(state.chlorine.node.copy())
        for rows, substance in ((self.age, state.age), (self.thm, state.thm)):
            if len(substance.node):
                rows.append(substance.node.copy())
        self.energy_kwh += meters.energy
        self.energy_cost += meters.energy_cost
        self.idle_kwh += meters.idle_energy
        self.idle_cost += meters.idle_cost
        self.requested += meters.requested
        self.delivered += meters.delivered
        self.compliant += meters.compliant
        self.unconverged = state.hydraulics.unconverged

    def note_pressures(self, state: SimulatorState) -> None:
        """Note the wild and negative pressures of the hour last recorded. `state.lowest_head` must be that hour's."""
        network = self.network
        is_wild = state.hydraulics.head[:-1] - network.nodes.elevation > WILD_PRESSURE
        self.wild_nodes.update(network.node_ids[node] for node in np.flatnonzero(is_wild))
        if network.options.pressure_driven and network.options.minimum_pressure >= 0:
            return
        pressure = np.where(state.mean_flows.draw > 0, state.lowest_head - network.nodes.elevation, 0.0)
        if pressure.min() < _NEGATIVE_PRESSURE:
            self.suctions.append(Suction(pressure.min(), network.node_ids[pressure.argmin()], len(self.levels) - 2))

    def hour_of(self, row: int) -> float:
        return in_hours(row, self.network.options.control_step)

    @property
    def hours(self) -> int:
        return int(self.hour_of(len(self.levels) - 1))

    @property
    def compliance(self) -> float:
        return self.compliant / self.requested if self.requested else 1.0

    @property
    def served(self) -> float:
        return self.delivered / self.requested if self.requested else 1.0

    def to_json(self) -> dict[str, Any]:
        by_node = {"chlorine_mg_l": self.chlorine, "age_h": self.age, "thm_ug_l": self.thm}
        return {
            "hours": [self.hour_of(row) for row in range(len(self.levels))],
            "tank_level_m": dict(zip(self.network.tank_ids, np.transpose(self.levels).tolist(), strict=True)),
            **{
                key: dict(zip(self.network.node_ids, np.transpose(rows).tolist(), strict=True))
                for key, rows in by_node.items()
                if rows
            },
            "energy_kwh": self.energy_kwh,
            "energy_cost": self.energy_cost,
            "idle_kwh": self.idle_kwh,
            "idle_cost": self.idle_cost,
        }


def tank_levels(network: nw.Network, state: SimulatorState) -> np.ndarray:
    nodes = network.tanks.node
    return state.hydraulics.head[..., nodes] - network.nodes.elevation[nodes]
