"""The simulator's parameters, which never change; its state, which is a value; and scratch space."""

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import Floats, Ints, Matrix, Packed
from qahc_env.physics.hydraulics.build import build_hydraulics, hydraulic_work, initial_state
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork
from qahc_env.physics.transport.grid import Grid, Substance, build_grid, fill_pipes, no_chlorine
from qahc_env.physics.transport.plug_flow.build import age_flow, chlorine_flow, empty_substance, plug_work
from qahc_env.physics.transport.plug_flow.params_and_state import PlugFlow, PlugWork
from qahc_env.physics.transport.plug_flow.tanks import fill_tanks
from qahc_env.physics.transport.route import Flows, Route, empty_route, no_flows
from qahc_env.physics.transport.sources import Sources

QUALITY_STEP = 10.0  # s


class SimulatorParams(Packed):
    hydraulics: HydraulicParams
    grid: Grid
    chlorine: PlugFlow  # with its by-products. Where this is not used, chlorine moves upwind on the grid
    age: PlugFlow
    sources: Sources
    step: float  # s between decisions
    quality_step: float
    band: Floats  # the lowest and the highest chlorine of compliant water
    thm_limit: float
    least_flows: Floats  # by pump: below this it idles. Empty where that is not metered
    least_lifts: Floats
    has_quality: bool


class Meters(Packed):
    """Totals of the last step, in kWh, m3 and g."""

    energy: float  # of lifting water, as EPANET counts it
    energy_cost: float
    idle_energy: float  # what running pumps draw beyond that
    idle_cost: float
    requested: float
    delivered: float
    compliant: float
    over_thm_limit: float
    dosed: float  # by boosters
    water_in: float
    water_out: float
    chlorine_in: float  # boosters included
    chlorine_out: float
    unconverged: int  # hydraulic solutions
    low_flow_hours: float  # summed over the pumps
    requested_by: Floats  # by row of the hydraulics' consumers, as is the next. Only where chlorine is tracked
    compliant_by: Floats


class SimulatorState(Packed):
    hydraulics: HydraulicState
    chlorine: Substance
    organic_matter: Substance  # empty where it is not computed, as are the next two
    thm: Substance
    age: Substance
    doses: Matrix  # for each equal part of the step and each booster
    meters: Meters
    mean_flows: Flows  # of the last step, with the tank volumes at its end
    peak_flow: Floats  # by link, since the start
    lowest_head: Floats  # by node, since the start
    tracks_chlorine: bool


class Extremes(Packed):
    """The extremes of one step. Water quality counts only while a node draws water, and is infinite if it drew none."""

    pressure: Floats  # the lowest, by node
    lowest_chlorine: Floats  # by node, as are the next three
    highest_chlorine: Floats
    age: Floats
    thm: Floats
    level: Floats  # the lowest by tank, after the step's first moment
    highest_level: Floats
    lowest_flow: Floats  # m3/s by link, as is the next
    highest_flow: Floats
    running_flow: Floats  # the lowest by pump while it runs. Infinite if it does not
    circulating: Floats  # by pump: the minutes for which it runs below its least lift
    is_circulating: Ints  # in the last solution
    supplied: Floats  # m3 in all, by node. Only reservoirs supply
    power: float  # the highest, in kW of all pumps together
    was_held: bool  # a tank was kept shut after it had left its limit, which EPANET would not do
    is_used: bool


class SimulatorWork(Packed):
    hydraulics: HydraulicWork
    flows: Flows
    route: Route
    plugs: PlugWork
    extremes: Extremes
    solution: HydraulicState  # that held until the last event. Only `by_event` keeps it
    by_event: bool  # a step ends at the first event


