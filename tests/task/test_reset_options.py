import copy

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episodes import NET1, RICHMOND, THREE_NODE, random_actions
from qahc_env import InputError, Notice
from qahc_env.task.recording import Recording
from qahc_env.verification import tolerances_for, verify_operation


def infos_of(env, actions):
    infos = [env.step(action)[4] for action in actions]
    return {key: np.array([info[key] for info in infos]) for key in infos[0]}


def test_an_option_replaces_its_part_of_the_episode_and_no_other():
    env = gym.make(NET1).unwrapped
    drawn = env.decode(env.reset(seed=3)[0])
    seen = env.decode(env.reset(seed=3, options={"tank_levels": {2: 41.5}, "chlorine": {"13": 0.25}})[0])
    changed = {name: value for name, value in seen.items() if value != drawn[name]}
    assert changed == pytest.approx({"level:2": 41.5, "level:2 at start": 41.5, "chlorine:13": 0.25})


def test_options_hold_for_one_episode():
    used, fresh = gym.make(RICHMOND), gym.make(RICHMOND)
    used.reset(seed=3, options={"prices": 1.0, "demand_factors": 2, "chlorine": 0, "tank_levels": 1})
    fresh.reset(seed=3)
    np.testing.assert_equal(*((env.reset(), env.step(np.ones(7))) for env in (used, fresh)))


def test_one_concentration_fills_the_pipes_and_leaves_the_source():
    """With no decay and no boosters, the far end holds the starting water for an hour."""
    keys = {"chlorine": {"bulk_decay": 0, "wall_decay": 0, "boosters": []}}
    env = gym.make(NET1, settings=keys).unwrapped
    env.reset(seed=0, options={"chlorine": 0.123})
    env.step(np.ones(1))
    chlorine = dict(zip(env.physics().node_ids, env.physics().chlorine, strict=True))
    assert [chlorine[node] for node in ("32", "2", "9")] == pytest.approx([0.123, 0.123, 1.0])


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.sampled_from([NET1, RICHMOND]), st.integers(0, 10**6), st.sampled_from([24, 30, 48]))
def test_every_pump_pays_the_prices_given_and_demand_follows_its_factors(task, seed, count):
    env, random = gym.make(task).unwrapped, np.random.default_rng(seed)
    prices, factors = random.normal(0.2, 0.2, count), random.uniform(0, 1.5, 24)
    seen = env.decode(env.reset(seed=seed, options={"prices": pd.Series(prices), "demand_factors": factors})[0])
    info = infos_of(env, random_actions(env, seed))
    assert info["energy_cost"] == pytest.approx(prices[:24] * info["energy_kwh"])
    assert [seen[f"price:+{hour}h"] for hour in range(24)] == pytest.approx(prices[:24], abs=1e-5)
    assert seen["price:buy_back"] == pytest.approx(max(prices[:24].mean(), 0), abs=1e-5)
    usual = gym.make(task, split="nominal")
    usual.reset(seed=0)
    assert info["requested_m3"] == pytest.approx(factors * infos_of(usual, random_actions(env, 0))["requested_m3"])


def test_the_last_day_of_prices_repeats_and_prices_past_the_next_day_get_a_notice():
    env = gym.make(NET1).unwrapped
    env.reset(seed=0, options={"prices": np.arange(30) / 100})
    for _ in range(24):
        observation, *_ = env.step(np.ones(1))
    ahead = [env.decode(observation)[f"price:+{hour}h"] * 100 for hour in range(24)]
    assert ahead == pytest.approx([*range(24, 30), *range(6, 24)], abs=1e-4)
    with pytest.warns(Notice, match="the last 2 values"):
        env.reset(options={"prices": [0.1] * 50})


@pytest.mark.parametrize("task", [NET1, THREE_NODE])
def test_two_days_joined_by_start_from_are_one_episode_of_two_days(task):
    random = np.random.default_rng(0)
    prices, factors, actions = random.uniform(0, 0.2, 48), random.uniform(0.8, 1.2, 48), random.uniform(-1, 1, (48, 1))
    whole, daily = gym.make(task, hours=48).unwrapped, gym.make(task).unwrapped
    whole.reset(seed=0, options={"prices": prices, "demand_factors": factors})
    daily.reset(seed=0, options={"prices": prices[:24], "demand_factors": factors[:24]})
    expected, _ = infos_of(whole, actions), infos_of(daily, actions[:24])
    daily.reset(seed=1, options={"start_from": daily.physics(), "prices": prices[24:], "demand_factors": factors[24:]})
    second_day = infos_of(daily, actions[24:])
    for key in ("energy_cost", "chlorine_kg", "compliance", "pump_starts"):
        assert second_day[key] == pytest.approx(expected[key][24:], abs=1e-5), key
    assert daily.physics().chlorine == pytest.approx(whole.physics().chlorine, abs=1e-6)


