"""The network's structure, as the search uses it: which pumps fill which tanks, and which are alike."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qahc_baselines.estimation.belief import fed_tanks
from qahc_baselines.planning.problem import FULL, OFF
from qahc_env.network import NONE
from qahc_env.prediction import PredictionModel, Scenario

_MOST_SPEED_OPTIONS, _MOST_COUNTS = 10, 24
_MOST_WAYS = 16  # of a group
_FED_SHARE = 0.25  # a tank is in a station's district if it gains this share of what the station's main tank gains
_ALIKE = 0.02  # the share by which the gains of twins may differ


class Station(NamedTuple):
    """The pumps that fill one district's tanks, as entries of the action. An open-or-shut valve counts as one."""

    tanks: np.ndarray
    pumps: np.ndarray
    sets: tuple[np.ndarray, ...]  # of twins, which are on/off pumps that can stand in for each other
    is_on_off: bool

    @property
    def twins(self) -> tuple[np.ndarray, ...] | None:
        """None if a sweep cannot try every way to run it, and so searches it at random, as speeds are."""
        return self.sets if self.is_on_off and _way_count(self.sets) <= _MOST_COUNTS else None

    @property
    def counts(self) -> np.ndarray:
        """Each way to run it: how many of each set of twins are on."""
        return np.array(list(itertools.product(*(range(len(twins) + 1) for twins in self.twins or ()))))

    @property
    def options(self) -> int:
        """How many actions a path tries in a step."""
        if self.twins is None:
            return min(2 + 2 * len(self.pumps), _MOST_SPEED_OPTIONS)
        return _way_count(self.twins)

    def joined(self, other: "Station") -> "Station":
        tanks, pumps = np.union1d(self.tanks, other.tanks), np.append(self.pumps, other.pumps)
        return Station(tanks, pumps, self.sets + other.sets, self.is_on_off and other.is_on_off)


def stations_of(model: PredictionModel, gains: np.ndarray) -> list[Station]:
    """`gains` is by entry of the action and tank. Pumps of one make are twins if they have the same gains."""
    commands, makes = model.commands, _makes(model.scenario)
    fed, stations = fed_tanks(gains), []
    for tank in np.unique(fed[commands.is_switched]):
        pumps, tanks = np.flatnonzero((fed == tank) & commands.is_switched), np.setdiff1d([tank], NONE)
        if commands.is_variable[pumps].any():
            stations.append(Station(tanks, pumps, tuple(pumps[:, None]), is_on_off=False))
            continue
        if len(tanks):  # on/off pumps move water in lumps, so a path's other tanks can lie far apart
            gained = gains[pumps].sum(axis=0)
            tanks = np.flatnonzero(gained >= _FED_SHARE * gained[tank])
        stations.append(Station(tanks, pumps, _twins(pumps, gains, makes), is_on_off=True))
    return stations


def _twins(pumps: np.ndarray, gains: np.ndarray, makes: dict[int, object]) -> tuple[np.ndarray, ...]:
    """A valve has no make, and so no twin."""
    sets: dict[int, list[int]] = {}
    for pump in pumps:
        tolerance = _ALIKE * np.abs(gains[pump]).max(initial=0)
        of_its_make = (first for first in sets if pump in makes and makes.get(first) == makes[pump])
        alike = (first for first in of_its_make if (np.abs(gains[first] - gains[pump]) <= tolerance).all())
        sets.setdefault(next(alike, pump), []).append(pump)
    return tuple(map(np.array, sets.values()))


def _makes(scenario: Scenario) -> dict[int, object]:
    """By pump: its curves, tariff and speed. One that is interlocked is like no other."""
    network, needs = scenario.network, scenario.settings.pumps.needs or {}
    interlocked = {*needs, *needs.values()}

    def listed(table: tuple[np.ndarray, ...], at: int) -> object:
        return None if at == NONE else table[at].tolist()

    return {
        pump: (
            listed(network.curves, network.links.curve[row.link]),
            listed(network.curves, row.efficiency_curve),
            listed(network.patterns, row.price_pattern),
            (row.power, row.price, scenario.max_speed[pump]),
            pump if scenario.pump_ids[pump] in interlocked else None,
        )
        for pump, row in enumerate(network.pumps[scenario.pumps])
    }


