"""Pack a `Network` for the hydraulic kernels."""

import math
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.packed import table
from qahc_env.physics.hydraulics import AT_HIGHEST, FREE, HIGHEST_LIFT
from qahc_env.physics.hydraulics.circuit import BRANCH, FoldedPipes, build_circuit, circuit_work
from qahc_env.physics.hydraulics.conditions import CUT_OFF_PRESSURE, CUT_OFF_RANGE, MINOR_LOSS, throttling_loss
from qahc_env.physics.hydraulics.energy import WATER_WEIGHT
from qahc_env.physics.hydraulics.folding import fold
from qahc_env.physics.hydraulics.idling import idling_powers
from qahc_env.physics.hydraulics.laws import (
    CONSTANT_POWER_LAW,
    CURVE_LAW,
    DARCY_LAW,
    POWER_LAW,
    RELIEVED_LAW,
    law_table,
    pack_laws,
)
from qahc_env.physics.hydraulics.params_and_state import (
    CONSUMER,
    TANK,
    HydraulicParams,
    HydraulicState,
    HydraulicWork,
)
from qahc_env.physics.hydraulics.tables import pack_curves, pack_patterns

_GRAVITY = 32.2 * nw.FOOT
_HAZEN_WILLIAMS_EXPONENT = 1.852
_HAZEN_WILLIAMS = 4.727 * nw.FOOT ** (4.871 - 3 * _HAZEN_WILLIAMS_EXPONENT)
_CHEZY_MANNING = 4.6344 * nw.FOOT ** (5.333 - 6)
_TYPICAL_VELOCITY = nw.FOOT  # m/s
_TYPICAL_LIFT = 50.0  # m
_LEAK_DISCHARGE_COEFFICIENT = 0.6


def build_hydraulics(network: nw.Network) -> HydraulicParams:
    curves: list[np.ndarray] = []
    links, options = network.links, network.options
    consumers = _consumers(network)
    outlet_nodes, outlet_laws = _outlets(network, consumers)
    link_laws = _link_laws(network, curves)
    pumps = network.pumps.copy()
    for pump in np.flatnonzero(pumps.efficiency_curve != nw.NONE):
        pumps.efficiency_curve[pump] = _add(curves, _with_flat_ends(network.curves[pumps.efficiency_curve[pump]]))
    shut_off_power, least_power = idling_powers(network, link_laws)
    tanks = _tanks(network, curves)
    tank_at = np.full(len(network.nodes), nw.NONE)
    tank_at[tanks.node] = range(len(tanks))
    is_adjustable = _is_adjustable(network)
    for link in np.flatnonzero((links.kind == nw.TCV) & (links.status == nw.ACTIVE) & ~is_adjustable):
        link_laws.minor[link] = throttling_loss(links.setting[link], links.diameter[link])
    branches, laws = _branches(network, is_adjustable, outlet_nodes), np.concatenate([link_laws, outlet_laws])
    packed_laws, packed_curves = pack_laws(laws), pack_curves(curves)
    keeps_demand = _keeps_demand(network, outlet_nodes[len(consumers) :])
    demands = network.demands[network.demands["base"] != 0]
    return HydraulicParams(
        **{name: getattr(network, name) for name in ("nodes", "links", "controls", "rules", "premises")},
        actions=network.actions,
        demands=demands[np.argsort(demands.pattern, kind="stable")],
        pumps=pumps,
        shut_off_power=shut_off_power,
        least_power=least_power,
        tanks=tanks,
        consumers=consumers,
        whole=build_circuit(network.name, network.junction_count, branches, packed_laws, packed_curves),
        core=fold(network.name, network.junction_count, branches, laws, keeps_demand, packed_curves),
        laws=packed_laws,
        tank_at=tank_at,
        adjustable=np.flatnonzero(is_adjustable),
        curves=packed_curves,
        patterns=pack_patterns(network),
        junctions=network.junction_count,
        friction_exponent=_HAZEN_WILLIAMS_EXPONENT if options.head_loss == nw.HAZEN_WILLIAMS else 2.0,
        specific_gravity=options.specific_gravity,
        efficiency=options.efficiency,
        demand_charge=options.demand_charge,
        hydraulic_step=options.hydraulic_step,
        report_step=options.report_step,
        rule_step=options.rule_step,
        clock_start=options.clock_start,
        tank_hold=options.tank_hold,
    )


