"""The `miqcqp` policy."""

from typing import NamedTuple

import numpy as np

from qahc_baselines.paper.approximation import TRICKLE
from qahc_baselines.paper.controller import UNSERVED_WEIGHT, Choice, PaperController
from qahc_baselines.paper.decoupled import DecoupledProblem, cost
from qahc_baselines.paper.sampling import speeds_near, spread_of_speeds
from qahc_env.errors import InputError
from qahc_env.network import HOUR
from qahc_env.prediction import Envelope, QAHCEnv, TaskState

MOST_LINKS = 150
TIME_LIMIT = 60.0

_SAMPLES_PER_PUMP, _MOST_SAMPLES = 48, 128
_MOST_SECONDS = 24 * HOUR
_REACHES = (0.15, 0.05, 0.015, 0.005)  # of the speeds tried after each solve, as shares of a pump's range
_CLOSE, _ROUNDING = 1.01, 1e-5  # to the least cost: a factor, and a cost


class Trials(NamedTuple):
    """A step of the simulator for each row of `speeds`."""

    speeds: np.ndarray
    costs: np.ndarray
    spare: np.ndarray  # m3 above each tank's reserve
    delivers: np.ndarray  # by pump

    @property
    def best(self) -> int:
        return int(self.costs.argmin())

    def least_cost(self) -> float:
        return self.costs.min()

    def useful_speeds(self, row: int) -> np.ndarray:
        """A pump that delivers nothing is stopped."""
        return self.speeds[row] * self.delivers[row]


class Decoupled:
    """Solves the decoupled problem for any step of a scenario."""

    def __init__(self, policy: PaperController, time_limit: float = TIME_LIMIT) -> None:
        scenario = policy.scenario
        where, links = f"{scenario.name}: miqcqp", len(scenario.network.links)
        Envelope.check(scenario, where)
        if links > MOST_LINKS:
            raise InputError(f"{where}: {links:,} links is past the limit of {MOST_LINKS}")
        if not (isinstance(time_limit, int | float) and 0 <= time_limit <= _MOST_SECONDS):
            raise InputError(f"{where}: time_limit must be 0 to {_MOST_SECONDS} seconds, not {time_limit!r}")
        self._policy, self._time_limit = policy, float(time_limit)
        self.samples = spread_of_speeds(scenario, min(_SAMPLES_PER_PUMP * len(scenario.pumps), _MOST_SAMPLES))

    def tried(self, state: TaskState, speeds: np.ndarray) -> Trials:
        policy = self._policy
        outcomes, ends = policy.belief.model.roll_out(state, policy.actions(speeds)[:, None])
        spare = ends.tank_volumes - policy.reserves
        unserved = (outcomes["requested_m3"] * (1 - outcomes["served"]))[:, 0]
        missing = UNSERVED_WEIGHT * unserved + np.maximum(-spare, 0).sum(axis=1)
        delivers = ends.mean_flows.link[:, policy.scenario.pump_links] > TRICKLE
        return Trials(speeds, cost(policy.scenario, outcomes["energy_kwh"][:, 0], missing), spare, delivers)

    def problem(self, state: TaskState, trials: Trials) -> DecoupledProblem:
        envelope = Envelope(self._policy.belief.model, state, trials.speeds)
        return DecoupledProblem(envelope, trials.best, trials.spare[trials.best])

    def choose(self, state: TaskState) -> Choice:
        """Solve over all speeds, then refit around the answer and solve again until nothing tried is clearly cheaper.

        Where that fails, fall back on the best speeds tried: first as the centre of a fit, and at last as the action.
        """
        trials = cheapest = samples = self.tried(state, self.samples)
        scenario, is_fallback = self._policy.scenario, False
        for reach in _REACHES:
            speeds = self.problem(state, trials).solve(self._time_limit)
            if speeds is not None:
                trials = self.tried(state, speeds_near(scenario, speeds, reach))
                cheapest = min(trials, cheapest, key=Trials.least_cost)
                if trials.costs[0] <= _CLOSE * cheapest.least_cost() + _ROUNDING:
                    return Choice(trials.useful_speeds(0), "decoupled", is_fallback=is_fallback)
            if speeds is None or (reach < _REACHES[0] and cheapest is not trials):
                is_fallback |= cheapest is samples
                centre = cheapest.useful_speeds(cheapest.best)
                trials = cheapest = self.tried(state, speeds_near(scenario, centre, reach))
        return Choice(cheapest.useful_speeds(cheapest.best), "search", is_fallback=True)


class Miqcqp(PaperController):
    """The least pump power for the coming step, with a high price on unserved demand and on tanks below their reserve.

    `time_limit` is in seconds per solve. It is a backstop: a limit on the solver's nodes comes first.
    """

    def __init__(self, env: QAHCEnv, time_limit: float = TIME_LIMIT) -> None:
        super().__init__(env)
        self._decoupled = Decoupled(self, time_limit)

    def choose(self, state: TaskState) -> Choice:
        return self._decoupled.choose(state)
