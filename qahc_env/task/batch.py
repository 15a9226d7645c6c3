"""Copies of a task, stepped by one compiled call. A single environment is a batch of one."""

import hashlib
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numba.core import types
from numba.extending import intrinsic

from qahc_env.compiled.jit import bound, kernel
from qahc_env.compiled.packed import Ints, Matrix, Matrix32, Packed, bring_into_cache, copy_at
from qahc_env.physics.linear.gramian import GramianWork
from qahc_env.physics.linear.mpc import ChlorineMpc
from qahc_env.task.commands import not_finite
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.outcomes import OUTCOMES
from qahc_env.task.params_and_state import TaskParams, TaskState, TaskWork
from qahc_env.task.physics import Physics, physics_of
from qahc_env.task.reset_options import ResetOptions
from qahc_env.task.step import report, reset, step

NEVER, NEXT_STEP, SAME_STEP = range(3)  # when a copy that has ended is reset
_DONE, _NOT_FINITE, _NEEDS_RESET = range(3)


class Exchange(Packed):
    """What passes between Python and the kernel, with a row for each copy."""

    actions: Matrix
    observations: Matrix32
    outcomes: Matrix
    terminated: Ints
    truncated: Ints
    final_observations: Matrix32  # of a copy that was reset in the step that ended it
    final_outcomes: Matrix
    wants_reset: Ints
    next_copy: Ints  # each thread takes the next as it comes free, so that none waits for a late or slow one
    autoreset: int
    time_limit: int  # the step at which an episode is truncated
    is_resetting: bool  # the call resets the copies that want it, and steps none


class Batch:
    def __init__(
        self, task: CompiledTask, copies: int, autoreset: int = NEVER, threads: int = 1, time_limit: int | None = None
    ) -> None:
        self.task = task
        self.states: Any = task.blank_state().repeat(copies)
        self.states.episode.number = -1
        observations, outcomes = np.zeros((copies, len(task.observations.names))), np.zeros((copies, len(OUTCOMES)))
        # A task that terminates is not also truncated, so its own limit lies past its end.
        own_limit = task.params.steps if task.scenario.is_continuing else task.params.steps + 1
        self.exchange = Exchange(
            actions=np.zeros((copies, len(task.commands.names))),
            observations=observations,
            outcomes=outcomes,
            terminated=np.zeros(copies),
            truncated=np.zeros(copies),
            final_observations=observations,
            final_outcomes=outcomes,
            wants_reset=np.zeros(copies),
            next_copy=[0],
            autoreset=autoreset,
            time_limit=min(time_limit or math.inf, own_limit),
        )
        self._workspaces = [task.workspace() for _ in range(min(threads, copies))]
        self._advance_alone: Callable[[], int] | None = None
        self._pool: tuple[int, ThreadPoolExecutor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None, "_advance_alone": None}

    @property
    def is_seeded(self) -> np.ndarray:
        return self.states.episode.number >= 0

    def check_under_way(self) -> None:
        """No copy may be waiting for its first reset, or be left halfway through a step by an interrupt."""
        if not self.states.is_under_way.all():
            raise no_episode()

    def reset(
        self, seeds: dict[int, int], mask: np.ndarray | bool = True, options: dict[int, ResetOptions] | None = None
    ) -> None:
        """Start the first episode of each seed given, by copy, and the next episode in the other copies of the mask."""
        episodes, exchange = self.states.episode, self.exchange
        for copy, seed in seeds.items():
            episodes.seed[copy], episodes.number[copy] = _as_word(seed), -1
        exchange.wants_reset[:], exchange.is_resetting = mask, True
        try:
            self._run()
        finally:
            exchange.is_resetting = False
        for copy, own in (options or {}).items():
            params, state = self.task.params, self.states.at(copy)
            own.apply(params, state)
            report(params, state, self._workspaces[0].work, exchange.observations[copy], exchange.outcomes[copy])

    def physics(self, copy: int | None = None) -> Physics:
        """The physics of one copy, or of all with a row for each."""
        self.check_under_way()
        return physics_of(self.task, self.states if copy is None else self.states.at(copy), self._workspaces[0].work)

    def step(self, actions: np.ndarray) -> None:
        self.exchange.actions[...] = actions
        refusal = self._run()
        if refusal == _NOT_FINITE:
            raise not_finite(actions)
        if refusal == _NEEDS_RESET:
            raise no_episode()

    def close(self) -> None:
        if self._pool and self._pool[0] == os.getpid():
            self._pool[1].shutdown()
        self._pool = None

    def _run(self) -> int:
        if self._advance_alone:
            return self._advance_alone()
        shared, workspaces = (self.task.params, self.states, self.exchange), self._workspaces
        if len(workspaces) == 1:
            self._advance_alone = bound(_advance, *shared, *workspaces[0], True)
            return self._advance_alone()
        # Threads do not survive a fork, so a child process starts its own.
        if self._pool is None or self._pool[0] != os.getpid():
            self._pool = os.getpid(), ThreadPoolExecutor(len(workspaces) - 1, "qahc")
        if refusal := _begin(*shared):
            return refusal
        others = [self._pool[1].submit(_advance, *shared, *own, False) for own in workspaces[1:]]
        try:
            return _advance(*shared, *workspaces[0], False)
        finally:
            for other in others:
                if not other.cancel():
                    other.result()


