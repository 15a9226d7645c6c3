"""What the leaderboards play: for each folder of leaderboard/, its rows, and those stored so far."""

import functools
import itertools
import statistics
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
TRIED_MARGINS = (0.0, 0.1, 0.2, 0.4, 0.6, 0.8)
TUNING_WEEKS = 4
# Without a weight and a level, the two coupled controllers are one and the same, and compute no Gramian.
WITHOUT_GRAMIAN = "coupled-energy@weight=0"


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


def with_limits(policy: str, margin: float) -> str:
    return f"{policy}@switching=true@margin={margin:g}"


def _tuned_for_margin(margin: float) -> list[str]:
    """With the Gramian and without, so that the margin favours neither."""
    return [with_limits(policy, margin) for policy in ("coupled-energy", WITHOUT_GRAMIAN)]


def _margins() -> Iterator[PlannedRow]:
    for task, margin in itertools.product(WEEKS, TRIED_MARGINS):
        yield from (PlannedRow(task, "train", policy, TUNING_WEEKS) for policy in _tuned_for_margin(margin))


def margin_score(task: str, margin: float) -> float:
    """The mean on `train`."""
    rows = [boards("margins")[task, "train"].rows[policy] for policy in _tuned_for_margin(margin)]
    return statistics.fmean(row.table("score", row.seeds).mean() for row in rows)


def best_margin(task: str) -> float:
    return min(TRIED_MARGINS, key=functools.partial(margin_score, task))


def gramian_pairs(task: str) -> dict[str, str]:
    """Each row that uses the Gramian, and the same controller without it. Both are played, and set side by side."""
    pairs = dict.fromkeys(COUPLED, WITHOUT_GRAMIAN)
    if task in WEEKS:
        margin = best_margin(task)
        return pairs | {with_limits(policy, margin): with_limits(WITHOUT_GRAMIAN, margin) for policy in COUPLED}
    for policy, controller in COUPLED.items():
        best = best_weighted(task, policy)
        if best not in (weighted(policy, controller.default_weight(task)), WITHOUT_GRAMIAN):
            pairs[best] = WITHOUT_GRAMIAN
    return pairs


def _policies(task: str, *others: str) -> list[str]:
    pairs = gramian_pairs(task)
    return list(dict.fromkeys([*qahc_baselines.NAMES, *pairs, *pairs.values(), *others]))


def _days() -> Iterator[PlannedRow]:
    for (task, split), slow_episodes in SLOW_EPISODES.items():
        for policy in _policies(task, "ppo", "sac"):
            is_slow = policy.partition("@")[0] in SLOW_SOLVERS
            yield PlannedRow(task, split, policy, slow_episodes if is_slow else EPISODES)


def _weeks() -> Iterator[PlannedRow]:
    for task in WEEKS:
        for policy in _policies(task, with_limits("miqcqp", best_margin(task)), "ppo"):
            yield PlannedRow(task, "test", policy, HEADLINE_WEEKS)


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
    "weights": _weights,  # these two come first, as the boards need their results
    "margins": _margins,
    "tasks": _days,
    "agent-dosing": _agent_dosing,
    "no-gramian": _day_without_gramian,
    "trace-setpoint": functools.partial(_trace, "setpoint"),
    "trace-mpc": functools.partial(_trace, "mpc"),
    "weeks": _weeks,
}
