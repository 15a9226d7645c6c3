"""Trained agents: their files, what they fit, and how the shipped ones score."""

import dataclasses
import functools
import json
import pickle
import shutil
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qahc_agents
import qahc_baselines
from episodes import CASES, CUSTOM, NET1, RICHMOND, TASKS, THREE_NODE, WEEK_TASKS
from qahc_agents import shipped
from qahc_agents.features import Features
from qahc_agents.policy import Agent
from qahc_agents.shipped import FOLDER, shipped_weights
from qahc_agents.weights import read_weights
from qahc_env import InputError, evaluate
from qahc_env.scenario import BUILT_IN
from qahc_env.scenario.load import load_scenario
from qahc_env.task import observations as readings_table
from qahc_env.task.observations import ObservationTable
from studies.manual import WEEK_ABLATIONS

NET1_FILE, BLIND_FILE = FOLDER / "ppo-Net1-0.npz", FOLDER / "ppo-Net1-no-gramian-0.npz"
NO_GRAMIAN = ["level", "chlorine", "clock", "price", "demand", "speed"]


def means(make_policy, task, episodes, **keywords):
    figures = evaluate(make_policy, task, episodes, **keywords).episodes
    return np.mean(figures["score"]), np.mean(figures["compliance"])


def agent(name):
    return lambda env: qahc_agents.load(name, env)


def baseline(name):
    return lambda env: qahc_baselines.make(name, env)


def test_ppo_beats_the_rules_and_the_best_fixed_speed_on_net1():
    score, compliance = means(agent("ppo"), NET1, 100)
    assert compliance >= 0.99
    assert score < 0.9 * min(means(baseline(name), NET1, 100)[0] for name in ("rules", "constant"))


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_each_shipped_agent_beats_the_rules(algorithm, task):
    assert means(agent(algorithm), task, 6)[0] < means(baseline("rules"), task, 6)[0]


@pytest.mark.parametrize(
    "keywords",
    [
        {"split": "shift"},
        {"hours": 12},
        {"hours": 72},
        {"settings": {"hydraulic_step": 300}},
        {"settings": {"chlorine": {"cells": 48}}},
        {"dosing": "agent"},
        {"observe": NO_GRAMIAN},
    ],
    ids=str,
)
def test_ppo_still_beats_the_rules_in_a_variant_of_its_task(keywords):
    assert means(agent("ppo"), NET1, 6, **keywords)[0] < means(baseline("rules"), NET1, 6, **keywords)[0]


def test_an_agent_runs_beside_the_chlorine_mpc():
    env = gym.make(NET1, dosing="mpc")
    assert qahc_agents.load("ppo", env)(env.reset(seed=0)[0]) in env.action_space


@pytest.mark.parametrize(
    ("algorithm", "task", "keywords", "seeds"),
    [
        *((algorithm, task, {}, 5 if task == NET1 else 3) for algorithm in ("ppo", "sac") for task in TASKS),
        ("ppo", NET1, {"dosing": "agent"}, 3),
        ("ppo", NET1, {"observe": NO_GRAMIAN}, 5),
        *(("ppo", task, {}, 3) for task in WEEK_TASKS),
        *(
            ("ppo", task, {"observe": groups.split(",")}, 3)
            for task, ablations in WEEK_ABLATIONS.items()
            for groups in ablations.values()
        ),
    ],
)
def test_shipped_seeds_come_best_first_and_read_just_what_is_observed(algorithm, task, keywords, seeds):
    env = gym.make(task, **keywords)
    found = shipped_weights(algorithm, env.unwrapped.scenario)
    scores = [weights.record.validation_score for weights in found]
    assert sorted(weights.training_seed for weights in found) == list(range(seeds))
    assert scores == sorted(scores) and len({weights.digest for weights in found}) == seeds
    assert all(weights.record.interface.observations == env.unwrapped.observation_names for weights in found)
    assert qahc_agents.load(algorithm, env).weights.digest == found[0].digest
    assert qahc_agents.load(algorithm, env, training_seed=2).weights.training_seed == 2


def test_shipped_weights_are_small():
    assert 0 < sum(path.stat().st_size for path in FOLDER.iterdir()) < 5e6


