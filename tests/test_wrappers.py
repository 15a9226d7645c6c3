"""`OnOffActions`, and `evaluate` through wrappers."""

import copy
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import qahc_baselines
from episodes import NET1, RICHMOND
from qahc_env import InputError, OnOffActions, Results, evaluate
from qahc_env.evaluation.leaderboard import leaderboards
from qahc_env.evaluation.wrapping import wrapped


def steady(env):
    return lambda observation: np.array([0.3])


def scores(make_policy, *wraps, **keywords):
    return evaluate(make_policy, NET1, 2, wrappers=wraps, hours=4, **keywords).episodes["score"]


def test_each_bit_switches_one_pump():
    env = OnOffActions(gym.make(RICHMOND))
    assert env.action_space == gym.spaces.Discrete(128)
    env.reset(seed=0)
    for action, speeds in ((0, [0] * 7), (np.int64(127), [1] * 7), (np.array(0b101), [1, 0, 1, 0, 0, 0, 0])):
        env.step(action)
        assert env.unwrapped.physics().speed.tolist() == speeds
    for bad in (128, -1, 1.0, [1], None, True):
        with pytest.raises(InputError, match="from 0 to 127"):
            env.step(bad)
    assert gym.make(env.spec).action_space == env.action_space


def test_what_on_means_can_be_chosen():
    env = OnOffActions(gym.make(NET1, dosing="agent"), speeds=[0.8], doses=[0.5, 0.25])
    assert env.action(0b101) == pytest.approx(env.unwrapped.action_for([0.8], [0, 0.25]))
    for bad in (env, gym.make_vec(NET1, 2)):
        with pytest.raises(InputError, match="single environment with our own actions"):
            OnOffActions(bad)


def test_a_policy_is_built_and_played_through_the_wrappers_in_their_order():
    def make_policy(env):
        assert (env.action_space, env.observation_space.shape[0]) == (gym.spaces.Discrete(2), 3)
        return lambda observation: int(len(observation) == 3)

    stacked = lambda env: wrappers.FrameStackObservation(env, 3)  # noqa: E731
    results = evaluate(make_policy, NET1, 2, wrappers=[OnOffActions, stacked], hours=4)
    assert results.episodes["score"] == scores(lambda env: lambda observation: np.ones(1))
    assert (results.wrappers, results.privilege) == (["OnOffActions", "FrameStackObservation"], None)


class Repeat(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


@pytest.mark.parametrize("wrap", [lambda env: wrappers.TransformReward(env, lambda reward: 100), Repeat])
def test_the_score_stays_the_tasks_own(wrap):
    assert scores(steady, wrap) == scores(steady)


class OtherSeed(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=7)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([lambda env: wrappers.TimeLimit(env, 2)], "after 2 of its 24 steps"),
        ([OtherSeed], "must be reset once, with that seed"),
        ([lambda env: None], "must return env inside"),
        ([lambda env: gym.make(NET1)], "must return env inside"),
        (Repeat, "a list of functions"),
    ],
)
def test_a_wrapper_cannot_choose_shorten_or_replace_the_episode(given, cause):
    with pytest.raises(InputError, match=cause):
        evaluate(steady, NET1, 1, wrappers=given)


def all_chlorine(env):
    return wrappers.TransformObservation(env, lambda seen: env.unwrapped.physics().chlorine, None)


class FreeEnergy(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"prices": 0})


def in_a_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def doing(deed):
    return lambda env: wrappers.TransformAction(env, lambda action: (deed(env.unwrapped), action)[1], None)


class Twin(gym.Wrapper):
    """Its copy is made before there is an episode."""

    def __init__(self, env):
        super().__init__(env)
        self.twin = copy.deepcopy(env)

    def reset(self, *, seed=None, options=None):
        self.twin.reset(seed=seed)
        self.twin.step(ON)
        return self.env.reset(seed=seed)


