"""Search the week tasks for gains from gaming the score, and write the table into the manual.

    python scripts/studies/gaming.py [TASK ...]

It resumes. Play the leaderboard first: the gain from knowing the end is taken against its oracle.
"""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from qahc_cli.policies import play, resolve
from qahc_env.evaluation.intervals import interval
from qahc_env.evaluation.player import PolicyMaker
from qahc_env.formats.files import write_atomically
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario
from studies.exploits import EXPLOITS, Overruled, Week
from studies.leaderboard_plan import HEADLINE_WEEKS, WEEKS, boards
from studies.leaderboard_tables import with_interval
from studies.manual import FOLDER, markdown_table, rewrite, short_name

PAGE = "docs/week-studies.md"
PLAYERS = ("ppo", "oracle")
AGENT_WEEKS = 30

Record = dict[str, Any]  # of one week: its "score", an oracle's "usual_score", and the gains of each exploit


def policy_of(player: str, scenario: Scenario, seed: int) -> PolicyMaker:
    """The oracle here knows the end, and plans nothing past it. Its actions are played again as they are."""
    if player == "ppo":
        return resolve("ppo", scenario).make
    actions = play(scenario, "oracle@hours_beyond=0", "test", seed).actions
    return lambda env: Overruled(resolve("random", scenario).make(env), actions)


def path_of(task: str, player: str) -> Path:
    return FOLDER / "gaming" / f"{task}.{player}.json"


def stored(task: str, player: str) -> list[Record]:
    """By seed."""
    path = path_of(task, player)
    return json.loads(path.read_text("utf-8"))["weeks"] if path.exists() else []


def search(task: str, player: str) -> None:
    scenario, records = load_scenario(task), stored(task, player)
    for seed in range(len(records), AGENT_WEEKS if player == "ppo" else HEADLINE_WEEKS):
        week = Week(policy_of(player, scenario, seed), scenario, "test", seed)
        gains = {name: exploit(week) for name, exploit in EXPLOITS.items()}
        records.append({"score": week.played.figures["score"], **gains})
        if player == "oracle":  # kept here, so that both are always of the same search
            records[-1]["usual_score"] = boards("weeks")[task, "test"].rows["oracle"].table("score", [seed]).item()
        write_atomically(path_of(task, player), json.dumps({"format": 1, "weeks": records}) + "\n")


def table() -> str:
    """Of each exploit's variants, the one that gains most over all weeks, in per cent of the mean score."""
    columns = {}
    for task in WEEKS:
        for player in PLAYERS:
            if not (records := stored(task, player)):
                continue
            scores = np.array([record["score"] for record in records])
            gains = {}
            if player == "oracle":
                gains["Know the end"] = np.array([record["usual_score"] for record in records]) - scores
            for name in EXPLOITS:
                by_variant = np.array([list(record[name].values()) for record in records])
                gains[name] = by_variant[:, by_variant.mean(axis=0).argmax()]
            title = f"{short_name(task)}, `{player}`"
            columns[title] = {name: with_interval(interval(each / scores.mean())) for name, each in gains.items()}
    rows = [[name, *(cells.get(name, "") for cells in columns.values())] for name in ("Know the end", *EXPLOITS)]
    return markdown_table(["Gain, % of the score", *columns], rows)


def gaming(tasks: Annotated[list[str] | None, typer.Argument(help="Only these; write no table.")] = None) -> None:
    for task in tasks or WEEKS:
        for player in PLAYERS:
            search(task, player)
    if not tasks:
        rewrite(PAGE, gaming=table())


if __name__ == "__main__":
    typer.run(gaming)
