import functools

import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from hypothesis import given, settings
from hypothesis import strategies as st

import qahc_baselines
from dynamic_programme import best_actions
from episodes import CASES, NET1, RICHMOND, THREE_NODE, play, random_actions
from qahc_baselines.estimation.belief import Belief
from qahc_baselines.estimation.estimator import ChlorineEstimator
from qahc_baselines.estimation.forecast import forecast_demand
from qahc_baselines.estimation.model import coarse_belief
from qahc_baselines.planning.score_problem import ScoreProblem
from qahc_baselines.planning.search import Search
from qahc_env.env import QAHCEnv
from qahc_env.errors import InputError
from qahc_env.evaluation.player import Player
from qahc_env.scenario.load import load_scenario

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")

PLANNERS = ("economic-mpc", "oracle")
ENERGY_ONLY = {"score": {"noncompliant": 0}, "chlorine": {"price": 0}}
STALE_TANK = 4  # a Net1 `train` seed


def player(policy, task, effort=None, **keywords):
    options = {} if effort is None else {"effort": effort}
    return Player(lambda env: qahc_baselines.make(policy, env, **options), load_scenario(task, **keywords), "train")


def score(policy, task, seed=0, **keywords):
    return player(policy, task, **keywords).play(seed).figures["score"]


@pytest.mark.parametrize(("task", "seed"), [(NET1, 1), (THREE_NODE, 1)])
def test_the_oracle_matches_dynamic_programming_on_energy_alone(task, seed):
    env = QAHCEnv(task, settings=ENERGY_ONLY)
    env.reset(seed=seed)
    programmed = -play(env, best_actions(env), seed).rewards.sum()
    assert programmed - 0.002 < score("oracle", task, seed, settings=ENERGY_ONLY) < programmed + 0.0005


def test_planners_pay_for_compliance_where_the_tank_is_stale():
    env = QAHCEnv(NET1)
    env.reset(seed=STALE_TANK)
    blind = -play(env, best_actions(env), STALE_TANK).rewards.sum()
    mpc, oracle = (player(policy, NET1).play(STALE_TANK).figures for policy in PLANNERS)
    assert oracle["score"] < mpc["score"] < min(1.03 * oracle["score"], blind - 0.02)
    assert min(mpc["compliance"], oracle["compliance"]) > 0.99


def test_on_richmond_cheap_pumping_costs_compliance():
    env = QAHCEnv(RICHMOND)
    blind = player("economic-mpc", RICHMOND, 0.15, settings=ENERGY_ONLY).play(1)
    aware = player("economic-mpc", RICHMOND, 0.15).play(1).figures
    assert aware["score"] < min(-play(env, blind.actions, 1).rewards.sum(), 0.8 * score("rules", RICHMOND, 1))
    assert aware["compliance"] > blind.figures["compliance"] + 0.003
    assert aware["served"] > 0.999


@pytest.mark.parametrize("policy", PLANNERS)
@pytest.mark.parametrize("dosing", ["setpoint", "mpc", "agent"])
def test_an_episode_is_played_the_same_whatever_came_before(policy, dosing):
    fresh, used = (player(policy, NET1, 0.1, hours=3, dosing=dosing) for _ in range(2))
    used.play(1)
    assert np.array_equal(fresh.play(0).actions, used.play(0).actions)


def test_the_mpc_doses_only_where_it_pays():
    def chlorine_kg(source):
        keys = {"chlorine": {"source": source}, "tanks": {"initial_chlorine": 0.8, "initial_level": 32}}
        figures = player("economic-mpc", NET1, 0.5, hours=8, dosing="agent", settings=keys).play(0).figures
        assert figures["compliance"] > 0.98
        return figures["chlorine_kg"]

    assert chlorine_kg(1.0) < 0.02
    assert 0.2 < chlorine_kg(0.0) < 1.2  # 2,000 m3 pass the booster


def test_a_weight_on_the_trace_raises_it_at_a_price():
    def figures(weight):
        make = functools.partial(qahc_baselines.make, "economic-mpc", effort=0.1, weight=weight)
        return Player(make, load_scenario(NET1, hours=8), "train").play(0).figures

    plain, weighted = figures(0), figures(2)
    assert weighted["gramian_trace"] > 1.1 * plain["gramian_trace"] and weighted["score"] > plain["score"]


@pytest.mark.parametrize(
    ("weight", "observe", "message"),
    [(-1, ["level"], "0 or more"), ("high", ["level"], "0 or more"), (1, ["level"], "'gramian' group")],
)
def test_a_weight_that_cannot_be_used_is_refused(weight, observe, message):
    with pytest.raises(InputError, match=message):
        qahc_baselines.make("economic-mpc", QAHCEnv(THREE_NODE, observe=observe), weight=weight)