ON = np.ones(1)
DEEDS = [
    ("reads physics()", lambda env: env.physics()),
    ("reads physics()", lambda env: copy.deepcopy(env).physics()),
    ("reads gramian_model()", lambda env: env.gramian_model()),
    ("reads the future with look_ahead()", lambda env: env.look_ahead(ON[None, None])),
    ("reads the future with look_ahead()", lambda env: in_a_thread(env.look_ahead, ON[None, None])),
    ("reads the future by stepping a copy", lambda env: copy.deepcopy(copy.deepcopy(env)).step(ON)),
    ("pickles the episode with its future", lambda env: pickle.loads(pickle.dumps(env)).step(ON)),
    ("acts inside the hour with hand_pumps_to_file_controls()", lambda env: env.hand_pumps_to_file_controls()),
    ("knows the episode", lambda env: env.episode_state),
]


@pytest.mark.parametrize(
    ("privilege", "wrap"),
    [
        ("reads physics()", all_chlorine),
        ("sets prices", FreeEnergy),
        ("reads the future by stepping a copy", Twin),
        *((privilege, doing(deed)) for privilege, deed in DEEDS),
    ],
)
def test_a_wrapper_that_does_what_no_agent_may_is_marked(privilege, wrap, tmp_path):
    evaluate(steady, NET1, 2, wrappers=[wrappers.ClipAction, wrap, wrappers.ClipAction], hours=2).save(tmp_path)
    assert Results.load(tmp_path)[0].privilege == f"{privilege} through its wrappers"


def test_the_copy_that_gymnasium_makes_of_a_wrappers_arguments_is_no_privilege():
    def decoded(env):
        return wrappers.TransformObservation(env, env.unwrapped.decode, None)

    assert evaluate(steady, NET1, 1, wrappers=[decoded], hours=1).privilege is None


@pytest.mark.parametrize("deed", [lambda env: env.step(ON), lambda env: env.look_ahead(ON[None, None])])
def test_a_forked_process_cannot_mark_the_results_so_it_is_refused(deed, monkeypatch):
    def as_a_child(env):
        monkeypatch.setattr(os, "getpid", lambda: -1)
        deed(env)

    with pytest.raises(InputError, match="forked process"):
        scores(steady, doing(as_a_child))


@pytest.mark.parametrize("deed", [lambda env: env.step(ON), *(deed for _, deed in DEEDS)])
def test_a_policy_cannot_take_its_stand_in_for_the_episode(deed):
    with pytest.raises(InputError, match="is a stand-in"):
        scores(lambda env: lambda observation: deed(env.unwrapped))


def test_nor_hand_over_its_pumps_as_it_is_made():
    with pytest.raises(InputError, match=r"hand_pumps_to_file_controls.*is a stand-in"):
        scores(lambda env: env.unwrapped.hand_pumps_to_file_controls())


def test_nor_ask_an_oracle_that_plans_on_the_stand_in():
    def make_policy(env):
        return lambda observation, oracle=qahc_baselines.make("oracle", env): oracle.reset()  # noqa: B008

    with pytest.raises(InputError, match=r"knows the episode.*is a stand-in"):
        scores(make_policy)


def test_whatever_else_the_environment_offers_tells_nothing_of_an_episode():
    """A new public method belongs in one of these two sets."""
    guarded = {"step", "physics", "gramian_model", "look_ahead", "hand_pumps_to_file_controls", "episode_state"}
    harmless = {"scenario", "observation_names", "action_names", "action_for", "decode", "warns_of_convergence"}
    harmless.add("observation_elements")
    env = gym.make(NET1).unwrapped
    own = {name for name in dir(env) if not name.startswith("_")} - set(dir(gym.Env))
    assert own | {"step"} == guarded | harmless | {"action_space", "observation_space"}


