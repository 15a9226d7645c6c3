"""`qahc train`"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from qahc_cli import options, output
from qahc_env.errors import InputError, require, suggest

_OUT = Path("runs/agent.npz")
_MOST_STEPS = 10**10
_MOST_SEEDS = 1000


def train(
    task: options.Task,
    algo: Annotated[str, typer.Option(help="ppo, sac or lagrangian.")] = "ppo",
    steps: Annotated[int, typer.Option(min=1, max=_MOST_STEPS, help="Steps to learn from, for each seed.")] = 80_000,
    seed: Annotated[int, typer.Option(min=0, help="The (first) training seed.")] = 0,
    seeds: Annotated[int, typer.Option(min=1, max=_MOST_SEEDS, help="Train this many, to F-0.npz, F-1.npz, ...")] = 1,
    out: Annotated[Path, typer.Option(metavar="F.npz", help="The weights. Checkpoint and log go beside them.")] = _OUT,
    settings: Annotated[Path | None, typer.Option(metavar="F.toml", help="Changes to the training settings.")] = None,
    hours: options.Hours = None,
    dosing: options.Dosing = None,
    observe: options.Observe = None,
    week: options.Week = False,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Train an agent and save its best policy. The same command again resumes a run that was stopped."""
    from qahc_agents.training.job import Job
    from qahc_agents.training.settings import read_settings
    from qahc_agents.weights import ALGORITHMS
    from qahc_env.evaluation.cluster import Workers

    if algo not in ALGORITHMS:
        raise InputError(f"--algo: {algo!r} is not known. {suggest(algo, ALGORITHMS)}")
    if out.suffix.lower() != ".npz":
        raise InputError(f"--out: {out}: the name of a weights file must end in .npz")
    workers = Workers(jobs, scheduler)
    scenario = options.scenario_of(task, hours, dosing, observe, week)
    keys = read_settings(settings, scenario.is_continuing, scenario.settings.chlorine.dosing == "agent")
    for module in ("tensorboard", "threadpoolctl"):
        require(module, "agents")
    if algo == "sac":
        require("stable_baselines3", "agents")
    from qahc_agents.training.train import train as run

    given = {"hours": hours, "dosing": dosing, "observe": observe, "settings": settings}
    extra = [str(word) for name, value in given.items() if value is not None for word in (f"--{name}", value)]
    if week:
        extra.append("--week")
    planned = {}
    for one in range(seed, seed + seeds):
        command = shlex.join(["qahc", "train", task, "--algo", algo, "--steps", str(steps), "--seed", str(one), *extra])
        path = out if seeds == 1 else out.with_stem(f"{out.stem}-{one}")
        planned[path] = Job(scenario, algo, steps, one, keys, command)
    with output.progress_bar("Steps") as progress:
        trained = run(planned, workers, progress)
    measure = "budgeted cost" if algo == "lagrangian" else "score"
    for path, weights in trained.items():
        record = weights.record
        output.print_lines(
            f"{path}: {measure} {record.validation_score:.4f} on held-out train episodes, "
            f"at step {record.best_at_step:,} of {record.steps:,}"
        )
