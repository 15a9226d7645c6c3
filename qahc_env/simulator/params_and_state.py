"""The simulator's parameters, which never change; its state, which is a value; and scratch space."""

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.packed import Floats, Matrix, Packed
from qahc_env.hydraulics.build import build_hydraulics, hydraulic_work, initial_state
from qahc_env.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork
from qahc_env.quality.grid import Chlorine, Grid, build_grid, fill_pipes, no_chlorine
from qahc_env.quality.route import Flows, Route, empty_route, no_flows
from qahc_env.quality.sources import Sources

QUALITY_STEP = 10.0


class SimulatorParams(Packed):
    hydraulics: HydraulicParams
    grid: Grid
    sources: Sources
    quality_step: float
    band: Floats  # the lowest and the highest chlorine of compliant water


class Meters(Packed):
    """Totals of the last hour, in kWh, m3 and g."""

    energy: float
    energy_cost: float
    requested: float
    delivered: float
    compliant: float
    dosed: float  # by boosters
    water_in: float
    water_out: float
    chlorine_in: float  # boosters included
    chlorine_out: float
    unconverged: int  # hydraulic solutions


class SimulatorState(Packed):
    hydraulics: HydraulicState
    chlorine: Chlorine
    doses: Matrix  # for each equal part of the hour and each booster
    meters: Meters
    mean_flows: Flows  # of the last hour, with the tank volumes at its end
    peak_flow: Floats  # by link, since the start
    lowest_head: Floats  # by node, since the start
    tracks_chlorine: bool


class SimulatorWork(Packed):
    hydraulics: HydraulicWork
    flows: Flows
    route: Route


def build_simulator(
    network: nw.Network,
    cells: np.ndarray,
    boosters: np.ndarray | tuple[()] = (),
    tops_up: bool = True,
    quality_step: float = QUALITY_STEP,
    band: tuple[float, float] = nw.USUAL_BAND,
) -> SimulatorParams:
    sources = Sources(of_file=network.sources, boosters=boosters, tops_up=tops_up)
    return SimulatorParams(
        hydraulics=build_hydraulics(network),
        grid=build_grid(network, cells),
        sources=sources,
        quality_step=quality_step,
        band=band,
    )


def simulator_state(network: nw.Network, simulator: SimulatorParams, doses_an_hour: int = 1) -> SimulatorState:
    """The state that the network's file starts from."""
    chlorine = no_chlorine(simulator.grid)
    chlorine.node = network.nodes.chlorine
    fill_pipes(simulator.grid, chlorine)
    hydraulics = initial_state(network, simulator.hydraulics)
    flows = no_flows(simulator.grid)
    flows.volume = hydraulics.volume
    return SimulatorState(
        hydraulics=hydraulics,
        chlorine=chlorine,
        doses=np.zeros((doses_an_hour, len(simulator.sources.boosters))),
        meters=Meters(),
        mean_flows=flows,
        peak_flow=np.zeros(len(network.links)),
        lowest_head=np.full(len(network.nodes), np.inf),
        tracks_chlorine=True,
    )


def simulator_work(simulator: SimulatorParams) -> SimulatorWork:
    return SimulatorWork(
        hydraulics=hydraulic_work(simulator.hydraulics),
        flows=no_flows(simulator.grid),
        route=empty_route(simulator.grid, int(np.ceil(nw.HOUR / simulator.quality_step))),
    )
