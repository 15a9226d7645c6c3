"""The Gramian of one set of targets, measured at the flows of many candidate hours."""

import numpy as np

from qahc_baselines.paper.stages import Stage
from qahc_env.prediction import GramianProbe, Scenario, load_scenario


class TargetSet:
    """`ids` are nodes; without them the set is the scenario's own. `names` lists them and any cells."""

    def __init__(self, scenario: Scenario, ids: list[str], stage: Stage) -> None:
        if ids:
            scenario = load_scenario(scenario, settings={"gramian": {"targets": ids}})
        network, cells = scenario.network, scenario.gramian_cells
        links, self.nodes = network.links, scenario.targets
        traced = np.full(len(links), stage.path is None)
        traced[scenario.inputs.document.indices("path", stage.path or [], network.link_ids, "link")] = True
        connects = np.isin(links.start, self.nodes) | np.isin(links.end, self.nodes)
        pipes = np.flatnonzero(connects & traced & (cells > 0) & stage.pipe_ends)
        after = len(network.nodes) + np.cumsum(cells)[pipes]
        ends = np.column_stack([after - cells[pipes], after - 1]).ravel()
        self.names = scenario.node_ids(self.nodes)
        self.names += [f"{network.link_ids[pipe]}:{end}" for pipe in pipes for end in ("first", "last")]
        outputs, weights = np.append(self.nodes, ends), np.append(scenario.target_weights, np.ones(len(ends)))
        self.probe, self._network = GramianProbe(scenario, outputs, weights, traced), network

    def in_force(self, link_flows: np.ndarray) -> list[str]:
        """A tank is a target while it takes in water. At other times its row of the Gramian is zero."""
        links = self._network.links
        fed = np.concatenate([links.end[link_flows > 0], links.start[link_flows < 0]])
        idle = {self._network.node_ids[node] for node in np.setdiff1d(self._network.tanks.node, fed)}
        return [name for name in self.names if name not in idle]
