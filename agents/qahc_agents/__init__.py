"""Trained agents, run with NumPy alone, and an adapter for Stable-Baselines3. Only the names below are public."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from qahc_agents.policy import Agent
from qahc_agents.shipped import shipped_weights
from qahc_agents.weights import ALGORITHMS, read_weights
from qahc_env.errors import InputError, require, suggest

if TYPE_CHECKING:
    from qahc_agents.adapter import SB3VecEnv

__all__ = ["SB3VecEnv", "load"]


def load(name_or_path: str | os.PathLike[str], env: gym.Env[Any, Any], training_seed: int | None = None) -> Agent:
    """Return a trained agent, which runs on NumPy alone and acts deterministically.

    An agent picks the entries that it reads by name, so it also runs on a larger observation. It runs under another
    split, `hours`, hydraulic step, chlorine grid or price series, and with `dosing="mpc"`. If a setting such as the set
    point or the mean demand changes how observations are scaled, it converts them to the scales of its training.

    Args:
        name_or_path: `"ppo"`, `"sac"` or `"lagrangian"` for a shipped agent, or a file that `qahc train` wrote. Shipped
            weights are those of the environment's own task, or else of another task on the same network.
        env: The environment that it will play, single or vector.
        training_seed: Of the shipped seeds. By default the one that did best on held-out `train` episodes.

    Raises:
        InputError: If the network, the pumps, their speed ranges or the dosing actions differ from those of training,
            or if an observation that it reads is missing.
    """
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"an agent is a name or a path, not {name_or_path!r:.60}")
    if name_or_path in ALGORITHMS:
        choices = shipped_weights(str(name_or_path), env.unwrapped.scenario)  # type: ignore[attr-defined]
    elif Path(name_or_path).suffix or os.path.exists(name_or_path):
        choices = [read_weights(name_or_path)]
    else:
        raise InputError(f"{name_or_path}: no such agent or file. {suggest(str(name_or_path), ALGORITHMS)}")
    for weights in choices:
        if training_seed in (None, weights.training_seed):
            return Agent(weights, env)
    seeds = ", ".join(map(str, sorted(weights.training_seed for weights in choices)))
    raise InputError(f"{name_or_path}: there is no training seed {training_seed!r}, only {seeds}")


def __getattr__(name: str) -> Any:
    if name != "SB3VecEnv":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("stable_baselines3", "agents")
    from qahc_agents.adapter import SB3VecEnv

    return SB3VecEnv
