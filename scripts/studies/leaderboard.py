"""Play the leaderboards into leaderboard/, and write their tables into the manual.

    python scripts/studies/leaderboard.py [--jobs N | --scheduler ADDRESS] [--only PATTERN]

Episodes that are stored are not played again: delete the files of whatever has changed.
"""

import re
from collections.abc import Iterator
from typing import Annotated

import typer

from qahc_agents.shipped import shipped_weights
from qahc_agents.weights import ALGORITHMS
from qahc_cli import options, output
from qahc_cli.policies import agent_maker, resolve
from qahc_env.evaluation.benchmark import Entrant, benchmark
from qahc_env.evaluation.cluster import Workers
from qahc_env.scenario.load import load_scenario
from studies.leaderboard_plan import PLAN, PlannedRow
from studies.leaderboard_tables import tables
from studies.manual import FOLDER, rewrite


def entrants(row: PlannedRow) -> Iterator[Entrant]:
    """An agent has one for each training seed."""
    scenario, seeds = load_scenario(row.task, **row.changes), range(row.episodes)
    if row.policy not in ALGORITHMS:
        yield Entrant(row.policy, resolve(row.policy, scenario).make, scenario, row.split, seeds)
        return
    for weights in shipped_weights(row.policy, scenario):
        make, digest, _ = agent_maker(weights, scenario)
        yield Entrant(row.policy, make, scenario, row.split, seeds, digest, weights.training_seed)


def leaderboard(
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    only: Annotated[
        str, typer.Option(help="Play only rows whose 'folder task split policy' matches; write no table.")
    ] = "",
) -> None:
    for folder, rows in PLAN.items():
        wanted = [row for row in rows() if re.search(only, f"{folder} {row.task} {row.split} {row.policy}")]
        if to_play := [entrant for row in wanted for entrant in entrants(row)]:
            with output.progress_bar(folder) as progress:
                benchmark(to_play, Workers(jobs, scheduler), FOLDER / folder, progress, stop_at_failure=True)
    if not only:
        for page, blocks in tables().items():
            rewrite(page, **blocks)


if __name__ == "__main__":
    typer.run(leaderboard)
