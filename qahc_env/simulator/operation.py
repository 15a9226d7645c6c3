"""Everything that was done to a network over an episode: enough for another simulator to run it again."""

from dataclasses import dataclass

import numpy as np

from qahc_env.network import Network


@dataclass(frozen=True, eq=False)
class Operation:
    network: Network  # with the episode's initial levels, initial chlorine and decay rates
    demand_factors: np.ndarray  # by hour, on every positive base demand
    price_factors: np.ndarray  # by hour, on every pump's tariff
    pumps: np.ndarray  # the commanded rows of `network.pumps`; the file's controls and speed patterns leave them alone
    speeds: np.ndarray  # by hour and commanded pump
    boosters: np.ndarray  # junctions, which have no source of the file's
    tops_up: bool  # doses are set points; otherwise they are added to the water that passes
    doses: np.ndarray  # mg/L by hour, equal part of the hour and booster
