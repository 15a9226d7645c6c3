"""Where things are in an open EPANET project, counted from 0."""

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet.codes import Count, Link
from qahc_env.formats.epanet.library import Project
from qahc_env.formats.epanet.portable import fitting_id
from qahc_env.formats.epanet.read import file_units
from qahc_env.physics.transport.sources import LEAST_DOSED_FLOW


class ProjectIndex:
    """`nodes`, `links` and `tanks` are those of `network`, in its order. The project may have more, in any order."""

    def __init__(self, project: Project, network: nw.Network) -> None:
        nodes, links = project.indices(Count.NODES), project.indices(Count.LINKS)
        self.units = file_units(project)
        self.node_ids = np.array([project.call("getnodeid", node, returns="s") for node in nodes], object)
        self.link_ids = np.array([project.call("getlinkid", link, returns="s") for link in links], object)
        position = {fitting_id(name): node for node, name in enumerate(self.node_ids)}
        self.nodes = np.array([position[fitting_id(name)] for name in network.node_ids])
        self.tanks = self.nodes[network.tanks.node]
        position = {fitting_id(name): link for link, name in enumerate(self.link_ids)}
        self.links = np.array([position[fitting_id(name)] for name in network.link_ids])
        self.ends = np.array([project.call("getlinknodes", link, returns="ii") for link in links]) - 1
        self._to_added_nodes = self.ends[~np.isin(self.ends[:, 1], self.nodes)].T
        self.junctions = slice(sum(project.call("getnodetype", node, returns="i") == nw.JUNCTION for node in nodes))
        kinds = np.array([project.call("getlinktype", link, returns="i") for link in links])
        self.is_pipe = kinds == nw.PIPE
        self.is_regulator = np.isin(kinds, (nw.PRV, nw.PSV))
        self.pipeless = np.setdiff1d(np.arange(self.junctions.stop), self.ends[self.is_pipe])  # check valves aside
        self.pumps = np.flatnonzero(kinds == nw.PUMP)
        self.constant_power = self.pumps[project.values(Link.HEAD_CURVE)[self.pumps] == 0]

    def supplied(self, delivered: np.ndarray) -> np.ndarray:
        """By node of the network, whether it is given water. `delivered` is in m3/s by junction of the project.

        A demand that an export has moved to an added junction counts at its original node.
        """
        is_supplied = np.zeros(len(self.node_ids), bool)
        is_supplied[self.junctions] = delivered >= LEAST_DOSED_FLOW
        starts, ends = self._to_added_nodes
        for _ in range(2):  # a tap lies two links from its node
            is_supplied[starts[is_supplied[ends]]] = True
        return is_supplied[self.nodes]
