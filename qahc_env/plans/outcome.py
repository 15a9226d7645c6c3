"""What the planned hours come to, under a schedule or under the file's own controls."""

import math
from dataclasses import dataclass
from itertools import compress

import numpy as np

from qahc_env import network as nw
from qahc_env.network.switching import Switching
from qahc_env.physics.params_and_state import Extremes
from qahc_env.physics.run import NetworkRun
from qahc_env.plans.case import Case
from qahc_env.plans.days_after import DaysAfter
from qahc_env.plans.limits import full_levels
from qahc_env.task.model import PredictionModel
from qahc_env.task.params_and_state import TaskState
from qahc_env.task.recording import Recording


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each array is by step first, except `speeds`. Extremes are stacked by step."""

    case: Case
    recording: Recording
    end: TaskState
    network: nw.Network  # which does the same when it is run as written
    switching: Switching  # at a step of a minute or less, as the file's controls act at any time
    speeds: np.ndarray  # at that step, by planned pump
    energy: np.ndarray  # this and its cost are EPANET's, without what idling pumps draw
    energy_cost: np.ndarray
    levels: np.ndarray  # at the start, and at the end of each step
    unconverged: np.ndarray
    extremes: Extremes
    at_margins: dict[float, Extremes]  # by the factor on demand
    afterwards: Extremes | None  # in the days after the plan for which the limits on quality hold

    @property
    def values(self) -> np.ndarray:
        """By step and command. A speed is the step's mean: one that holds throughout is given without any rounding."""
        steps, pumps = len(self.energy), self.speeds.shape[1]
        by_step, values = self.speeds.reshape(steps, len(self.speeds) // steps, pumps), self.recording.values
        values[:, :pumps] = np.where(np.ptp(by_step, axis=1) > 0, by_step.mean(axis=1), by_step[:, 0])
        return values

    @property
    def starts(self) -> np.ndarray:
        """The number of starts, by pump."""
        return self.switching.starts(self.speeds > 0).sum(axis=0)

    @property
    def filled_tanks(self) -> list[str]:
        was_full = (self.extremes.highest_level >= full_levels(self.network)).any(axis=0)
        return list(compress(self.network.tank_ids, np.ravel(was_full)))

    @property
    def idle_cost(self) -> np.ndarray:
        return self.recording.outcome("idle_cost")

    @property
    def chlorine_cost(self) -> np.ndarray:
        return self.recording.outcome("chlorine_kg") * self.case.scenario.settings.chlorine.price

    @property
    def source_cost(self) -> np.ndarray:
        return self.extremes.supplied[:, self.case.limits.sources] @ self.case.limits.source_price

    @property
    def cost(self) -> np.ndarray:
        return self.energy_cost + self.idle_cost + self.chlorine_cost + self.source_cost


class Rehearsal:
    """Runs schedules on a case."""

    def __init__(self, case: Case) -> None:
        self._case, self._of_water = case, PredictionModel(case.scenario, False, case.limits)
        self._model = PredictionModel(case.scenario, True, case.limits) if case.substances else self._of_water
        self.commands, self._start = self._model.commands, case.start(self._model)

    def outcome(self, actions: np.ndarray, under_file_controls: bool = False) -> Outcome:
        """`actions` has a row for each step. Under the file's controls, only its set points count."""
        case, scenario = self._case, self._case.scenario

        def begun(start: TaskState) -> TaskState:
            return self._model.under_file_controls(start) if under_file_controls else start

        recording = Recording(scenario, begun(self._start))
        extremes, end = _run(self._model, begun(self._start), actions, recording)
        margins = {factor: begun(case.start(self._of_water, factor)) for factor in case.demand_factors}
        network = recording.operation().as_network(holds_the_end=not scenario.switching.cycle)
        switching = scenario.switching.refined(math.gcd(scenario.clock.step, 60))
        return Outcome(
            case,
            recording,
            end,
            network if "chlorine" in case.substances else network.with_options(has_chlorine=False),
            switching,
            speeds=_speeds(network, scenario.pump_links, switching.step),
            energy=recording.outcome("energy_kwh") - recording.outcome("idle_kwh"),
            energy_cost=recording.outcome("energy_cost") - recording.outcome("idle_cost"),
            levels=np.array(recording.trace.levels),
            unconverged=1 - recording.outcome("converged"),
            extremes=extremes,
            at_margins={factor: _run(self._of_water, start, actions)[0] for factor, start in margins.items()},
            afterwards=self._afterwards(end, actions) if case.limits.has_quality else None,
        )

    def as_exported(self, actions: np.ndarray, under_file_controls: bool) -> Extremes:
        """With the water that an .inp can start from: each pipe and tank is full of that of one node."""
        start = self._model.under_file_controls(self._start) if under_file_controls else self._start.copy()
        self._model.set_chlorine(start, start.chlorine.node)
        return _run(self._model, start, actions)[0]

    def _afterwards(self, end: TaskState, actions: np.ndarray) -> Extremes:
        days = DaysAfter(self._case, self._model)
        stretches = days.stretches(end.repeat(1), actions[None], days.binding_days, most_steps=1)
        return _stacked([self._model.extremes.copy() for _ in stretches])


def _run(
    model: PredictionModel, state: TaskState, actions: np.ndarray, recording: Recording | None = None
) -> tuple[Extremes, TaskState]:
    extremes = []
    for action in actions:
        state = model.roll_out(state, action[None, None]).ends.at(0)
        extremes.append(model.extremes.copy())
        if recording:
            recording.add(state)
    return _stacked(extremes), state


def _stacked(by_step: list[Extremes]) -> Extremes:
    stack = by_step[0].repeat(len(by_step))
    for step, extremes in enumerate(by_step):
        stack.at(step).assign(extremes)
    return stack


def _speeds(network: nw.Network, links: np.ndarray, step: int) -> np.ndarray:
    speeds = np.zeros((network.options.duration // step, len(links)))
    for solution, end in NetworkRun(network).solutions(network.options.duration // nw.HOUR):
        speeds[math.ceil(solution.time / step) : math.ceil(end / step)] = solution.setting[links]
    return speeds
