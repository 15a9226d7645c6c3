"""Finding room on the map for symbols and their labels."""

import numpy as np

_CELL = 4  # pixels
_TAKEN = 1000.0  # the cost of covering a cell that a symbol or label has; one that a pipe crosses costs 1
_MOST_SAMPLES = 100  # along a pipe
_RINGS = np.concatenate([[0], *(radius * np.exp(2j * np.pi * np.arange(16) / 16) for radius in range(8, 100, 8))])


class FreeSpace:
    """Points are pixels x + iy, and sizes width + i height."""

    def __init__(self, size: complex, starts: np.ndarray, ends: np.ndarray) -> None:
        pipes = np.linspace(starts, ends, min(int(abs(ends - starts).max()) // _CELL + 2, _MOST_SAMPLES))
        self._size = size
        self._cost = np.zeros((int(size.real) // _CELL + 1, int(size.imag) // _CELL + 1))
        self._cost[pipes.real.astype(int) // _CELL, pipes.imag.astype(int) // _CELL] = 1

    def claim(self, near: complex, size: complex, pull: float, most_hidden: float) -> complex | None:
        """The centre of the clearest box, where each pixel away from `near` costs `pull`.

        None if even that covers something, or has pipes in more than the share `most_hidden` of it.
        """
        x = np.clip((near + _RINGS).real, size.real / 2, (self._size - size / 2).real)
        y = np.clip((near + _RINGS).imag, size.imag / 2, (self._size - size / 2).imag)
        best = min(x + 1j * y, key=lambda centre: self._under(centre, size).sum() + pull * abs(centre - near))
        if self._under(best, size).mean() > most_hidden:
            return None
        self.take(best, size)
        return complex(best)

    def take(self, centre: complex, size: complex) -> None:
        self._under(centre, size)[...] = _TAKEN

    def _under(self, centre: complex, size: complex) -> np.ndarray:
        low, high = (centre - size / 2) / _CELL, (centre + size / 2) / _CELL
        return self._cost[int(low.real) : int(high.real) + 1, int(low.imag) : int(high.imag) + 1]


def xy(points: np.ndarray | complex) -> np.ndarray:
    """With a last axis of x and y, as matplotlib takes them."""
    return np.stack([np.real(points), np.imag(points)], axis=-1)
