"""How many cells a pipe has under plug flow.

A pipe of n cells holds n - 1 cells of water: its first and last cell are part cells, which together make one.
"""

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.lanes import WIDTH
from qahc_env.physics.transport.grid import pipe_volumes

# The time that water takes to pass one cell at the pipe's highest flow. Each pipe smears a front over one cell.
_STEADY_SECONDS, _STEADY_STEPS = 80.0, 1.0  # whichever is longer
_SHARP_STEPS = 0.25  # below which the error on `train` days no longer falls


def plug_cell_counts(
    network: nw.Network, peak_flow: np.ndarray, step: float, most: int, is_sharp: bool = False
) -> np.ndarray:
    """Each link's cells: a multiple of `WIDTH`, capped by `most`. Use `is_sharp` where doses jump and make fronts."""
    seconds = _SHARP_STEPS * step if is_sharp else max(_STEADY_SECONDS, _STEADY_STEPS * step)
    wanted = pipe_volumes(network) / np.maximum(peak_flow * seconds, 1e-12)
    counts = np.minimum(np.ceil(wanted / WIDTH), most // WIDTH).clip(min=1) * WIDTH
    return np.where(network.links.kind == nw.PIPE, counts, 0).astype(int)
