"""Bring a schedule within the limits on switching, whatever that does to the water. A search then mends the rest."""

import numpy as np

from qahc_env.network.switching import Switching


def within_limits(switching: Switching, on: np.ndarray) -> np.ndarray:
    """`on` with few steps changed. A breach remains only where a pump's past leaves no choice."""
    on = on.copy()
    if not switching.breach_count(on):
        return on
    on[: len(switching.unavailable)] &= ~switching.unavailable[: len(on)]
    for pump in range(on.shape[1]):
        on[:, pump] = _mended(switching.of_pumps(np.array([pump])), on[:, pump])
    return on


def _mended(switching: Switching, on: np.ndarray) -> np.ndarray:
    """Switch over a whole spell, or the first or last step of one: whichever mends most for the steps it changes."""
    while breaches := switching.breach_count(on[:, None]):
        firsts = np.flatnonzero(np.append(True, on[1:] != on[:-1]))
        ends = np.append(firsts[1:], len(on))
        firsts, ends = np.r_[firsts, firsts, ends - 1], np.r_[ends, firsts + 1, ends]
        steps = np.arange(len(on))
        variants = on ^ ((np.c_[firsts] <= steps) & (steps < np.c_[ends]))
        gains = (breaches - switching.breach_count(variants[..., None])) / (ends - firsts)
        if gains.max() <= 0:  # as where only stopping for good, or running on for a while first, will do
            variants = steps < np.c_[: switching.longest_wait + 1]
            gains = breaches - switching.breach_count(variants[..., None])
        if gains.max() <= 0:
            break
        on = variants[gains.argmax()]
    return on
