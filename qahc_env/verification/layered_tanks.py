"""Tell EPANET's water quality when a FIFO or LIFO tank spills.

It asks the tank's volume whether the tank is full, but on saved hydraulics that stays what it was at the end of the
run. So the tank spills all its inflow throughout, or never. Here its level is set for each step, from EPANET's own
hydraulics.
"""

import numpy as np

from qahc_env.formats.epanet.codes import Node
from qahc_env.formats.epanet.library import Project
from qahc_env.network.chemistry import FIRST_IN_FIRST_OUT, LAST_IN_FIRST_OUT

_ROUNDING = 1e-6  # of a level, in the file's units


class LayeredTanks:
    def __init__(self, project: Project) -> None:
        self._project = project
        self.nodes = np.flatnonzero(np.isin(project.values(Node.MIXING_MODEL), (FIRST_IN_FIRST_OUT, LAST_IN_FIRST_OUT)))
        self._bottom = project.values(Node.ELEVATION)[self.nodes]
        self._lowest = project.values(Node.MIN_LEVEL)[self.nodes]
        self._highest = project.values(Node.MAX_LEVEL)[self.nodes]
        self._overflows = project.values(Node.CAN_OVERFLOW)[self.nodes]
        self.would_err = np.zeros(len(self.nodes), bool)

    def note_spills(self, is_last: bool) -> np.ndarray:
        """By layered tank, whether it can spill in the hydraulic step that has just been solved."""
        is_full = self._project.values(Node.HEAD)[self.nodes] - self._bottom > self._highest - _ROUNDING
        spills = is_full & (self._overflows > 0)
        self.would_err |= is_full if is_last else spills
        return spills

    def set_spills(self, spills: np.ndarray) -> None:
        """Make the spilling tanks look full and the others not, once the quality run has begun.

        The top moves to mid-height, where EPANET refuses no rounded level.
        """
        for node, lowest, highest, is_spilling in zip(
            self.nodes.tolist(), self._lowest, self._highest, spills, strict=True
        ):
            if highest > lowest:
                low, top = lowest + (highest - lowest) / 4, (lowest + highest) / 2
                for what, level in ((Node.INITIAL_LEVEL, low), (Node.MAX_LEVEL, top)):
                    self._project.call("setnodevalue", node + 1, what, level)
                if is_spilling:
                    self._project.call("setnodevalue", node + 1, Node.INITIAL_LEVEL, top)
