"""What the leaderboards play: for each folder of leaderboard/, its rows, and those stored so far."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import qahc_baselines
from qahc_baselines.paper.coupled import CoupledEnergy, CoupledRank
from qahc_env import Results
from qahc_env.evaluation.leaderboard import Leaderboard, leaderboards
from qahc_env.scenario.settings import DEFAULT_GROUPS
from studies.manual import FOLDER, NET1, NET1_THM, NET1_WEEK, NET3_WEEK, RICHMOND, RICHMOND_WEEK, THREE_NODE

DAYS, WEEKS = (NET1, RICHMOND, THREE_NODE), (NET1_WEEK, NET3_WEEK, RICHMOND_WEEK, NET1_THM)
COUPLED = {"coupled-energy": CoupledEnergy, "coupled-rank": CoupledRank}
SLOW_SOLVERS = ("miqcqp", *COUPLED, "economic-mpc", "oracle")
EPISODES, STUDY_EPISODES = 100, 30
SLOW_EPISODES = {
    (NET1, "test"): 100,
    (NET1, "shift"): 30,
    (THREE_NODE, "test"): 30,
    (THREE_NODE, "shift"): 30,
    (RICHMOND, "test"): 10,
    (RICHMOND, "shift"): 5,
}
TRIED_WEIGHTS = (0.0, 0.1, 0.2, 0.4, 0.8, 1.5, 3.0)  # and each controller's default
TUNING_DAYS = 10
TRACE_WEIGHTS = (0.0, 0.8, 2.0)
HEADLINE_WEEKS = 10


class PlannedRow(NamedTuple):
    task: str
    split: str
    policy: str
    episodes: int = EPISODES
    changes: Mapping[str, Any] = {}  # keywords of the scenario


@functools.cache
def boards(folder: str) -> dict[tuple[str, str], Leaderboard]:
    """By task id and split."""
    found = leaderboards(Results.load(FOLDER / folder))
    return {(next(iter(board.rows.values())).first.task, board.split): board for board in found}


def weighted(policy: str, weight: float) -> str:
    return f"{policy}@weight={weight:g}"


def _weights() -> Iterator[PlannedRow]:
    for task in DAYS:
        for policy, controller in COUPLED.items():
            for weight in sorted({*TRIED_WEIGHTS, controller.default_weight(task)}):
                yield PlannedRow(task, "train", weighted(policy, weight), TUNING_DAYS)


def best_weighted(task: str, policy: str) -> str:
    """A coupled controller at the weight that scored best on `train`."""
    return next(name for name in boards("weights")[task, "train"].played() if name.startswith(f"{policy}@"))


def _days() -> Iterator[PlannedRow]:
    """Each coupled controller is also played at its best weight, unless that is its default."""
    for (task, split), slow_episodes in SLOW_EPISODES.items():
        defaults = [weighted(policy, controller.default_weight(task)) for policy, controller in COUPLED.items()]
        retuned = [best for policy in COUPLED if (best := best_weighted(task, policy)) not in defaults]
        for policy in (*qahc_baselines.NAMES, *retuned, "ppo", "sac"):
            is_slow = policy.partition("@")[0] in SLOW_SOLVERS
            yield PlannedRow(task, split, policy, slow_episodes if is_slow else EPISODES)


def _weeks() -> Iterator[PlannedRow]:
    policies = (*qahc_baselines.NAMES, "ppo")
    return (PlannedRow(task, "test", policy, HEADLINE_WEEKS) for task in WEEKS for policy in policies)


def _agent_dosing() -> Iterator[PlannedRow]:
    for policy in ("rules", "constant", "ppo", "economic-mpc", "oracle"):
        episodes = STUDY_EPISODES if policy in SLOW_SOLVERS else EPISODES
        yield PlannedRow(NET1, "test", policy, episodes, {"dosing": "agent"})


def _day_without_gramian() -> Iterator[PlannedRow]:
    groups = [group for group in DEFAULT_GROUPS if group != "gramian"]
    return (PlannedRow(NET1, split, "ppo", changes={"observe": groups}) for split in ("test", "shift"))


def _trace(dosing: str) -> Iterator[PlannedRow]:
    for weight in TRACE_WEIGHTS:
        yield PlannedRow(NET1, "test", weighted("coupled-energy", weight), STUDY_EPISODES, {"dosing": dosing})


PLAN: dict[str, Callable[[], Iterator[PlannedRow]]] = {
    "weights": _weights,  # first, as the boards need its results
    "tasks": _days,
    "agent-dosing": _agent_dosing,
    "no-gramian": _day_without_gramian,
    "trace-setpoint": functools.partial(_trace, "setpoint"),
    "trace-mpc": functools.partial(_trace, "mpc"),
    "weeks": _weeks,
}
