"""What a scenario learns from a day of hydraulics: usual pressures and flows, and what water costs to pump."""

from dataclasses import dataclass

import numpy as np

from qahc_env import network as nw
from qahc_env.hydraulics.build import build_hydraulics, hydraulic_work, initial_state, volume_curve
from qahc_env.hydraulics.energy import pump_power
from qahc_env.hydraulics.stepping import solve
from qahc_env.hydraulics.tanks import set_level
from qahc_env.simulator.as_written import hydraulic_hours

_TRICKLE = 1e-7  # m3/s
_LEAST_REAL_PRESSURE = -50.0  # m; below it the file's operation has broken down, and is no guide
_LOW, _NEARLY_FULL = 0.05, 0.98  # of a tank's range
_MOST_SWEEPS = 5000


@dataclass(frozen=True)
class Survey:
    peak_flow: np.ndarray
    tank_energy: np.ndarray
    pumping_energy: float

    def target_weights(self, network: nw.Network, horizon: float) -> np.ndarray:
        """By node. A tank's weight makes its answer to a steady dose about 1 by the horizon, as a junction's is."""
        weights, links = np.ones(len(network.nodes)), network.links
        for tank in network.tanks:
            throughput = self.peak_flow[(links.start == tank.node) | (links.end == tank.node)].sum() * horizon
            volume = np.interp((tank.min_level + tank.max_level) / 2, *volume_curve(network, tank).T)
            weights[tank.node] = max(volume / throughput, 1.0) if throughput > _TRICKLE * horizon else 1.0
        return weights


def own_operation(network: nw.Network, usual_demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest pressure at each node and the highest flow in each link, under the file's own controls."""
    hours = hydraulic_hours(network)
    state = next(hours)
    lowest, consumers = np.full(len(network.nodes), np.inf), network.demands.node
    for factor in _from_the_start(network, usual_demand):
        state.hydraulics.demand_factor, state.lowest_head[:] = factor, np.inf
        next(hours)
        pressure = state.lowest_head - network.nodes.elevation
        if (pressure[consumers] > _LEAST_REAL_PRESSURE).all():
            lowest = np.minimum(lowest, pressure)
    return lowest, state.peak_flow.copy()


def full_speed_survey(network: nw.Network, pumps: np.ndarray, speeds: np.ndarray, usual_demand: np.ndarray) -> Survey:
    """Each hour of a day, with these pumps at these speeds, topping up tanks that are nearly full.

    That is the dearest water, so draining a tank and buying it back cannot pay. The file's other controls are left as
    they stand when the tanks are low, which is how the network is set to fill them.
    """
    params = build_hydraulics(network)
    state, work, links = initial_state(network, params), hydraulic_work(params), network.pumps.link[pumps]
    state.commanded[links], state.status[links], state.setting[links] = True, nw.OPEN, speeds
    for share in (_LOW, _NEARLY_FULL):
        for tank, row in enumerate(network.tanks):
            set_level(params, state, tank, row.min_level + share * (row.max_level - row.min_level))
        solve(params, state, work)
        state.commanded[:] = True
    flows, power, demand = [], np.zeros(len(network.links)), np.zeros(len(network.nodes))
    for hour, factor in enumerate(_from_the_start(network, usual_demand)):
        state.time, state.demand_factor = hour * nw.HOUR, factor
        solve(params, state, work)
        flows.append(state.flow[: len(network.links)].copy())
        power[network.pumps.link] += [pump_power(params, state, pump) for pump in range(len(network.pumps))]
        demand += np.maximum(work.requested, 0)
    energy, is_known = _embedded_energy(network, np.array(flows), power)
    known_demand = demand[is_known].sum()
    mean = float(energy[is_known] @ demand[is_known] / known_demand) if known_demand else 0.0
    return Survey(np.abs(flows).max(axis=0), np.where(is_known, energy, mean)[network.tanks.node], mean)


def _from_the_start(network: nw.Network, by_clock_hour: np.ndarray) -> np.ndarray:
    return np.roll(by_clock_hour, -(network.options.clock_start // nw.HOUR))


def _embedded_energy(network: nw.Network, flows: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kWh in 1 m3 of reservoir water at each node, and whether any comes there. It mixes as chlorine does."""
    links, count = network.links, len(network.nodes)
    upstream, downstream = np.concatenate([links.start, links.end]), np.concatenate([links.end, links.start])
    volume = np.concatenate([np.where(way > _TRICKLE, way, 0).sum(axis=0) for way in (flows, -flows)]) * nw.HOUR
    is_reservoir = network.nodes.kind == nw.RESERVOIR
    inflow = np.where(is_reservoir, np.inf, np.maximum(np.bincount(downstream, volume, count), _TRICKLE))
    lifted = np.bincount(links.end, power, count) / inflow
    share, energy = is_reservoir * 1.0, np.zeros(count)
    for _ in range(_MOST_SWEEPS):
        before = share + energy
        share = is_reservoir + np.bincount(downstream, volume * share[upstream], count) / inflow
        energy = lifted * share + np.bincount(downstream, volume * energy[upstream], count) / inflow
        if np.abs(share + energy - before).max() < 1e-10:
            break
    is_known = share > 1e-6
    return energy / np.where(is_known, share, 1), is_known
