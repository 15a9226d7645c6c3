"""A schedule that an operator can run."""

import os
from collections.abc import Mapping
from typing import Any

from qahc_baselines.planning.planner import Planner, Progress
from qahc_baselines.planning.search import checked_effort
from qahc_env.errors import check_whole
from qahc_env.prediction import Case, Plan, Start, load_case


def plan(
    task: str | os.PathLike[str] | Any,
    start: Start = None,
    hours: int | None = None,
    *,
    tank_levels: Mapping[str, float] | None = None,
    state: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    effort: float = 1.0,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plan:
    """Find the cheapest schedule of pumps, valves and set points that keeps the limits, and confirm it in EPANET.

    A keyboard interrupt ends the search, and the best plan so far is returned.

    Args:
        task: A scenario .toml, an .inp, a wntr model or a task id.
        start: A date, a date and a time, or a time such as "07:00". By default the first date of the prices, and the
            time at which the network's clock starts; or where `state` was saved.
        hours: How many to plan. By default the scenario's, or a day of the wall clock.
        tank_levels: By id, in m above each tank's bottom. They override those of `state`.
        state: A file that `Plan.save_state` wrote. It overrides the scenario's starting values.
        settings: Scenario keys, in place of the file's.
        effort: Scales the search. More never gives a worse plan. At 1, a day takes a minute or so for a town, and
            about ten for a city.
        seed: Of the search.
        progress: Is called with the share done, the best plan's cost, and whether that keeps the limits.
    """
    return plan_case(load_case(task, start, hours, tank_levels, settings, state), effort, seed, progress)


def plan_case(case: Case, effort: float, seed: int, progress: Progress | None) -> Plan:
    effort = checked_effort(effort)
    check_whole("seed", seed, 0)
    return Planner(case, effort, int(seed), progress).plan()