def no_episode() -> ResetNeeded:
    return ResetNeeded("there is no episode under way: call reset() first")


def _as_word(seed: int) -> int:
    """The 64 bits that episodes are drawn from, as the signed number that a state holds. A longer seed is hashed."""
    digits = seed.to_bytes(max(math.ceil(seed.bit_length() / 8), 8), "little")
    word = digits if len(digits) == 8 else hashlib.sha256(digits).digest()[:8]
    return int.from_bytes(word, "little", signed=True)


@kernel
def _begin(task: TaskParams, states: TaskState, exchange: Exchange) -> int:
    """Check every copy before any is changed."""
    exchange.next_copy[0] = 0
    if exchange.is_resetting:
        return _DONE
    for copy in range(len(exchange.actions)):
        state = copy_at(states, copy)
        has_ended = state.step == min(task.steps, exchange.time_limit)
        if not state.is_under_way or (has_ended and exchange.autoreset == NEVER):
            return _NEEDS_RESET
        for entry in exchange.actions[copy]:
            if not math.isfinite(entry):
                return _NOT_FINITE
    return _DONE


@kernel
def _advance(
    task: TaskParams,
    states: TaskState,
    exchange: Exchange,
    work: TaskWork,
    mpc: ChlorineMpc | None,
    gramian_work: GramianWork | None,
    alone: bool,
) -> int:
    """Step copies until none is left. Unless the call is `alone`, `_begin` comes first."""
    refusal = _begin(task, states, exchange) if alone else _DONE
    if refusal != _DONE:
        return refusal
    last_step = min(task.steps, exchange.time_limit)
    for _ in range(len(exchange.actions)):
        copy = _take_number(exchange.next_copy)
        if copy >= len(exchange.actions):
            break
        state = copy_at(states, copy)
        if exchange.is_resetting and not exchange.wants_reset[copy]:
            continue
        restarts = exchange.is_resetting or state.step == last_step
        if not restarts:
            if len(exchange.actions) > 1:  # then the other copies have pushed this one out of the processor's cache
                bring_into_cache(state)
            step(task, state, work, mpc, gramian_work, exchange.actions[copy])
        exchange.terminated[copy] = not restarts and state.step == task.steps and not task.is_continuing
        exchange.truncated[copy] = not restarts and state.step == exchange.time_limit
        if not restarts and state.step == last_step and exchange.autoreset == SAME_STEP:
            report(task, state, work, exchange.final_observations[copy], exchange.final_outcomes[copy])
            restarts = True
        if restarts:
            state.episode.number += 1
            reset(task, state)
        report(task, state, work, exchange.observations[copy], exchange.outcomes[copy])
    return _DONE


@intrinsic
def _take_number(typing_context: Any, counter: Any) -> Any:
    """In a kernel: return `counter[0]` and add one to it, so that no two threads get the same number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", place, place.type.pointee(1), "monotonic")

    return types.int64(counter), generate