def test_the_mpc_keeps_water_for_the_days_beyond_its_horizon():
    mpc = player("economic-mpc", THREE_NODE, 0.3, hours=60).play(0).figures["score"]
    env = QAHCEnv(THREE_NODE, hours=60)
    env.reset(seed=0)
    assert mpc < 1.1 * -play(env, best_actions(env)).rewards.sum()


@pytest.mark.parametrize(
    ("task", "keywords"),
    [
        (NET1, {"hours": 1}),
        (NET1, {"hours": 4, "observe": ["level"]}),
        (NET1, {"hours": 4, "dosing": "agent", "settings": {"pumps": {"controlled": []}}}),
        (CASES / "volume_curve.inp", {"hours": 4}),
        (CASES / "negative_demand.inp", {"hours": 4}),
    ],
)
def test_the_oracle_is_beaten_by_no_other_baseline(task, keywords):
    others = [score(policy, task, **keywords) for policy in ("economic-mpc", "rules", "constant")]
    assert score("oracle", task, **keywords) <= min(others) + 1e-4


def test_the_oracle_reads_the_episode_when_it_is_reset():
    env = QAHCEnv(THREE_NODE, hours=2, observe=["clock"])
    oracle = qahc_baselines.make("oracle", env)
    env.reset(seed=0)
    observation, *_ = env.step(np.ones(1))
    with pytest.raises(ResetNeeded, match="reset"):
        oracle(observation)
    oracle.reset()
    tried = env.look_ahead(np.append(oracle(observation), np.linspace(-1, 1, 201))[:, None, None])["reward"]
    assert tried[0, 0] >= tried.max() - 1e-4


@pytest.mark.parametrize("policy", PLANNERS)
@pytest.mark.parametrize("effort", [0, -1, np.nan, np.inf, "much"])
def test_effort_must_be_positive(policy, effort):
    with pytest.raises(InputError, match="effort"):
        qahc_baselines.make(policy, QAHCEnv(THREE_NODE), effort=effort)


@functools.cache
def net1_belief():
    return coarse_belief(load_scenario(NET1, dosing="agent", hours=30))


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(1, 6), st.integers(1, 600))
def test_a_search_never_loses_and_reports_the_true_cost(seed, hours, steps):
    belief = net1_belief()
    problem = ScoreProblem(belief.model, belief.state, hours)
    start = problem.best_of(np.random.default_rng(seed).uniform(-1, 1, (1, hours, 3)))
    found = Search(belief.model, belief.gains_by_command()).improve(problem, start, steps)
    assert found.cost <= start.cost + 1e-9
    assert problem.best_of([found.actions]).cost == pytest.approx(found.cost, abs=1e-9)


def test_the_coarse_model_goes_on_as_the_true_one_does():
    env = QAHCEnv(NET1, split="shift")
    actions = random_actions(env, 0)
    play(env, actions[:9])
    coarse = coarse_belief(env.scenario)
    outcomes = coarse.model.roll_out(
        coarse.model.adopted(env.episode_state, env.scenario.cells), actions[None, 9:]
    ).outcomes
    true = env.look_ahead(actions[None, 9:])
    assert outcomes["energy_cost"] == pytest.approx(true["energy_cost"])
    assert outcomes["chlorine_kg"] == pytest.approx(true["chlorine_kg"], abs=2e-3)
    assert outcomes["reward"].sum() == pytest.approx(true["reward"].sum(), abs=0.01)


@pytest.mark.parametrize(("split", "decay"), [("train", 1.0), ("shift", 1.5)])
def test_the_estimator_learns_the_chlorine_and_its_decay(split, decay):
    env = QAHCEnv(NET1, split=split)
    belief = Belief(env.scenario, tracks_chlorine=True)
    estimator, action = ChlorineEstimator(belief, 48), None
    observation, _ = env.reset(seed=0)
    for next_action in random_actions(env, 0)[:16]:
        if action is not None:
            before = belief.state
            belief.update(observation, action)
            estimator.advance(before, action)
        else:
            belief.update(observation, None)
        estimator.correct(belief.readings["chlorine"])
        true, action = env.episode_state.simulator.chlorine.copy(), next_action
        observation, *_ = env.step(action)
    estimator.fill(belief.state)
    assert np.abs(belief.state.simulator.chlorine.cell - true.cell).mean() < 0.015
    assert belief.state.simulator.mean_flows.decay_factor == pytest.approx(decay, rel=0.12)


def test_the_forecast_beats_the_usual_day_and_the_last_hour():
    env, errors = QAHCEnv(NET1), []
    usual = env.scenario.usual(env.scenario.demand)[:24]
    for seed in range(300):
        env.reset(seed=seed)
        factors = env.episode_state.episode.demand_factors
        guesses = forecast_demand(env.scenario, factors, 8, 16), usual[8:], usual[8:] * factors[7] / usual[7]
        errors.append([(guess - factors[8:24]).sum() ** 2 for guess in guesses])
    ours, *others = np.mean(errors, axis=0)
    assert ours < 0.6 * min(others)
