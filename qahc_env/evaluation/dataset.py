"""A policy's episodes as a Minari dataset."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import qahc_env
from qahc_env import limits
from qahc_env.errors import InputError, Notice, require
from qahc_env.evaluation.benchmark import Entrant, benchmark
from qahc_env.evaluation.cluster import Workers
from qahc_env.evaluation.player import Played, Player, PolicyMaker
from qahc_env.formats.locks import claimed
from qahc_env.scenario import BUILT_IN, CUSTOM
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.compiled_task import CompiledTask

_SEEDS = 2**64  # Minari stores one in 64 bits


class References(NamedTuple):
    """The policies whose mean returns Minari normalises to 0 and 1, on the episodes of seeds 0 to `episodes` - 1."""

    worst: tuple[str, PolicyMaker]
    best: tuple[str, PolicyMaker]
    scenario: Scenario  # the dataset's, with the observations that they need
    episodes: int


def write_dataset(
    dataset_id: str,
    policy: str,
    make_policy: PolicyMaker,
    scenario: Scenario,
    split: str,
    seeds: range,
    references: References,
    progress: Callable[[int, int], None],
) -> Any:
    """Nothing is written until every episode has been played, and an existing dataset is never replaced."""
    minari = require("minari", "offline")
    _check_size(dataset_id, CompiledTask(scenario, split), seeds)
    total = len(seeds) + 2 * references.episodes
    with _new_id(dataset_id):
        player, buffers = Player(make_policy, scenario, split), []
        for number, seed in enumerate(seeds):
            played = player.play(seed)
            if not played.recording.is_commanded.all():
                raise InputError(f"{policy} {player.privileges[0]}, so its actions do not explain its episodes")
            buffers.append(minari.data_collector.EpisodeBuffer(id=number, seed=seed, **_steps(played)))
            progress(number + 1, total)
        scores, explanation = _reference_scores(references, split, lambda done, _: progress(len(seeds) + done, total))
        origin = f"{policy} on {scenario.name} ({split}), written by qahc {qahc_env.__version__}."
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # it asks for an author and a link
            return minari.create_dataset_from_buffers(
                dataset_id,
                buffers,
                env=_recoverable(scenario, split),
                algorithm_name=policy,
                description=f"{origin} {explanation}",
                num_episodes_average_score=references.episodes,
                **scores,
            )


def _steps(played: Played) -> dict[str, Any]:
    """An episode, under the names that Minari's buffer takes."""
    outcome, steps = played.recording.outcome, played.recording.steps
    is_last, is_continuing = np.arange(steps) == steps - 1, played.recording.scenario.is_continuing
    return {
        "observations": played.observations,
        "actions": played.actions,
        "rewards": outcome("reward").tolist(),
        "terminations": (is_last & (not is_continuing)).tolist(),
        "truncations": (is_last & is_continuing).tolist(),
        "infos": {key: np.append(value, outcome(key)) for key, value in played.first_info.items()},
    }


def _check_size(dataset_id: str, task: CompiledTask, seeds: range) -> None:
    if seeds[-1] >= _SEEDS:
        raise InputError(f"{dataset_id}: a dataset's seeds must be below 2^64, and {seeds[-1]} is not")
    bytes_per_step = 4 * (len(task.observations.names) + len(task.commands.names)) + 8 * (len(task.info_keys) + 1)
    size = len(seeds) * (task.params.steps + 1) * bytes_per_step
    limits.check(dataset_id, "bytes of episodes", size, limits.BATCH_BYTES)


def _reference_scores(
    references: References, split: str, progress: Callable[[int, int], None]
) -> tuple[dict[str, float], str]:
    """Minari's keywords, and a sentence that says what they are. A return is minus a score."""
    seeds = range(references.episodes)
    entries = [Entrant(*policy, references.scenario, split, seeds) for policy in (references.worst, references.best)]
    worst, best = benchmark(entries, Workers(), progress=progress, stop_at_failure=True)
    lowest, highest = (-float(np.mean(results.episodes["score"])) for results in (worst, best))
    if highest <= lowest:
        explanation = f"It has no reference scores, as {best.policy} does no better than {worst.policy} here."
        warnings.warn(explanation, Notice, stacklevel=2)
        return {}, explanation
    explanation = f"Its reference scores are the mean returns of {worst.policy} and {best.policy}"
    return {"ref_min_score": lowest, "ref_max_score": highest}, f"{explanation} on seeds 0 to {seeds[-1]}."


@contextlib.contextmanager
def _new_id(dataset_id: str) -> Iterator[None]:
    """Refuse an id that is malformed or exists, and lock it so that no other command can take it."""
    try:
        require("minari.dataset.minari_dataset", "offline").parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise InputError(f"{dataset_id}: a dataset's id has the form namespace/name-v0") from None
    with claimed(path := require("minari.storage", "offline").get_dataset_path(dataset_id)):
        if path.exists():
            raise InputError(f"{dataset_id}: {path} exists already. Give the id a new version")
        yield


def _recoverable(scenario: Scenario, split: str) -> gym.envs.registration.EnvSpec:
    """A spec in plain JSON, from which Minari can make the environment again."""
    is_built_in = scenario.name in BUILT_IN
    task = scenario.name if is_built_in else os.path.abspath(scenario.name)
    keywords = {"scenario": task, "split": split, "settings": dict(scenario.inputs.document.overrides)}
    return dataclasses.replace(gym.spec(scenario.name if is_built_in else CUSTOM), kwargs=keywords)
