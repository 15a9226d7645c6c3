"""`qahc_baselines.Model`, against the environment's own look-ahead."""

import gymnasium as gym
import numpy as np
import pytest

import qahc_baselines
from episodes import NET1, NET1_THM, NET1_WEEK, NET3_WEEK, random_actions
from qahc_env import InputError


def followed(env, actions, seed=0):
    model = qahc_baselines.Model(env)
    model.update(env.reset(seed=seed)[0])
    for action in actions:
        model.update(env.step(action)[0], action)
    return model


@pytest.mark.parametrize(
    ("task", "keys"),
    [
        (NET1, {"observe": ["level", "clock", "price", "demand", "flow", "age"], "age": {"enabled": True}}),
        (NET1_THM, {}),
        (NET3_WEEK, {"step": 900, "valves": {"controlled": "330"}}),
    ],
)
def test_where_nothing_is_hidden_it_gives_what_look_ahead_gives(task, keys):
    env = gym.make(task, split="nominal", settings=keys)
    actions = random_actions(env, 0) + 0.5
    sequences = np.array([actions[5:13], actions[13:21]])
    foreseen, true = followed(env, actions[:5]).roll_out(sequences), env.unwrapped.look_ahead(sequences)
    assert {key: row.shape for key, row in foreseen.items()} == {key: row.shape for key, row in true.items()}
    for key in ("score_energy", "score_settlement", "requested_m3"):
        assert foreseen[key] == pytest.approx(true[key], rel=0.01, abs=1e-4), key
    assert foreseen["reward"].sum(axis=1) == pytest.approx(true["reward"].sum(axis=1), rel=0.05)
    assert foreseen["observation"] == pytest.approx(true["observation"], abs=0.15)
    assert np.abs(foreseen["observation"] - true["observation"]).mean() < 0.01


def test_it_knows_only_what_it_was_told():
    env, other = gym.make(NET1_WEEK, split="test"), gym.make(NET1_WEEK, split="shift")
    model, stranger = qahc_baselines.Model(env), qahc_baselines.Model(other)
    other.reset(seed=9)
    observation, sequences = env.reset(seed=0)[0], np.ones((1, 40, 1))
    for each in (model, stranger):
        each.update(observation)
    np.testing.assert_equal(model.roll_out(sequences), stranger.roll_out(sequences))
    assert (model.roll_out(sequences)["energy_cost"] != env.unwrapped.look_ahead(sequences)["energy_cost"]).all()


def test_it_looks_past_the_end_of_a_week_but_not_of_a_day():
    week = gym.make(NET1_WEEK, hours=4)
    assert followed(week, np.ones((3, 1))).roll_out(np.ones((1, 72, 1)))["reward"].shape == (1, 72)
    with pytest.raises(InputError, match="the episode has 21 left"):
        followed(gym.make(NET1), np.ones((3, 1))).roll_out(np.ones((1, 22, 1)))


@pytest.mark.parametrize("task", [NET1, NET1_WEEK])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_it_takes_an_episodes_last_observation_too(task):
    env = gym.make(task, hours=3, split="nominal", observe=["level", "chlorine", "clock", "speed"])
    seen = followed(env, np.ones((3, 1))).roll_out(np.ones((1, 0, 1)))["observation"]
    true = env.unwrapped.look_ahead(np.ones((1, 0, 1)))["observation"]
    assert seen == pytest.approx(true, abs=0.1)


def test_a_reset_forgets_the_episode_and_bad_input_is_refused():
    env = gym.make(NET1_WEEK)
    model, first = followed(env, np.ones((4, 1))), followed(env, [], seed=1)
    model.reset()
    with pytest.raises(InputError, match=r"call update\(\) first"):
        model.roll_out(np.ones((1, 1, 1)))
    observation = env.reset(seed=1)[0]
    model.update(observation, None)
    for bad, cause in (
        ((observation[1:],), "entries"),
        ((observation, [1, 1]), "shape"),
        ((observation, [np.nan]), "finite"),
    ):
        with pytest.raises(InputError, match=cause):
            model.update(*bad)
    np.testing.assert_equal(model.roll_out(np.ones((1, 5, 1))), first.roll_out(np.ones((1, 5, 1))))
