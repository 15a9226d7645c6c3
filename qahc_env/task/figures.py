"""The figures of a step that `info` gives, beside the terms of the score."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from qahc_env.compiled.jit import kernel
from qahc_env.physics.params_and_state import SimulatorState
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.params_and_state import TaskParams, TaskState
from qahc_env.task.table import KernelTable


class Figure(NamedTuple):
    """Its kernel is `(task, state)`, and returns the figure of the step just run, or of no step after a reset."""

    total: Literal["sum", "mean", "mean by volume", "hours with a zero"] | None  # how results give it, if they do
    applies: Callable[[Scenario], bool] = lambda scenario: True  # where it does not, `info` and results lack it
    total_name: str | None = None  # in results, where that is not the figure's own


FIGURES = KernelTable[Figure]()


_ROUNDING = 1e-12  # the meters sum in different orders, and full supply must give a penalty of exactly 0


@kernel
def _short_of(requested: float, volume: float) -> float:
    short = requested - volume
    return 0.0 if short <= _ROUNDING * requested else short


@kernel
def unserved_m3(state: SimulatorState) -> float:
    return _short_of(state.meters.requested, state.meters.delivered)


@kernel
def noncompliant_m3(state: SimulatorState) -> float:
    """Water that is not served is not compliant. A model that leaves chlorine out is charged for nothing more."""
    return _short_of(state.meters.requested, state.meters.compliant) if state.tracks_chlorine else unserved_m3(state)


@kernel
def noncompliant_share(state: SimulatorState, consumer: int) -> float:
    """The share of one consumer's demand in the last step that was not compliant, or not served."""
    requested = state.meters.requested_by[consumer]
    short = _short_of(requested, state.meters.compliant_by[consumer])
    return short / requested if short else 0.0


@kernel
def starts_within(state: TaskState, pump: int, seconds: float) -> int:
    """How often the pump started in the last `seconds`. A start counts at the beginning of its step."""
    since, starts = state.simulator.hydraulics.time - seconds, 0
    while starts < state.start_times.shape[1] and state.start_times[pump, starts] >= since:
        starts += 1
    return starts


@kernel
def _share_left(state: SimulatorState, missing: float) -> float:
    return 1 - missing / state.meters.requested if state.meters.requested > 0 else 1.0


@FIGURES.add(Figure("sum"))
def energy_kwh(task: TaskParams, state: TaskState) -> float:
    return state.simulator.meters.energy + state.simulator.meters.idle_energy


@FIGURES.add(Figure("sum"))
def energy_cost(task: TaskParams, state: TaskState) -> float:
    return state.simulator.meters.energy_cost + state.simulator.meters.idle_cost


@FIGURES.add(Figure("sum"))
def idle_kwh(task: TaskParams, state: TaskState) -> float:
    return state.simulator.meters.idle_energy


@FIGURES.add(Figure("sum"))
def idle_cost(task: TaskParams, state: TaskState) -> float:
    return state.simulator.meters.idle_cost


@FIGURES.add(Figure("sum"))
def chlorine_kg(task: TaskParams, state: TaskState) -> float:
    return state.simulator.meters.dosed / 1000


@FIGURES.add(Figure("sum"))
def requested_m3(task: TaskParams, state: TaskState) -> float:
    return state.simulator.meters.requested


@FIGURES.add(Figure("mean by volume"))
def served(task: TaskParams, state: TaskState) -> float:
    return _share_left(state.simulator, unserved_m3(state.simulator))


@FIGURES.add(Figure("mean by volume"))
def compliance(task: TaskParams, state: TaskState) -> float:
    return _share_left(state.simulator, noncompliant_m3(state.simulator))


@FIGURES.add(Figure("sum"))
def pump_starts(task: TaskParams, state: TaskState) -> float:
    starts = 0.0
    for pump in task.controlled:
        starts += starts_within(state, pump, task.simulator.step)
    return starts


@FIGURES.add(Figure("sum", lambda scenario: scenario.weight("low_flow") > 0))
def low_flow_hours(task: TaskParams, state: TaskState) -> float:
    return state.simulator.meters.low_flow_hours


@FIGURES.add(Figure("hours with a zero", total_name="unconverged_hours"))
def converged(task: TaskParams, state: TaskState) -> float:
    return 0.0 if state.simulator.meters.unconverged else 1.0


@FIGURES.add(Figure("sum", lambda scenario: scenario.has_byproducts))
def over_thm_limit_m3(task: TaskParams, state: TaskState) -> float:
    return state.simulator.meters.over_thm_limit


@FIGURES.add(Figure("mean", lambda scenario: "gramian" in scenario.settings.observe))
def gramian_trace(task: TaskParams, state: TaskState) -> float:
    return state.proxies.trace
