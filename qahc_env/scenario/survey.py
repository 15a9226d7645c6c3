"""What a scenario learns from trial runs of the hydraulics: usual pressures and flows, and what the pumps use."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qahc_env import network as nw
from qahc_env.physics.hydraulics.build import tank_volumes
from qahc_env.physics.hydraulics.energy import lifting_and_idle_power
from qahc_env.physics.hydraulics.params_and_state import HydraulicState
from qahc_env.physics.hydraulics.stepping import solve
from qahc_env.physics.hydraulics.tanks import set_level
from qahc_env.physics.run import NetworkRun

TRICKLE = 1e-7  # m3/s
_LEAST_REAL_PRESSURE = -50.0  # m; below it the file's operation has broken down, and is no guide
_LOW, _NEARLY_FULL = 0.05, 0.98  # of a tank's range
_OWN_HOURS = 72  # a large tank can carry a town for days before its pump starts
_FORCED_HOURS = 24
LONGEST_TRIAL = max(_OWN_HOURS, _FORCED_HOURS)  # hours


@dataclass
class Pumping:
    """Totals of a run, in m3 and kWh."""

    forward: np.ndarray  # by link
    backward: np.ndarray
    demand: np.ndarray  # by node
    inflow: np.ndarray  # of negative demands
    energy: np.ndarray  # by pump
    unconverged_share: float = 0.0  # of the solves


@dataclass(frozen=True)
class Survey:
    network: nw.Network
    run: NetworkRun
    pump_links: np.ndarray  # the agent's
    speeds: np.ndarray  # the highest speed of each of those pumps
    usual_demand: np.ndarray
    peak_flow: np.ndarray
    topping_up: Pumping


def target_weights(network: nw.Network, peak_flow: np.ndarray, horizon: float) -> np.ndarray:
    """By node. A tank's weight makes its answer to a steady dose about 1 by the horizon, as a junction's is."""
    weights, links = np.ones(len(network.nodes)), network.links
    half_full = tank_volumes(network, (network.tanks.min_level + network.tanks.max_level) / 2)
    for tank, volume in zip(network.tanks, half_full, strict=True):
        throughput = peak_flow[(links.start == tank.node) | (links.end == tank.node)].sum() * horizon
        weights[tank.node] = max(volume / throughput, 1.0) if throughput > TRICKLE * horizon else 1.0
    return weights


class _Trial:
    """A run from its start, with totals of what it did."""

    def __init__(self, run: NetworkRun) -> None:
        run.restart()
        self.run, self.state = run, run.state.hydraulics
        network = run.network
        tables = network.links, network.links, network.nodes, network.nodes, network.pumps
        forward, backward, demand, inflow, energy = (np.zeros(len(table)) for table in tables)
        self.totals = Pumping(forward, backward, demand, inflow, energy)

    def run_pumps(self, links: np.ndarray, speeds: np.ndarray) -> None:
        self.state.commanded[links] = True
        self.state.status[links], self.state.setting[links] = nw.OPEN, speeds

    def fill_tanks(self, share: float) -> None:
        for tank, row in enumerate(self.run.network.tanks):
            set_level(self.run.params, self.state, tank, row.min_level + share * (row.max_level - row.min_level))

    def count(self, solution: HydraulicState, seconds: float, least_flow: float = -np.inf) -> None:
        """A pump's energy is what it spends on lifting water, and counts where it delivers more than `least_flow`."""
        run, totals = self.run, self.totals
        flow, pumps = solution.flow[: len(run.network.links)], run.network.pumps
        totals.forward += np.where(flow > TRICKLE, flow, 0) * seconds
        totals.backward += np.where(-flow > TRICKLE, -flow, 0) * seconds
        totals.demand += np.maximum(run.work.requested, 0) * seconds
        totals.inflow += np.maximum(-run.work.requested, 0) * seconds
        for pump in np.flatnonzero(flow[pumps.link] > least_flow).tolist():
            totals.energy[pump] += lifting_and_idle_power(run.params, solution, pump)[0] * seconds / nw.HOUR


def own_operation(network: nw.Network, usual_demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest pressure at each node and the highest flow in each link, under the file's own controls."""
    hours = NetworkRun(network).steps(24)
    state = next(hours)
    lowest, consumers = np.full(len(network.nodes), np.inf), network.demands.node
    for factor in from_the_start(network, usual_demand):
        state.hydraulics.demand_factor, state.lowest_head[:] = factor, np.inf
        pressure = next(hours).lowest_head - network.nodes.elevation
        if (pressure[consumers] > _LEAST_REAL_PRESSURE).all():
            lowest = np.minimum(lowest, pressure)
    return lowest, state.peak_flow.copy()


def full_speed_survey(network: nw.Network, pumps: np.ndarray, speeds: np.ndarray, usual_demand: np.ndarray) -> Survey:
    """Each hour of a day, with these pumps at these speeds, topping up tanks that are nearly full.

    That is the most expensive water, so draining a tank and buying it back cannot pay. The file's other controls are
    left as they stand when the tanks are low, which is how the network is set to fill them.
    """
    run = NetworkRun(network)
    trial = _Trial(run)
    links, peak_flow = network.pumps.link[pumps], np.zeros(len(network.links))
    trial.run_pumps(links, speeds)
    for share in (_LOW, _NEARLY_FULL):
        trial.fill_tanks(share)
        solve(run.params, trial.state, run.work)
        trial.state.commanded[:] = True
    for hour, factor in enumerate(from_the_start(network, usual_demand)):
        trial.state.time, trial.state.demand_factor = hour * nw.HOUR, factor
        solve(run.params, trial.state, run.work)
        trial.count(trial.state, nw.HOUR)
        peak_flow = np.maximum(peak_flow, np.abs(trial.state.flow[: len(peak_flow)]))
    return Survey(network, run, links, speeds, usual_demand, peak_flow, trial.totals)


def running_surveys(survey: Survey) -> Iterator[Pumping]:
    """Runs that each give the pumps more cause to work than the one before.

    First the file's own operation. Then low tanks, with the agent's pumps at full speed. Then also with every link
    open that the file shuts but may open later.
    """
    network = survey.network
    yield _run(_Trial(survey.run), survey, _OWN_HOURS)
    switched = network.switched_links
    shut = switched[network.links.status[switched] == nw.CLOSED]
    yield _forced_run(survey, opened=shut[:0])
    if len(shut):
        yield _forced_run(survey, opened=shut)


def _forced_run(survey: Survey, opened: np.ndarray) -> Pumping:
    trial = _Trial(survey.run)
    trial.state.status[opened], trial.state.commanded[opened] = nw.OPEN, True
    trial.run_pumps(survey.pump_links, survey.speeds)
    trial.fill_tanks(_LOW)
    return _run(trial, survey, _FORCED_HOURS)


def _run(trial: _Trial, survey: Survey, hours: int) -> Pumping:
    for hour, factor in enumerate(np.resize(from_the_start(survey.network, survey.usual_demand), hours)):
        trial.state.demand_factor = factor
        for solution, end in trial.run.solutions(hour + 1):
            trial.count(solution, end - solution.time, TRICKLE)  # against a shut link, a pump lifts no water
    trial.totals.unconverged_share = trial.state.unconverged / trial.state.solves
    return trial.totals


def from_the_start(network: nw.Network, by_clock_hour: np.ndarray) -> np.ndarray:
    return np.roll(by_clock_hour, -(network.options.clock_start // nw.HOUR))
