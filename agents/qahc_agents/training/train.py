"""Train jobs round by round, on any workers. Only this side touches files, so workers need share none with it."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import qahc_env
from qahc_agents.training.job import Checkpoint, Job
from qahc_agents.training.log import Log
from qahc_agents.training.resume import checkpoint_of, finished_weights
from qahc_agents.training.rounds import train_round
from qahc_agents.weights import Interface, Record, Weights
from qahc_env.errors import InputError, Notice
from qahc_env.evaluation.cluster import Workers
from qahc_env.formats.locks import all_claimed
from qahc_env.task.fingerprint import fingerprint

_CHECKPOINT = ".checkpoint.npz"


def train(
    jobs: Mapping[Path, Job], workers: Workers, progress: Callable[[int, int], None] = lambda done, total: None
) -> dict[Path, Weights]:
    """Write each job's weights to its path. A job that was stopped goes on, and one that is finished is left alone."""
    with all_claimed(jobs):  # the lock on a weights file covers its checkpoint and its log too
        return _train_claimed(jobs, workers, progress)


def _train_claimed(
    jobs: Mapping[Path, Job], workers: Workers, progress: Callable[[int, int], None]
) -> dict[Path, Weights]:
    finished = {out: weights for out, job in jobs.items() if (weights := _finished(out, job))}
    checkpoints = {out: _resumed(out, job) for out, job in jobs.items() if out not in finished}
    log = Log()
    total = sum(job.round_ends[-1] for job in jobs.values())
    done = {out: jobs[out].round_ends[-1] for out in finished}
    done |= {out: checkpoint.status.steps for out, checkpoint in checkpoints.items()}

    def report(out: Path, steps: int) -> None:
        done[out] = steps
        progress(sum(done.values()), total)

    # A job's next round is queued when its last one returns.
    queued: list[Path] = []
    calls: list[tuple[object, ...]] = []

    def queue_round(out: Path) -> None:
        queued.append(out)
        calls.append((jobs[out], checkpoints[out], (lambda steps: report(out, steps)) if workers.is_serial else None))

    progress(sum(done.values()), total)
    for out in checkpoints:
        queue_round(out)
    with contextlib.closing(workers.run(train_round, calls)) as rounds:
        for call, outcome in rounds:
            out = queued[call]
            calls[call] = ()  # an old checkpoint may hold a whole replay buffer
            if isinstance(outcome, Exception):
                raise outcome
            checkpoints[out], figures, notes = outcome
            for note in notes:
                warnings.warn(f"{out}: {note}", Notice, stacklevel=2)
            steps = checkpoints[out].status.steps
            log.add(out.with_suffix(".tensorboard"), steps, figures, is_first=steps == jobs[out].round_ends[0])
            if steps < jobs[out].round_ends[-1]:
                checkpoints[out].save(out.with_suffix(_CHECKPOINT))
                queue_round(out)
            else:
                finished[out] = _best_weights(jobs[out], checkpoints.pop(out))
                finished[out].save(out)
                out.with_suffix(_CHECKPOINT).unlink(missing_ok=True)
            report(out, steps)
    return {out: finished[out] for out in jobs}


def _finished(out: Path, job: Job) -> Weights | None:
    try:
        return finished_weights(out, job) if out.exists() else None
    except InputError as error:
        raise InputError(f"{error}. It is not replaced: delete it, or choose another --out") from None


def _resumed(out: Path, job: Job) -> Checkpoint:
    try:
        return checkpoint_of(out.with_suffix(_CHECKPOINT), job)
    except InputError as error:
        raise InputError(f"{error}. Delete it to start afresh, or choose another --out") from None


def _best_weights(job: Job, last: Checkpoint) -> Weights:
    assert last.status.best_score is not None  # every round sets it
    record = Record(
        interface=Interface.of(job.scenario),
        algorithm=job.algorithm,
        memory=job.learning.memory,
        choices=job.choices,
        command=job.command,
        fingerprint=fingerprint(job.scenario),
        parts=job.parts,
        version=qahc_env.__version__,
        training_seed=job.seed,
        steps=last.status.steps,
        best_at_step=last.status.best_at_step,
        validation_score=last.status.best_score,
    )
    return Weights(record, last.best)
