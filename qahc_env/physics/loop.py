"""Run the simulator for an hour: from one hydraulic event to the next, with the water's quality carried along."""

from qahc_env import network as nw
from qahc_env.compiled.linking import separate_kernel
from qahc_env.physics.linear.mpc import ChlorineMpc, plan_doses
from qahc_env.physics.params_and_state import SimulatorParams, SimulatorState, SimulatorWork
from qahc_env.physics.quality import carry_age, carry_chlorine, run_since
from qahc_env.physics.water import clear_totals, flow_to_next_event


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
        run = run_since(simulator, state, start, int((start - hour_start) * len(state.doses) / nw.HOUR))
        if mpc is not None and run.part > planned:
            last, planned = state.doses[run.part - 1], run.part
            plan_doses(mpc, sources, patterns, run.period, work.flows, state.chlorine, last, state.doses[run.part])
        carry_chlorine(simulator, state, work, run)
        carry_age(simulator, state, work, run)
