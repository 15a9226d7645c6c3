"""The task's limits on switching, for a controller that looks one step ahead: which pumps it may not switch now."""

from typing import NamedTuple

import numpy as np

from qahc_env.network.switching import TOO_MANY_STARTS, Switching


class Holds(NamedTuple):
    """By pump, whether it must be on in the coming step, and whether it must be off."""

    on: np.ndarray
    off: np.ndarray


def holds_under(switching: Switching) -> Holds:
    """A pump also stays on while it has no start left, or its tank could run dry before it gets one."""
    on, off = np.ones(len(switching.max_starts), bool), np.zeros(len(switching.max_starts), bool)
    cannot_run = switching.breaches(np.array([on])).sum(axis=(0, 1)) > 0
    cannot_stop = switching.breaches(np.array([off])).sum(axis=(0, 1)) > 0
    cannot_restart = switching.breaches(np.array([off, on]))[TOO_MANY_STARTS, 1] > 0
    return Holds((cannot_stop | cannot_restart) & switching.before[-1] & ~cannot_run, cannot_run)