def initial_state(network: nw.Network, params: HydraulicParams, has_districts: bool = False) -> HydraulicState:
    links, tanks = network.links, network.tanks
    head = np.append(network.nodes.elevation, 0.0)
    head[tanks.node] += tanks.level
    regime = np.full(len(params.laws.form), FREE)
    regime[params.consumers.branch] = AT_HIGHEST
    zeros = np.zeros(len(tanks))
    return HydraulicState(
        demand_factor=1.0,
        local_demand_factors=np.ones(len(network.nodes) if has_districts else 0),
        roughness_factor=1.0,
        efficiency_factor=1.0,
        failed_link=nw.NONE,
        price_factor=1.0,
        head=head,
        flow=params.laws.scale,
        regime=regime,
        status=links.status,
        setting=links.setting,
        commanded=np.zeros(len(links)),
        volume=tank_volumes(network, tanks.level),
        tank_inflow=zeros,
        held=zeros,
        held_until=zeros,
    )


def hydraulic_work(params: HydraulicParams) -> HydraulicWork:
    links, core = np.zeros(len(params.links)), params.core
    return HydraulicWork(
        whole=circuit_work(params.whole, params.laws, len(params.nodes) + 1, FoldedPipes.empty()),
        core=circuit_work(core.circuit, core.laws, len(core.nodes), core.chains),
        trees=core.trees,
        onward=np.zeros(len(params.nodes) + 1),
        requested=np.zeros(len(params.nodes)),
        demand_factor=math.nan,
        limit=np.zeros(len(params.tanks)),
        winner=links,
        priority=links,
    )


def volume_curve(network: nw.Network, tank: Any) -> np.ndarray:
    """Rows of level and volume that span the tank."""
    if tank.curve != nw.NONE:
        return network.curves[tank.curve]
    area, depth = math.pi * tank.diameter**2 / 4, tank.max_level - tank.min_level + 1
    return np.array([[tank.min_level, tank.min_volume], [tank.min_level + depth, tank.min_volume + area * depth]])


def tank_volumes(network: nw.Network, levels: np.ndarray) -> np.ndarray:
    """Each tank's volume in m3, at its level in m above the bottom."""
    pairs = zip(network.tanks, levels, strict=True)
    return np.array([np.interp(level, *volume_curve(network, tank).T) for tank, level in pairs])


def opening_curve(network: nw.Network, valve: int) -> np.ndarray:
    """Rows of a PCV's percent open and percent of full flow, from shut to fully open."""
    curve = network.links.curve[valve]
    points = [] if curve == nw.NONE else network.curves[curve].tolist()
    return np.array(sorted(({0.0: 0.0, 100.0: 100.0} | dict(points)).items()))


def _add(curves: list[np.ndarray], points: Any) -> int:
    curves.append(np.asarray(points, float))
    return len(curves) - 1


def _with_flat_ends(points: np.ndarray) -> np.ndarray:
    return np.vstack([points[0] - [1, 0], points, points[-1] + [1, 0]])


def _tanks(network: nw.Network, curves: list[np.ndarray]) -> Any:
    rows = []
    for tank in network.tanks:
        curve, levels = volume_curve(network, tank), (tank.min_level, tank.max_level)
        bottom = network.nodes.elevation[tank.node]
        rows.append((tank.node, bottom, _add(curves, curve), *levels, *np.interp(levels, *curve.T), tank.overflows))
    return nw.rows_table(rows, TANK)


def _is_adjustable(network: nw.Network) -> np.ndarray:
    """By link: whether its law or its bounds can change. A TCV that nothing works is as fixed as a pipe."""
    links = network.links
    is_adjustable = ~np.isin(links.kind, (nw.PIPE, nw.TCV)) | (links.status == nw.CLOSED)
    is_adjustable |= np.isin(links.start, network.tanks.node) | np.isin(links.end, network.tanks.node)
    is_adjustable[[*network.switched_links, *network.valves]] = True
    return is_adjustable


