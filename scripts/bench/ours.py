"""Our environments, timed through `gym.make` and `gym.make_vec`."""

import time
from typing import Any

import gymnasium as gym
import numba
import numpy as np
from timing import HOURS, seconds_for

import qahc_baselines
from qahc_env.quality.route import plan_route
from qahc_env.quality.transport import transport
from qahc_env.recording.episode import Recording
from qahc_env.scenario.settings import DEFAULT_GROUPS
from qahc_env.simulator.hour import run_hour

COPIES = 64


class Workload:
    """The first `days` training days of a task, under the actions that the level rules take."""

    def __init__(self, days: int, task: str, **options: Any) -> None:
        self.task, self.options, self.env = task, options, gym.make(task, **options)
        env: Any = self.env.unwrapped
        self.scenario, self.recordings, policy = env.scenario, [], qahc_baselines.make("rules", env)
        self.actions = np.zeros((HOURS, days, len(env.action_names)), np.float32)
        for day in range(days):
            observation, _ = env.reset(seed=day)
            policy.reset()
            self.recordings.append(Recording(env.scenario, env.episode_state))
            for action in self.actions[:, day]:
                action[:] = policy(observation)
                observation, *_ = env.step(action)
                self.recordings[day].add(env.episode_state)

    def single_rate(self) -> float:
        def days() -> None:
            for day in range(len(self.recordings)):
                _play(self.env, day, self.actions[:, day])

        return HOURS * len(self.recordings) / seconds_for(days)

    def batch(self, **options: Any) -> Any:
        return gym.make_vec(self.task, COPIES, **self.options, **options)

    def batch_rate(self, envs: Any, clock: Any = time.process_time, random: bool = False) -> float:
        seeds = list(range(COPIES)) if random else [copy % len(self.recordings) for copy in range(COPIES)]
        shape = (HOURS, *envs.action_space.shape)
        actions = np.random.default_rng(0).uniform(-1, 1, shape) if random else self.actions[:, seeds]
        _play(envs, seeds, actions)  # may compile
        return HOURS * COPIES / seconds_for(lambda: _play(envs, seeds, actions), clock)

    def split(self) -> list[float]:
        """A batch's microseconds a step in hydraulics and task, transport, Gramian and Python, by leaving them out."""
        times = [1e6 / self.batch_rate(self.batch())]
        envs = self.batch(observe=[group for group in DEFAULT_GROUPS if group != "gramian"])
        times.append(1e6 / self.batch_rate(envs))
        envs._batch.task.params.start.tracks_chlorine = False
        times.append(1e6 / self.batch_rate(envs))
        envs._batch._run = lambda: 0
        times.append(1e6 / self.batch_rate(envs))
        return [times[2] - times[3], times[1] - times[2], times[0] - times[1], times[3]]

    def transport_rate(self) -> float:
        """Updates of moving cells a second, with the mixing at the nodes, in the first hour at the file's speeds."""
        task = self.batch()._batch.task
        simulator, state, work = task.params.simulator, task.params.start.copy(), task.scratch().work.simulator
        run_hour(simulator, state, work, None)
        plan_route(simulator.grid, work.flows, work.route, simulator.quality_step)
        steps, moving = len(work.route.arriving), simulator.grid.links.cells[work.route.links.flow > 0].sum()
        arguments = (simulator.grid, work.flows, work.route, state.chlorine, steps)

        def hours() -> None:
            for _ in range(100):
                transport(*arguments)

        hours()  # compiles
        return 100 * steps * moving / seconds_for(hours)


def _play(env: Any, seed: Any, actions: np.ndarray) -> None:
    env.reset(seed=seed)
    for action in actions:
        env.step(action)


def bare_stencil_rate() -> float:
    """Cell updates a second of a plain vectorised upwind loop on one pipe that fits the first cache."""
    old, new, steps = np.ones(1025), np.ones(1025), 10_000
    _bare_stencil(old, new, 1, 0.9, 0.1)
    return steps * (len(old) - 1) / seconds_for(lambda: _bare_stencil(old, new, steps, 0.9, 0.1))


@numba.njit(fastmath=True)
def _bare_stencil(old: np.ndarray, new: np.ndarray, steps: int, stay: float, move: float) -> None:
    for _ in range(steps // 2):
        _upwind(old, new, stay, move)
        _upwind(new, old, stay, move)


@numba.njit(fastmath=True)
def _upwind(old: np.ndarray, new: np.ndarray, stay: float, move: float) -> None:
    for cell in range(len(old) - 1):
        new[cell + 1] = stay * old[cell + 1] + move * old[cell]
