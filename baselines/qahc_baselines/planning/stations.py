"""The network's structure, as the search uses it: which pumps fill which tanks, and which are alike."""

import itertools
from typing import NamedTuple

import numpy as np

from qahc_baselines.estimation.belief import fed_tanks
from qahc_env.network import NONE
from qahc_env.prediction import PredictionModel, Scenario

_MOST_SPEED_OPTIONS, _MOST_COUNTS = 10, 24
_FED_SHARE = 0.25  # a tank is in a station's district if it gains this share of what the station's main tank gains
_ALIKE = 0.02  # the share by which the gains of twins may differ


class Station(NamedTuple):
    """The pumps that fill one district's tanks, as entries of the action. An open-or-shut valve counts as one."""

    tanks: np.ndarray
    pumps: np.ndarray
    twins: tuple[np.ndarray, ...] | None  # if all are on/off: each set of those that can stand in for each other

    @property
    def counts(self) -> np.ndarray:
        """Each way to run it: how many of each set of twins are on."""
        return np.array(list(itertools.product(*(range(len(twins) + 1) for twins in self.twins or ()))))

    @property
    def options(self) -> int:
        """How many actions a path tries in a step."""
        if self.twins is None:
            return min(2 + 2 * len(self.pumps), _MOST_SPEED_OPTIONS)
        return int(np.prod([len(twins) + 1.0 for twins in self.twins]))

    def joined(self, other: "Station") -> "Station":
        twins = None if self.twins is None or other.twins is None else self.twins + other.twins
        return _station(np.union1d(self.tanks, other.tanks), np.append(self.pumps, other.pumps), twins)


def _station(tanks: np.ndarray, pumps: np.ndarray, twins: tuple[np.ndarray, ...] | None) -> Station:
    """A station with too many ways to run loses its twins, and is then searched at random, as speeds are."""
    station = Station(tanks, pumps, twins)
    return station if station.options <= _MOST_COUNTS else station._replace(twins=None)


def stations_of(model: PredictionModel, gains: np.ndarray) -> list[Station]:
    """`gains` is by entry of the action and tank. Pumps of one make are twins if they have the same gains."""
    commands, makes = model.commands, _makes(model.scenario)
    fed, stations = fed_tanks(gains), []
    for tank in np.unique(fed[commands.is_switched]):
        pumps, tanks = np.flatnonzero((fed == tank) & commands.is_switched), np.setdiff1d([tank], NONE)
        if commands.is_variable[pumps].any():
            stations.append(Station(tanks, pumps, None))
            continue
        if len(tanks):  # on/off pumps move water in lumps, so a path's other tanks can lie far apart
            gained = gains[pumps].sum(axis=0)
            tanks = np.flatnonzero(gained >= _FED_SHARE * gained[tank])
        stations.append(_station(tanks, pumps, _twins(pumps, gains, makes)))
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
