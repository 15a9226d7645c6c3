"""The water in the days after a plan. A day's doses reach the far ends of a network only then."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qahc_env.plans.case import Case
from qahc_env.plans.water import SUBSTANCES
from qahc_env.task.model import PredictionModel
from qahc_env.task.params_and_state import TaskState

DAYS_IN_VIEW = 6


class Stretch(NamedTuple):
    day: int  # from 0, the day after the plan
    outcomes: np.ndarray  # sequences x steps


class DaysAfter:
    """The same flows come again and again, and only the water is carried on.

    They are the plan's own, if that covers whole days and is to end where it began. Otherwise they are those of the day
    after it, under the file's controls and the plan's set points. The limits on quality hold for `binding_days`.
    """

    def __init__(self, case: Case, model: PredictionModel, start: TaskState) -> None:
        scenario = case.scenario
        self._model, self._start, self._clock = model, start, scenario.clock
        ends_as_it_began = np.array_equal(case.limits.final_level, scenario.network.tanks.level)
        self.repeats_the_plan = case.limits.repeats or (scenario.clock.wall_hours % 24 == 0 and ends_as_it_began)
        self.binding_days = DAYS_IN_VIEW if case.limits.repeats else 1

    def stretches(self, ends: TaskState, actions: np.ndarray, days: int, most_steps: int) -> Iterator[Stretch]:
        """Go on from a stack of the states that these sequences of actions end in."""
        steps, day = self._clock.steps, 24 * self._clock.steps_per_hour
        first = self._start.repeat(len(actions)) if self.repeats_the_plan else self._handed_back(ends)
        cycle, states, done = steps if self.repeats_the_plan else day, ends, 0
        while done < days * day:
            at = done % cycle
            if at == 0:
                states = _with_water_of(states, first)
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


def _with_water_of(source: TaskState, states: TaskState) -> TaskState:
    states = states.copy()
    for name in SUBSTANCES:
        setattr(states.simulator, name, getattr(source.simulator, name))
    return states
