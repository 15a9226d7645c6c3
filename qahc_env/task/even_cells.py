"""What the pipes hold, on cells of equal length under either transport."""

import numpy as np

from qahc_env.quality.grid import Substance


def even_cells(substance: Substance, cells: np.ndarray) -> np.ndarray:
    """Each has the water at its middle. Under plug flow, a pipe's own first and last cell together make one."""
    if not len(substance.fill):
        return substance.cell
    first, count, fill = (
        values.repeat(cells) for values in (np.cumsum(cells) - cells, cells, substance.fill[: len(cells)])
    )
    share_of_pipe = (np.arange(cells.sum()) - first + 0.5) / count
    return substance.cell[first + (share_of_pipe * (count - 1) + 1 - fill).astype(int)]
