"""What a picture shows of an episode: the network now, and the day so far."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qahc_env.network.clock import in_hours
from qahc_env.physics.transport.grid import even_cells
from qahc_env.rendering.day import Day, day_of
from qahc_env.rendering.style import printable
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.params_and_state import TaskState
from qahc_env.task.recording import Recording

_MOST_HOURS = 72  # on the time axis, which moves on a day at a time in a longer episode
_HEAD_MARGIN = 0.01  # m


@dataclass(frozen=True)
class Moment:
    scenario: Scenario
    title: str
    totals: str
    day: Day
    first: int  # the hour of the episode at which `day` starts
    hours: int  # that the time axis has room for
    prices: list[float]  # of all their steps
    cells: np.ndarray  # mg/L, link by link
    chlorine: np.ndarray  # mg/L by node
    flows: np.ndarray  # by link, the mean of the last step
    speeds: np.ndarray  # of every pump, commanded or not
    levels: np.ndarray
    off_band: np.ndarray  # the consumers whose chlorine is not compliant
    short: np.ndarray  # those with too little pressure to be served in full
    is_low: np.ndarray  # by tank: below its safe level


def moment_of(task: CompiledTask, state: TaskState, recording: Recording) -> Moment:
    scenario, network = task.scenario, task.scenario.network
    simulator, clock = state.simulator, scenario.clock
    hour = in_hours(recording.steps, clock.step)
    first = 24 * max(math.ceil((hour - _MOST_HOURS) / 24), 0)
    hours = min(scenario.hours, _MOST_HOURS)
    consumers = task.params.simulator.hydraulics.consumers
    consumers = consumers[np.isin(consumers["node"], network.consumers)]
    nodes = consumers["node"]
    chlorine, levels = simulator.chlorine.node, recording.trace.levels[-1]
    lack = consumers["dry_head"] + consumers["pressure_range"] - simulator.hydraulics.head[nodes]
    now = clock.time_of_day(recording.steps * clock.step)
    return Moment(
        scenario=scenario,
        title=f"{printable(Path(scenario.name).name, 36)}, hour {round(hour, 2):g} of {scenario.hours} ({now})",
        totals=_totals(recording),
        day=day_of(recording, int(state.episode.seed), first),
        first=first,
        hours=hours,
        prices=recording.prices[first * clock.steps_per_hour : (first + hours) * clock.steps_per_hour].tolist(),
        cells=even_cells(simulator.chlorine, scenario.cells),
        chlorine=chlorine,
        flows=simulator.mean_flows.link,
        speeds=simulator.hydraulics.setting[network.pumps.link],
        levels=levels,
        off_band=nodes[(chlorine[nodes] < scenario.band[0]) | (chlorine[nodes] > scenario.band[1])],
        short=nodes[(lack > _HEAD_MARGIN) & (hour > 0)],  # no heads are solved before the first step
        is_low=levels < scenario.safe_levels,
    )


def _totals(recording: Recording) -> str:
    trace, score = recording.trace, 0.0 - recording.outcome("reward").sum()  # a plain minus would print -0.000
    return (
        f"So far: score {score:.3f}, energy cost {trace.energy_cost + trace.idle_cost:,.2f}, "
        f"compliance {trace.compliance:.1%}, served {trace.served:.1%}"
    )
