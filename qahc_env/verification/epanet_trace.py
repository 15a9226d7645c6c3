"""What is kept of a run in EPANET."""

from dataclasses import dataclass, field

import numpy as np

from qahc_env.physics.trace import Trace
from qahc_env.verification.history import Spell


@dataclass
class EpanetTrace(Trace):
    """A trace, with the details that are compared with our `History` to locate an error and find its cause."""

    pump_kwh: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # by hour and pump
    pump_cost: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    is_supplied: list[np.ndarray] = field(default_factory=list)  # by node, as each hour of a quality run ends
    self_shut: dict[int, list[Spell]] = field(default_factory=dict)  # by link: it shut itself, and opened by itself
