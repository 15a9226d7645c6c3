"""Reference trajectories: what each task gave under fixed actions when it was released.

`python tests/trajectories.py` stores those of tasks that have none. A stored file is never made again.
"""

import itertools
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np

from episodes import CASES, CUSTOM, CUSTOM_WEEK, TASKS, WEEK_TASKS

FOLDER = Path(__file__).with_name("stored") / "trajectories"
KEYWORDS = {task: {} for task in TASKS} | {CUSTOM: {"network": CASES / "boosters.inp"}}
_OF_DAYS = list(itertools.product(("train", "test", "shift", "nominal"), ("setpoint", "mpc", "agent")))
VARIANTS = dict.fromkeys(KEYWORDS, _OF_DAYS)

# A day and a bit keeps the files small. None is the task's own dosing.
_WEEKS = {task: {"hours": 30} for task in WEEK_TASKS} | {CUSTOM_WEEK: KEYWORDS[CUSTOM] | {"hours": 30}}
KEYWORDS |= _WEEKS
VARIANTS |= {task: [(split, None) for split in ("train", "test", "shift", "nominal", "faults")] for task in _WEEKS}


def make(task, split, dosing):
    with warnings.catch_warnings(action="ignore"):
        return gym.make(task, split=split, dosing=dosing, **KEYWORDS[task])


def fixed_actions(env):
    """Three episodes: random actions, then mostly fast pumps, which fill the tanks, and mostly idle ones."""
    shape = (3, env.unwrapped.scenario.hours, *env.action_space.shape)
    actions = np.random.default_rng(0).uniform(-1, 1, shape) + np.reshape([0, 1.2, -1.2], (3, 1, 1))
    return actions.clip(-1, 1).astype(np.float32)


def trajectory(env, actions):
    """The first episodes of seed 7, with a row for each reset and each step."""
    rows = []
    for number, episode in enumerate(actions):
        observation, info = env.reset(seed=None if number else 7)
        rows.append((observation, 0.0, False, False, info))
        rows += [env.step(action) for action in episode]
    *columns, infos = zip(*rows, strict=True)
    return {
        "observation_names": np.array(env.unwrapped.observation_names),
        "action_names": np.array(env.unwrapped.action_names),
        **dict(zip(("observations", "rewards", "terminated", "truncated"), map(np.array, columns), strict=True)),
        **{f"info.{key}": np.array([info[key] for info in infos]) for key in infos[0]},
    }


def stored(task, split, dosing):
    with np.load(FOLDER / f"{task}.npz") as arrays:
        return {name.split("/")[-1]: arrays[name] for name in arrays if name.startswith(f"{split}/{dosing}/")}


def store(task):
    arrays = {}
    for split, dosing in VARIANTS[task]:
        env = make(task, split, dosing)
        actions = fixed_actions(env)
        played = trajectory(env, actions) | {"actions": actions}
        arrays |= {f"{split}/{dosing}/{name}": array for name, array in played.items()}
    np.savez_compressed(FOLDER / f"{task}.npz", **arrays)


if __name__ == "__main__":
    for task in KEYWORDS:
        if not (FOLDER / f"{task}.npz").exists():
            store(task)
