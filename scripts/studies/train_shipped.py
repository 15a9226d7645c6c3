"""Train the weights that come with the package. Run it again to resume; finished runs are not repeated.

python scripts/studies/train_shipped.py [NAME ...] [--jobs N | --scheduler ADDRESS]
"""

from pathlib import Path
from typing import Annotated

import typer

from qahc_agents.shipped import FOLDER
from qahc_agents.weights import read_weights
from qahc_cli import options
from qahc_cli.main import main as qahc
from qahc_env.errors import suggest
from studies.manual import NET1, NET1_THM, NET1_WEEK, NET3_WEEK, RICHMOND_WEEK, WEEK_ABLATIONS, short_name

WEEK_STEPS = {NET1_WEEK: 4_000_000, NET3_WEEK: 2_000_000, RICHMOND_WEEK: 2_500_000, NET1_THM: 2_500_000}

# name: (training seeds, the arguments of `qahc train`)
RUNS = {
    "ppo-Net1": (5, "QAHC-Net1-v0 --algo ppo --steps 400000"),
    "ppo-Net1-no-gramian": (5, f"{NET1} --algo ppo --steps 400000 --observe level,chlorine,clock,price,demand,speed"),
    "ppo-Net1-dosing": (3, "QAHC-Net1-v0 --algo ppo --steps 300000 --dosing agent"),
    "ppo-ThreeNode": (3, "QAHC-ThreeNode-v0 --algo ppo --steps 150000"),
    "ppo-Richmond": (3, "QAHC-Richmond-v0 --algo ppo --steps 500000"),
    "sac-Net1": (5, "QAHC-Net1-v0 --algo sac --steps 60000"),
    "sac-ThreeNode": (3, "QAHC-ThreeNode-v0 --algo sac --steps 40000"),
    "sac-Richmond": (3, "QAHC-Richmond-v0 --algo sac --steps 80000"),
    "sac-Net1-Week": (3, f"{NET1_WEEK} --algo sac --steps 600000"),
    "lagrangian-Net1-Week": (3, f"{NET1_WEEK} --algo lagrangian --steps 2500000"),
}
for task, steps in WEEK_STEPS.items():
    stem, arguments = f"ppo-{short_name(task)}", f"{task} --algo ppo --steps {steps}"
    RUNS[stem] = 3, arguments
    for ablation, groups in WEEK_ABLATIONS.get(task, {}).items():
        RUNS[f"{stem}-{ablation}"] = 3, f"{arguments} --observe {groups}"


def train_shipped(
    names: Annotated[list[str] | None, typer.Argument(help=f"Only these, of: {', '.join(RUNS)}.")] = None,
    runs: Annotated[Path, typer.Option(help="For checkpoints and logs.")] = Path("runs/shipped"),
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    if unknown := [name for name in names or () if name not in RUNS]:
        raise typer.BadParameter(f"there is no run {unknown[0]!r}. {suggest(unknown[0], RUNS)}")
    workers = ["--jobs", str(jobs), *(["--scheduler", scheduler] if scheduler else [])]
    for name in names or RUNS:
        seeds, arguments = RUNS[name]
        try:
            qahc(["train", *arguments.split(), "--seeds", str(seeds), "--out", str(runs / f"{name}.npz"), *workers])
        except SystemExit as stop:
            if stop.code:
                raise
        for seed in range(seeds):
            read_weights(runs / f"{name}-{seed}.npz").save(FOLDER / f"{name}-{seed}.npz")


if __name__ == "__main__":
    typer.run(train_shipped)
