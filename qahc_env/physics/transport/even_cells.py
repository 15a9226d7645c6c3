"""What the pipes hold, on cells of equal length under either transport."""

import numpy as np

from qahc_env.physics.transport.grid import Substance


def even_cells(substance: Substance, cells: np.ndarray) -> np.ndarray:
    """The concentration at the middle of each equal cell. Under plug flow, a pipe's two end cells together make one."""
    if not len(substance.fill):
        return substance.cell
    first, count = (np.cumsum(cells) - cells).repeat(cells), cells.repeat(cells)
    fill = substance.fill[: len(cells)].repeat(cells)
    share_of_pipe = (np.arange(cells.sum()) - first + 0.5) / count
    return substance.cell[first + (share_of_pipe * (count - 1) + 1 - fill).astype(int)]
