"""What the leaderboards and their studies play: for each folder of leaderboard/, its lines."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import gymnasium as gym

import qahc_baselines
from manual import NET1, NET1_THM, NET1_WEEK, NET3_WEEK, RICHMOND, RICHMOND_WEEK, THREE_NODE, WEEK_ABLATIONS
from qahc_baselines.paper.coupled import CoupledEnergy, CoupledRank
from qahc_env.env import QAHCEnv
from qahc_env.evaluation.leaderboard import Leaderboard, Row
from qahc_env.evaluation.player import PolicyMaker
from qahc_env.scenario.settings import DEFAULT_GROUPS
from result_tables import boards

DAYS, WEEKS = (NET1, RICHMOND, THREE_NODE), (NET1_WEEK, NET3_WEEK, RICHMOND_WEEK, NET1_THM)
COUPLED = {"coupled-energy": CoupledEnergy, "coupled-rank": CoupledRank}
SLOW_SOLVERS = ("miqcqp", *COUPLED, "economic-mpc", "oracle")
EPISODES, STUDY_EPISODES = 100, 30
SLOW_EPISODES = {  # where there are none, the slow solvers are left out
    (NET1, "test"): 100,
    (NET1, "shift"): 30,
    (THREE_NODE, "test"): 30,
    (THREE_NODE, "shift"): 30,
    (RICHMOND, "test"): 10,
    (RICHMOND, "shift"): 5,
    **{(task, "test"): 10 for task in WEEKS},
}
TRIED_WEIGHTS = (0.0, 0.1, 0.2, 0.4, 0.8, 1.5, 3.0)  # and each controller's default
TUNING_DAYS, TUNING_WEEKS = 10, 4
TRACE_WEIGHTS = (0.0, 0.8, 2.0)
FOUR_WEEKS = 672


class Line(NamedTuple):
    task: str
    split: str
    policy: str
    episodes: int = EPISODES
    changes: Mapping[str, Any] = {}  # keywords of the scenario
    make: PolicyMaker | None = None  # for a policy that the command line has no name for


def weighted(policy: str, weight: float) -> str:
    return f"{policy}@weight={weight:g}"


def blind_mpc(env: gym.Env[Any, Any]) -> Any:
    """`economic-mpc`, to which any chlorine is within the band."""
    scenario = env.unwrapped.scenario  # type: ignore[attr-defined]
    return qahc_baselines.make("economic-mpc", QAHCEnv(scenario, settings={"chlorine": {"band": [0, 1000]}}))


def _weights() -> Iterator[Line]:
    for task in (*DAYS, *WEEKS):
        for policy, controller in COUPLED.items():
            for weight in sorted({*TRIED_WEIGHTS, controller.default_weight(task)}):
                yield Line(task, "train", weighted(policy, weight), TUNING_DAYS if task in DAYS else TUNING_WEEKS)


def best_weighted(task: str, policy: str) -> str:
    """A coupled controller at the weight that scored best on `train`."""
    return next(name for name in boards("weights")[task, "train"].played() if name.startswith(f"{policy}@"))


def _retuned(task: str) -> Iterator[str]:
    """Each coupled controller at its best weight, unless that is its default."""
    for policy, controller in COUPLED.items():
        if (best := best_weighted(task, policy)) != weighted(policy, controller.default_weight(task)):
            yield best


def _board(task: str, split: str, agents: tuple[str, ...]) -> Iterator[Line]:
    for policy in (*qahc_baselines.NAMES, *_retuned(task), *agents):
        is_slow = policy.partition("@")[0] in SLOW_SOLVERS
        if episodes := SLOW_EPISODES.get((task, split), 0) if is_slow else EPISODES:
            yield Line(task, split, policy, episodes)


def _days() -> Iterator[Line]:
    for task in DAYS:
        for split in ("test", "shift"):
            yield from _board(task, split, ("ppo", "sac"))


def _weeks() -> Iterator[Line]:
    for task in WEEKS:
        for split in ("test", "shift", "faults"):
            yield from _board(task, split, ("ppo", "sac", "lagrangian") if task == NET1_WEEK else ("ppo",))


def _agent_dosing() -> Iterator[Line]:
    for policy in ("rules", "constant", "ppo", "economic-mpc", "oracle"):
        yield Line(NET1, "test", policy, STUDY_EPISODES if policy in SLOW_SOLVERS else EPISODES, {"dosing": "agent"})


def _day_without_gramian() -> Iterator[Line]:
    groups = [group for group in DEFAULT_GROUPS if group != "gramian"]
    return (Line(NET1, split, "ppo", changes={"observe": groups}) for split in ("test", "shift"))


def _trace(task: str, **changes: Any) -> Iterator[Line]:
    return (Line(task, "test", weighted("coupled-energy", weight), STUDY_EPISODES, changes) for weight in TRACE_WEIGHTS)


def trace_pairs(board: Leaderboard) -> list[tuple[str, Row, Row]]:
    """Of a study of the trace: each weight's name and row, with the row of weight zero."""
    base, *rows = (board.rows[weighted("coupled-energy", weight)] for weight in TRACE_WEIGHTS)
    return [(f"weight {weight:g}", row, base) for weight, row in zip(TRACE_WEIGHTS[1:], rows, strict=True)]


def _ablation(name: str) -> Iterator[Line]:
    for task, ablations in WEEK_ABLATIONS.items():
        for split in ("test", "shift", "faults") if name in ablations else ():
            yield Line(task, split, "ppo", changes={"observe": ablations[name].split(",")})


def _blind() -> Iterator[Line]:
    return (Line(task, "test", "blind-mpc", SLOW_EPISODES[task, "test"], make=blind_mpc) for task in WEEK_ABLATIONS)


def _four_weeks() -> Iterator[Line]:
    return (Line(task, "test", policy, changes={"hours": FOUR_WEEKS}) for task in WEEKS for policy in ("rules", "ppo"))


PLAN: dict[str, Callable[[], Iterator[Line]]] = {
    "weights": _weights,  # first, as the boards need its results
    "tasks": _days,
    "agent-dosing": _agent_dosing,
    "no-gramian": _day_without_gramian,
    "trace-setpoint": functools.partial(_trace, NET1, dosing="setpoint"),
    "trace-mpc": functools.partial(_trace, NET1, dosing="mpc"),
    "weeks": _weeks,
    "week-blind": _blind,
    **{f"week-{name}": functools.partial(_ablation, name) for name in WEEK_ABLATIONS[NET1_WEEK]},
    "week-trace": functools.partial(_trace, NET1_WEEK),
    "four-weeks": _four_weeks,
}