def test_an_episode_with_options_replays_in_epanet():
    """EPANET is handed the export, with our speeds, and works out the cost from the prices in it."""
    env = gym.make(RICHMOND, hours=6).unwrapped
    env.reset(
        seed=0, options={"prices": [1, 9, 2, 8, 3, 7], "tank_levels": 1.2, "demand_factors": 1.1, "chlorine": 0.4}
    )
    recording = Recording(env.scenario, env.episode_state)
    for _ in range(6):
        env.step(np.zeros(7))
        recording.add(env.episode_state)
    assert verify_operation(recording.operation(), recording.trace).exceeded(tolerances_for(RICHMOND)) == []


QUARTER_HOURS = pd.Series(0.1, pd.date_range("2024-01-01", periods=48, freq="15min", tz="Europe/Berlin"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tank_level": 40}, "Did you mean 'tank_levels'"),
        ({"tank_levels": {"3": 40}}, "no tank '3'"),
        ({"tank_levels": {"2": 50}}, "50 is outside tank 2"),
        ({"tank_levels": {"2": [33, 40]}}, "one number"),
        ({"tank_levels": [40, 40]}, "each of the 1 tanks"),
        ({"tank_levels": 40, "chlorine": -1}, "-1 is outside"),
        ({"chlorine": {"13": np.nan}}, "finite"),
        ({"prices": [0.1] * 23}, "24 hours"),
        ({"prices": [[0.1] * 24] * 24}, "shape"),
        ({"prices": "0.1"}, "finite numbers"),
        ({"prices": QUARTER_HOURS}, "an hour apart"),
        ({"demand_factors": [-1] * 24}, "outside 0"),
        ({"start_from": {"2": 40}}, r"what physics\(\) returns"),
        ("tank_levels", "a dict"),
    ],
)
@pytest.mark.parametrize("is_vector", [False, True])
def test_a_bad_option_is_named_and_changes_nothing(options, cause, is_vector):
    env = gym.make_vec(NET1, 2) if is_vector else gym.make(NET1).unwrapped
    action = np.ones(env.action_space.shape)
    env.reset(seed=0)
    env.step(action)
    untouched = copy.deepcopy(env)
    with pytest.raises(InputError, match=cause):
        env.reset(seed=5, options=options)
    np.testing.assert_equal((env.step(action), env.reset()), (untouched.step(action), untouched.reset()))


def test_start_from_refuses_another_network_grid_or_number_of_copies():
    others = gym.make(THREE_NODE), gym.make(NET1, dosing="agent"), gym.make_vec(NET1, 2)
    for other, cause in zip(others, ("another network", "chlorine grid", "2 copies"), strict=True):
        other.reset(seed=0)
        with pytest.raises(InputError, match=cause):
            gym.make(NET1).reset(options={"start_from": other.unwrapped.physics()})


def test_a_batch_takes_options_for_all_copies_for_some_or_for_each():
    envs, singles = gym.make_vec(NET1, 3), gym.make_vec(NET1, 3, "sync")
    options = {"tank_levels": 41.5, "prices": [0.3] * 48}
    np.testing.assert_equal(envs.reset(seed=0, options=options), singles.reset(seed=0, options=options))
    envs.reset(options={"tank_levels": 35, "reset_mask": np.array([False, True, False])})
    assert envs.physics().levels[:, 0] == pytest.approx([41.5, 35, 41.5])
    envs.reset(options=[{"tank_levels": level} for level in (33, 34, 36)])
    envs.reset(options={"start_from": envs.physics()})
    assert envs.physics().levels[:, 0] == pytest.approx([33, 34, 36])


@pytest.mark.parametrize("field", ["levels", "chlorine"])
def test_start_from_does_not_pass_over_an_edit(field):
    env = gym.make(NET1).unwrapped
    env.reset(seed=0)
    physics = env.physics()
    getattr(physics, field)[0] += 0.5
    with pytest.raises(InputError, match="have been edited"):
        env.reset(options={"start_from": physics})


def test_the_times_of_a_series_are_set_against_the_episodes():
    env = gym.make(NET1)
    prices = pd.Series(np.arange(48) / 100, pd.date_range("2024-05-01 07:00", periods=48, freq="h"))
    observation, _ = env.reset(options={"prices": prices})
    assert env.unwrapped.decode(observation)["price:+0h"] == pytest.approx(prices["2024-05-02 00:00"], abs=1e-6)
    with pytest.raises(InputError, match="do not cover 24 hours from 00:00"):
        env.reset(options={"prices": prices[:24]})
    with pytest.raises(InputError, match="not an hour apart"):
        env.reset(options={"prices": pd.Series(0.1, pd.period_range("2024-05-01", periods=48, freq="30min"))})
