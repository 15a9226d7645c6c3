"""A file's simple controls and speed patterns, with EPANET's timing."""

import math
from typing import Any

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.physics.hydraulics import FLOW_TOLERANCE, HEAD_TOLERANCE
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState
from qahc_env.physics.hydraulics.tables import pattern_factor, pattern_period
from qahc_env.physics.hydraulics.tanks import volume_at


@kernel
def set_speed(state: HydraulicState, link: int, speed: float) -> None:
    state.status[link], state.setting[link] = nw.OPEN if speed > 0 else nw.CLOSED, max(speed, 0.0)


@kernel
def running_speed(state: HydraulicState, link: int) -> float:
    return 0.0 if link == state.failed_link else state.setting[link]


@kernel
def apply_schedule(params: HydraulicParams, state: HydraulicState) -> None:
    """Speed patterns, then the controls on time and on the levels of tanks and reservoirs."""
    period = pattern_period(params.patterns, state.time)
    for pump in params.pumps:
        if pump.speed_pattern != nw.NONE and not state.commanded[pump.link]:
            set_speed(state, pump.link, pattern_factor(params.patterns, pump.speed_pattern, period))
    for control in params.controls:
        if _would_change(state, control) and _is_due(params, state, control):
            state.status[control.link], state.setting[control.link] = control.status, control.setting


@kernel
def apply_pressure_controls(params: HydraulicParams, state: HydraulicState) -> bool:
    """The controls on junction pressures, which need a solution. True if one changed a link."""
    changed = False
    for control in params.controls:
        if (
            0 <= control.node < params.junctions
            and _would_change(state, control)
            and _sense(control) * (state.head[control.node] - control.threshold) >= -HEAD_TOLERANCE
        ):
            state.status[control.link], state.setting[control.link] = control.status, control.setting
            changed = True
    return changed


@kernel
def next_control_event(params: HydraulicParams, state: HydraulicState) -> float:
    earliest = math.inf
    for control in params.controls:
        if _would_change(state, control):
            wait = _seconds_until(params, state, control)
            if wait > 0:
                earliest = min(earliest, state.time + wait if control.node != nw.NONE else round(state.time + wait))
    return earliest


@kernel
def _would_change(state: HydraulicState, control: Any) -> bool:
    link = control.link
    differs = state.status[link] != control.status or state.setting[link] != control.setting
    return differs and not state.commanded[link]


@kernel
def _sense(control: Any) -> float:
    return 1.0 if control.kind == nw.ABOVE else -1.0


@kernel
def _volume_short(params: HydraulicParams, state: HydraulicState, control: Any) -> float:
    """How much a tank has still to gain or lose before the control acts."""
    tank = params.tank_at[control.node]
    threshold_volume = volume_at(params, tank, control.threshold - params.tanks[tank].bottom)
    return _sense(control) * (threshold_volume - state.volume[tank])


@kernel
def _is_due(params: HydraulicParams, state: HydraulicState, control: Any) -> bool:
    if control.node == nw.NONE:
        return _seconds_until(params, state, control) == 0
    if params.tank_at[control.node] != nw.NONE:
        one_second_of_flow = abs(state.tank_inflow[params.tank_at[control.node]])
        return _volume_short(params, state, control) <= one_second_of_flow + FLOW_TOLERANCE
    return control.node >= params.junctions and _sense(control) * (state.head[control.node] - control.threshold) >= 0


@kernel
def _seconds_until(params: HydraulicParams, state: HydraulicState, control: Any) -> float:
    if control.kind == nw.AT_TIME:
        return control.threshold - state.time
    if control.kind == nw.AT_CLOCK_TIME:
        return (control.threshold - params.clock_start - state.time) % nw.DAY
    if params.tank_at[control.node] == nw.NONE:
        return math.inf
    approach = _sense(control) * state.tank_inflow[params.tank_at[control.node]]
    return float(round(_volume_short(params, state, control) / approach)) if approach > FLOW_TOLERANCE else math.inf
