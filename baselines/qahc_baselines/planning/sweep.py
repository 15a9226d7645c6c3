"""Dynamic programming, forward in time, over the volumes of a station's tanks and the pumps that fill them.

Each hour, every path tries a few actions on the simulator, and the cheapest to reach each band of volume goes on.
A path carries its whole state, so its cost is exact. The schedule to be improved always goes on, so none is worse.
"""

import numpy as np

from qahc_baselines.planning.options import count_options, speed_options
from qahc_baselines.planning.problem import Problem, Schedule
from qahc_baselines.planning.stations import Station
from qahc_baselines.planning.survivors import Survivors

_WIDE = 40  # paths for each option
_SPARE_STARTS = 2


def sweep(
    problem: Problem, schedule: Schedule, station: Station, width: int, radius: float, generator: np.random.Generator
) -> Schedule:
    """At most `width` paths go on beside the schedule's own.

    `radius`, from 0 to 1, is how far from the schedule the speeds stray, and how widely the bands are spread.
    """
    actions, pumps, switching = schedule.actions, station.pumps, problem.switching.of_pumps(station.pumps)
    drawn = speed_options(problem, actions, station, width + 1, radius, generator) if station.twins is None else None
    minds_starts = switching.limits_switches and _minds_starts(problem, actions, station, width, switching.longest_wait)
    survivors, choices = Survivors(station, switching, width, radius, minds_starts), []
    states, kept, costs, on = problem.start, np.zeros(1, int), np.zeros(1), np.zeros((1, 0, len(pumps)), bool)
    for hour in range(problem.hours):
        options = count_options(switching, actions[hour], station, on) if drawn is None else drawn[hour, : len(kept)]
        tried, parents = options.reshape(-1, actions.shape[1]), np.arange(len(kept)).repeat(options.shape[1])
        on = np.concatenate([on[parents], problem.is_on(tried)[:, None, pumps]], axis=1)
        breaches = switching.breach_count(on)
        is_tried = breaches <= breaches[0]
        if drawn is None:  # other paths have the schedule's own count among theirs
            is_tried[options.shape[1] :: options.shape[1]] = False
        tried, parents, on, breaches = tried[is_tried], parents[is_tried], on[is_tried], breaches[is_tried]
        added, states = problem.run(states, tried[:, None], kept[parents])
        costs = costs[parents] + added
        merits = costs + problem.breach_cost * breaches
        if hour < problem.hours - 1:
            volumes, is_hopeful = problem.volumes(states), merits <= schedule.cost + problem.most_to_gain
            kept = survivors.among(volumes, merits - volumes @ problem.water_value, on, is_hopeful)
        else:
            costs -= problem.left_over(states)
            kept = (costs + problem.breach_cost * breaches).argmin(keepdims=True)
        costs, on = costs[kept], on[kept]
        choices.append((tried[kept], parents[kept]))
    best, path = np.empty_like(actions), 0
    for hour, (taken, parents) in reversed(list(enumerate(choices))):
        best[hour], path = taken[path], parents[path]
    return Schedule(best, costs[0] + problem.switching_cost(best))


def _minds_starts(problem: Problem, actions: np.ndarray, station: Station, width: int, longest_wait: int) -> bool:
    """Telling paths apart by their starts takes many of them. A narrow sweep does so only where few are left."""
    if width >= _WIDE * station.options or longest_wait > 1:
        return True
    starts = problem.switching.starts(problem.is_on(actions)).sum(axis=0) * min(24 / problem.hours, 1)
    sets = station.twins or station.pumps[:, None]
    return any(starts[twins].sum() > problem.switching.max_starts[twins].sum() - _SPARE_STARTS for twins in sets)