class Ways:
    """The ways to run the pumps of a step, one group at a time. A way says how many of each set of twins are on.

    A group is a station, or a part of one that would have too many ways.
    """

    def __init__(self, stations: list[Station], lowest: np.ndarray) -> None:
        """`lowest` is by entry: its least value while it is on."""
        groups = [group for station in stations for group in _groups(station.sets)]
        sizes = [len(station.pumps) for station in stations]
        self.entries = np.concatenate([twins for group in groups for twins in group])
        self.first_mate, self.mates = np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(sizes, sizes)
        self.groups = np.arange(len(groups)).repeat([sum(map(len, group)) for group in groups])
        self.strides = np.concatenate([_strides(group) for group in groups])
        counts = [_way_count(group) for group in groups]
        self.count, self._first_ways = sum(counts), np.cumsum(counts) - counts
        self._lowest, self._first_pumps = lowest, np.searchsorted(self.groups, np.arange(len(groups)))
        self._is_set, self._is_on = np.zeros((2, self.count, len(lowest)), bool)  # by way and entry
        for first, group in zip(self._first_ways, groups, strict=True):
            for way, running in enumerate(itertools.product(*(range(len(twins) + 1) for twins in group)), first):
                for twins, count in zip(group, running, strict=True):
                    self._is_set[way, twins] = self._is_on[way, twins[:count]] = True

    def of(self, on: np.ndarray) -> np.ndarray:
        """By step and group, for `on` by step and entry."""
        return self._first_ways + np.add.reduceat(on[:, self.entries] * self.strides, self._first_pumps, axis=1)

    def variants(self, actions: np.ndarray, free: range) -> np.ndarray:
        """By free step and way: the schedule's action, with that group run in that way."""
        own = actions[free]
        changed = np.where(self._is_on, self._while_on(actions)[free][:, None], np.float32(OFF))
        variants = np.where(self._is_set, changed, own[:, None])
        variants[np.c_[: len(own)], self.of(own >= self._lowest)] = own[:, None]
        return variants

    def switched(self, actions: np.ndarray, on: np.ndarray) -> np.ndarray:
        """The schedule with these pumps on."""
        return np.where(on, self._while_on(actions), np.where(actions >= self._lowest, np.float32(OFF), actions))

    def lumps(self, costs: np.ndarray) -> np.ndarray:
        """By pump: what a step of it alone costs in the mean, for `costs` by step and way."""
        all_off = self._first_ways[self.groups]
        return np.abs(costs[:, all_off + self.strides] - costs[:, all_off]).mean(axis=0)

    def _while_on(self, actions: np.ndarray) -> np.ndarray:
        """A schedule with all its pumps on. Where one was off, it has the highest speed that it had elsewhere."""
        highest = actions.max(axis=0)
        return np.where(actions >= self._lowest, actions, np.where(highest >= self._lowest, highest, np.float32(FULL)))


def _groups(sets: tuple[np.ndarray, ...]) -> list[list[np.ndarray]]:
    groups: list[list[np.ndarray]] = []
    for twins in sets:
        if groups and _way_count([*groups[-1], twins]) <= _MOST_WAYS:
            groups[-1].append(twins)
        else:
            groups.append([twins])
    return groups


def _way_count(group: Sequence[np.ndarray]) -> int:
    return math.prod(len(twins) + 1 for twins in group)


def _strides(group: list[np.ndarray]) -> np.ndarray:
    return np.repeat([_way_count(group[at + 1 :]) for at in range(len(group))], [len(twins) for twins in group])
