"""Run a schedule, and try one step of something else from many of its states. Linear models are made of this."""

from typing import NamedTuple

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import assign
from qahc_env.network import NONE
from qahc_env.physics.hydraulics.tanks import set_volume, tank_level
from qahc_env.physics.linear.gramian import GramianWork
from qahc_env.physics.linear.mpc import ChlorineMpc
from qahc_env.task.lookahead import OUTCOME, LookAhead
from qahc_env.task.outcomes import OUTCOMES
from qahc_env.task.params_and_state import TaskParams, TaskState, TaskWork
from qahc_env.task.step import step


class Trials(NamedTuple):
    """Each field is by trial. A *store* carries water from step to step: the tanks, then each source's day so far."""

    steps: np.ndarray  # of the schedule, in rising order
    actions: np.ndarray
    stores: np.ndarray  # the one to which water is first added, or NONE
    added: np.ndarray  # m3

    @classmethod
    def none(cls, entries: int) -> "Trials":
        return cls(np.zeros(0, int), np.zeros((0, entries)), np.zeros(0, int), np.zeros(0))

    def steps_of_rows(self, steps: int) -> np.ndarray:
        """The step of each row of `TrialResults`, for a schedule of so many."""
        return np.append(np.arange(steps), self.steps)


class TrialResults(NamedTuple):
    """Each field has a row for each step of the schedule, and then one for each trial. All are of the step's end."""

    outcomes: np.ndarray
    stores: np.ndarray  # m3
    levels: np.ndarray
    slacks: np.ndarray  # see `breach`


def run_trials(
    look_ahead: LookAhead, start: TaskState, actions: np.ndarray, trials: Trials, measures_gramian: bool = False
) -> TrialResults:
    """No state is kept, so this takes far less memory than roll-outs do."""
    rows, tanks = len(actions) + len(trials.steps), len(start.tank_volumes)
    tried = TrialResults(
        outcomes=np.zeros((rows, len(OUTCOMES))),
        stores=np.zeros((rows, tanks + len(start.supplied_today))),
        levels=np.zeros((rows, tanks)),
        slacks=np.zeros((rows, len(look_ahead.work.slacks)), np.float32),
    )
    actions, of_trials = (np.array(each, float, order="C") for each in (actions, trials.actions))
    gramian_work = look_ahead.gramian_work if measures_gramian else None
    task = look_ahead.task.params, look_ahead.work, look_ahead.mpc, gramian_work
    _run(*task, start.copy(), start.copy(), actions, trials.steps, of_trials, *trials[2:], *tried)
    return tried._replace(outcomes=tried.outcomes.view(OUTCOME)[:, 0])


@kernel
def _run(
    task: TaskParams,
    work: TaskWork,
    mpc: ChlorineMpc | None,
    gramian_work: GramianWork | None,
    own: TaskState,
    other: TaskState,
    actions: np.ndarray,
    trial_steps: np.ndarray,
    trial_actions: np.ndarray,
    trial_stores: np.ndarray,
    added: np.ndarray,
    outcomes: np.ndarray,
    stores: np.ndarray,
    levels: np.ndarray,
    slacks: np.ndarray,
) -> None:
    trial = 0
    for at in range(len(actions)):
        while trial < len(trial_steps) and trial_steps[trial] == at:
            assign(other, own)
            if trial_stores[trial] != NONE:
                _add_water(task, other, trial_stores[trial], added[trial])
            step(task, other, work, mpc, gramian_work, trial_actions[trial])
            row = len(actions) + trial
            _note(task, other, work, outcomes[row], stores[row], levels[row], slacks[row])
            trial += 1
        step(task, own, work, mpc, gramian_work, actions[at])
        _note(task, own, work, outcomes[at], stores[at], levels[at], slacks[at])


@kernel
def _add_water(task: TaskParams, state: TaskState, store: int, added: float) -> None:
    hydraulics = state.simulator.hydraulics
    if store < len(hydraulics.volume):
        set_volume(task.simulator.hydraulics, hydraulics, store, hydraulics.volume[store] + added)
    else:
        state.supplied_today[store - len(hydraulics.volume)] += added


@kernel
def _note(
    task: TaskParams,
    state: TaskState,
    work: TaskWork,
    outcome: np.ndarray,
    stores: np.ndarray,
    levels: np.ndarray,
    slacks: np.ndarray,
) -> None:
    hydraulics = state.simulator.hydraulics
    for entry in range(len(outcome)):
        outcome[entry] = state.outcome[entry]
    for tank in range(len(levels)):
        stores[tank], levels[tank] = hydraulics.volume[tank], tank_level(task.simulator.hydraulics, hydraulics, tank)
    for source, supplied in enumerate(state.supplied_today):
        stores[len(levels) + source] = supplied
    for at in range(len(slacks)):
        slacks[at] = work.slacks[at]
