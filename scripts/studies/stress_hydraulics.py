"""Play rough actions on the shipped networks with pumps, and check that each hour converges and conserves water.

python scripts/studies/stress_hydraulics.py [--days N] [MORE.inp ...]

It exits 1 if an hour fails.
"""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import typer

from qahc_env.env import QAHCEnv
from qahc_env.errors import InputError, Notice
from qahc_env.formats.epanet.read import read_network
from studies.survey_networks import hydraulic_digest, shipped_files

BALANCE = 1e-6
# The hydraulics do not depend on chlorine, so that gets its coarsest grid.
SETTINGS = {"pumps": {"min_speed": 0.7}, "chlorine": {"cells": 4, "step": 3600}}
ACTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "random": lambda drawn: drawn,
    "on/off": np.sign,
    "all off": lambda drawn: -np.ones_like(drawn),
}


class Hour(NamedTuple):
    converged: bool
    fell_back: bool  # on the interior-point method
    imbalance: float  # water in, less water out and stored, over the largest of water in, water out, demand and 1 m3


def pumped_networks() -> list[Path]:
    """The first valid file of each network with pumps and consumers. Some ship more than once."""
    found: dict[str, Path] = {}
    for path in shipped_files().values():
        with contextlib.suppress(InputError):
            network = read_network(path)
            if len(network.pumps) and len(network.consumers):
                found.setdefault(hydraulic_digest(network), path)
    return list(found.values())


def make_env(path: Path) -> QAHCEnv:
    with warnings.catch_warnings(action="ignore", category=Notice):
        return QAHCEnv(network=path, split="test", observe=["clock"], settings=SETTINGS)


def play_day(env: QAHCEnv, actions: str, seed: int) -> Iterator[Hour]:
    env.reset(seed=seed)
    env.action_space.seed(seed)
    state = env.episode_state
    meters, hydraulics = state.simulator.meters, state.simulator.hydraulics
    for _ in range(env.scenario.hours):
        stored, fallbacks = state.tank_volumes.sum(), hydraulics.fallbacks
        info = env.step(ACTIONS[actions](env.action_space.sample()))[4]
        missing = meters.water_in - meters.water_out - (state.tank_volumes.sum() - stored)
        imbalance = abs(missing) / max(meters.water_in, meters.water_out, meters.requested, 1)
        yield Hour(bool(info["converged"]), hydraulics.fallbacks > fallbacks, imbalance)


def stress(
    more: Annotated[list[Path] | None, typer.Argument(help="Further networks, such as C-Town.")] = None,
    days: Annotated[int, typer.Option(help="For each network and kind of action.")] = 25,
) -> None:
    paths = pumped_networks() + (more or [])
    played: list[Hour] = []
    for path in paths:
        print(path.name, file=sys.stderr)
        env = make_env(path)
        for actions in ACTIONS:
            for seed in range(days):
                hours = list(play_day(env, actions, seed))
                played += hours
                for number, hour in enumerate(hours, 1):
                    if not (hour.converged and hour.imbalance <= BALANCE):
                        print(f"{path.name}, {actions}, seed {seed}, hour {number}: {hour}", flush=True)
    unconverged, worst = sum(not hour.converged for hour in played), max(hour.imbalance for hour in played)
    print(
        f"Of {len(played):,} hours on {len(paths)} networks, {sum(hour.fell_back for hour in played):,} needed the "
        f"fallback and {unconverged} did not converge.\n"
        f"The largest imbalance of water in an hour was {worst:.1e}."
    )
    sys.exit(0 if unconverged == 0 and worst <= BALANCE else 1)


if __name__ == "__main__":
    typer.run(stress)
