"""The Gramian of one set of targets, measured at the flows of many candidate hours."""

from typing import Any

import numpy as np

from qahc_baselines.paper.stages import Stage
from qahc_env.controllability.gramian import build_gramian, gramian_work, measure, no_proxies
from qahc_env.quality.route import Flows
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario


class TargetSet:
    """`ids` are nodes; without them the set is the scenario's own. `names` lists them and any cells."""

    def __init__(self, scenario: Scenario, ids: list[str], stage: Stage) -> None:
        if ids:
            scenario = load_scenario(scenario, settings={"gramian": {"targets": ids}})
        network, cells, keys = scenario.network, scenario.gramian_cells, scenario.settings.gramian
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
        self.gramian = build_gramian(
            network, cells, scenario.boosters, outputs, weights, keys.step, keys.horizon // keys.step, traced
        )
        self._work, self._network = gramian_work(self.gramian), network

    def measure(self, flows: Flows, rows: np.ndarray) -> Any:
        """A stack of proxies for a stack of flows. Those not among `rows` are left at zero."""
        proxies = no_proxies(self.gramian).repeat(len(flows.link))
        for row in rows:
            measure(self.gramian, flows.at(row), self._work, proxies.at(row))
        return proxies

    def in_force(self, link_flows: np.ndarray) -> list[str]:
        """A tank is a target while it takes in water. At other times its row of the Gramian is zero."""
        links = self._network.links
        fed = np.concatenate([links.end[link_flows > 0], links.start[link_flows < 0]])
        idle = {self._network.node_ids[node] for node in np.setdiff1d(self._network.tanks.node, fed)}
        return [name for name in self.names if name not in idle]
