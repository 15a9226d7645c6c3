"""Reference scores: what each task gives under fixed actions.

`python tests/reference_scores.py` makes them again. Do that only for a new task, or for a correction that CHANGELOG.md
records.
"""

import itertools
import json
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np

from episodes import CASES, CUSTOM, CUSTOM_WEEK, TASKS, WEEK_TASKS, play

PATH = Path(__file__).with_name("stored") / "scores.json"
_OWN_NETWORK = {"network": CASES / "boosters.inp"}
_DAYS = {task: {} for task in TASKS} | {CUSTOM: _OWN_NETWORK}
_WEEKS = {task: {"hours": 30} for task in WEEK_TASKS} | {CUSTOM_WEEK: _OWN_NETWORK | {"hours": 30}}
_SPLITS = ("train", "test", "shift", "nominal")

# None is the task's own dosing.
VARIANTS = [
    *itertools.product(_DAYS, _SPLITS, ("setpoint", "mpc", "agent")),
    *itertools.product(_WEEKS, (*_SPLITS, "faults"), [None]),
]


def played(task, split, dosing):
    """Three episodes: of random actions, of mostly fast pumps, which fill the tanks, and of mostly stopped ones."""
    with warnings.catch_warnings(action="ignore"):
        env = gym.make(task, split=split, dosing=dosing, **(_DAYS | _WEEKS)[task]).unwrapped
    shape = (3, env.scenario.hours, *env.action_space.shape)
    actions = np.random.default_rng(0).uniform(-1, 1, shape) + np.reshape([0, 1.2, -1.2], (3, 1, 1))
    episodes = [play(env, own, seed=None if number else 7) for number, own in enumerate(actions.astype(np.float32))]
    return {
        "observations": " ".join(env.observation_names),
        "actions": " ".join(env.action_names),
        "requested_m3": [round(episode.info["requested_m3"].sum(), 3) for episode in episodes],
        "scores": [round(-episode.rewards.sum(), 5) for episode in episodes],
    }


def name(variant):
    return " ".join(filter(None, variant))


if __name__ == "__main__":
    PATH.write_text(json.dumps({name(variant): played(*variant) for variant in VARIANTS}, indent=1) + "\n")
