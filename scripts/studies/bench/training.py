"""How fast `qahc train` is, and what its agents score, beside another checkout's. It prints docs/training.md's table.

python scripts/studies/bench/training.py [TASK ...] [--against FOLDER] [--seeds N] [--long STEPS] [--out FOLDER]

The checkouts take turns, each run in a process of its own. All agents are scored on this checkout's task. It needs
Linux or macOS, for a process's CPU time.
"""

import itertools
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import gymnasium as gym
import numpy as np
import typer
from scipy import stats

import qahc_agents
from studies.manual import NET1_WEEK, NET3_WEEK, ROOT, short_name, table_of_records

_DEFAULT_STEPS = 80_000
_EPISODES = 128  # of `test`, the same for every agent

Runs = dict[str, np.ndarray]  # by field of a `TimedRun`, and by seed


class TimedRun(NamedTuple):
    steps: int
    seconds: float  # of CPU, in the whole command
    score: float


def timed_run(checkout: Path, task: str, steps: int, seed: int, out: Path) -> TimedRun:
    folders = [str(checkout / folder) for folder in ("", "baselines", "agents", "scripts")]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([*folders, os.environ.get("PYTHONPATH", "")])}
    flags = ["--steps", str(steps), "--seed", str(seed), "--out", str(out)]
    command = [sys.executable, "-m", "qahc_cli", "train", task, *flags]
    with subprocess.Popen(command, cwd=checkout, env=variables, stdout=sys.stderr) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{checkout}: `qahc train` failed")
    envs: Any = gym.make_vec(task, _EPISODES, split="test")
    agent, (observations, _) = qahc_agents.load(out, envs), envs.reset(seed=0)
    score = 0.0
    for _ in range(envs.scenario.clock.steps):
        observations, rewards, *_ = envs.step(agent(observations))
        score -= float(rewards.mean())
    return TimedRun(agent.weights.record.steps, usage.ru_utime + usage.ru_stime, score)


def rate_cells(runs: list[Runs]) -> dict[str, str]:
    """Medians over the seeds. `runs` are this checkout's, and then any other's."""
    ours, *others = (own["steps"] / own["seconds"] for own in runs)
    cells = {"Steps per CPU second": f"{np.median(ours):,.0f}"}
    for theirs in others:
        ratios = ours / theirs
        cells["Times the other's"] = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
    return cells


def score_cells(runs: list[Runs]) -> dict[str, str]:
    """The interval is Welch's over the seeds, at 95 %."""
    ours, *others = (own["score"] for own in runs)
    cells = {"Score": f"{ours.mean():.3f}"}
    for theirs in others:
        low, high = stats.ttest_ind(ours, theirs, equal_var=False).confidence_interval()
        cells["Less the other's"] = f"{ours.mean() - theirs.mean():+.3f} ({low:+.3f} to {high:+.3f})"
    return cells


def rows_of(task: str, short: list[Runs], long: list[Runs]) -> list[dict[str, str]]:
    """Under way, a run does the steps that the longer one has more, in the time that it takes more."""
    rows = [
        {"Run": f"{short_name(task)}, {runs[0]['steps'][0]:,} steps"} | rate_cells(runs) | score_cells(runs)
        for runs in (short, long)
    ]
    more = [{key: longer[key] - shorter[key] for key in longer} for longer, shorter in zip(long, short, strict=True)]
    return [*rows, dict.fromkeys(rows[0], "") | {"Run": f"{short_name(task)}, under way"} | rate_cells(more)]


def by_field(runs: list[TimedRun]) -> Runs:
    return {field: np.array([getattr(run, field) for run in runs]) for field in TimedRun._fields}


def main(
    tasks: Annotated[list[str] | None, typer.Argument(help="By default Net1-Week and Net3-Week.")] = None,
    against: Annotated[Path | None, typer.Option(exists=True, file_okay=False, help="Another checkout.")] = None,
    seeds: Annotated[int, typer.Option(min=2, help="Training seeds, from 0.")] = 5,
    long: Annotated[int, typer.Option(min=2 * _DEFAULT_STEPS, help="The steps of the longer run.")] = 1_000_000,
    out: Annotated[Path | None, typer.Option(help="A new folder, to keep the weights in.")] = None,
) -> None:
    checkouts = {"ours": ROOT} | ({"other": against.resolve()} if against else {})
    lengths, rows = (_DEFAULT_STEPS, long), []
    with tempfile.TemporaryDirectory() as scratch:
        folder = (out or Path(scratch, "runs")).resolve()
        folder.mkdir(parents=True)  # a run that is found finished would take no time
        for task in tasks or (NET1_WEEK, NET3_WEEK):
            for name, checkout in checkouts.items():  # compiles the kernels
                timed_run(checkout, task, 1, 0, Path(scratch, f"{name}-{task}.npz"))
            runs = defaultdict(list)
            for seed, steps, name in itertools.product(range(seeds), lengths, checkouts):
                weights = folder / f"{name}-{short_name(task)}-{steps}-{seed}.npz"
                runs[steps, name].append(timed_run(checkouts[name], task, steps, seed, weights))
            by_length = ([by_field(runs[steps, name]) for name in checkouts] for steps in lengths)
            rows += rows_of(task, *by_length)
    print(table_of_records(rows))


if __name__ == "__main__":
    typer.run(main)
