"""The file's own controls, as a start for the search and as the rival that it should beat."""

import warnings

import numpy as np

from qahc_baselines.planning.problem import Schedule
from qahc_baselines.planning.score_problem import ScoreProblem
from qahc_env.errors import Notice
from qahc_env.prediction import PredictionModel

_NOTABLE = 1e-3  # of the score


def hourly_controls(model: PredictionModel, problem: ScoreProblem, like: np.ndarray) -> Schedule:
    """The schedule that the file's controls give when they are judged once an hour, with the doses of `like`."""
    scenario, state, actions = model.scenario, problem.start, like.copy()
    for action in actions:
        speeds = scenario.within_range(model.speeds_of_file_controls(state))
        doses = np.zeros(len(action) - problem.pumps)
        action[: problem.pumps] = model.actions.action_for(speeds, doses)[: problem.pumps]
        state = problem.run(state, action[None, None])[1].at(0)
    return problem.best_of(actions[None])


def warn_if_worse(policy: str, model: PredictionModel, problem: ScoreProblem, actions: np.ndarray) -> None:
    """Warn if `actions` score worse over the problem's hours than the file's controls, which act inside the hour."""
    own = problem.run(problem.start, actions[None])[0][0]
    theirs = problem.run(model.under_file_controls(problem.start), actions[None])[0][0]
    if own > theirs + _NOTABLE:
        message = (
            f"{model.scenario.name}: by its own model, {policy} scores {own:.3f} in this episode, worse than the "
            f"{theirs:.3f} of the file's own controls. They act inside the hour, as it cannot. More effort may help."
        )
        warnings.warn(message, Notice, stacklevel=3)
