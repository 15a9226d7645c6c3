"""What the planned hours come to, under a schedule or under the file's own controls."""

import math
from dataclasses import dataclass

import numpy as np

from qahc_env import network as nw
from qahc_env.network.switching import Switching
from qahc_env.physics.run import NetworkRun
from qahc_env.plans.case import Case
from qahc_env.task.model import PredictionModel
from qahc_env.task.recording import Recording

_EXTREMES = ("pressure", "lowest_chlorine", "highest_chlorine", "age", "thm", "level", "was_full")


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each array is by step first, except `speeds`. The fields from `pressure` on are those of `Extremes`."""

    case: Case
    recording: Recording
    network: nw.Network  # which does the same when it is run as written
    switching: Switching  # at a step of a minute or less, as the file's controls act at any time
    speeds: np.ndarray  # at that step, by planned pump
    energy: np.ndarray  # this and the cost are EPANET's, without what idling pumps draw
    cost: np.ndarray
    levels: np.ndarray  # at the start, and at the end of each step
    unconverged: np.ndarray
    pressure: np.ndarray
    lowest_chlorine: np.ndarray
    highest_chlorine: np.ndarray
    age: np.ndarray
    thm: np.ndarray
    level: np.ndarray
    was_full: np.ndarray

    @property
    def values(self) -> np.ndarray:
        """By step and command. A speed is the step's mean: one that holds throughout is given without any rounding."""
        by_step, values = self.speeds.reshape(len(self.cost), -1, self.speeds.shape[1]), self.recording.values
        values[:, : self.speeds.shape[1]] = np.where(np.ptp(by_step, axis=1) > 0, by_step.mean(axis=1), by_step[:, 0])
        return values

    @property
    def starts(self) -> np.ndarray:
        """The number of starts, by pump."""
        return self.switching.starts(self.speeds > 0).sum(axis=0)


def outcome_of(case: Case, model: PredictionModel, actions: np.ndarray | None) -> Outcome:
    """`actions` has a row for each step, or is None for the file's controls."""
    scenario, state = case.scenario, model.start()
    if actions is None:
        state, actions = model.under_file_controls(state), np.zeros((scenario.clock.steps, len(model.commands.names)))
    recording, extremes = Recording(scenario, state), []
    for action in actions:
        state = model.roll_out(state, action[None, None]).ends.at(0)
        recording.add(state)
        extremes.append(model.extremes.copy())
    network = recording.operation().as_network(holds_the_end=not scenario.switching.cycle)
    switching = scenario.switching.refined(math.gcd(scenario.clock.step, 60))
    return Outcome(
        case,
        recording,
        network,
        switching,
        speeds=_speeds(network, scenario.pump_links, switching.step),
        energy=recording.outcome("energy_kwh") - recording.outcome("idle_kwh"),
        cost=recording.outcome("energy_cost") - recording.outcome("idle_cost"),
        levels=np.array(recording.trace.levels),
        unconverged=1 - recording.outcome("converged"),
        **{name: np.array([getattr(step, name) for step in extremes]) for name in _EXTREMES},
    )


def _speeds(network: nw.Network, links: np.ndarray, step: int) -> np.ndarray:
    speeds = np.zeros((network.options.duration // step, len(links)))
    for solution, end in NetworkRun(network).solutions(network.options.duration // nw.HOUR):
        speeds[math.ceil(solution.time / step) : math.ceil(end / step)] = solution.setting[links]
    return speeds