def _branches(network: nw.Network, is_adjustable: np.ndarray, outlet_nodes: np.ndarray) -> Any:
    links, ground = network.links, len(network.nodes)
    columns = {name: links[name] for name in ("start", "end", "kind")}
    of_links = table(BRANCH, len(links), **columns, is_bounded=is_adjustable | links.check_valve, in_series=1)
    outlets = table(
        BRANCH, len(outlet_nodes), start=outlet_nodes, end=ground, kind=nw.NONE, is_bounded=True, in_series=1
    )
    return np.concatenate([of_links, outlets]).view(np.recarray)


def _keeps_demand(network: nw.Network, leaking: np.ndarray) -> np.ndarray:
    """By node, and then for the ground: whether what leaves it may well depend on its pressure, or be negative."""
    demands, keeps = network.demands, np.zeros(len(network.nodes) + 1, bool)
    negative_patterns = [at for at, pattern in enumerate(network.patterns) if (pattern < 0).any()]
    keeps[demands.node[(demands["base"] < 0) | np.isin(demands.pattern, negative_patterns)]] = True
    keeps[leaking] = keeps[np.flatnonzero(network.nodes.pressure_relief > 0)] = True
    return keeps


def _link_laws(network: nw.Network, curves: list[np.ndarray]) -> Any:
    links, is_pipe = network.links, network.links.kind == nw.PIPE
    diameter = np.where(links.kind == nw.PUMP, 1.0, links.diameter)
    typical = _TYPICAL_VELOCITY * math.pi * _typical_bores(network) ** 2 / 4
    laws = law_table(len(links), scale=typical, minor=MINOR_LOSS * links.minor_loss / diameter**4)
    laws.lowest[links.check_valve | (links.kind == nw.PUMP)] = 0.0
    pipes, flow = links[is_pipe], typical[is_pipe]
    if network.options.head_loss == nw.HAZEN_WILLIAMS:
        laws.exponent[is_pipe] = _HAZEN_WILLIAMS_EXPONENT
        per_metre = _HAZEN_WILLIAMS * (flow / pipes.roughness) ** _HAZEN_WILLIAMS_EXPONENT / pipes.diameter**4.871
    elif network.options.head_loss == nw.CHEZY_MANNING:
        per_metre = _CHEZY_MANNING * (flow * pipes.roughness) ** 2 / pipes.diameter**5.333
    else:
        laws.form[is_pipe], laws.roughness[is_pipe] = DARCY_LAW, pipes.roughness / pipes.diameter
        laws.reynolds[is_pipe] = _TYPICAL_VELOCITY * pipes.diameter / network.options.viscosity
        per_metre = _TYPICAL_VELOCITY**2 / (2 * _GRAVITY * pipes.diameter)
    laws.resistance[is_pipe] = per_metre * pipes.length
    laws.wears = is_pipe & (laws.form == POWER_LAW)
    for pump in network.pumps:
        _set_pump_law(laws[pump.link], network, pump, curves)
    for link in np.flatnonzero(links.kind == nw.GPV).tolist():
        _set_general_valve_law(laws[link], network.curves[links.curve[link]], curves)
    for link in np.flatnonzero(links.kind == nw.PCV).tolist():
        laws[link].curve = _add(curves, opening_curve(network, link))
    return laws


def _typical_bores(network: nw.Network) -> np.ndarray:
    """A valve is taken as no wider than the pipes that it joins.

    Modellers give valves a bore of 1,000 inches to spare them any loss. Newton's method starts a link that opens from
    its typical flow, and does not find its way back from 150 m3/s.
    """
    links, is_pipe = network.links, network.links.kind == nw.PIPE
    widest = np.zeros(len(network.nodes))
    for end in (links.start, links.end):
        np.maximum.at(widest, end[is_pipe], links.diameter[is_pipe])
    beside = np.maximum(widest[links.start], widest[links.end])
    return np.where(links.kind == nw.PUMP, 1.0, np.minimum(links.diameter, np.where(beside > 0, beside, 1.0)))


