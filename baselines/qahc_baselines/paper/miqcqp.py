"""The `miqcqp` policy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qahc_baselines.paper.controller import UNSERVED_WEIGHT, Choice, PaperController
from qahc_baselines.paper.decoupled import DecoupledProblem, cost
from qahc_baselines.paper.pieces import TRICKLE
from qahc_baselines.paper.sampling import distinct, each_pump_switched, speeds_near, spread_of_speeds
from qahc_env.errors import InputError
from qahc_env.network import HOUR
from qahc_env.prediction import Envelope, QAHCEnv, TaskState

TIME_LIMIT = 60.0

_SAMPLES_PER_PUMP, _MOST_SAMPLES = 48, 128
_MOST_SECONDS = 24 * HOUR
_ROUNDS = 10  # of solves over all speeds
_REACHES = (0.15, 0.05, 0.015, 0.005)  # of the speeds tried around an answer, as shares of a pump's range
_CLOSE, _ROUNDING = 1.01, 1e-5  # to the least cost: a factor, and a cost


class Tried(NamedTuple):
    """A step of the simulator at these speeds. A pump that delivers nothing in it is stopped, if it may be."""

    speeds: np.ndarray
    cost: float
    figures: np.ndarray  # as in `events`

    def is_as_cheap_as(self, other: "Tried") -> bool:
        return self.cost <= _CLOSE * other.cost + _ROUNDING


def cheapest(*tried: Tried) -> Tried:
    return min(tried, key=lambda each: each.cost)


class Decoupled:
    """Solves the decoupled problem for any step of a scenario. `solves` counts the calls of the solver."""

    def __init__(self, policy: PaperController, time_limit: float = TIME_LIMIT) -> None:
        scenario = policy.scenario
        if not (isinstance(time_limit, int | float) and 0 <= time_limit <= _MOST_SECONDS):
            where = f"{scenario.name}: miqcqp"
            raise InputError(f"{where}: time_limit must be 0 to {_MOST_SECONDS} seconds, not {time_limit!r}")
        self._policy, self._time_limit = policy, float(time_limit)
        self._spread = spread_of_speeds(scenario, min(_SAMPLES_PER_PUMP * len(scenario.pumps), _MOST_SAMPLES))
        self.solves = 0

    @property
    def samples(self) -> np.ndarray:
        return distinct(self._policy.allowed(self._spread))

    def tried(self, state: TaskState, speeds: np.ndarray) -> list[Tried]:
        policy = self._policy
        outcomes, ends = policy.belief.model.roll_out(state, policy.actions(speeds)[:, None])
        spare = ends.tank_volumes - policy.reserves
        unserved = (outcomes["requested_m3"] * (1 - outcomes["served"]))[:, 0]
        missing = UNSERVED_WEIGHT * unserved + np.maximum(-spare, 0).sum(axis=1)
        costs = cost(policy.scenario, outcomes["energy_kwh"][:, 0], missing)
        delivers = ends.mean_flows.link[:, policy.scenario.pump_links] > TRICKLE
        figures = np.column_stack([outcomes["energy_kwh"][:, 0], unserved, spare])
        return list(map(Tried, policy.allowed(speeds * delivers), costs, figures))

    def problem(self, state: TaskState, speeds: np.ndarray, centre: Tried) -> DecoupledProblem:
        """Fitted over these rows of speeds, and exact at `centre`."""
        speeds = np.vstack([speeds, centre.speeds])
        figures = np.array([each.figures for each in self.tried(state, speeds)])
        return DecoupledProblem(Envelope(self._policy.belief.model, state, speeds), figures, self._policy.holds.on)

    def choose(self, state: TaskState) -> Choice:
        return self.choose_from(state, cheapest(*self.tried(state, self.samples)))

    def choose_from(self, state: TaskState, best: Tried) -> Choice:
        """Solve, try the answer in the simulator, and solve again until the answer stands.

        One that is clearly cheaper becomes the model's centre. If one is clearly dearer, its set of pumps is excluded.
        The choice is a fallback where other speeds that were tried, or one pump switched, beat every answer.
        """
        answers: list[Tried] = []
        refuted: list[np.ndarray] = []
        for _ in range(_ROUNDS):
            centre, is_on = best, best.speeds > 0
            problem = self.problem(state, np.vstack([self.samples, self._switched(centre)]), centre)
            if (speeds := self._solve(problem, [pumps for pumps in refuted if (pumps != is_on).any()])) is None:
                break
            answer, nearby = self._refined(state, speeds)
            answers.append(answer)
            best = cheapest(centre, nearby)
            has_same_pumps = ((speeds > 0) == is_on).all()
            stands, has_gained = answer.is_as_cheap_as(best), not centre.is_as_cheap_as(answer)
            if stands and (has_same_pumps or not has_gained):
                break
            if has_same_pumps and centre.is_as_cheap_as(best):  # another solve would only repeat this one
                break
            if not nearby.is_as_cheap_as(best):
                refuted.append(speeds > 0)
        if len(best.speeds):
            best = cheapest(best, *self.tried(state, self._switched(best)))
        if answers and cheapest(*answers).is_as_cheap_as(best):
            return Choice(cheapest(*answers).speeds, "decoupled")
        return Choice(best.speeds, "search", is_fallback=True)

    def _switched(self, centre: Tried) -> np.ndarray:
        return self._policy.allowed(each_pump_switched(self._policy.scenario, centre.speeds))

    def _refined(self, state: TaskState, speeds: np.ndarray) -> tuple[Tried, Tried]:
        """Fit more closely and solve again while speeds nearby are cheaper. Returns the answer and the best tried."""
        scenario = self._policy.scenario
        near = speeds_near(scenario, speeds, _REACHES[0])
        answer, *others = self.tried(state, near)
        best = cheapest(answer, *others)
        for reach in _REACHES[1:]:
            if answer.is_as_cheap_as(best) or (solved := self._solve(self.problem(state, near, best))) is None:
                break
            near = speeds_near(scenario, solved, reach)
            tried = self.tried(state, near)
            answer = cheapest(answer, tried[0])
            if cheapest(*tried).cost >= best.cost:
                near = speeds_near(scenario, best.speeds, reach)
                tried = self.tried(state, near)
            best = cheapest(best, *tried)
        return answer, best

    def _solve(self, problem: DecoupledProblem, excluded: Sequence[np.ndarray] = ()) -> np.ndarray | None:
        self.solves += 1
        return problem.solve(self._time_limit, excluded)


class Miqcqp(PaperController):
    """The least pump power for the coming step, with a high price on unserved demand and on tanks below their reserve.

    `time_limit` is in seconds per solve. It is a backstop: a limit on the solver's nodes comes first.
    """

    def __init__(
        self, env: QAHCEnv, time_limit: float = TIME_LIMIT, switching: bool = False, margin: float = 0.0
    ) -> None:
        super().__init__(env, switching, margin)
        self.decoupled = Decoupled(self, time_limit)

    def choose(self, state: TaskState) -> Choice:
        return self.decoupled.choose(state)
