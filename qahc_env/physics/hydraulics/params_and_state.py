"""The hydraulics' parameters, which never change; their state, which is a value; and scratch space."""

from typing import Annotated, Any

from qahc_env import network as nw
from qahc_env.compiled.blocks import Indices
from qahc_env.compiled.packed import Floats, Ints, Packed, record
from qahc_env.physics.hydraulics.circuit import Circuit, CircuitWork, FoldedPipes
from qahc_env.physics.hydraulics.folding import Core
from qahc_env.physics.hydraulics.laws import Laws
from qahc_env.physics.hydraulics.tables import Curves, Patterns

TANK = record(
    node=int,
    bottom=float,
    curve=int,  # level -> volume
    min_level=float,
    max_level=float,
    min_volume=float,
    max_volume=float,
    overflows=bool,
)
CONSUMER = record(node=int, branch=int, dry_head=float, pressure_range=float)


class HydraulicParams(Packed):
    nodes: Annotated[Any, nw.NODE, 1]
    links: Annotated[Any, nw.LINK, 1]
    pumps: Annotated[Any, nw.PUMP_ROW, 1]
    shut_off_power: Floats  # kW by pump at full speed, without flow
    least_power: Floats  # and at any flow
    demands: Annotated[Any, nw.DEMAND_ROW, 1]  # in the order of their patterns
    controls: Annotated[Any, nw.CONTROL, 1]
    rules: Annotated[Any, nw.RULE, 1]
    premises: Annotated[Any, nw.PREMISE, 1]
    actions: Annotated[Any, nw.ACTION, 1]
    tanks: Annotated[Any, TANK, 1]
    consumers: Annotated[Any, CONSUMER, 1]
    whole: Circuit
    core: Core
    laws: Laws  # fully open, at full speed
    tank_at: Ints  # by node
    adjustable: Indices  # the links whose law or bounds can change
    curves: Curves
    patterns: Patterns
    junctions: int
    friction_exponent: float  # of the roughness factor, in the resistance of a pipe with a power law
    specific_gravity: float
    efficiency: float
    demand_charge: float
    hydraulic_step: int
    report_step: int
    rule_step: int
    clock_start: int
    tank_hold: float


class HydraulicState(Packed):
    time: float
    demand_factor: float  # on every positive base demand
    local_demand_factors: Floats  # by node, on top of that; or none
    extra_draw: float  # m3/s of a burst or a fire
    extra_draw_node: int  # a consumer
    roughness_factor: float  # above 1, every pipe is rougher than in the file
    efficiency_factor: float  # on every pump's efficiency
    failed_link: int  # a pump that stands still whatever its setting, or NONE
    price_factor: float  # on every pump's tariff
    ignores_tariffs: bool  # the price factor is itself the price, for every pump
    peak_power: float
    peak_lifting_power: float
    solves: int
    whole_solves: int  # those that took the whole circuit
    fallbacks: int  # and of those, the ones that took the interior-point method
    unconverged: int
    head: Floats
    flow: Floats
    regime: Ints  # of each branch: free, held at a bound, or regulating a pressure
    status: Ints
    setting: Floats
    commanded: Ints  # links that the file's controls, rules and speed patterns leave alone
    volume: Floats
    tank_inflow: Floats
    held: Ints  # the limit that a tank is taken to be at until `held_until`
    held_until: Floats


class HydraulicWork(Packed):
    whole: CircuitWork
    core: CircuitWork
    trees: FoldedPipes
    onward: Floats  # by node: its folded demand, and those beyond it
    requested: Floats  # by node
    demand_period: int  # with the next, what the demands were last set for
    demand_factor: float
    limit: Ints  # by tank
    winner: Ints  # by link: the action of a rule that it will take
    priority: Floats
