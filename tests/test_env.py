import copy
import json
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

import qahc_env
from episodes import NET1, TASKS, play, random_actions

INFO_KEYS = {
    "energy_kwh", "energy_cost", "chlorine_kg", "served", "compliance", "cost", "gramian_trace", "pump_starts",
    "requested_m3", "converged", "score_energy", "score_chlorine", "score_settlement", "score_noncompliant",
    "score_unserved", "score_low_level", "idle_kwh", "idle_cost",
}  # fmt: skip


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("dosing", ["setpoint", "agent", "mpc"])
def test_gymnasiums_checker_passes_without_a_warning(task, dosing, recwarn):
    check_env(gym.make(task, dosing=dosing).unwrapped)
    assert not recwarn.list


def test_stepping_loads_no_heavy_library_and_leaves_no_file(tmp_path):
    code = """
import gymnasium as gym, json, sys
env = gym.make("qahc_env:QAHC-Net1-v0")
env.reset(seed=0)
env.step(env.action_space.sample())
print(json.dumps(sorted({"torch", "cvxpy", "wntr", "epyt", "matplotlib", "pandas"} & set(sys.modules))))
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == []
    assert list(tmp_path.iterdir()) == []


def test_an_episode_ends_terminated_and_then_needs_a_reset():
    env = gym.make(NET1, hours=3)
    _, info = env.reset(seed=0)
    steps = [env.step(np.ones(1)) for _ in range(3)]
    assert [(step[2], step[3]) for step in steps] == [(False, False), (False, False), (True, False)]
    for each in (info, *(step[4] for step in steps)):
        assert set(each) == INFO_KEYS
        assert {type(value) for value in each.values()} == {np.float64}
    with pytest.raises(ResetNeeded):
        env.step(np.ones(1))
    with pytest.raises(ResetNeeded):
        gym.make(NET1).unwrapped.step(np.ones(1))


@pytest.mark.parametrize("bad", [[np.nan], [np.inf], [0.1, 0.2], [[0.1]], 0.5, [], None, ["fast"], [1j], [[1], [1, 2]]])
def test_a_bad_action_raises_and_changes_nothing(bad):
    env = gym.make(NET1)
    env.reset(seed=1)
    env.step(np.zeros(1))
    untouched = copy.deepcopy(env)
    with pytest.raises(ValueError, match="an action must"):
        env.step(bad)
    np.testing.assert_equal(env.step(np.ones(1)), untouched.step(np.ones(1)))


def test_a_finite_action_outside_the_box_is_clipped():
    env = gym.make(NET1, dosing="agent")
    actions = random_actions(env, 0) * 4
    actions[0] = 1e300
    np.testing.assert_equal(play(env, actions, seed=0), play(env, np.clip(actions, -1, 1), seed=0))


@pytest.mark.parametrize(("action", "speed"), [(-1, 0), (-0.601, 0), (-0.6, 0.7), (0.2, 0.85), (1, 1)])
def test_the_lowest_fifth_is_off_and_the_rest_is_linear(action, speed):
    env = gym.make(NET1)
    observation = play(env, [[action]], seed=0).observations[-1]
    assert env.unwrapped.decode(observation)["speed:9"] == pytest.approx(speed, abs=1e-6)


def test_the_lower_half_is_off_for_a_pump_of_one_speed():
    env = gym.make(NET1, settings={"pumps": {"min_speed": 1.0}})
    observations = play(
        env, [[-0.01], [0.0], env.unwrapped.action_for([1]), env.unwrapped.action_for([0])]
    ).observations
    assert env.unwrapped.decode(observations)["speed:9"][1:] == pytest.approx([0, 1, 1, 0])


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.just(0.0) | st.floats(0.7, 1.0), st.floats(0, 2))
def test_action_for_gives_the_speed_and_dose_asked_for(speed, dose):
    env = gym.make(NET1, dosing="agent").unwrapped
    action = env.action_for([speed], doses=[dose, 0])
    assert action in env.action_space
    play(env, [action])
    assert env.episode_state.speeds == pytest.approx([speed], abs=1e-6)
    assert env.episode_state.simulator.doses[0] == pytest.approx([dose, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("dosing", "speeds", "doses"),
    [
        *[("setpoint", speeds, None) for speeds in ([0.5], [1.1], [-1], [np.nan], [1, 1], ["x"])],
        ("setpoint", [1], [1, 1]),
        *[("agent", [1], doses) for doses in (None, [1], [1, 2.1], [-0.1, 0])],
    ],
)
def test_action_for_refuses_what_is_out_of_range(dosing, speeds, doses):
    with pytest.raises(ValueError, match=r"speeds|doses"):
        gym.make(NET1, dosing=dosing).unwrapped.action_for(speeds, doses)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("dosing", ["setpoint", "mpc"])
def test_a_copy_goes_on_exactly_as_the_original_and_apart_from_it(duplicate, dosing):
    env = gym.make(NET1, dosing=dosing, hours=6)
    actions = random_actions(env, 2)
    play(env, actions[:3], seed=5)
    twin = duplicate(env)
    futures = [([each.step(action) for action in actions[3:]], each.reset()) for each in (env, twin)]
    np.testing.assert_equal(*futures)


def test_an_episode_does_not_depend_on_what_was_played_before():
    used, fresh = gym.make(TASKS[1]), gym.make(TASKS[1])
    actions = random_actions(used, 0)
    play(used, -actions, seed=9)
    fresh.reset(seed=9)
    np.testing.assert_equal(play(used, actions, seed=None), play(fresh, actions, seed=None))


def test_unseeded_environments_differ():
    assert not np.array_equal(gym.make(NET1).reset()[0], gym.make(NET1).reset()[0])


def test_a_subset_of_the_groups_has_the_same_entries_and_rewards():
    full, part = gym.make(NET1), gym.make(NET1, observe=["price", "level"])
    names, actions = part.unwrapped.observation_names, random_actions(full, 0)
    assert names == [name for name in full.unwrapped.observation_names if name.startswith(("level:", "price:"))]
    whole, subset = play(full, actions), play(part, actions)
    picked = [full.unwrapped.observation_names.index(name) for name in names]
    np.testing.assert_equal(subset.observations, whole.observations[:, picked])
    np.testing.assert_equal(subset.rewards, whole.rewards)
    assert set(subset.info) == INFO_KEYS - {"gramian_trace"}


def test_observations_decode_to_what_happened():
    env = gym.make(NET1)
    played = play(env, np.ones((24, 1)), seed=3)
    seen, info = env.unwrapped.decode(played.observations), played.info
    assert seen["price:+0h"][:24] * info["energy_kwh"] == pytest.approx(info["energy_cost"], abs=1e-5)
    assert seen["price:+5h"][:19] == pytest.approx(seen["price:+0h"][5:24], abs=1e-7)
    assert seen["price:buy_back"] == pytest.approx(seen["price:+0h"][:24].mean(), abs=1e-7)
    assert seen["price:credit"] == pytest.approx(max(seen["price:+0h"][:24].min(), 0), abs=1e-7)
    assert seen["clock:hours_left"] == pytest.approx(range(24, -1, -1), abs=1e-5)
    assert seen["clock:sin"][6] == pytest.approx(1)
    assert seen["level:2 at start"] == pytest.approx(seen["level:2"][0])
    assert seen["gramian:trace"][1:] == pytest.approx(info["gramian_trace"], abs=1e-6)
    assert seen["chlorine:2"][-1] == pytest.approx(env.unwrapped.episode_state.simulator.chlorine.node[-1], abs=1e-6)


@pytest.mark.parametrize("task", TASKS)
def test_observations_are_scaled_to_about_one(task):
    env = gym.make(task)
    observations = np.concatenate([play(env, random_actions(env, seed), seed).observations for seed in range(10)])
    assert np.quantile(np.abs(observations), 0.95, axis=0).max() < 2.5


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("split", ["test", "shift"])
def test_the_observed_proxies_equal_a_dense_computation(task, split):
    env = gym.make(task, split=split).unwrapped
    env.reset(seed=4)
    for action in random_actions(env, 1)[:4]:
        observation, *_, info = env.step(action)
        model, seen = env.gramian_model(), env.decode(observation)
        a, pushed, c = model.A.toarray(), model.B.toarray(), model.C.toarray()
        responses = []
        for _ in range(model.steps):
            responses.append(c @ pushed)
            pushed = a @ pushed
        stacked = np.hstack(responses)
        values = np.linalg.eigvalsh(stacked @ stacked.T)
        controllable, reach = values[values > 1e-6], stacked.sum(axis=1)
        assert info["gramian_trace"] == pytest.approx(values.sum(), rel=1e-4, abs=1e-12)
        assert [value for name, value in seen.items() if "reach" in name] == pytest.approx(reach, abs=1e-4)
        assert seen["gramian:coverage"] == pytest.approx(np.mean(reach > 0.05), abs=1e-4)
        assert seen["gramian:log_det"] == pytest.approx(np.log(controllable).sum(), rel=1e-4, abs=1e-4)
        smallest = controllable[0] if len(controllable) else 1e-6
        assert 10 ** seen["gramian:log10_min_eigenvalue"] == pytest.approx(smallest, rel=1e-4)


@pytest.mark.parametrize("task", [NET1, TASKS[2]])
def test_at_least_three_proxies_move_with_the_speed(task):
    env = gym.make(task, split="nominal").unwrapped
    slow, fast = (play(env, [env.action_for([speed])]).observations[-1] for speed in (0.8, 1.0))
    moved = [name for name, change in zip(env.observation_names, fast - slow, strict=True) if abs(change) > 1e-3]
    assert sum(name.startswith("gramian:") for name in moved) >= 3


def test_look_ahead_equals_stepping_and_changes_nothing():
    env = gym.make(NET1).unwrapped
    play(env, np.ones((20, 1)), seed=2)
    plans = np.random.default_rng(0).uniform(-1, 1, (3, 4, 1))
    foreseen = env.look_ahead(plans)
    for at, plan in enumerate(plans):
        twin = copy.deepcopy(env)
        steps = [twin.step(action) for action in plan]
        assert foreseen["reward"][at].tolist() == [step[1] for step in steps]
        assert foreseen["gramian_trace"][at].tolist() == [step[4]["gramian_trace"] for step in steps]
    for bad, cause in ((np.zeros((1, 5, 1)), "4 left"), (np.zeros((4, 1)), "shape"), (plans * np.nan, "finite")):
        with pytest.raises(ValueError, match=cause):
            env.look_ahead(bad)
    with pytest.raises(qahc_env.InputError, match="same shape"):
        env.look_ahead([[[0.0]], [[0.0], [0.0]]])


def test_half_a_step_is_not_shown_as_the_state():
    env = gym.make(NET1).unwrapped
    env.reset(seed=0)
    env.episode_state.is_under_way = False  # as an interrupt leaves it
    for read in (env.physics, env.gramian_model, lambda: env.look_ahead(np.zeros((1, 1, 1)))):
        with pytest.raises(gym.error.ResetNeeded):
            read()
    env.reset()
    assert env.physics().hour == 0


def test_action_for_refuses_speeds_and_doses_of_different_counts():
    with pytest.raises(qahc_env.InputError, match="same leading axes"):
        gym.make(NET1, dosing="agent").unwrapped.action_for(np.ones((2, 1)), np.ones((3, 2)))


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"split": "tset"}, "Did you mean 'test'"),
        ({"dosing": "mcp"}, "Did you mean 'mpc'"),
        ({"observe": ["levels"]}, "Did you mean 'level'"),
        ({"observe": []}, "observe"),
        ({"hours": 0}, "hours"),
        ({"hours": 1.5}, "hours"),
        ({"hours": 10**9}, "8784"),
        ({"settings": 3}, "dict"),
    ],
)
def test_a_bad_argument_is_named(keywords, cause):
    with pytest.raises(qahc_env.InputError, match=cause):
        gym.make(NET1, **keywords)


def test_decode_keeps_the_leading_axes():
    env = gym.make(NET1, observe=["clock"]).unwrapped
    observations = np.random.default_rng(0).uniform(-1, 1, (2, 4, 3))
    assert env.decode(observations)["clock:cos"] == pytest.approx(observations[..., 1])


def test_action_for_asks_for_missing_doses():
    with pytest.raises(qahc_env.InputError, match=r"doses must be given.*\(10, 22\)"):
        gym.make(NET1, dosing="agent").unwrapped.action_for([0.9])
