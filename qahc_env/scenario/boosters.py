"""Booster placement, for users' files."""

import os
from typing import Any

from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario
from qahc_env.simulator import placement


def place_boosters(network: Any, count: int, horizon: float = 21600) -> list[str]:
    """The ids of the `count` junctions from which doses cover the most demand within `horizon` seconds, best first.

    `network` is a task id, a scenario file, an .inp or a wntr model.
    """
    is_task = isinstance(network, str | os.PathLike | Scenario)
    scenario = load_scenario(network) if is_task else load_scenario(network=network)
    return scenario.node_ids(placement.place_boosters(scenario.inputs.network, count, horizon))
