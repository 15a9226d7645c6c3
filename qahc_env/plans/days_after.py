"""The water in the days after a plan. A day's doses reach the far ends of a network only then."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qahc_env.physics.hydraulics.params_and_state import HydraulicState
from qahc_env.plans.case import Case
from qahc_env.task.model import PredictionModel
from qahc_env.task.params_and_state import TaskState

DAYS_IN_VIEW = 6
_NEAR = 0.1  # of a tank's range


class Stretch(NamedTuple):
    day: int  # from 0, the day after the plan
    outcomes: np.ndarray  # sequences x steps


class DaysAfter:
    """The plan is run again and again, if it covers whole days and is to end near where it began.

    Otherwise the file's controls take over, with the plan's set points, and the day after the plan is the one that
    repeats. Tanks, links and water are carried on. The limits on quality hold for `binding_days`.
    """

    def __init__(self, case: Case, model: PredictionModel) -> None:
        scenario = case.scenario
        self._model, self._clock = model, scenario.clock
        tanks = scenario.network.tanks
        change = np.abs(case.limits.final_level - tanks.level)
        ends_as_it_began = bool((change <= _NEAR * (tanks.max_level - tanks.min_level)).all())
        self.repeats_the_plan = case.limits.repeats or (scenario.clock.wall_hours % 24 == 0 and ends_as_it_began)
        self.binding_days = DAYS_IN_VIEW if case.limits.repeats else 1

    def stretches(self, ends: TaskState, actions: np.ndarray, days: int, most_steps: int) -> Iterator[Stretch]:
        """Go on from a stack of the states that these sequences of actions end in."""
        steps, day = self._clock.steps, 24 * self._clock.steps_per_hour
        states = ends.copy() if self.repeats_the_plan else self._handed_back(ends)
        cycle, first = (steps, 0) if self.repeats_the_plan else (day, steps)
        done = 0
        while done < days * day:
            at = done % cycle
            if at == 0:
                _wind_back(states.simulator.hydraulics, first * self._clock.step)
            count = min(most_steps, steps, cycle - at, day - done % day)
            states.step = states.hour = 0  # the network's patterns keep the time, so the model may pass the plan's end
            taken = actions.take(range(at, at + count), axis=1, mode="wrap")
            outcomes, states = self._model.roll_out(states, taken, np.arange(len(actions)))
            yield Stretch(done // day, outcomes)
            done += count

    def _handed_back(self, ends: TaskState) -> TaskState:
        """A pump that no control works goes back to how the file has it."""
        states, network = self._model.under_file_controls(ends), self._model.scenario.network
        links = np.setdiff1d(self._model.commands.links, network.switched_links)
        hydraulics = states.simulator.hydraulics
        hydraulics.status[:, links] = network.links.status[links]
        hydraulics.setting[:, links] = network.links.setting[links]
        return states


def _wind_back(hydraulics: HydraulicState, time: int) -> None:
    hydraulics.held_until[:] -= np.c_[hydraulics.time - time]
    hydraulics.time = time
