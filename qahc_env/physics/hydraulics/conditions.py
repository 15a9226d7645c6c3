"""Turn the moment's demands, speeds, settings and tank limits into the laws and bounds of the branches."""

import math

from qahc_env import network as nw
from qahc_env.compiled.blocks import WIDTH, block_at
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel, unsigned
from qahc_env.physics.hydraulics import BETWEEN, EMPTY, FULL
from qahc_env.physics.hydraulics.laws import BREAKER_LAW, CONSTANT_POWER_LAW, Laws
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork
from qahc_env.physics.hydraulics.tables import X, interpolate, pattern_factor, pattern_period

MINOR_LOSS = 0.02517 / nw.FOOT  # EPANET's 8 / (g pi^2)
# A fixed demand or inflow gives way only at this pressure, which it meets where closed links cut it off.
CUT_OFF_PRESSURE = 1e4
CUT_OFF_RANGE = 100.0


@kernel
def set_demands(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Also sets the heads of reservoirs, which follow patterns too."""
    keep_loops_rolled()
    period = pattern_period(params.patterns, state.time)
    for node in range(params.junctions, len(params.nodes)):
        row = params.nodes[node]
        if row.kind == nw.RESERVOIR:
            state.head[node] = row.elevation * pattern_factor(params.patterns, row.head_pattern, period)
    has_districts, is_even = len(state.local_demand_factors) > 0, has_even_demand(state)
    if is_even and period == work.demand_period and state.demand_factor == work.demand_factor:
        return
    work.demand_period, work.demand_factor = period, state.demand_factor if is_even else math.nan
    for first in range(0, len(work.requested), WIDTH):
        work.requested[block_at(first)] = 0.0
    pattern, factor = nw.NONE, 1.0
    demand_factor = state.demand_factor
    for demand in params.demands:
        if demand.pattern != pattern:
            pattern, factor = demand.pattern, pattern_factor(params.patterns, demand.pattern, period)
        node = unsigned(demand.node)
        scale = demand_factor * (state.local_demand_factors[node] if has_districts else 1.0)
        work.requested[node] += demand.base * factor * (scale if demand.base > 0 else 1.0)
    work.requested[state.extra_draw_node] += state.extra_draw
    laws, total = work.whole.laws, 0.0
    for consumer in params.consumers:
        branch, requested = unsigned(consumer.branch), work.requested[unsigned(consumer.node)]
        laws.lowest[branch], laws.highest[branch] = min(requested, 0.0), max(requested, 0.0)
        laws.scale[branch] = max(abs(requested), 1e-12)
        laws.offset[branch] = consumer.dry_head if requested >= 0 else CUT_OFF_PRESSURE
        laws.resistance[branch] = consumer.pressure_range if requested >= 0 else CUT_OFF_RANGE
        total += max(requested, 0.0)
    work.whole.total_requested = total


@inline_kernel
def has_even_demand(state: HydraulicState) -> bool:
    """Whether `demand_factor` alone sets the demand: there are no local factors, and no burst or fire."""
    return len(state.local_demand_factors) == 0 and state.extra_draw == 0


@kernel
def set_roughness(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """The factor divides Hazen and Williams's C, and multiplies Manning's n or Darcy's roughness height."""
    factor = state.roughness_factor
    if factor == work.whole.laws.roughness_factor:
        return
    friction_factor = math.pow(factor, params.friction_exponent)
    for laws in (work.whole.laws, work.core.laws, work.core.chains.laws, work.trees.laws):
        laws.roughness_factor, laws.friction_factor = factor, friction_factor


@kernel
def set_links(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    laws, built = work.whole.laws, params.laws
    for link in params.adjustable:
        kind, status = params.links[link].kind, nw.CLOSED if link == state.failed_link else state.status[link]
        laws.lowest[link], laws.highest[link] = built.lowest[link], built.highest[link]
        if kind == nw.PUMP:
            _scale_pump(laws, built, link, 1.0 if status == nw.CLOSED else state.setting[link])
        elif kind != nw.PIPE:
            laws.form[link], laws.offset[link] = built.form[link], built.offset[link]
            laws.minor[link], laws.jump[link] = built.minor[link], built.jump[link]
            laws.target[link] = math.nan
            if status >= nw.ACTIVE:
                _set_valve(params, laws, link, state.setting[link])
        if status == nw.CLOSED:
            laws.lowest[link] = laws.highest[link] = 0.0
            if laws.form[link] == CONSTANT_POWER_LAW:  # or a zone that it cuts off would show its shut-off head, 10 km
                laws.offset[link] = 0.0
        at_start = _limit_at(params, work, params.links[link].start)
        at_end = _limit_at(params, work, params.links[link].end)
        if at_start == EMPTY or at_end == FULL:
            laws.highest[link] = 0.0
        if at_start == FULL or at_end == EMPTY:
            laws.lowest[link] = 0.0


@kernel
def _limit_at(params: HydraulicParams, work: HydraulicWork, node: int) -> int:
    return BETWEEN if params.tank_at[node] == nw.NONE else work.limit[params.tank_at[node]]


@inline_kernel
def _scale_pump(laws: Laws, built: Laws, link: int, speed: float) -> None:
    """The affinity laws: flow goes with the speed and head with its square."""
    laws.scale[link], laws.stretch[link] = built.scale[link] * speed, speed
    resistance, offset = built.resistance[link] * (speed * speed), built.offset[link]
    if laws.form[link] == CONSTANT_POWER_LAW:
        laws.resistance[link], laws.offset[link] = resistance * speed, offset
    else:
        laws.resistance[link], laws.offset[link] = resistance, offset * (speed * speed)


@kernel
def _set_valve(params: HydraulicParams, laws: Laws, link: int, setting: float) -> None:
    valve = params.links[link]
    if valve.kind == nw.PRV or valve.kind == nw.PSV:
        regulated = params.nodes[params.whole.branches.regulated[link]]
        laws.lowest[link], laws.target[link] = 0.0, regulated.elevation + setting
    elif valve.kind == nw.FCV:
        laws.highest[link] = max(setting, 0.0)
    elif valve.kind == nw.TCV:
        laws.minor[link] = throttling_loss(setting, valve.diameter)
    elif valve.kind == nw.PBV and setting > 0:
        laws.form[link], laws.offset[link] = BREAKER_LAW, setting
        # As in EPANET, the minor loss takes over in reverse too, and its sign is then the flow's.
        if laws.minor[link] > 0:
            laws.jump[link], laws.jump_flow[link] = 2 * setting, -math.sqrt(setting / laws.minor[link])
    elif valve.kind == nw.PCV:
        opening = min(interpolate(params.curves, laws.curve[link], min(setting, 100.0), X)[0] / 100, 1.0)
        if opening > 0:
            laws.minor[link] /= opening * opening
        else:
            laws.lowest[link] = laws.highest[link] = 0.0


@inline_kernel
def throttling_loss(setting: float, diameter: float) -> float:
    """A TCV's loss of head, over the square of its flow."""
    return MINOR_LOSS * max(setting, 0.0) / math.pow(diameter, 4.0)
