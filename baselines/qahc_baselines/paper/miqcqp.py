"""The `miqcqp` policy."""

import numpy as np

from qahc_baselines.paper.controller import Choice, PaperController
from qahc_baselines.paper.decoupled import DecoupledProblem
from qahc_baselines.paper.sampling import speeds_near, spread_of_speeds
from qahc_env.errors import InputError
from qahc_env.prediction import HOUR, Envelope, QAHCEnv, TaskState

MOST_LINKS = 150
TIME_LIMIT = 60.0

_SAMPLES_PER_PUMP = 16
_MOST_SECONDS = 24 * HOUR


class Decoupled:
    """Solves the decoupled problem for any hour of a scenario."""

    def __init__(self, policy: PaperController, time_limit: float = TIME_LIMIT) -> None:
        scenario = policy.scenario
        where, links = f"{scenario.name}: miqcqp", len(scenario.network.links)
        Envelope.check(scenario, where)
        if links > MOST_LINKS:
            raise InputError(f"{where}: {links:,} links is past the limit of {MOST_LINKS}")
        if not (isinstance(time_limit, int | float) and 0 <= time_limit <= _MOST_SECONDS):
            raise InputError(f"{where}: time_limit must be 0 to {_MOST_SECONDS} seconds, not {time_limit!r}")
        self._policy, self._time_limit = policy, float(time_limit)
        self.samples = spread_of_speeds(scenario, _SAMPLES_PER_PUMP * len(scenario.pumps))

    def problem(self, state: TaskState, samples: np.ndarray) -> DecoupledProblem:
        policy = self._policy
        envelope = Envelope(policy.belief.model, state, samples)
        return DecoupledProblem(envelope, policy.reserves)

    def choose(self, state: TaskState) -> Choice:
        """Among many loops the solver may find no answer. Near the best sample there are far fewer pieces to try."""
        problem = self.problem(state, self.samples)
        if (speeds := problem.solve(self._time_limit)) is not None:
            return Choice(speeds, "decoupled")
        problem = self.problem(state, speeds_near(self._policy.scenario, problem.best_sample()))
        if (speeds := problem.solve(self._time_limit)) is not None:
            return Choice(speeds, "decoupled", is_fallback=True)
        return Choice(problem.best_sample(), "search", is_fallback=True)


class Miqcqp(PaperController):
    """The least pump power that serves the coming hour and leaves the tanks at their safe level or above.

    `time_limit` is in seconds per solve. It is a backstop: a limit on the solver's nodes comes first.
    """

    def __init__(self, env: QAHCEnv, time_limit: float = TIME_LIMIT) -> None:
        super().__init__(env)
        self._decoupled = Decoupled(self, time_limit)

    def choose(self, state: TaskState) -> Choice:
        return self._decoupled.choose(state)
