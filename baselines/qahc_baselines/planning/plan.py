"""A schedule that an operator can run."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qahc_baselines.planning.explore import Exploration
from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_baselines.planning.search import Search, checked_effort
from qahc_env.errors import check_whole
from qahc_env.prediction import Assessor, Case, Plan, Start, by_the_hour, load_case

_HOUR_WORK = 1.8e7  # in solves for one link, for each hour planned
# A margin on the limits, and a share of the work. The next is tried if a plan misses a limit only in EPANET.
_TRIES = ((1.0, 1.0), (4.0, 0.15), (20.0, 0.15))

Progress = Callable[[float, float, bool], None]


def plan(
    task: str | os.PathLike[str] | Any,
    start: Start = None,
    hours: int | None = None,
    *,
    tank_levels: Mapping[str, float] | None = None,
    settings: Mapping[str, Any] | None = None,
    effort: float = 1.0,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plan:
    """Find the cheapest schedule of pumps and valves that keeps the limits, and replay it in EPANET.

    A keyboard interrupt ends the search, and the best plan so far is returned.

    Args:
        task: A scenario .toml, an .inp, a wntr model or a task id.
        start: A date, a date and a time, or a time such as "07:00". By default the first date of the prices, and the
            time at which the network's clock starts.
        hours: How many to plan. By default the scenario's, or 24.
        tank_levels: By id, in m above each tank's bottom.
        settings: Scenario keys, in place of the file's.
        effort: Scales the search. At 1, a day takes up to a minute.
        seed: Of the search.
        progress: Is called with the share done, the best plan's cost, and whether that keeps the limits.
    """
    return plan_case(load_case(task, start, hours, tank_levels, settings), effort, seed, progress)


def plan_case(case: Case, effort: float, seed: int, progress: Progress | None) -> Plan:
    effort = checked_effort(effort)
    check_whole("seed", seed, 0)
    assessor, scenario = Assessor(case), case.scenario
    model, work = assessor.search_model, effort * scenario.hours * _HOUR_WORK
    values, draft = assessor.file_controls.values, None
    if (per_hour := scenario.clock.steps_per_hour) > 1:  # whole hours are a far smaller search for the day's shape
        draft = plan_case(by_the_hour(case), effort, seed, progress)
        values, work = draft.outcome.values.repeat(per_hour, axis=0), work / 2
    actions = model.commands.nearest_action(_in_whole_steps(values, scenario.min_speed))
    if draft and draft.was_stopped:
        return assessor.plan(actions, was_stopped=True)
    for margin, share in _TRIES:
        problem = PlanProblem(model, assessor.search_limits(margin))
        search = Search(model, problem.gains_by_command(), int(seed))
        exploration = Exploration(search, problem, problem.best_of([actions]))
        was_stopped = _explore(exploration, problem, work / problem.step_work * share, progress)
        actions = problem.steadied(exploration.best).actions
        result = assessor.plan(actions, was_stopped)
        if was_stopped or not result.fails_only_in_epanet:
            break
    return result


def _explore(exploration: Exploration, problem: PlanProblem, budget: float, progress: Progress | None) -> bool:
    """Returns whether it was interrupted."""
    shown = None
    try:
        for _ in exploration.moves(budget):
            if exploration.best is not shown:
                shown, (cost, breach) = exploration.best, problem.cost_and_breach(exploration.best.actions)
            if progress:
                progress(min(problem.spent / budget, 1.0), cost, not breach)
    except KeyboardInterrupt:
        return True
    return False


def _in_whole_steps(values: np.ndarray, min_speed: np.ndarray) -> np.ndarray:
    """Whole steps in which each pump does as much as it would at its mean speeds, give or take half a step."""
    speeds, others = np.split(values, [len(min_speed)], axis=1)
    steps_run = np.round(np.minimum(speeds / min_speed, 1).cumsum(axis=0))
    return np.hstack([np.diff(steps_run, axis=0, prepend=0).clip(max=1) * np.maximum(speeds, min_speed), others])
