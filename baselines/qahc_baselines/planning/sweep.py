"""Dynamic programming, forward in time, over the volumes of a station's tanks and the pumps that fill them.

Each step, every path tries a few actions on the simulator, the first of which is the schedule's own. The cheapest to
reach each band of volume goes on.
A path carries its whole state, so its cost is exact. The schedule to be improved always goes on, so none is worse.
"""

import numpy as np

from qahc_baselines.planning.problem import FULL, OFF, Problem, Schedule
from qahc_baselines.planning.stations import Station
from qahc_env.network.switching import Switching

_WIDE = 40  # paths for each option
_SPARE_STARTS = 2
_SWITCH_CHANCE = 0.25  # for each pump of several
_FAR = 1000.0  # above any count of steps or starts, so that one reason outweighs the next
_FINE_SHARE = 0.2  # of the spread of volumes, at radius 1: bands widen beyond it
_REFINING = 1.15  # the factor on the number of bands each step, until they give too many paths


def sweep(
    problem: Problem, schedule: Schedule, station: Station, width: int, radius: float, generator: np.random.Generator
) -> Schedule:
    """At most `width` paths go on beside the schedule's own.

    `radius`, from 0 to 1, is how far from the schedule the speeds stray, and how widely the bands are spread.
    """
    actions = schedule.actions
    pumps, switching = station.pumps, problem.switching.of_pumps(station.pumps)
    drawn = speed_options(problem, actions, station, width + 1, radius, generator) if station.twins is None else None
    minds_starts = switching.limits_switches and _minds_starts(problem, actions, station, width, switching.longest_wait)
    survivors, choices = Survivors(station, switching, width, radius, minds_starts), []
    states, kept = problem.start, np.zeros(1, int)
    costs, on = np.zeros(1), np.zeros((1, 0, len(pumps)), bool)
    for step in range(problem.steps):
        options = count_options(switching, actions[step], station, on) if drawn is None else drawn[step, : len(kept)]
        tried, parents = options.reshape(-1, actions.shape[1]), np.arange(len(kept)).repeat(options.shape[1])
        on = np.concatenate([on[parents], problem.is_on(tried)[:, None, pumps]], axis=1)
        breaches = switching.breach_count(on)
        is_tried = breaches <= breaches[0]
        if drawn is None:  # other paths have the schedule's own count among theirs
            is_tried[options.shape[1] :: options.shape[1]] = False
        tried, parents, on, breaches = (by_path[is_tried] for by_path in (tried, parents, on, breaches))
        added, states = problem.run(states, tried[:, None], kept[parents])
        costs = costs[parents] + added
        merits = costs + problem.breach_cost * breaches
        if step < problem.steps - 1:
            volumes, is_hopeful = states.tank_volumes, merits <= schedule.cost + problem.most_to_gain
            kept = survivors.among(volumes, merits - volumes @ problem.water_value, on, is_hopeful)
        else:
            costs -= problem.left_over(states)
            kept = (costs + problem.breach_cost * breaches).argmin(keepdims=True)
        costs, on = costs[kept], on[kept]
        choices.append((tried[kept], parents[kept]))
    best, path = np.empty_like(actions), 0
    for step, (taken, parents) in reversed(list(enumerate(choices))):
        best[step], path = taken[path], parents[path]
    return Schedule(best, costs[0] + problem.switching_cost(best))


def _minds_starts(problem: Problem, actions: np.ndarray, station: Station, width: int, longest_wait: int) -> bool:
    """Telling paths apart by their starts takes many of them. A narrow sweep does so only where few are left."""
    if width >= _WIDE * station.options or longest_wait > 1:
        return True
    share_in_a_day = min(problem.switching.packed.day / problem.steps, 1)
    starts = problem.switching.starts(problem.is_on(actions)).sum(axis=0) * share_in_a_day
    sets = station.twins or station.pumps[:, None]
    return any(starts[twins].sum() > problem.switching.max_starts[twins].sum() - _SPARE_STARTS for twins in sets)


def speed_options(
    problem: Problem, actions: np.ndarray, station: Station, paths: int, radius: float, generator: np.random.Generator
) -> np.ndarray:
    """Random speeds to try, as steps x paths x options x entries. The second option stops or starts all pumps."""
    pumps, shape = station.pumps, (problem.steps, paths, station.options)
    options = np.tile(actions[:, None, None], (1, *shape[1:], 1))
    own, lowest = options[..., pumps], problem.lowest[pumps]
    is_on = own >= lowest
    changes = generator.normal(size=own.shape)
    changes[:, :, 2], changes[:, :, 3] = np.abs(changes[:, :, 2]), -np.abs(changes[:, :, 3])
    nearby = np.clip(own + radius * changes, lowest, FULL)
    started = np.minimum(generator.uniform(lowest, FULL + 0.5, own.shape), FULL)  # often at full speed
    if len(pumps) == 1:
        new = np.where(is_on, nearby, started)
    else:  # pumps in series work only together, so some options are those of another step
        borrowed = actions[generator.integers(problem.steps, size=shape)][..., pumps]
        switched = np.where(is_on, OFF, started)
        new = np.where(generator.random(own.shape) < _SWITCH_CHANCE, switched, np.where(is_on, nearby, OFF))
        new[:, :, 4::2] = borrowed[:, :, 4::2]
    new[:, :, 0] = own[:, :, 0]
    new[:, :, 1] = np.where(is_on.any(axis=-1, keepdims=True), OFF, started)[:, :, 1]
    options[..., pumps] = new
    return options


