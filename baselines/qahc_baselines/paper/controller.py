"""What the paper's three controllers share: their record, and the terms that they judge an hour in."""

import abc
import time
from typing import NamedTuple

import numpy as np

from qahc_baselines.controller import SpeedController
from qahc_baselines.paper.reserve import reserve_volumes
from qahc_env.prediction import QAHCEnv, Scenario, TaskState

UNSERVED_WEIGHT = 20.0  # a m3 that is not served counts as this many missing from a tank's reserve


class Choice(NamedTuple):
    speeds: np.ndarray
    problem: str  # "rank", "energy" or "decoupled"; "search" where the MIQCQP gave no answer
    level: float = 0.0
    targets: tuple[str, ...] = ()
    is_fallback: bool = False


class Decision(NamedTuple):
    hour: int
    problem: str
    level: float
    targets: tuple[str, ...]
    seconds: float  # of CPU


class PaperController(SpeedController):
    """`decisions` and `fallbacks` are those since `reset()`."""

    def __init__(self, env: QAHCEnv) -> None:
        super().__init__(env)
        self.reserves = reserve_volumes(self)
        self.reset()

    @abc.abstractmethod
    def choose(self, state: TaskState) -> Choice: ...

    def reset(self) -> None:
        super().reset()
        self.decisions: list[Decision] = []
        self.fallbacks = 0

    def speeds(self, state: TaskState) -> np.ndarray:
        started = time.process_time()
        choice = self.choose(state)
        seconds = time.process_time() - started
        self.decisions.append(Decision(state.hour, choice.problem, choice.level, choice.targets, seconds))
        self.fallbacks += choice.is_fallback
        return choice.speeds


def reference_energy(scenario: Scenario) -> float:
    """The kWh that an average hour's demand takes to pump at full speed."""
    return scenario.nominal_volume * scenario.pumping_energy / scenario.hours or 1.0