def test_an_agent_needs_no_torch():
    code = f"""
import sys, gymnasium, qahc_agents
env = gymnasium.make({THREE_NODE!r})
for name in ("ppo", "sac"):
    env.step(qahc_agents.load(name, env)(env.reset()[0]))
assert not {{"torch", "stable_baselines3"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_agent_picks_its_own_entries_from_a_larger_observation_and_from_a_batch():
    small, large = gym.make(NET1, observe=NO_GRAMIAN), gym.make_vec(NET1, num_envs=8)
    one, many = qahc_agents.load(BLIND_FILE, small), pickle.loads(pickle.dumps(qahc_agents.load(BLIND_FILE, large)))
    expected = [one(small.reset(seed=seed)[0]) for seed in range(8)]
    assert np.ptp(expected) > 0.1
    np.testing.assert_allclose(many(large.reset(seed=0)[0]), expected, atol=1e-5)


def test_features_ignore_prices_after_the_end_and_count_the_cheaper_hours():
    names = gym.make(NET1, observe=["clock", "price"]).unwrapped.observation_names
    observations = np.zeros((2, len(names)))
    observations[:, names.index("clock:hours_left")] = 2 * 6 / 24 - 1
    first = names.index("price:+0h")
    observations[:, first : first + 6] = [0, -1, 1, -1, 1, 1]
    observations[1, first + 6 : first + 24] = -1
    features = Features(names, 24)(observations)
    np.testing.assert_array_equal(features[0], features[1])
    assert features[0, -1] == pytest.approx(2.5 / 6)  # this hour counts as a half


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
@pytest.mark.parametrize(
    ("task", "keywords", "cause"),
    [
        (RICHMOND, {}, "network differs"),
        (CUSTOM, {"network": CASES / "boosters.inp"}, "network differs"),
        (NET1, {"dosing": "agent"}, "dose:10"),
        (NET1, {"settings": {"pumps": {"min_speed": 0.8}}}, "0.7 to 1, but here from 0.8 to 1"),
        (NET1, {"observe": NO_GRAMIAN}, "gramian:reach"),
        (NET1, {"settings": {"chlorine": {"sensors": ["13", "2"]}}}, "chlorine:32"),
    ],
)
def test_weights_for_another_scenario_are_refused(task, keywords, cause):
    with pytest.raises(InputError, match=f"ppo-Net1-0.npz: .*another scenario.*{cause}"):
        qahc_agents.load(NET1_FILE, gym.make(task, **keywords))


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
def test_where_nothing_shipped_fits_the_error_says_how_to_train():
    for algorithm, scenario, cause in (
        ("ppo", load_scenario(CASES / "boosters.inp"), "its network"),
        ("sac", load_scenario(NET1, observe=NO_GRAMIAN), "gramian"),
        ("sac", load_scenario(NET1, dosing="agent"), "dose:10"),
    ):
        with pytest.raises(InputError, match=f"{cause}.*qahc train TASK --algo {algorithm}"):
            shipped_weights(algorithm, scenario)


def test_bad_names_seeds_and_observations_are_refused():
    env = gym.make(NET1)
    for name, seed, cause in (("pop", None, "'ppo'"), ("absent.npz", None, "no such file"), ("ppo", 9, "0, 1, 2")):
        with pytest.raises(InputError, match=cause):
            qahc_agents.load(name, env, seed)
    for observation in (np.zeros(3), np.full(env.observation_space.shape, np.nan)):
        with pytest.raises(InputError, match="an observation"):
            qahc_agents.load("ppo", env)(observation)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def with_record(**changes):
    return lambda arrays: arrays | {"record": json.dumps(json.loads(arrays["record"].item()) | changes)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (with_record(format=4), "format 4.*Upgrade"),
        (with_record(kind="qahc checkpoint"), "is a qahc checkpoint file"),
        (with_record(algorithm="dqn"), "algorithm"),
        (lambda arrays: {"x": np.zeros(3)}, "no record"),
        (lambda arrays: arrays | {"record": np.array([Trap()])}, "not a qahc weights file"),
        (lambda arrays: arrays | {"bias_0": arrays["bias_0"] * np.nan}, "bias_0.*finite"),
        (lambda arrays: arrays | {"weight_1": arrays["weight_1"][1:]}, "weight_1.*shape"),
        (lambda arrays: arrays | {"spread": arrays["spread"] * 0}, "spread"),
        (lambda arrays: arrays | {"extra": np.zeros(1)}, "extra"),
        (lambda arrays: {name: array for name, array in arrays.items() if name != "mean"}, "mean"),
    ],
)
def test_a_foreign_or_newer_file_is_refused_and_runs_no_code(change, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with np.load(NET1_FILE) as arrays:
        np.savez("changed.npz", **change(dict(arrays)))
    with pytest.raises(InputError, match=f"changed.npz: .*{cause}"):
        read_weights("changed.npz")
    assert not Path("sprung").exists()


def test_a_stable_baselines_archive_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr("data", "{}")
    with pytest.raises(InputError, match=r"holds 'data'.*docs/training.md.*Score your own model"):
        read_weights(tmp_path / "model.zip")


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_damaged_file_is_refused_or_reads_as_before(tmp_path_factory, place, flipped):
    content, path = bytearray(NET1_FILE.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.npz"
    at = int(place * len(content))
    content[at] ^= flipped
    path.write_bytes(content if flipped else content[:at])
    try:
        weights = read_weights(path)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert weights.digest == read_weights(NET1_FILE).digest


def test_a_file_of_format_1_acts_as_it_did_when_it_was_written():
    """Features are part of the format: changing them would quietly change every user's agent."""
    env = gym.make(THREE_NODE)
    observations = np.sin(np.arange(4 * env.observation_space.shape[0])).reshape(4, -1) / 2
    actions = Agent(read_weights((Path(__file__).parents[1] / "stored") / "agent.npz"), env)(observations)
    np.testing.assert_allclose(actions.ravel(), [0.42918, -0.37715, 0.22098, 0.07586], atol=1e-4)


