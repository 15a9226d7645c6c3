"""Convert a scenario's observations to the scales that an agent was trained on."""

import warnings
from pathlib import Path

import numpy as np

from qahc_agents.weights import Interface
from qahc_env.errors import InputError, Notice
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.observations import ObservationTable

# These mean the same on any scale. Prices are shares of their mean, as the score is, so a currency changes nothing.
# The Gramian's figures are means over its targets, and the features work out the hours left.
_RELATIVE = ("price:", "gramian:", "clock:")


def conversion(trained: Interface, scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """The gain and the offset that turn each entry of an observation into what training would have shown."""
    offered = ObservationTable(scenario)
    scales = trained.scales or _scales_of_the_file(trained, scenario)
    gain, offset = np.ones(len(offered.names), np.float32), np.zeros(len(offered.names), np.float32)
    for at, name in enumerate(offered.names):
        if name in scales and not name.startswith(_RELATIVE):
            low, high = scales[name]
            gain[at] = 2 * offered.half_range[at] / (high - low)
            offset[at] = (2 * offered.centre[at] - low - high) / (high - low)
    return gain, offset


def _scales_of_the_file(trained: Interface, scenario: Scenario) -> dict[str, list[float]]:
    """For weights that store none: `qahc train` had no flag that changed the scales of the user's file."""
    file = Path(scenario.name).parent / Path(trained.task).name
    if file == Path(scenario.name) and set(scenario.inputs.document.overrides) <= {"hours", "observe"}:
        return {}
    if not file.is_file():
        raise InputError(
            f"{scenario.name}: these weights have format 1, which stores no scales of observations. To work them out, "
            f"put the file that they were trained on at {file}"
        )
    groups = list(dict.fromkeys(name.partition(":")[0] for name in trained.observations))
    with warnings.catch_warnings(action="ignore", category=Notice):
        return ObservationTable(load_scenario(file, observe=groups)).scales
