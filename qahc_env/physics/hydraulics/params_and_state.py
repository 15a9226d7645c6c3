"""The hydraulics' parameters, which never change; their state, which is a value; and scratch space.

A *branch* is a link, or an outlet (a demand, an emitter or a leak) from a junction to the ground: one more node, the
last, whose head is zero. Every branch has a law of head loss and bounds on its flow.
"""

from typing import Annotated, Any

from qahc_env import network as nw
from qahc_env.compiled.blocks import Indices
from qahc_env.compiled.packed import Floats, Ints, Packed, record
from qahc_env.physics.hydraulics.elimination import Elimination, System
from qahc_env.physics.hydraulics.tables import Curves, Patterns

BARRIER = record(weight=float, gap=float, force=float, gap_step=float, force_step=float)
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


class Branches(Packed):
    """The links, then the demands, then the other outlets."""

    start: Indices
    end: Indices
    entry: Indices  # of a link, in the elimination's system
    is_plain: Ints  # neither one of the `guarded` links nor padding


class Laws(Packed):
    """By branch. Loss = offset + resistance * (flow / scale) ** exponent + minor * flow ** 2, for a power law."""

    form: Ints
    offset: Floats
    resistance: Floats
    scale: Floats  # a typical flow
    exponent: Floats
    minor: Floats
    curve: Ints
    stretch: Floats  # of the curve along its flow axis; or, under Darcy's law, the factor on the roughness
    relief: Floats  # m less that a demand needs at every flow, down to none
    lowest: Floats
    highest: Floats
    jump: Floats  # m by which the loss is lower at flows below `jump_flow`
    jump_flow: Floats


class HydraulicParams(Packed):
    nodes: Annotated[Any, nw.NODE, 1]
    links: Annotated[Any, nw.LINK, 1]
    pumps: Annotated[Any, nw.PUMP_ROW, 1]
    shut_off_power: Floats  # kW by pump at full speed, without flow
    least_power: Floats  # and at any flow
    demands: Annotated[Any, nw.DEMAND_ROW, 1]
    controls: Annotated[Any, nw.CONTROL, 1]
    rules: Annotated[Any, nw.RULE, 1]
    premises: Annotated[Any, nw.PREMISE, 1]
    actions: Annotated[Any, nw.ACTION, 1]
    tanks: Annotated[Any, TANK, 1]
    consumers: Annotated[Any, CONSUMER, 1]
    branches: Branches
    laws: Laws  # fully open, at full speed
    tank_at: Ints  # by node
    adjustable: Indices  # the links whose law or bounds can change
    at_fixed_heads: Indices  # the links with a tank or a reservoir at an end
    regulators: Indices  # PRVs and PSVs
    other_laws: Indices  # the branches whose law may not be a power law
    guarded: Indices  # the links whose Newton steps need care: regulators, pumps of constant power and laws that jump
    bounded_blocks: Indices  # the first branch of each block in which a flow may be held or regulated
    powered_blocks: Indices  # and of each with an exponent other than 2
    curves: Curves
    patterns: Patterns
    elimination: Elimination
    junctions: int
    viscosity: float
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
    fallbacks: int  # solves that took the interior-point method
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
    laws: Laws
    system: System
    conductance: Floats  # by branch, as are the next four
    relative_secant: Floats  # of a power law: (flow / scale) ** (exponent - 1)
    excess_head: Floats
    openness: Floats  # 1, but towards 0 for a regulator that throttles
    flow_step: Floats
    barriers: Annotated[Any, BARRIER, 1]  # three for each branch
    requested: Floats  # by node
    total_requested: float  # by the nodes that draw water
    demand_period: int  # with the next, what the demands were last set for
    demand_factor: float
    roughness_factor: float  # that `laws` were last set for
    limit: Ints  # by tank
    winner: Ints  # by link: the action of a rule that it will take
    priority: Floats
