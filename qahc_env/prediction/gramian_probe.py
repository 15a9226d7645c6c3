"""The Gramian of any targets, at the flows of many states."""

from typing import Any

import numpy as np

from qahc_env.physics.linear.gramian import gramian_work, measure, no_proxies
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.compiled_task import gramian_of
from qahc_env.task.params_and_state import TaskState


class GramianProbe:
    """On the scenario's grid, step and horizon for Gramians.

    Args:
        outputs: Each is a node, or the number of nodes plus a cell of `scenario.gramian_cells`.
        weights: One for each output.
        traced: By link. Chlorine that enters any other link is lost.
    """

    def __init__(self, scenario: Scenario, outputs: np.ndarray, weights: np.ndarray, traced: np.ndarray) -> None:
        self.gramian = gramian_of(scenario, outputs, weights, traced)
        self._work = gramian_work(self.gramian)

    def measure(self, states: TaskState, rows: np.ndarray) -> Any:
        """A stack of `Proxies`, each at the mean flows of a state's last step. Those not among `rows` are zero."""
        flows = states.mean_flows
        proxies = no_proxies(self.gramian).repeat(len(flows.link))
        for row in rows:
            measure(self.gramian, flows.at(row), self._work, proxies.at(row))
        return proxies