def saved_again(path, folder, name, **interface):
    """As weights of the newest format, for another task or with other scales."""
    weights = read_weights(path)
    record = weights.record.model_copy(update={"interface": weights.record.interface.model_copy(update=interface)})
    dataclasses.replace(weights, record=record).save(folder / name)
    return folder / name


def actions_on(readings, path, env):
    """What the agent does where its sensors read these, in physical units."""
    table = ObservationTable(env.unwrapped.scenario)
    return qahc_agents.load(path, env)((readings - table.centre) / table.half_range)


def some_readings(env):
    table = ObservationTable(env.unwrapped.scenario)
    return table.decode(np.random.default_rng(0).uniform(-0.5, 0.5, (20, len(table.names))))


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
@pytest.mark.parametrize("settings", [{"chlorine": {"setpoint": 2}}, {"demand": {"scale": 1.2}}], ids=str)
@pytest.mark.parametrize("task", [NET1, "QAHC-Net1-Week-v0", "a user's, with weights of format 1"])
def test_an_agent_acts_alike_on_the_same_readings_however_they_are_scaled(task, settings, tmp_path):
    path = "ppo"
    if task not in BUILT_IN:
        task = shutil.copy(BUILT_IN[NET1], tmp_path / "town.toml")
        path = saved_again(NET1_FILE, tmp_path, "own.npz", task="town.toml", scales=None)
    usual, rescaled = gym.make(NET1, scenario=task), gym.make(NET1, scenario=task, settings=settings)
    expected = actions_on(some_readings(usual), path, usual)
    assert np.ptp(expected) > 0.1
    np.testing.assert_allclose(actions_on(some_readings(usual), path, rescaled), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
def test_a_users_weights_of_format_1_take_their_scales_from_their_own_file_or_are_refused(tmp_path):
    path = saved_again(NET1_FILE, tmp_path, "own.npz", task="town.toml", scales=None)
    (tmp_path / "busy.toml").write_text(BUILT_IN[NET1].read_text().replace("scale = 1\n", "scale = 1.2\n"))
    usual, busy = gym.make(NET1), gym.make(CUSTOM, scenario=tmp_path / "busy.toml")
    with pytest.raises(InputError, match=r"stores no scales.*town\.toml"):
        qahc_agents.load(path, busy)
    shutil.copy(BUILT_IN[NET1], tmp_path / "town.toml")
    readings = some_readings(usual)
    np.testing.assert_allclose(actions_on(readings, path, busy), actions_on(readings, NET1_FILE, usual), atol=1e-4)


def test_weights_of_format_1_keep_their_scales_when_their_task_changes(monkeypatch):
    env = gym.make(NET1)
    readings = some_readings(env)
    expected = actions_on(readings, NET1_FILE, env)
    monkeypatch.setattr(readings_table, "Reading", functools.partial(with_wider_chlorine, readings_table.Reading))
    np.testing.assert_allclose(actions_on(readings, NET1_FILE, env), expected, atol=1e-4)


def with_wider_chlorine(entry, label, low, high, *element, **place):
    return entry(label, low, 3 * high if label in ("13", "32") else high, *element, **place)


def test_an_agent_acts_alike_in_another_currency():
    usual, cents = gym.make(NET1), gym.make(NET1, settings={"prices": {"mean": 10}})
    actions = [[qahc_agents.load("ppo", env)(env.reset(seed=seed)[0]) for seed in range(5)] for env in (usual, cents)]
    np.testing.assert_allclose(*actions, atol=1e-4)


def test_ppo_scores_on_net1_with_more_demand_as_if_it_read_its_own_scales():
    assert means(agent("ppo"), NET1, 30, settings={"demand": {"scale": 1.2}})[0] == pytest.approx(0.897, abs=0.01)


@pytest.mark.parametrize("keywords", [{}, {"hours": 72}, {"hours": 3}, {"dosing": "mpc"}, {"split": "shift"}])
@pytest.mark.parametrize("task", TASKS)
def test_a_shipped_agent_loads_without_a_notice(task, keywords):
    with warnings.catch_warnings(action="error"):
        assert qahc_agents.load("ppo", gym.make(task, **keywords)).weights.record.interface.task == task


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
def test_shipped_weights_are_chosen_by_task_and_only_then_by_network(tmp_path, monkeypatch):
    monkeypatch.setattr(shipped, "FOLDER", tmp_path)
    tasks = [NET1, "QAHC-Net1-Long-v0.toml"]
    for seed, task in enumerate(tasks):
        saved_again(FOLDER / f"ppo-Net1-{seed}.npz", tmp_path, f"ppo-{seed}.npz", task=task)
    for name in (tasks[1], "mine.toml"):
        shutil.copy(BUILT_IN[NET1], tmp_path / name)
    for task, seed in ((NET1, 0), (tmp_path / tasks[1], 1), (tmp_path / "mine.toml", 0)):
        assert [weights.training_seed for weights in shipped_weights("ppo", load_scenario(task))] == [seed]
