"""What the paper's three controllers share: their record, their reserves, and the terms that they judge a step in."""

import abc
import dataclasses
import time
from typing import NamedTuple

import numpy as np

from qahc_baselines.controller import SpeedController
from qahc_baselines.paper.holds import Holds, holds_under
from qahc_env.errors import InputError
from qahc_env.network.clock import in_hours
from qahc_env.prediction import QAHCEnv, Scenario, TaskState

UNSERVED_WEIGHT = 20.0  # a m3 that is not served counts as this many missing from a tank's reserve
_SHARES = np.linspace(0, 0.9, 19)  # of the range from the safe level to the top
_NO_LOSS = 1e-5  # of the demand


class Choice(NamedTuple):
    speeds: np.ndarray
    problem: str  # "rank", "energy" or "decoupled"; "search" where the MIQCQP gave no answer, or a poor one
    level: float = 0.0
    targets: tuple[str, ...] = ()
    is_fallback: bool = False


class Decision(NamedTuple):
    hour: float
    problem: str
    level: float
    targets: tuple[str, ...]
    seconds: float  # of CPU


class PaperController(SpeedController):
    """`decisions` and `fallbacks` are those since `reset()`. `qahc_baselines.make` explains the options."""

    def __init__(self, env: QAHCEnv, switching: bool = False, margin: float = 0.0) -> None:
        super().__init__(env)
        where = self.scenario.name
        if not isinstance(switching, bool | np.bool_):
            raise InputError(f"{where}: switching must be true or false, not {switching!r:.60}")
        if isinstance(margin, bool) or not (isinstance(margin, int | float | np.floating) and 0 <= margin < 1):
            raise InputError(f"{where}: margin must be a share, at least 0 and below 1, not {margin!r:.60}")
        self._keeps_limits: bool = switching
        reserves, full = reserve_volumes(self), self.belief.model.volumes_at(self.scenario.network.tanks.max_level)
        self.reserves: np.ndarray = reserves + margin * (full - reserves)
        self.reset()

    @abc.abstractmethod
    def choose(self, state: TaskState) -> Choice: ...

    def reset(self) -> None:
        super().reset()
        self.decisions: list[Decision] = []
        self.fallbacks = 0
        no_pump = np.zeros(len(self.scenario.pumps), bool)
        self.holds, self._switching = Holds(no_pump, no_pump), self.scenario.switching

    def allowed(self, speeds: np.ndarray) -> np.ndarray:
        """The nearest speeds that the coming step's `holds` allow."""
        return np.where(self.holds.on, np.maximum(speeds, self.scenario.min_speed), speeds * ~self.holds.off)

    def speeds(self, state: TaskState) -> np.ndarray:
        started = time.process_time()
        if self._keeps_limits:
            self._follow_switches(state)
        choice = self.choose(state)
        seconds = time.process_time() - started
        hour = in_hours(state.step, self.scenario.clock.step)
        self.decisions.append(Decision(hour, choice.problem, choice.level, choice.targets, seconds))
        self.fallbacks += choice.is_fallback
        return choice.speeds

    def _follow_switches(self, state: TaskState) -> None:
        was_on = self.belief.model.speeds(state)[None] > 0
        if state.step == 0:
            self._switching = dataclasses.replace(self.scenario.switching, before=was_on)
        else:
            self._switching = self._switching.after(was_on)
        self.holds = holds_under(self._switching)


def reference_energy(scenario: Scenario) -> float:
    """The kWh that an average step's demand takes to pump at full speed."""
    return scenario.nominal_volume * scenario.pumping_energy / scenario.clock.steps or 1.0


def reserve_volumes(policy: SpeedController) -> np.ndarray:
    """The paper's w_min, in m3: a tank's safe volume, or more if consumers lose pressure there whatever the pumps do.

    A controller that looks one step ahead cannot see that coming. So each tank is tried at a range of levels, at
    the usual day's peak, with the pumps at full speed and the other tanks nearly full.
    """
    scenario, belief = policy.scenario, policy.belief
    tanks, start = scenario.network.tanks, belief.state.copy()
    peak_hour = int(scenario.nominal_demand[: scenario.hours].argmax())
    belief.model.set_step(start, peak_hour * scenario.clock.steps_per_hour)
    levels = scenario.safe_levels + _SHARES[:, None] * (tanks.max_level - scenario.safe_levels)
    actions = policy.actions(np.tile(scenario.max_speed, (len(levels), 1, 1)))
    starts, lowest = start.repeat(len(levels)), []
    for tank in range(len(tanks)):
        for at, tried in enumerate(np.where(np.arange(len(tanks)) == tank, levels, levels[-1])):
            belief.model.set_levels(starts.at(at), tried)
        served = belief.model.roll_out(starts, actions, np.arange(len(levels))).outcomes["served"][:, 0]
        lowest.append(levels[np.argmax(served >= served[-1] - _NO_LOSS), tank])
    return belief.model.volumes_at(np.array(lowest))
