"""One hydraulic step: solve for the moment, then hold the flows until the next event."""

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.hydraulics.conditions import set_demands, set_links
from qahc_env.hydraulics.controls import apply_pressure_controls, apply_schedule, next_control_event
from qahc_env.hydraulics.newton import solve_flows
from qahc_env.hydraulics.packs import Hydraulics, HydraulicState, HydraulicWork
from qahc_env.hydraulics.rules import apply_rules
from qahc_env.hydraulics.tables import pattern_period
from qahc_env.hydraulics.tanks import advance_tanks, find_limits, next_tank_event

_MOST_PRESSURE_SWITCHES = 10


@kernel
def solve(model: Hydraulics, state: HydraulicState, work: HydraulicWork) -> None:
    set_demands(model, state, work)
    apply_schedule(model, state)
    find_limits(model, state, work)
    for switches in range(_MOST_PRESSURE_SWITCHES + 1):
        set_links(model, state, work)
        solve_flows(model, state, work)
        if switches == _MOST_PRESSURE_SWITCHES or not apply_pressure_controls(model, state):
            break
    for tank in range(len(model.tanks)):
        state.tank_inflow[tank] = 0.0
    for link in model.adjustable:
        source, sink = model.tank_at[model.links[link].start], model.tank_at[model.links[link].end]
        if source != nw.NONE:
            state.tank_inflow[source] -= state.flow[link]
        if sink != nw.NONE:
            state.tank_inflow[sink] += state.flow[link]


@kernel
def advance(model: Hydraulics, state: HydraulicState, work: HydraulicWork) -> None:
    """Move the tanks and the clock on to the next event. A whole hour is always one."""
    patterns = model.patterns
    end = min(
        state.time + model.hydraulic_step,
        float((int(state.time) // model.report_step + 1) * model.report_step),
        float((pattern_period(patterns, state.time) + 1) * patterns.step - patterns.start),
        next_tank_event(model, state, work),
        next_control_event(model, state),
    )
    while state.time < end:
        since = state.time
        next_check = float((int(since) // model.rule_step + 1) * model.rule_step) if len(model.rules) else end
        advance_tanks(model, state, min(next_check, end))
        if apply_rules(model, state, work, since):
            break
