"""Play the leaderboard and its studies into leaderboard/, and write their tables into the manual.

    python scripts/leaderboard.py [--jobs N | --scheduler ADDRESS] [--only PATTERN]

Episodes that are stored are not played again: delete the files of whatever has changed.
"""

import functools
import re
from collections.abc import Iterator
from typing import Annotated

import typer

import qahc_baselines
from leaderboard_tables import FOLDER, TRACE_WEIGHTS, write_tables
from manual import NET1, RICHMOND, THREE_NODE
from qahc_agents.shipped import shipped_weights
from qahc_agents.weights import ALGORITHMS
from qahc_cli import options, output
from qahc_cli.policies import agent_maker, resolve
from qahc_env.evaluation.benchmark import Entry, benchmark
from qahc_env.evaluation.cluster import Workers
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario
from qahc_env.scenario.settings import DEFAULT_GROUPS

EPISODES = 100
SLOW_SOLVERS = ("miqcqp", "coupled-rank", "coupled-energy", "economic-mpc", "oracle")
SLOW_EPISODES = {
    (NET1, "test"): 100,
    (NET1, "shift"): 30,
    (THREE_NODE, "test"): 30,
    (THREE_NODE, "shift"): 30,
    (RICHMOND, "test"): 10,
    (RICHMOND, "shift"): 5,
}
STUDY_EPISODES = 30


def rows(policies: tuple[str, ...], scenario: Scenario, split: str, slow_episodes: int) -> Iterator[Entry]:
    for policy in policies:
        seeds = range(slow_episodes if policy in SLOW_SOLVERS else EPISODES)
        if policy not in ALGORITHMS:
            yield Entry(policy, resolve(policy, scenario).make, scenario, split, seeds)
            continue
        for weights in shipped_weights(policy, scenario):
            make, digest = agent_maker(weights, scenario)
            yield Entry(policy, make, scenario, split, seeds, digest, weights.training_seed)


def plan(wanted: re.Pattern[str]) -> Iterator[tuple[str, list[Entry]]]:
    """Each subfolder, with its entries."""

    def some(folder: str, task: str, *policies: str) -> tuple[str, ...]:
        return tuple(policy for policy in policies if wanted.search(f"{folder} {task} {policy}"))

    for (task, split), slow_episodes in SLOW_EPISODES.items():
        policies = some("tasks", task, *qahc_baselines.NAMES, "ppo", "sac")
        yield "tasks", list(rows(policies, load_scenario(task), split, slow_episodes))
    dosed = some("agent-dosing", NET1, "rules", "constant", "ppo", "economic-mpc", "oracle")
    yield "agent-dosing", list(rows(dosed, load_scenario(NET1, dosing="agent"), "test", STUDY_EPISODES))
    blind = load_scenario(NET1, observe=[group for group in DEFAULT_GROUPS if group != "gramian"])
    for split in ("test", "shift"):
        yield "no-gramian", list(rows(some("no-gramian", NET1, "ppo"), blind, split, EPISODES))
    for dosing in ("setpoint", "mpc"):
        scenario, seeds = load_scenario(NET1, dosing=dosing), range(STUDY_EPISODES)
        for weight in TRACE_WEIGHTS if some(f"trace-{dosing}", NET1, "coupled-energy") else ():
            make = functools.partial(qahc_baselines.make, "coupled-energy", weight=weight)
            yield f"trace-{dosing}", [Entry(f"weight {weight:g}", make, scenario, "test", seeds)]


def leaderboard(
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    only: Annotated[str, typer.Option(help="Play only rows whose 'folder task policy' matches; write no table.")] = "",
) -> None:
    folders: dict[str, list[Entry]] = {}
    for folder, entries in plan(re.compile(only)):
        folders.setdefault(folder, []).extend(entries)
    for folder, entries in folders.items():
        with output.progress_bar(folder) as progress:
            benchmark(entries, Workers(jobs, scheduler), FOLDER / folder, progress, stop_at_failure=True)
    if not only:
        write_tables()


if __name__ == "__main__":
    typer.run(leaderboard)
