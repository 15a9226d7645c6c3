"""Turn the moment's demands, speeds, settings and tank limits into the laws and bounds of the branches."""

import math
from typing import Any

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.hydraulics.params_and_state import (
    BREAKER_LAW,
    CONSTANT_POWER_LAW,
    EMPTY,
    FULL,
    HydraulicParams,
    HydraulicState,
    HydraulicWork,
)
from qahc_env.hydraulics.tables import X, interpolate, pattern_factor, pattern_period

MINOR_LOSS = 0.02517 / nw.FOOT  # EPANET's 8 / (g pi^2)
# A fixed demand or inflow gives way only at this pressure, which it meets where closed links cut it off.
CUT_OFF_PRESSURE = 1e4
CUT_OFF_RANGE = 100.0


@kernel
def set_demands(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Also sets the heads of reservoirs, which follow patterns too."""
    period = pattern_period(params.patterns, state.time)
    for node in range(params.junctions, len(params.nodes)):
        row = params.nodes[node]
        if row.kind == nw.RESERVOIR:
            state.head[node] = row.elevation * pattern_factor(params.patterns, row.head_pattern, period)
    for consumer in params.consumers:
        work.requested[consumer.node] = 0.0
    pattern, factor = nw.NONE, 1.0
    for demand in params.demands:
        if demand.pattern != pattern:
            pattern, factor = demand.pattern, pattern_factor(params.patterns, demand.pattern, period)
        work.requested[demand.node] += demand.base * factor * (state.demand_factor if demand.base > 0 else 1.0)
    for consumer in params.consumers:
        law, requested = work.laws[consumer.branch], work.requested[consumer.node]
        law.lowest, law.highest, law.scale = min(requested, 0.0), max(requested, 0.0), max(abs(requested), 1e-12)
        law.offset = consumer.dry_head if requested >= 0 else CUT_OFF_PRESSURE
        law.resistance = consumer.pressure_range if requested >= 0 else CUT_OFF_RANGE


@kernel
def set_links(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    for link in params.adjustable:
        work.laws[link] = params.laws[link]
        law, row = work.laws[link], params.links[link]
        if state.status[link] == nw.CLOSED:
            law.lowest = law.highest = 0.0
            if law.form == CONSTANT_POWER_LAW:  # or a zone that it cuts off would show its shut-off head of 10 km
                law.offset = 0.0
        elif row.kind == nw.PUMP:
            _scale_pump(law, state.setting[link])
        elif state.status[link] >= nw.ACTIVE:
            _set_valve(params, law, row, state.setting[link])
        at_start, at_end = _limit_at(params, work, row.start), _limit_at(params, work, row.end)
        if at_start == EMPTY or at_end == FULL:
            law.highest = 0.0
        if at_start == FULL or at_end == EMPTY:
            law.lowest = 0.0


@kernel
def _limit_at(params: HydraulicParams, work: HydraulicWork, node: int) -> int:
    return 0 if params.tank_at[node] == nw.NONE else work.limit[params.tank_at[node]]


@kernel
def _scale_pump(law: Any, speed: float) -> None:
    """The affinity laws: flow goes with the speed and head with its square."""
    law.scale *= speed
    law.stretch = speed
    law.resistance *= speed * speed
    if law.form == CONSTANT_POWER_LAW:
        law.resistance *= speed
    else:
        law.offset *= speed * speed


@kernel
def _set_valve(params: HydraulicParams, law: Any, valve: Any, setting: float) -> None:
    if valve.kind == nw.PRV or valve.kind == nw.PSV:
        law.lowest = 0.0
    elif valve.kind == nw.FCV:
        law.highest = max(setting, 0.0)
    elif valve.kind == nw.TCV:
        law.minor = MINOR_LOSS * max(setting, 0.0) / math.pow(valve.diameter, 4.0)
    elif valve.kind == nw.PBV and setting > 0:
        law.form, law.offset = BREAKER_LAW, setting
        if law.minor > 0:  # as in EPANET, the minor loss takes over in reverse too, and its sign is then the flow's
            law.jump, law.jump_flow = 2 * setting, -math.sqrt(setting / law.minor)
    elif valve.kind == nw.PCV:
        opening = min(interpolate(params.curves, law.curve, min(setting, 100.0), X)[0] / 100, 1.0)
        if opening > 0:
            law.minor /= opening * opening
        else:
            law.lowest = law.highest = 0.0
