"""Agents with a memory and choices, budgets, the price rule, and the planners in a continuing task."""

import functools
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import qahc_agents
import qahc_baselines
import qahc_env
from episodes import CASES, CUSTOM_WEEK, NET1, NET1_THM, NET1_WEEK, NET3_WEEK, RICHMOND_WEEK, TASKS, WEEK_TASKS
from qahc_agents.choices import choices_for, chosen, expected
from qahc_agents.features import Features
from qahc_agents.training.budgets import Multipliers, budgeted_score
from qahc_agents.training.job import Job
from qahc_agents.training.settings import read_settings
from qahc_agents.training.validation import VALIDATION_SEED
from qahc_baselines.price_rule import STORED, Rule, Tuning
from qahc_cli.policies import play
from qahc_env import InputError
from qahc_env.scenario.load import load_scenario

SMALL = """
[rounds]
count = 2
validation_steps = 48
[ppo]
rollout = 96
batch_size = 48
hidden = [8]
[sac]
rollout = 96
learning_starts = 48
hidden = [8]
"""

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


def test_the_memory_is_a_running_mean_that_a_mask_resets():
    features = Features(["level:T", "clock:sin"], 168, memory=[4])
    features(np.zeros((2, 2)))
    for hour in range(1, 4):
        assert features(np.ones((2, 2)))[:, 2] == pytest.approx([-(0.75**hour)] * 2)
    features.reset(np.array([True, False]))
    assert features(np.ones((2, 2)))[:, 2] == pytest.approx([0, -(0.75**4)])
    with pytest.raises(InputError, match="remembers 2 copies, not 1"):
        features(np.ones((1, 2)))


def test_the_choices_are_off_and_even_steps_of_each_range():
    env = gym.make(NET1_THM).unwrapped
    choices = choices_for(env.scenario, 4)
    actions = chosen(choices, np.arange(5).repeat(3).reshape(5, 3))
    doses = np.linspace(0, 2, 5).repeat(2).reshape(5, 2)
    np.testing.assert_allclose(actions, env.action_for(np.c_[[0, 0.7, 0.8, 0.9, 1]], doses), atol=1e-6)
    assert choices_for(load_scenario(NET3_WEEK), 4) == [[-1, 1]] * 2


def test_an_agent_stops_only_where_off_is_more_likely_than_not():
    logits = np.log([[0.51, 0.48, 0.01], [0.4, 0.3, 0.3]])
    assert expected([[-1, -0.6, 1]], logits + 1000)[:, 0] == pytest.approx([-1, 0.2])


@pytest.mark.parametrize(("algorithm", "asks_for_choices"), [("ppo", False), ("sac", False), ("lagrangian", True)])
def test_a_trained_agent_plays_on_numpy_as_it_was_validated(algorithm, asks_for_choices, qahc):
    """An agent that doses has no choices by default."""
    Path("small.toml").write_text(SMALL.replace("[ppo]\n", "[ppo]\nchoices = 6\n") if asks_for_choices else SMALL)
    flags = ["--algo", algorithm, "--steps", 192, "--hours", 24, "--settings", "small.toml", "--out", "agent.npz"]
    assert qahc("train", NET1_THM, *flags).code == 0
    record = qahc_agents.load("agent.npz", gym.make(NET1_THM)).weights.record
    assert record.memory == [3, 12, 48] and bool(record.choices) == asks_for_choices
    found = qahc_env.evaluate(
        lambda env: qahc_agents.load("agent.npz", env), NET1_THM, 2, split="train", seed=VALIDATION_SEED, hours=24
    )
    means = {key: np.mean(values) for key, values in found.episodes.items()}
    budgets = {"noncompliant": 0.02, "consumers": 0.05, "unserved": 0.005, "low_level": 0.005, "thm": 0.02}
    budgets |= {"excess_starts": 0.005, "low_flow": 0.01}
    budgets = {f"score_{term}": budget for term, budget in budgets.items() if algorithm == "lagrangian"}
    assert record.validation_score == pytest.approx(budgeted_score(means["score"], means, budgets), rel=1e-4)


def test_a_multiplier_rises_while_its_budget_is_overspent_and_falls_otherwise():
    budgets = {"score_low_level": 1e-3, "score_excess_starts": 1e-3}
    envs, multipliers = gym.make_vec(NET1_WEEK, 2, hours=24), Multipliers(budgets, 0.1, np.array([3.0, 1.0]))
    envs.reset(seed=0)
    for _ in range(24):
        _, rewards, _, truncated, info = envs.step(-np.ones((2, 1)))
        rewards = multipliers.weighed(rewards, info, truncated.all())
    terms = {key: values[0] for key, values in info.items() if key.startswith("score_")}
    assert -rewards[0] == pytest.approx(sum(terms.values()) + 2 * terms["score_low_level"]) and terms["score_low_level"]
    assert multipliers.values == pytest.approx([3 * np.exp(0.1), np.exp(-0.1)])


def test_the_price_rule_pumps_when_power_is_cheap_or_the_tank_is_low():
    env = gym.make(NET1_WEEK, split="nominal").unwrapped
    rule, tuning = Rule(env.scenario), Tuning(*np.c_[[0, 1, 0, 0, 0.2, 0.9, 1, 0]])

    def speed(level, price_now):
        observation, _ = env.reset(seed=0, options={"tank_levels": level, "prices": [price_now] + [0.1] * 167})
        return rule.speeds(tuning, observation).item()

    assert [speed(39, 0.05), speed(39, 0.2), speed(33, 0.2), speed(45, 0.05)] == [1, 0, 1, 0]


