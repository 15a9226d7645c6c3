"""How many cells a pipe has under plug flow.

A pipe of n cells holds n - 1 cells of water: its first and last cell are part cells, which together make one.
"""

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.lanes import WIDTH
from qahc_env.quality.grid import pipe_volumes

# Of a pipe's highest flow, the time that one cell holds. A front is smeared over one cell in each pipe that it passes.
_STEADY_SECONDS, _STEADY_STEPS = 80.0, 1.0  # whichever is longer
_SHARP_STEPS = 0.25  # below which the error on `train` days no longer falls


def plug_cell_counts(
    network: nw.Network, peak_flow: np.ndarray, step: float, most: int, is_sharp: bool = False
) -> np.ndarray:
    """By link, in whole vectors, and no more than `most`. Doses that jump need cells that keep a front sharp."""
    seconds = _SHARP_STEPS * step if is_sharp else max(_STEADY_SECONDS, _STEADY_STEPS * step)
    wanted = pipe_volumes(network) / np.maximum(peak_flow * seconds, 1e-12)
    counts = np.minimum(np.ceil(wanted / WIDTH), most // WIDTH).clip(min=1) * WIDTH
    return np.where(network.links.kind == nw.PIPE, counts, 0).astype(int)
