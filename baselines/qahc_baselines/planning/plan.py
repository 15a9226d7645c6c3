"""A schedule that an operator can run."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qahc_baselines.planning.explore import Exploration
from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_baselines.planning.search import Search, checked_effort
from qahc_baselines.planning.stations import makes_of, stations_of
from qahc_env.errors import check_whole
from qahc_env.prediction import Assessor, Case, Plan, Start, load_case

_HOUR_WORK = 1.8e7  # in solves for one link, for each hour planned
_MARGINS = (1.0, 4.0, 20.0)  # on the limits. The next is tried if a plan keeps them on our solver but not in EPANET
_RETRY_SHARE = 0.15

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
    """Find the cheapest hourly pump speeds that keep the limits, and replay them in EPANET.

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
    assessor, speeds = Assessor(case), None
    for margin in _MARGINS:
        problem = PlanProblem(assessor.search_model, case.limits.with_margins(case.network, margin), assessor.may_fill)
        makes = makes_of(case.network, case.pumps, case.max_speed)
        search = Search(stations_of(problem.gains_by_pump(), makes, problem.is_variable), seed=int(seed))
        first = _by_the_hour(assessor.file_controls.hourly_speeds, case.min_speed) if speeds is None else speeds
        exploration = Exploration(search, problem, problem.best_of([problem.actions(first)]))
        steps = effort * problem.hours * _HOUR_WORK / problem.step_work * (1 if speeds is None else _RETRY_SHARE)
        was_stopped = _explore(exploration, problem, steps, progress)
        speeds = problem.speeds(exploration.best.actions)
        result = assessor.plan(speeds, was_stopped)
        if was_stopped or not result.fails_only_in_epanet:
            break
    return result


def _explore(exploration: Exploration, problem: PlanProblem, steps: float, progress: Progress | None) -> bool:
    """Returns whether it was interrupted."""
    shown, cost, breach = None, 0.0, 0.0
    try:
        for _ in exploration.moves(steps):
            if exploration.best is not shown:
                shown, (cost, breach) = exploration.best, problem.cost_and_breach(exploration.best.actions)
            if progress:
                progress(min(problem.steps / steps, 1.0), cost, not breach)
    except KeyboardInterrupt:
        return True
    return False


def _by_the_hour(mean_speeds: np.ndarray, min_speed: np.ndarray) -> np.ndarray:
    """Whole hours in which each pump does as much as it would at these mean speeds, give or take half an hour."""
    hours_run = np.round(np.minimum(mean_speeds / min_speed, 1).cumsum(axis=0))
    return np.diff(hours_run, axis=0, prepend=0).clip(max=1) * np.maximum(mean_speeds, min_speed)
