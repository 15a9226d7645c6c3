"""Run the simulator for an hour: from one hydraulic event to the next, with the water's quality carried along."""

import math

from qahc_env import network as nw
from qahc_env.compiled.linking import separate_kernel
from qahc_env.dosing.mpc import ChlorineMpc, plan_doses
from qahc_env.hydraulics.tables import pattern_period
from qahc_env.simulator.params_and_state import SimulatorParams, SimulatorState, SimulatorWork
from qahc_env.simulator.quality import Run, carry_quality
from qahc_env.simulator.water import clear_totals, flow_to_next_event


@separate_kernel
def run_hour(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, mpc: ChlorineMpc | None) -> None:
    """With an `mpc`, the chlorine MPC sets the doses."""
    sources, patterns = simulator.sources, simulator.hydraulics.patterns
    clear_totals(state)
    hour_start, planned = state.hydraulics.time, -1
    while state.hydraulics.time < hour_start + nw.HOUR:
        start = state.hydraulics.time
        flow_to_next_event(simulator, state, work)
        if not state.tracks_chlorine:
            continue
        part, period = int((start - hour_start) * len(state.doses) / nw.HOUR), pattern_period(patterns, start)
        if mpc is not None and part > planned:
            last, planned = state.doses[part - 1], part
            plan_doses(mpc, sources, patterns, period, work.flows, state.chlorine, last, state.doses[part])
        seconds = state.hydraulics.time - start
        steps = max(math.ceil(seconds / simulator.quality_step - 1e-9), 1)
        carry_quality(simulator, state, work, Run(seconds / steps, steps, period, part))