def test_the_price_rule_is_tuned_to_beat_the_rules_without_reading_chlorine():
    keywords = {"observe": ["level", "price", "speed"], "hours": 12, "settings": {"chlorine": {"step": 300}}}
    rule, rules = (
        qahc_env.evaluate(lambda env, name=name: qahc_baselines.make(name, env), NET1, 10, **keywords).summary()
        for name in ("price-rule", "rules")
    )
    assert rule["score"]["mean"] < 0.9 * rules["score"]["mean"]


@pytest.mark.parametrize("task", [*TASKS, *WEEK_TASKS])
def test_a_built_in_task_has_a_stored_tuning_that_beats_the_rules(task):
    stored = json.loads(STORED.read_text("utf-8"))[task]
    rule = qahc_baselines.make("price-rule", gym.make(task, hours=48))
    assert np.ravel(rule.tuning).tolist() == stored[: np.size(rule.tuning)]
    tuned, rules = (
        qahc_env.evaluate(functools.partial(qahc_baselines.make, name), task, 3, split="train").summary()
        for name in ("price-rule", "rules")
    )
    assert tuned["score"]["mean"] < rules["score"]["mean"]


@pytest.mark.parametrize(("hours", "updates"), [(168, 4), (30, 3), (7, 1), (2, 2)])
def test_updates_divide_an_episode_evenly(hours, updates):
    assert Job(load_scenario(NET1_WEEK, hours=hours), "ppo", 1000, 0, read_settings(None, True), "").updates == updates


def test_the_mpc_does_not_know_the_end_and_the_oracle_gains_by_it_only_if_told_to():
    def played(policy, hours):
        keys = {"chlorine": {"step": 300, "cells": 8}}
        return play(load_scenario(NET1_WEEK, hours=hours, settings=keys), policy, "nominal", 0)

    short, longer = (played("economic-mpc@effort=0.05", hours).actions for hours in (4, 8))
    np.testing.assert_allclose(short, longer[:4], atol=1e-6)
    past, to_the_end = (played(f"oracle@effort=0.2@hours_beyond={hours}", 20).figures for hours in (6, 0))
    assert to_the_end["score"] < past["score"]


def test_past_the_end_the_oracle_expects_a_dear_and_thirsty_week_to_go_on(monkeypatch):
    env = gym.make(NET1_WEEK, hours=24, settings={"chlorine": {"step": 300, "cells": 8}}).unwrapped
    oracle, problems = qahc_baselines.make("oracle", env), []
    monkeypatch.setattr(oracle, "_plan", lambda problem: problems.append(problem) or [])
    env.reset(seed=0, options={"demand_factors": 1.2, "prices": 0.3})
    oracle.reset()
    episode = problems[0].start.episode
    assert episode.demand_factors[24:48] == pytest.approx(1 + 0.2 * 0.91, abs=0.01)
    assert episode.price_factors[48:72].mean() == pytest.approx(0.1 + 0.2 * 0.63, abs=0.01)


def test_prices_given_at_reset_replace_the_files_tariff_past_the_end_too(monkeypatch):
    env = gym.make(RICHMOND_WEEK, hours=24, settings={"chlorine": {"step": 300, "cells": 60}}).unwrapped
    oracle, problems = qahc_baselines.make("oracle", env), []
    monkeypatch.setattr(oracle, "_plan", lambda problem: problems.append(problem) or [])
    env.reset(seed=0, options={"prices": 7.0})
    oracle.reset()
    episode, scenario = problems[0].start.episode, env.scenario
    usual = (scenario.tariff * scenario.usual(scenario.prices))[:24].mean()
    assert (episode.tariff == 1).all()
    assert episode.price_factors[48:72].mean() == pytest.approx(usual + (7 - usual) * 0.63, rel=0.01)


def test_under_a_flat_tariff_filling_the_tank_earns_under_a_hundredth_of_the_score():
    """Both pump all that the week needs; one also ends with its tank full, and the other with it low."""
    env = gym.make(CUSTOM_WEEK, scenario=CASES / "faults/operation/overfill.toml", split="nominal", hours=168).unwrapped
    tank = env.scenario.network.tanks[0]

    def score(final_level):
        env.reset(seed=0)
        total, is_on = 0.0, False
        for hour in range(168):
            level, target = env.physics().levels[0], 2.0 if hour < 140 else final_level
            is_on = level < target - 0.3 or (is_on and level < target)
            info = env.step(np.array([2 * is_on - 1]))[4]
            total += info["score_energy"] + info["score_settlement"]
        return total

    low, full = score(2.0), score(tank.max_level - 0.3)
    assert env.physics().levels[0] > tank.max_level - 1
    assert low - full < 0.01 * low


def test_a_policy_takes_its_options_on_the_command_line(qahc):
    policies = 'coupled-energy@targets=["23","32"],ppo@training_seed=1,random@seed=3'
    done = qahc("benchmark", NET1, "--policies", policies, "--episodes", 1, "--hours", 2, "--json")
    assert [row["episodes"] for row in json.loads(done.out)["policies"].values()] == [1, 1, 1]
    found = json.loads(qahc("run", NET1, "--policy", "constant@speeds=[0.8]", "--hours", 2, "--json").out)
    assert found["speed"]["9"] == pytest.approx([0.8, 0.8])
    for policy, words in (("rules@speed=1", "takes none"), ("ppo@effort=1", "no option"), ("oracle@effort=(", "not a")):
        done = qahc("run", NET1, "--policy", policy)
        assert done.code == 2 and words in done.err