def build_simulator(
    network: nw.Network,
    cells: np.ndarray | None,
    boosters: np.ndarray | tuple[()] = (),
    tops_up: bool = True,
    quality_step: float = QUALITY_STEP,
    band: tuple[float, float] = nw.USUAL_BAND,
    plug_flow: bool = False,
    least_flows: np.ndarray | tuple[()] = (),
) -> SimulatorParams:
    """Under `plug_flow`, `cells` come from `plug_cell_counts`. Upwind takes all decay as of first order.

    Without `cells`, only the water moves.
    """
    chemistry, has_quality = network.chemistry, cells is not None
    if cells is None:
        cells, quality_step = np.zeros(len(network.links), int), nw.HOUR
    grid = build_grid(network, cells)
    return SimulatorParams(
        hydraulics=build_hydraulics(network),
        grid=grid,
        chlorine=chlorine_flow(network, grid) if plug_flow and has_quality else PlugFlow.empty(),
        age=age_flow(network, cells) if chemistry.age is not None and has_quality else PlugFlow.empty(),
        sources=Sources(of_file=network.sources, boosters=boosters, tops_up=tops_up),
        step=network.options.control_step,
        quality_step=quality_step,
        band=band,
        thm_limit=chemistry.byproducts.thm_limit if chemistry.byproducts else np.inf,
        least_flows=least_flows,
        least_lifts=network.least_lifts,
        has_quality=has_quality,
    )


def simulator_state(
    network: nw.Network, simulator: SimulatorParams, doses_per_step: int = 1, hydraulics: HydraulicState | None = None
) -> SimulatorState:
    """The state that the network's file starts from, but for `hydraulics` if they are given."""
    chlorine = empty_substance(simulator.chlorine) if simulator.chlorine.is_used else no_chlorine(simulator.grid)
    chlorine.node = network.nodes.chlorine
    organic_matter = thm = age = Substance.empty()
    if (byproducts := network.chemistry.byproducts) and simulator.chlorine.is_used:
        organic_matter, thm = chlorine.copy(), chlorine.copy()
        organic_matter.node, thm.node = byproducts.organic_matter, byproducts.thm
    if network.chemistry.age is not None and simulator.has_quality:
        age = empty_substance(simulator.age)
        age.node = network.chemistry.age
    hydraulics = hydraulics or initial_state(network, simulator.hydraulics)
    flows, by_consumer = no_flows(simulator.grid), np.zeros(len(simulator.hydraulics.consumers))
    flows.volume = hydraulics.volume
    state = SimulatorState(
        hydraulics=hydraulics,
        chlorine=chlorine,
        organic_matter=organic_matter,
        thm=thm,
        age=age,
        doses=np.zeros((doses_per_step, len(simulator.sources.boosters))),
        meters=Meters(requested_by=by_consumer, compliant_by=by_consumer),
        mean_flows=flows,
        peak_flow=np.zeros(len(network.links)),
        lowest_head=np.full(len(network.nodes), np.inf),
        tracks_chlorine=simulator.has_quality,
    )
    fill_from_nodes(simulator, state)
    return state


@kernel
def fill_from_nodes(simulator: SimulatorParams, state: SimulatorState) -> None:
    """Give every pipe, and all of every tank, the water that the nodes show."""
    for substance in (state.chlorine, state.organic_matter, state.thm):
        if len(substance.node):
            fill_pipes(simulator.grid, substance)
            fill_tanks(simulator.chlorine, substance)
    fill_pipes(simulator.age.grid, state.age)
    fill_tanks(simulator.age, state.age)


def simulator_work(
    simulator: SimulatorParams, keeps_extremes: bool = False, solution: HydraulicState | None = None
) -> SimulatorWork:
    steps, extremes = int(np.ceil(simulator.step / simulator.quality_step)), Extremes.empty()
    if keeps_extremes:
        params = simulator.hydraulics
        by_table = (
            (params.nodes, ("pressure", "lowest_chlorine", "highest_chlorine", "age", "thm", "supplied")),
            (params.tanks, ("level", "highest_level")),
            (params.links, ("lowest_flow", "highest_flow")),
            (params.pumps, ("running_flow", "circulating", "is_circulating")),
        )
        extremes = Extremes(**{name: np.zeros(len(rows)) for rows, names in by_table for name in names}, is_used=True)
    return SimulatorWork(
        hydraulics=hydraulic_work(simulator.hydraulics),
        flows=no_flows(simulator.grid),
        route=empty_route(simulator.grid, 0 if simulator.chlorine.is_used else steps),
        plugs=plug_work([simulator.chlorine, simulator.age], steps),
        extremes=extremes,
        solution=solution or HydraulicState.empty(),
    )