def _set_general_valve_law(law: Any, points: np.ndarray, curves: list[np.ndarray]) -> None:
    """A valve that loses head at no flow passes nothing until it has that much across it, either way."""
    (flow, loss), (next_flow, next_loss) = points[:2]
    cracking = max(loss - flow * (next_loss - loss) / (next_flow - flow), 0.0)
    law.form, law.resistance = CURVE_LAW, 1.0
    law.curve = _add(curves, points - [0, cracking])
    law.offset, law.jump = cracking, 2 * cracking


def _set_pump_law(law: Any, network: nw.Network, pump: Any, curves: list[np.ndarray]) -> None:
    if network.links.curve[pump.link] == nw.NONE:
        law.form = CONSTANT_POWER_LAW
        law.offset, law.resistance = -2 * HIGHEST_LIFT, pump.power / WATER_WEIGHT
        law.scale = law.resistance / _TYPICAL_LIFT
        return
    points = network.curves[network.links.curve[pump.link]]
    if len(points) == 1:
        points = points * [[0, 1.33334], [1, 1], [2, 0]]  # EPANET's three points for a single design point
    flows, drops = points[:, 0], points[0, 1] - points[:, 1]
    law.offset = -points[0, 1]
    if len(points) == 3 and flows[0] == 0:
        law.scale, law.resistance = flows[1], drops[1]
        law.exponent = math.log(drops[2] / drops[1]) / math.log(flows[2] / flows[1])
    else:
        # EPANET shuts the pump above its first point's head, so the curve is flat up to that point.
        rising = np.column_stack([flows, drops])
        law.form, law.resistance = CURVE_LAW, 1.0
        law.scale = (flows[0] + flows[-1]) / 2
        law.curve = _add(curves, np.vstack([[0, 0], rising]) if flows[0] > 0 else rising)


def _consumers(network: nw.Network) -> Any:
    nodes, options = np.unique(network.demands.node), network.options
    dry, span = -CUT_OFF_PRESSURE, CUT_OFF_RANGE
    if options.pressure_driven:
        dry, span = options.minimum_pressure, options.required_pressure - options.minimum_pressure
    branches, dry_heads = len(network.links) + np.arange(len(nodes)), network.nodes.elevation[nodes] + dry
    return table(CONSUMER, len(nodes), node=nodes, branch=branches, dry_head=dry_heads, pressure_range=span)


def _outlets(network: nw.Network, consumers: Any) -> tuple[np.ndarray, Any]:
    """The node and the law of each demand, emitter and leak. The last two have the form q = c p^power."""
    options, links = network.options, network.links
    junctions = network.junction_count
    nodes, relief = [consumers.node], network.nodes.pressure_relief[consumers.node] * options.pressure_driven
    exponent = 1 / options.pressure_exponent if options.pressure_driven else 2.0
    laws = [
        law_table(len(consumers), form=np.where(relief > 0, RELIEVED_LAW, POWER_LAW), exponent=exponent, relief=relief)
    ]
    ends = np.concatenate([links.start, links.end])
    junction_ends = np.maximum((links.start < junctions).astype(int) + (links.end < junctions), 1)

    def leak(area: np.ndarray) -> np.ndarray:
        area_by_node = np.bincount(ends, np.tile(area / junction_ends, 2), len(network.nodes))
        return _LEAK_DISCHARGE_COEFFICIENT * math.sqrt(2 * _GRAVITY) * area_by_node

    for coefficient, power, lowest in (
        (network.nodes.emitter, options.emitter_exponent, -np.inf if options.emitter_backflow else 0.0),
        (leak(links.leak_area), 0.5, 0.0),
        (leak(links.leak_expansion), 1.5, 0.0),
    ):
        at = np.flatnonzero(coefficient[:junctions] > 0)
        nodes.append(at)
        elevation = network.nodes.elevation[at]
        scale = coefficient[at]
        laws.append(
            law_table(len(at), offset=elevation, resistance=1.0, scale=scale, exponent=1 / power, lowest=lowest)
        )
    return np.concatenate(nodes), np.concatenate(laws)