def test_a_policy_may_read_its_stand_in_as_it_is_made_and_run_it_as_a_simulator():
    def simulator(env):
        assert len(env.unwrapped.physics().node_ids) == 11

        def policy(observation):
            env.reset(seed=0, options={"tank_levels": env.unwrapped.decode(observation)["level:2"]})
            return env.unwrapped.physics().speed * 0.3

        return policy

    assert scores(simulator) == scores(steady)


def test_a_stated_privilege_is_kept_beside_a_wrappers():
    results = evaluate(lambda env: qahc_baselines.make("file-controls", env), NET1, 1, wrappers=[FreeEnergy], hours=2)
    assert results.privilege == "acts inside the hour and sets prices through its wrappers"


def test_results_with_and_without_wrappers_are_kept_apart_on_one_board(tmp_path):
    for given in ([], [Repeat]):
        evaluate(steady, NET1, 1, wrappers=given, hours=2).save(tmp_path)
    (board,) = leaderboards(Results.load(tmp_path))
    assert set(board.rows) == {"steady", "steady with Repeat"}


def slowed(env, by=0.0, **unused):
    return wrappers.TransformAction(env, lambda action: np.asarray(action) - by, None)


def name_of(wrap):
    return wrapped(gym.make(NET1), [wrap])[1][0]


def test_wrappers_that_differ_in_a_partials_arguments_keep_their_own_results(tmp_path):
    for by in (0.1, 0.2):
        evaluate(steady, NET1, 1, wrappers=[partial(slowed, by=by)], hours=2).save(tmp_path)
    assert {saved.label for saved in Results.load(tmp_path)} == {
        "steady with slowed(by=0.1) (TransformAction)",
        "steady with slowed(by=0.2) (TransformAction)",
    }


def test_a_class_and_a_long_argument_are_named_briefly():
    assert name_of(partial(OnOffActions, speeds=[0.9])) == "OnOffActions(speeds=[0.9])"
    first, second = (name_of(partial(slowed, given=np.arange(500) == at)) for at in (200, 201))
    assert first != second and len(first) < 80


def test_the_played_environment_has_a_spec_that_makes_it_again():
    specs = []

    def note_spec(env):
        specs.append(env.spec)
        return env

    evaluate(steady, NET1, 1, "shift", wrappers=[wrappers.ClipAction, note_spec], hours=2)
    played, stand_in = specs
    assert played.id == stand_in.id == NET1
    again, same = gym.make(played), gym.make(NET1, split="shift", hours=2)
    np.testing.assert_equal(again.reset(seed=0), same.reset(seed=0))


def test_wrappers_travel_to_workers_from_a_script_without_a_main_guard_and_from_beside_it(tmp_path):
    Path(tmp_path, "noise.py").write_text(
        "import gymnasium as gym\n"
        "class Noise(gym.ObservationWrapper):\n"
        "    def observation(self, seen):\n"
        "        return seen + self.np_random.normal(0, 0.2) + 0 * self.unwrapped.physics().hour\n"
    )
    Path(tmp_path, "script.py").write_text(
        "import functools, qahc_agents, qahc_env, noise\n"
        "def wrap(env):\n"
        "    return noise.Noise(env)\n"
        "ppo = functools.partial(qahc_agents.load, 'ppo')\n"
        "for keywords in ({}, {'wrappers': [wrap]}, {'wrappers': [wrap], 'jobs': 2}):\n"
        f"    results = qahc_env.evaluate(ppo, {NET1!r}, 3, hours=3, **keywords)\n"
        "    print(results.episodes['score'], results.privilege, results.wrappers)\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    exact, serial, spread = done.stdout.splitlines()
    assert serial == spread and serial.endswith("wrappers ['wrap (Noise)']") and serial[:40] != exact[:40]


def test_on_off_actions_refuse_a_box_that_was_rescaled():
    with pytest.raises(InputError, match="our own actions"):
        OnOffActions(wrappers.RescaleAction(gym.make(NET1), np.float32(0), np.float32(1)))
