"""How many cells a pipe has under plug flow.

A pipe of n cells holds n - 1 cells of water: its first and last cell are part cells, which together make one.
"""

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.lanes import WIDTH
from qahc_env.quality.grid import pipe_volumes

_STEPS_A_CELL = 8


def plug_cell_counts(network: nw.Network, peak_flow: np.ndarray, step: float, most: int) -> np.ndarray:
    """A cell for every few steps of a link's highest flow, capped, in whole vectors."""
    wanted = pipe_volumes(network) / np.maximum(peak_flow * step * _STEPS_A_CELL, 1e-12)
    counts = np.minimum(np.ceil(wanted / WIDTH), most // WIDTH).clip(min=1) * WIDTH
    return np.where(network.links.kind == nw.PIPE, counts, 0).astype(int)
