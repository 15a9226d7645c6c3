"""One hydraulic step: solve for the moment, then hold the flows until the next event."""

from qahc_env import network as nw
from qahc_env.compiled.jit import keep_loops_rolled, kernel, separate_kernel
from qahc_env.physics.hydraulics.conditions import set_demands, set_links, set_roughness
from qahc_env.physics.hydraulics.controls import apply_pressure_controls, apply_schedule, next_control_event
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork
from qahc_env.physics.hydraulics.rules import apply_rules
from qahc_env.physics.hydraulics.solver import find_flows
from qahc_env.physics.hydraulics.tables import pattern_period
from qahc_env.physics.hydraulics.tanks import advance_tanks, find_limits, next_tank_event

_MOST_PRESSURE_SWITCHES = 10


@separate_kernel
def solve(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    keep_loops_rolled()
    set_demands(params, state, work)
    set_roughness(params, state, work)
    apply_schedule(params, state)
    find_limits(params, state, work)
    for switches in range(_MOST_PRESSURE_SWITCHES + 1):
        set_links(params, state, work)
        find_flows(params, state, work)
        if switches == _MOST_PRESSURE_SWITCHES or not apply_pressure_controls(params, state):
            break
    for tank in range(len(params.tanks)):
        state.tank_inflow[tank] = 0.0
    for link in params.whole.at_fixed_heads:
        source, sink = params.tank_at[params.links[link].start], params.tank_at[params.links[link].end]
        if source != nw.NONE:
            state.tank_inflow[source] -= state.flow[link]
        if sink != nw.NONE:
            state.tank_inflow[sink] += state.flow[link]


@kernel
def advance(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Move the tanks and the clock on to the next event. Every whole hour is an event."""
    patterns = params.patterns
    end = min(
        state.time + params.hydraulic_step,
        float((int(state.time) // params.report_step + 1) * params.report_step),
        float((pattern_period(patterns, state.time) + 1) * patterns.step - patterns.start),
        next_tank_event(params, state, work),
        next_control_event(params, state),
    )
    while state.time < end:
        since = state.time
        next_check = float((int(since) // params.rule_step + 1) * params.rule_step) if len(params.rules) else end
        advance_tanks(params, state, min(next_check, end))
        if apply_rules(params, state, work, since):
            break
