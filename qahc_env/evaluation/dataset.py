"""A policy's episodes as a Minari dataset."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import qahc_env
from qahc_env.errors import InputError, require
from qahc_env.evaluation.player import Player, PolicyMaker
from qahc_env.scenario import BUILT_IN, CUSTOM
from qahc_env.scenario.scenario import Scenario


def write_dataset(
    dataset_id: str,
    policy: str,
    make_policy: PolicyMaker,
    scenario: Scenario,
    split: str,
    seeds: range,
    progress: Callable[[int, int], None],
) -> Any:
    """Nothing is written until every episode has been played, and an existing dataset is never replaced."""
    minari = require("minari", "offline")
    _check_id(dataset_id)
    player, buffers = Player(make_policy, scenario, split), []
    for number, seed in enumerate(seeds):
        played = player.play(seed)
        if not played.recording.is_commanded.all():
            raise InputError(f"{policy} {player.privilege}, so its actions do not explain its episodes")
        outcome, last = played.recording.outcome, np.arange(scenario.hours) == scenario.hours - 1
        buffers.append(
            minari.data_collector.EpisodeBuffer(
                id=number,
                seed=seed,
                observations=played.observations,
                actions=played.actions,
                rewards=outcome("reward").tolist(),
                terminations=last.tolist(),
                truncations=[False] * scenario.hours,
                infos={key: np.append(value, outcome(key)) for key, value in played.first_info.items()},
            )
        )
        progress(number + 1, len(seeds))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it asks for an author and a link
        return minari.create_dataset_from_buffers(
            dataset_id,
            buffers,
            env=_recoverable(scenario, split),
            algorithm_name=policy,
            description=f"{policy} on {scenario.name} ({split}), written by qahc {qahc_env.__version__}",
        )


def _check_id(dataset_id: str) -> None:
    try:
        require("minari.dataset.minari_dataset", "offline").parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise InputError(f"{dataset_id}: a dataset's id has the form namespace/name-v0") from None
    if (path := require("minari.storage", "offline").get_dataset_path(dataset_id)).exists():
        raise InputError(f"{dataset_id}: {path} exists already. Give the id a new version")


def _recoverable(scenario: Scenario, split: str) -> gym.envs.registration.EnvSpec:
    """A spec in plain JSON, from which Minari can make the environment again."""
    is_built_in = scenario.name in BUILT_IN
    keywords = {
        "scenario": scenario.name if is_built_in else os.path.abspath(scenario.name),
        "split": split,
        "settings": dict(scenario.inputs.document.overrides),
    }
    return dataclasses.replace(gym.spec(scenario.name if is_built_in else CUSTOM), kwargs=keywords)
