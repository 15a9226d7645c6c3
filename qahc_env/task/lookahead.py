"""Roll many action sequences out from a state, in one compiled call. Look-ahead, baselines and plans all come here."""

from typing import Any, NamedTuple

import numpy as np

from qahc_env import limits
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import assign, copy_at, record
from qahc_env.errors import InputError
from qahc_env.physics.linear.gramian import GramianWork
from qahc_env.physics.linear.mpc import ChlorineMpc
from qahc_env.task.commands import checked_actions, not_finite
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.outcomes import OUTCOMES
from qahc_env.task.params_and_state import TaskParams, TaskState, TaskWork
from qahc_env.task.step import report, step

_NO_AXES = (0, 0)  # a missing axis counts as empty, and is refused for its shape
OUTCOME = record(**dict.fromkeys(OUTCOMES, float))


class Rollouts(NamedTuple):
    outcomes: np.ndarray  # sequences x steps, with a field for each name of OUTCOMES
    ends: TaskState  # a stack, with the state that each sequence ends in


class LookAhead:
    def __init__(self, task: CompiledTask) -> None:
        self.task = task
        self.work, self.mpc, self.gramian_work = task.workspace()

    def observed(self, start: TaskState, actions: Any) -> dict[str, np.ndarray]:
        """What an environment would return: each step's reward and `info`, and the last observation."""
        outcomes, ends = self.roll_out(start, actions, measures_gramian=True)
        seen = [self.observation(ends.at(sequence)) for sequence in range(len(outcomes))]
        observations = np.array(seen, np.float32).reshape(len(outcomes), len(self.task.observations.names))
        return {key: outcomes[key] for key in ("reward", *self.task.info_keys)} | {"observation": observations}

    def observation(self, state: TaskState) -> np.ndarray:
        observation = np.zeros(len(self.task.observations.names), np.float32)
        report(self.task.params, state, self.work, observation, np.zeros(len(OUTCOMES)))
        return observation

    def roll_out(
        self, start: TaskState, actions: Any, origins: np.ndarray | None = None, measures_gramian: bool = False
    ) -> Rollouts:
        """`actions` is sequences x steps x entries. From a stack of states, `origins` picks each sequence's start."""
        try:
            sequences, steps = (np.shape(actions) + _NO_AXES)[:2]
        except ValueError:
            raise InputError("the sequences of actions must all have the same shape") from None
        shape, done = (sequences, steps, len(self.task.commands.names)), np.atleast_1d(start.step)
        each = start.nbytes // len(done) + steps * (shape[2] + len(OUTCOMES)) * np.dtype(float).itemsize
        what = f"bytes to look ahead along {sequences:,} sequences"
        limits.check(self.task.scenario.name, what, sequences * each, limits.BATCH_BYTES)
        actions = np.array(checked_actions(actions, shape), float, order="C")
        if not np.isfinite(actions).all():
            raise not_finite(actions)
        origins = np.zeros(sequences, np.int64) if origins is None else np.array(origins, np.int64)
        if origins.shape != (sequences,) or not ((origins >= 0) & (origins < len(done))).all():
            raise InputError(f"origins must pick one of {len(done)} states for each of {sequences} sequences")
        if (left := self.task.scenario.clock.steps - done[origins].max(initial=0)) < steps:
            raise InputError(f"the sequences are {steps} steps long, but the episode has {left} left")
        ends = (start.at(0) if np.ndim(start.step) else start).repeat(max(sequences, 1))
        outcomes = np.zeros((sequences, steps, len(OUTCOMES)))
        gramian_work = self.gramian_work if measures_gramian else None
        _roll_out(self.task.params, self.work, self.mpc, gramian_work, start, origins, actions, ends, outcomes)
        return Rollouts(outcomes.view(OUTCOME)[..., 0], ends)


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
        for at in range(actions.shape[1]):
            step(task, state, work, mpc, gramian_work, actions[sequence, at])
            for entry in range(len(state.outcome)):
                outcomes[sequence, at, entry] = state.outcome[entry]
