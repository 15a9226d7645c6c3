"""Which paths of a sweep go on to the next hour."""

import numpy as np

from qahc_baselines.planning.stations import Station
from qahc_env.prediction import Switching

_FINE_SHARE = 0.2  # of the spread of volumes, at radius 1: bands widen beyond it
_REFINING = 1.15  # the factor on the number of bands each hour, until they give too many paths


class Survivors:
    """The first path, and the best in each band of the tanks' volumes. Bands are narrowest beside the first path.

    Where it `minds_starts`, paths compete only if the same number of pumps run and must wait as long. A more
    expensive path then goes on too if it has more starts left.
    """

    def __init__(self, station: Station, switching: Switching, width: int, radius: float, minds_starts: bool) -> None:
        self._station, self._switching, self._width, self._radius = station, switching, width, radius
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
