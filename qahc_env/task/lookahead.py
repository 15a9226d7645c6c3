"""Roll many action sequences out from a state, in one compiled call."""

from typing import Any, NamedTuple

import numpy as np

from qahc_env import limits
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import assign, copy_at
from qahc_env.errors import InputError
from qahc_env.physics.linear.gramian import GramianWork
from qahc_env.physics.linear.mpc import ChlorineMpc
from qahc_env.task.actuators import checked_actions, not_finite
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.outcomes import OUTCOMES
from qahc_env.task.params_and_state import TaskParams, TaskState, TaskWork
from qahc_env.task.step import step


class Rollouts(NamedTuple):
    outcomes: dict[str, np.ndarray]  # sequences x hours, under each name of OUTCOMES
    ends: TaskState  # a stack, with the state that each sequence ends in


class LookAhead:
    def __init__(self, task: CompiledTask) -> None:
        self.task = task
        self.scratch = task.scratch()

    def roll_out(self, start: TaskState, actions: Any, origins: np.ndarray | None = None) -> Rollouts:
        """`actions` is sequences x hours x entries. From a stack of states, `origins` picks each sequence's start."""
        try:
            sequences_and_hours = (*np.shape(actions), 0, 0)[:2]  # a missing axis counts as 0, and is refused below
        except ValueError:
            raise InputError("the sequences of actions must all have the same shape") from None
        shape = (*sequences_and_hours, len(self.task.actions.names))
        self._check_size(start, *shape)
        actions = np.array(checked_actions(actions, shape), float, order="C")
        if not np.isfinite(actions).all():
            raise not_finite(actions)
        origins = np.zeros(len(actions), np.int64) if origins is None else np.array(origins, np.int64)
        hours = np.atleast_1d(start.hour)
        if origins.shape != shape[:1] or not ((origins >= 0) & (origins < len(hours))).all():
            raise InputError(f"origins must pick one of {len(hours)} states for each of {shape[0]} sequences")
        if (left := self.task.scenario.hours - hours[origins].max(initial=0)) < shape[1]:
            raise InputError(f"the sequences are {shape[1]} hours long, but the episode has {left} left")
        ends = (start.at(0) if np.ndim(start.hour) else start).repeat(max(len(actions), 1))
        outcomes = np.zeros((*shape[:2], len(OUTCOMES)))
        _roll_out(self.task.params, *self.scratch, start, origins, actions, ends, outcomes)
        return Rollouts({name: outcomes[..., at] for at, name in enumerate(OUTCOMES)}, ends)

    def _check_size(self, start: TaskState, sequences: int, hours: int, entries: int) -> None:
        """Each sequence takes a state, and for each hour its actions and outcomes."""
        each = start.nbytes // np.size(start.hour) + hours * (entries + len(OUTCOMES)) * np.dtype(float).itemsize
        what = f"bytes to look ahead along {sequences:,} sequences"
        limits.check(self.task.scenario.name, what, sequences * each, limits.BATCH_BYTES)


@kernel
def _roll_out(
    task: TaskParams,
    work: TaskWork,
    mpc: ChlorineMpc | None,
    gramian_work: GramianWork | None,
    starts: TaskState,
    origins: np.ndarray,
    actions: np.ndarray,
    ends: TaskState,
    outcomes: np.ndarray,
) -> None:
    for sequence, origin in enumerate(origins):
        state = copy_at(ends, sequence)
        assign(state, copy_at(starts, origin))
        for hour in range(actions.shape[1]):
            step(task, state, work, mpc, gramian_work, actions[sequence, hour])
            for entry in range(len(state.outcome)):
                outcomes[sequence, hour, entry] = state.outcome[entry]
