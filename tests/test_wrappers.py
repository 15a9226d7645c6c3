"""`OnOffActions`, and `evaluate` through wrappers."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import qahc_baselines
from episodes import NET1, RICHMOND
from qahc_env import InputError, Notice, OnOffActions, Results, evaluate
from qahc_env.evaluation.benchmark import Entry, benchmark
from qahc_env.evaluation.cluster import Workers
from qahc_env.evaluation.leaderboard import leaderboards
from qahc_env.evaluation.player import wrapper_names
from qahc_env.scenario.load import load_scenario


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
        ([lambda env: wrappers.TimeLimit(env, 2)], "after 2 of its 24 hours"),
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


class Seer(gym.ActionWrapper):
    def action(self, action):
        self.unwrapped.look_ahead(action[None, None])
        return action


class Modeller(gym.ObservationWrapper):
    def observation(self, seen):
        self.unwrapped.gramian_model()
        return seen


class HandsOver(gym.ActionWrapper):
    def action(self, action):
        self.unwrapped.hand_pumps_to_file_controls()
        return action


@pytest.mark.parametrize(
    ("wrap", "privilege"),
    [
        (all_chlorine, "reads physics() through the wrapper all_chlorine (TransformObservation)"),
        (FreeEnergy, "sets prices through its wrappers"),
        (Seer, "reads the future with look_ahead() through the wrapper Seer"),
        (Modeller, "reads gramian_model() through the wrapper Modeller"),
        (HandsOver, "acts inside the hour with hand_pumps_to_file_controls() through the wrapper HandsOver"),
    ],
)
def test_the_wrapper_that_does_what_no_agent_may_is_named(wrap, privilege, tmp_path):
    evaluate(steady, NET1, 2, wrappers=[wrappers.ClipAction, wrap, wrappers.ClipAction], hours=2).save(tmp_path)
    assert Results.load(tmp_path)[0].privilege == privilege


def test_a_policy_cannot_take_its_stand_ins_physics_for_the_episodes():
    def peeker(env):
        assert len(env.unwrapped.physics().node_ids) == 11  # while it is built, there is no episode to mistake it for
        return lambda observation: env.unwrapped.physics().speed

    def simulator(env):
        def policy(observation):
            env.reset(seed=0, options={"tank_levels": env.unwrapped.decode(observation)["level:2"]})
            return env.unwrapped.physics().speed * 0.3

        return policy

    with pytest.raises(InputError, match=r"cannot read physics\(\)"):
        scores(peeker)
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
    return wrapper_names(load_scenario(NET1), [wrap])[0]


def test_wrappers_that_differ_in_a_partials_arguments_keep_their_own_results(tmp_path):
    wraps, scenario = [partial(slowed, by=by) for by in (0.1, 0.2)], load_scenario(NET1, hours=2)
    for wrap in wraps:
        evaluate(steady, NET1, 1, wrappers=[wrap], hours=2).save(tmp_path)
    entries = [Entry("steady", steady, scenario, "test", range(2), wrappers=(wrap,)) for wrap in wraps]
    with pytest.warns(Notice, match="reused 1 of 2"):
        benchmark(entries, Workers(), tmp_path)
    assert {saved.label: saved.seeds for saved in Results.load(tmp_path)} == {
        "steady with slowed(by=0.1) (TransformAction)": [0, 1],
        "steady with slowed(by=0.2) (TransformAction)": [0, 1],
    }


@pytest.mark.parametrize(
    ("argument", "text"),
    [
        (np.float64(0.5), "0.5"),
        ({"b": np.arange(2), "a": {"y", "x"}}, "{'a': {'x', 'y'}, 'b': [0, 1]}"),
        ((slowed, np.tanh, lambda: 0), "[slowed, tanh, <lambda>]"),
        (partial(np.clip, max=1), "clip(max=1)"),
        (object(), "object"),
        (np.random.default_rng(0), "Generator(PCG64)"),
    ],
)
def test_a_name_has_nothing_that_depends_on_the_process(argument, text):
    assert name_of(partial(slowed, given=argument)) == f"slowed(given={text}) (TransformAction)"


def test_a_class_and_a_long_argument_are_named_briefly():
    assert name_of(partial(OnOffActions, speeds=[0.9])) == "OnOffActions(speeds=[0.9])"
    first, second = (name_of(partial(slowed, given=np.arange(5000) == at)) for at in (2000, 2001))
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


def test_wrappers_travel_to_workers_from_a_script_and_from_beside_it(tmp_path):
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
        "if __name__ == '__main__':\n"
        "    ppo = functools.partial(qahc_agents.load, 'ppo')\n"
        "    for keywords in ({}, {'wrappers': [wrap]}, {'wrappers': [wrap], 'jobs': 2}):\n"
        f"        results = qahc_env.evaluate(ppo, {NET1!r}, 3, hours=3, **keywords)\n"
        "        print(results.episodes['score'], results.privilege)\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    exact, serial, spread = done.stdout.splitlines()
    assert serial == spread and serial.endswith("wrap (Noise)") and serial[:40] != exact[:40]


def test_on_off_actions_refuse_a_box_that_was_rescaled():
    with pytest.raises(InputError, match="our own actions"):
        OnOffActions(wrappers.RescaleAction(gym.make(NET1), np.float32(0), np.float32(1)))
