"""Tank levels, and the limits that they meet."""

import math

from qahc_env.compiled.jit import kernel
from qahc_env.physics.hydraulics import BETWEEN, EMPTY, FLOW_TOLERANCE, FULL, HEAD_TOLERANCE
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork
from qahc_env.physics.hydraulics.tables import X, Y, interpolate

# Two full tanks can reopen each other every second. So one that meets a limit stays shut to the next multiple of the
# hold. If it is back at a limit within this many holds, its next is that many times as long. None outlasts a step.
_HOLDS_IN_A_LONG_HOLD = 4


@kernel
def tank_level(params: HydraulicParams, state: HydraulicState, tank: int) -> float:
    return state.head[params.tanks[tank].node] - params.tanks[tank].bottom


@kernel
def volume_at(params: HydraulicParams, tank: int, level: float) -> float:
    return interpolate(params.curves, params.tanks[tank].curve, level, X)[0]


@kernel
def set_level(params: HydraulicParams, state: HydraulicState, tank: int, level: float) -> None:
    row = params.tanks[tank]
    level = min(max(level, row.min_level), row.max_level)
    state.volume[tank] = volume_at(params, tank, level)
    state.head[row.node] = row.bottom + level


@kernel
def set_volume(params: HydraulicParams, state: HydraulicState, tank: int, volume: float) -> None:
    row = params.tanks[tank]
    state.volume[tank] = volume
    state.head[row.node] = row.bottom + interpolate(params.curves, row.curve, volume, Y)[0]


@kernel
def _limit_reached(params: HydraulicParams, state: HydraulicState, tank: int) -> int:
    level, row = tank_level(params, state, tank), params.tanks[tank]
    if level <= row.min_level + HEAD_TOLERANCE:
        return EMPTY
    return FULL if level >= row.max_level - HEAD_TOLERANCE and not row.overflows else BETWEEN


@kernel
def find_limits(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    for tank in range(len(params.tanks)):
        work.limit[tank] = _limit_reached(params, state, tank)
        if work.limit[tank] == BETWEEN and state.time < state.held_until[tank]:
            work.limit[tank] = state.held[tank]


@kernel
def next_tank_event(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> float:
    """When the first tank fills, empties or ends a hold that is keeping it shut."""
    earliest = math.inf
    for tank, row in enumerate(params.tanks):
        inflow = state.tank_inflow[tank]
        room = (row.max_volume if inflow > 0 else row.min_volume) - state.volume[tank]
        if abs(inflow) > FLOW_TOLERANCE and room / inflow > 0:
            earliest = min(earliest, state.time + max(room / inflow, 1e-6))
        if work.limit[tank] != _limit_reached(params, state, tank):
            earliest = min(earliest, state.held_until[tank])
    return earliest


@kernel
def _end_of_hold(params: HydraulicParams, last_end: float, now: float) -> float:
    long_hold = _HOLDS_IN_A_LONG_HOLD * params.tank_hold
    is_repeated = last_end > 0 and now < last_end + long_hold
    seconds = min(long_hold if is_repeated else params.tank_hold, float(params.hydraulic_step))
    return math.ceil(now / seconds) * seconds


@kernel
def advance_tanks(params: HydraulicParams, state: HydraulicState, until: float) -> None:
    for tank, row in enumerate(params.tanks):
        before, inflow = state.volume[tank], state.tank_inflow[tank]
        volume = before + inflow * (until - state.time)
        rounding = 1e-6 * abs(inflow)
        if inflow > 0 and volume >= row.max_volume - rounding:
            volume, limit = row.max_volume, BETWEEN if row.overflows else FULL
        elif inflow < 0 and volume <= row.min_volume + rounding:
            volume, limit = row.min_volume, EMPTY
        else:
            limit = BETWEEN
        if limit != BETWEEN and volume != before:
            state.held[tank], state.held_until[tank] = limit, _end_of_hold(params, state.held_until[tank], until)
        set_volume(params, state, tank, volume)
    state.time = until
