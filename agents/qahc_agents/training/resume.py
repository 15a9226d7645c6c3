"""Whether the weights or the checkpoint at a job's path are its own."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np

from qahc_agents.training.job import Checkpoint, Job, Status, read_checkpoint
from qahc_agents.training.rounds import normalisation
from qahc_agents.training.validation import validated
from qahc_agents.weights import Interface, Weights, read_weights
from qahc_env.errors import InputError, Notice

_UNCONTROLLED = ("price:", "clock:", "demand:")  # observations that no action and no correction changes
_SAME_MEAN = 1e-4


def finished_weights(path: Path, job: Job) -> Weights:
    weights = read_weights(path)
    record = weights.record
    if not (change := job.difference(record.parts)):
        return weights
    trained, wanted = record.interface, Interface.of(job.scenario)
    stored = (trained.task, trained.hours, trained.observations, record.algorithm, record.training_seed, record.steps)
    asked = (wanted.task, wanted.hours, wanted.observations, job.algorithm, job.seed, job.round_ends[-1])
    if record.parts or stored != asked or trained.misfit(wanted) or not _has_layers(weights.arrays, job):
        cause = change if record.parts else f"qahc {record.version} trained it"
        raise InputError(f"{path}: this agent is of another run ({record.command}): {cause}")
    message = f"{path}: qahc {record.version} finished this run and scored it, but {change}. Delete it to train anew"
    warnings.warn(message, Notice, stacklevel=2)
    return weights


def checkpoint_of(path: Path, job: Job) -> Checkpoint:
    """The job's stored checkpoint, or else its start."""
    if not path.exists():
        return Checkpoint(Status(parts=job.parts))
    last = read_checkpoint(path)
    if last.status.parts == job.parts:
        return last
    if change := job.difference(last.status.parts):
        if last.status.parts or not _could_be_of(last, job):
            cause = change if last.status.parts else "it differs in the task, the seed, the algorithm or its settings"
            raise InputError(f"{path}: this checkpoint is of another run: {cause}")
        warnings.warn(f"{path}: the run goes on, but {change}. Its best policy is scored again", Notice, stacklevel=2)
    # Even where only a setting has been added since, its score may be of other episodes.
    best_score = validated(job, last.best, job.screening_episodes).score(job.budgets)
    status = last.status.model_copy(update={"parts": job.parts, "best_score": best_score})
    return dataclasses.replace(last, status=status)


def _could_be_of(last: Checkpoint, job: Job) -> bool:
    """For format 1, which does not name its job. The features' means show the episodes that it began with."""
    algorithm = "sac" if "log_ent_coef" in last.learner else "lagrangian" if "multipliers" in last.learner else "ppo"
    if algorithm != job.algorithm or last.status.steps not in job.round_ends[:-1] or not _has_layers(last.best, job):
        return False
    probe = [0.0 if name.startswith(_UNCONTROLLED) else np.nan for name in Interface.of(job.scenario).observations]
    is_uncontrolled = np.isfinite(job.features()(np.array([probe]))[0])
    return bool((abs(normalisation(job, job.scenario)["mean"] - last.best["mean"])[is_uncontrolled] < _SAME_MEAN).all())


def _has_layers(arrays: dict[str, np.ndarray], job: Job) -> bool:
    outputs = sum(map(len, job.choices)) or len(Interface.of(job.scenario).actions)
    names = ["mean", *(f"bias_{layer}" for layer in range(len(arrays) // 2 - 1))]
    return [np.size(arrays.get(name, ())) for name in names] == [job.features().size, *job.learning.hidden, outputs]
