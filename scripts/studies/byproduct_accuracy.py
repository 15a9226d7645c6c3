"""Set a week of by-products on Net1 beside EPANET-MSX's, and write the errors into docs/accuracy.md."""

import sys
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import qahc_baselines
from qahc_env import network as nw
from qahc_env.errors import Notice
from qahc_env.task.recording import Recording
from studies.manual import NET1, markdown_table, rewrite
from studies.msx_referee import BYPRODUCTS, can_run_msx, run_msx

SPECIES = {"thm": "THM, ug/L", "chlorine": "Chlorine, mg/L", "organic_matter": "Organic matter, mg/L"}
_TOLERANCE = 0.001  # mg/L


class Comparison(NamedTuple):
    """Of one species, by hour and by junction or tank."""

    ours: np.ndarray
    msx: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.abs(self.ours - self.msx)

    @property
    def worst_node_share(self) -> float:
        """The highest of any node's mean error over its own mean."""
        return float((self.errors.mean(axis=0) / self.msx.mean(axis=0).clip(min=_TOLERANCE)).max())


def compare_with_msx(env: gym.Env, step: int, solver: str = "EUL") -> dict[str, Comparison]:
    """By species, over the episode of seed 0 under `rules`. The step and the solver are MSX's."""
    task: Any = env.unwrapped
    policy, (observation, _) = qahc_baselines.make("rules", task), task.reset(seed=0)
    recording, hours = Recording(task.scenario, task.episode_state), []
    for _ in range(task.scenario.hours):
        observation, *_ = task.step(policy(observation))
        recording.add(task.episode_state)
        hours.append(task.physics())
    msx = run_msx(recording.operation(), step, _TOLERANCE, solver)
    computed = task.scenario.network.nodes.kind != nw.RESERVOIR
    return {
        name: Comparison(np.array([getattr(hour, name)[computed] for hour in hours]), getattr(msx, name)[:, computed])
        for name in SPECIES
    }


def net1_week() -> gym.Env:
    return gym.make(NET1, split="test", hours=7 * 24, settings={"byproducts": BYPRODUCTS})


def main() -> None:
    if not can_run_msx():
        sys.exit("EPANET-MSX needs Linux and libgomp.so.1")
    warnings.simplefilter("ignore", Notice)
    rows = []
    for name, each in compare_with_msx(net1_week(), step=10).items():
        sizes = (each.msx.mean(), each.errors.mean(), np.percentile(each.errors, 95), each.errors.max())
        shares = (each.errors.mean() / each.msx.mean(), each.worst_node_share)
        rows.append([SPECIES[name], *(f"{size:.4f}" for size in sizes), *(f"{100 * share:.2f}" for share in shares)])
    heads = ["Mean in MSX", "Mean error", "95th percentile", "Largest", "Mean error, %", "At the worst node, %"]
    rewrite("docs/accuracy.md", byproducts=markdown_table(["Against MSX", *heads], rows))


if __name__ == "__main__":
    main()
