"""Helpers for tests that play episodes."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import qahc_env  # noqa: F401 (registers the tasks)

NET1, RICHMOND, THREE_NODE = TASKS = ("QAHC-Net1-v0", "QAHC-Richmond-v0", "QAHC-ThreeNode-v0")
NET1_WEEK, NET3_WEEK, RICHMOND_WEEK, NET1_THM = WEEK_TASKS = (
    "QAHC-Net1-Week-v0", "QAHC-Net3-Week-v0", "QAHC-Richmond-Week-v0", "QAHC-Net1-THM-v0"
)  # fmt: skip
CUSTOM, CUSTOM_WEEK = "QAHC-Custom-v0", "QAHC-Custom-Week-v0"
CASES = Path(__file__).with_name("cases")


class Played(NamedTuple):
    observations: np.ndarray
    rewards: np.ndarray
    info: dict


def random_actions(env, seed):
    return np.random.default_rng(seed).uniform(-1, 1, (env.unwrapped.scenario.clock.steps, *env.action_space.shape))


def play(env, actions, seed=0):
    first, _ = env.reset(seed=seed)
    observations, rewards, _, _, infos = zip(*(env.step(np.asarray(action)) for action in actions), strict=True)
    info = {key: np.array([each[key] for each in infos]) for key in infos[0]}
    return Played(np.array([first, *observations]), np.array(rewards), info)


def reference_data(name):
    """Other people's data is kept beside the project, not in it."""
    path = Path(__file__).parents[2] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is absent")
    return path
