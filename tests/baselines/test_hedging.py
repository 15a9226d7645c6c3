"""What `economic-mpc` does about its estimate's errors, and about the days past its horizon."""

import warnings

import numpy as np
import pytest

import qahc_baselines
from episodes import NET1_WEEK, NET3_WEEK, RICHMOND_WEEK
from qahc_baselines.planning.hedged_problem import HedgedProblem
from qahc_baselines.planning.score_problem import ScoreProblem
from qahc_env.prediction import QAHCEnv


def model_of(task):
    env = QAHCEnv(task, split="train")
    model = qahc_baselines.Model(env)
    model.update(env.reset(seed=0)[0])
    return model


def test_likely_states_spread_about_the_estimate_as_the_sensors_errors_do():
    model = model_of(RICHMOND_WEEK)
    simulator, generator = model.belief.model, np.random.default_rng(0)
    levels = np.vstack([simulator.levels(model.likely_states(4, generator)) for _ in range(50)])
    errors = levels - simulator.levels(model.state())
    assert errors.mean(axis=0) == pytest.approx(0, abs=1e-9)
    assert errors.std() == pytest.approx((0.01**2 + 0.04**2 / 12) ** 0.5, rel=0.1)  # noise, and a uniform bias


def test_a_hedged_cost_has_the_mean_penalties_of_the_first_steps_however_the_run_is_cut():
    model, generator = model_of(RICHMOND_WEEK), np.random.default_rng(0)
    simulator, state, likely = model.belief.model, model.state(), model.likely_states(2, generator)
    actions = generator.uniform(-1, 1, (3, 8, 7))
    expected = simulator.roll_out(state, actions).outcomes
    penalties = [simulator.roll_out(likely.at(at), actions[:, :5]).outcomes["cost"].sum(axis=1) for at in range(4)]
    extra = np.mean(penalties, axis=0) - expected["cost"][:, :5].sum(axis=1)
    assert np.abs(extra).min() > 1e-6

    problem = HedgedProblem(ScoreProblem(simulator, state, 8), likely, 5)
    whole, _ = problem.run(problem.start, actions)
    assert whole == pytest.approx(extra - expected["reward"].sum(axis=1))
    first, middle = problem.run(problem.start, actions[:, :2])
    order = np.array([2, 0, 1])
    assert first[order] + problem.run(middle, actions[order, 2:], order)[0] == pytest.approx(whole[order])


@pytest.mark.parametrize(("chlorine", "share_lost"), [(0.0, 1.0), (0.15, 0.5), (0.3, 0.0), (1.0, 0.0)])
def test_stale_water_at_the_horizon_loses_its_worth(chlorine, share_lost):
    model = model_of(NET1_WEEK)
    simulator, state = model.belief.model, model.state()
    scenario = simulator.scenario
    ends = simulator.roll_out(state, np.zeros((1, 1, 1))).ends
    ends.chlorine.node[:] = chlorine
    worth = ends.water_price * (ends.tank_volumes @ scenario.tank_energy) / scenario.reference_cost
    assert worth > 0 and ScoreProblem(simulator, state, 1).left_over(ends) == 0
    assert ScoreProblem(simulator, state, 1, goes_on=True).left_over(ends) == pytest.approx(-share_lost * worth)


def test_the_mpc_does_not_take_its_first_guess_at_the_physics_for_a_reason_to_warn():
    """This episode's pipes are far from the usual. Replayed on usual ones, its good schedule would look very poor."""
    env = QAHCEnv(NET3_WEEK, split="train", hours=96, settings={"physics": {"roughness": [0.7, 1.3]}})
    policy = qahc_baselines.make("economic-mpc", env, effort=0.05)
    observation, is_over = env.reset(seed=5)[0], False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while not is_over:
            observation, _, _, is_over, _ = env.step(policy(observation))
    assert [str(each.message) for each in caught] == []