def count_options(switching: Switching, own: np.ndarray, station: Station, on: np.ndarray) -> np.ndarray:
    """An action for each number of twins that can run, as paths x options x entries. `on` is each path's past.

    Twins that are on stay on. Of the others, that which is free to switch and has most starts left goes first.
    `switching` is that of the station's pumps.
    """
    counts, step = station.counts, on.shape[1]
    is_on = on[:, -1] if step else np.broadcast_to(switching.before[-1], (len(on), len(station.pumps)))
    reluctance = np.zeros(is_on.shape)
    if switching.limits_switches:
        wait, switches = switching.outlook(on)
        reluctance = _FAR * wait + switches - 2 * switching.max_starts.clip(max=_FAR / 4)
    keenness = np.where(is_on, _FAR**3 + reluctance, -reluctance)
    if step < len(switching.unavailable):
        keenness = keenness - _FAR**4 * switching.unavailable[step]
    options = np.tile(own, (len(on), 1 + len(counts), 1))
    for twins, count in zip(station.twins or (), counts.T, strict=True):
        columns = (station.pumps == twins[:, None]).argmax(axis=1)
        ranks = np.argsort(np.argsort(-keenness[:, columns], axis=1, kind="stable"), axis=1)
        options[:, 1:, twins] = np.where(ranks[:, None] < count[:, None], FULL, OFF)
    return options


class Survivors:
    """The paths that go on: the first, and the best in each band of volume. Bands are narrowest beside the first.

    Where it `minds_starts`, paths compete only if the same number of pumps run and must wait as long. A more
    expensive path then goes on too if it has more starts left.
    """

    def __init__(self, station: Station, switching: Switching, width: int, radius: float, minds_starts: bool) -> None:
        self._station, self._switching = station, switching
        self._width, self._radius = width, radius
        self._minds_starts, self._bands = minds_starts, float(width)

    def among(self, volumes: np.ndarray, merits: np.ndarray, on: np.ndarray, is_hopeful: np.ndarray) -> np.ndarray:
        paths = np.union1d(0, np.flatnonzero(is_hopeful))
        places, merits = self._places(volumes[paths][:, self._station.tanks]), merits[paths]
        kinds, switches = self._kinds(on[paths])
        self._bands = min(self._bands * _REFINING, self._width)
        while len(best := _best_of_each(np.c_[kinds, places * self._bands], merits, switches)) > self._width:
            if self._bands == 1:
                best = best[np.argsort(merits[best], kind="stable")[: self._width]]
                break
            self._bands = max(self._bands * min(self._width / len(best), 0.95) ** (1 / max(places.shape[1], 1)), 1)
        return paths[np.append(0, best[best > 0])]

    def _places(self, volumes: np.ndarray) -> np.ndarray:
        """Each path's volumes on the scale that is cut into bands, from 0 to below 1. All tanks share the scale."""
        fine = _FINE_SHARE * self._radius * np.ptp(volumes, axis=0).max(initial=0) + 1e-9
        spread = np.arcsinh((volumes - volumes[0]) / fine)
        return (spread - spread.min(axis=0)) / (np.ptp(spread, axis=0).max(initial=0) + 1e-6)

    def _kinds(self, on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By path: what a rival must share with it, and its switches in the last day."""
        if not self._minds_starts:
            return np.zeros((len(on), 0)), np.zeros(len(on), int)
        wait, switches = self._switching.outlook(on)
        pumps, twins = self._station.pumps, self._station.twins
        sets = np.eye(len(pumps)) if twins is None else np.array([np.isin(pumps, each) for each in twins], float).T
        kinds = [on[:, -1] @ sets, wait @ sets]
        if self._switching.cycle:
            kinds.append(on[:, 0] @ sets)
        return np.hstack(kinds), switches.sum(axis=1)


def _best_of_each(cells: np.ndarray, merits: np.ndarray, switches: np.ndarray) -> np.ndarray:
    """The paths that no rival beats on both merit and switches. Rivals have the same row of `cells`, rounded down."""
    cells = cells.astype(int)
    order = np.lexsort((merits, *cells.T))
    is_new_cell = np.append(True, np.diff(cells[order], axis=0).any(axis=1))
    # Each cell is shifted below all earlier ones, so that the running minimum starts afresh in it.
    fewest = np.minimum.accumulate(switches[order] - is_new_cell.cumsum() * (switches.max() + 1))
    return order[np.append(True, np.diff(fewest) < 0)]
