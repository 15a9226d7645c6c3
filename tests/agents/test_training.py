"""`qahc train`, the adapter that it stands on, and the examples."""

import runpy
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from distributed import LocalCluster
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import qahc_agents
from episodes import CASES, NET1, TASKS, THREE_NODE
from learners import unscaled_view
from qahc_agents import SB3VecEnv
from qahc_agents.training.job import Checkpoint, Job, Status
from qahc_agents.training.ppo import PpoLearner
from qahc_agents.training.rounds import train_round
from qahc_agents.training.sac import SacLearner
from qahc_agents.training.settings import read_settings
from qahc_agents.training.train import train
from qahc_agents.training.validation import VALIDATION_SEED, validated
from qahc_agents.weights import actions_of, read_weights
from qahc_env import InputError, evaluate
from qahc_env.evaluation.cluster import Workers
from qahc_env.scenario.load import load_scenario
from qahc_env.stored.records import migrated_learner

# The replay buffer is small enough to wrap round.
SMALL = """
rounds = { count = 3, validation_steps = 48, screening_share = 1 }
ppo = { rollout = 96, hidden = [8], batch_size = 48, n_epochs = 2 }
sac = { rollout = 96, hidden = [8], batch_size = 16, learning_starts = 48, buffer_size = 150 }
"""


@pytest.fixture
def small(qahc):
    Path("small.toml").write_text(SMALL)
    return ("--settings", "small.toml", "--steps", 288)


def small_job(algorithm, task=THREE_NODE):
    return Job(load_scenario(task), algorithm, 288, 0, read_settings(Path("small.toml")), "")


def logged(folder):
    return {event.step: event.value for event in EventAccumulator(folder).Reload().Scalars("score/validation")}


@pytest.mark.parametrize("task", TASKS)
def test_the_librarys_checker_passes(task):
    check_env(gym.make(task))


def test_the_adapter_gives_what_the_librarys_own_vector_environment_gives():
    ours, theirs = SB3VecEnv(NET1, 3, hours=4), DummyVecEnv([lambda: gym.make(NET1, hours=4)] * 3)
    assert ours.seed(5) == theirs.seed(5)
    for _ in range(2):  # the second reset is not seeded
        np.testing.assert_equal((ours.reset(), ours.reset_infos), (theirs.reset(), theirs.reset_infos))
        for actions in np.random.default_rng(0).uniform(-1, 1, (9, 3, 1)):
            np.testing.assert_equal(ours.step(actions), theirs.step(actions))
            np.testing.assert_equal(ours.reset_infos, theirs.reset_infos)
    assert ours.get_attr("action_names", [0, 2]) == [["speed:9"]] * 2
    assert ours.env_method("action_for", [1.0], indices=1) == [[1.0]]
    for name in ("observation_space", "action_space", "observation_names", "render_mode"):
        assert (
            ours.get_attr(name, [2, 0])
            == theirs.get_attr(name, [2, 0])
            == ours.env_method("get_wrapper_attr", name)[1:]
        )
    expected = [physics.chlorine for physics in theirs.env_method("physics", indices=[2, 0])]
    np.testing.assert_equal([physics.chlorine for physics in ours.env_method("physics", indices=[2, 0])], expected)
    np.testing.assert_equal([method().chlorine for method in ours.get_attr("physics", [2, 0])], expected)
    assert not ours.has_attr("action_masks")
    with pytest.raises(InputError, match="single environments"):
        ours.env_method("gramian_model")
    with pytest.raises(InputError, match="share"):
        ours.set_attr("note", 1, indices=0)


@pytest.mark.parametrize("observe", [None, ["level", "clock"], ["price", "demand"]])
def test_shaping_adds_the_same_to_every_policys_return(observe):
    def added(speed):
        view = unscaled_view(load_scenario(NET1, observe=observe), 1)
        view.reset(3)
        shaped = [view.step(np.full((1, 1), speed)).rewards[0] for _ in range(24)]
        return np.subtract(shaped, view.rewards)

    off, full = added(-1.0), added(1.0)
    assert off.sum() == pytest.approx(full.sum(), abs=1e-5)
    assert np.abs(full).max() > 0.01


@pytest.mark.parametrize(("algorithm", "learner"), [("ppo", PpoLearner), ("sac", SacLearner)])
def test_a_learner_is_restored_whole(algorithm, learner, small):
    job = small_job(algorithm)
    view = unscaled_view(job.scenario, job.copies)
    original = learner(job, view, 0, {}, 0)
    original.learn(192, lambda steps: None)
    state = original.state()
    assert any(array.any() for name, array in state.items() if "exp_avg" in name)
    np.testing.assert_equal(learner(job, view, 1, state, 192).state(), state)
    if algorithm == "sac":
        earliest = {name: array for name, array in state.items() if name != "replay/timeouts"}
        restored = learner(job, view, 1, migrated_learner(earliest), 192)
        np.testing.assert_equal(restored.state(), state)
        buffer = restored.model.replay_buffer
        assert (buffer.pos, buffer.full) == (original.model.replay_buffer.pos, True)


def test_numpy_acts_as_sac_does_in_torch(small):
    job = small_job("sac")
    view = unscaled_view(job.scenario, job.copies)
    learner = SacLearner(job, view, 0, {}, 0)
    inputs = np.random.default_rng(0).normal(size=(50, view.width)).astype(np.float32)
    arrays = {"mean": 0.0, "spread": 1.0} | learner.actor_layers()
    expected = learner.model.predict(inputs, deterministic=True)[0]
    np.testing.assert_allclose(actions_of("sac", [], arrays, inputs), expected, atol=1e-6)


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_a_stopped_run_resumes_to_the_same_weights(algorithm, small):
    def stop(done, total):
        if done > 200:
            raise KeyboardInterrupt

    job, stopped, reported = small_job(algorithm), Path("stopped.npz"), []
    with pytest.raises(KeyboardInterrupt):
        train({stopped: job}, Workers(), stop)
    assert not stopped.exists()
    train({stopped: job}, Workers(), lambda done, total: reported.append(done))
    train({Path("whole.npz"): job}, Workers())
    assert (reported[0], reported[-1]) == (192, 288)
    assert read_weights(stopped).digest == read_weights("whole.npz").digest
    assert logged("stopped.tensorboard") == logged("whole.tensorboard")
    assert not Path("stopped.checkpoint.npz").exists()


def test_the_file_holds_the_best_policy_on_held_out_episodes_and_how_it_was_made(qahc, small):
    done = qahc("train", THREE_NODE, *small, "--seed", 4, "--out", "runs/a.npz")
    record, scores = read_weights("runs/a.npz").record, logged("runs/a.tensorboard")
    assert done.code == 0 and "288/288" in done.err
    assert record.command == f"qahc train {THREE_NODE} --algo ppo --steps 288 --seed 4 --settings small.toml"
    assert (record.training_seed, record.steps, sorted(scores)) == (4, 288, [96, 192, 288])
    assert record.best_at_step == min(scores, key=scores.get)
    replayed = evaluate(lambda env: qahc_agents.load("runs/a.npz", env), THREE_NODE, 2, "train", VALIDATION_SEED)
    assert record.validation_score == pytest.approx(replayed.summary()["score"]["mean"], abs=1e-5)

    written = Path("runs/a.npz").stat().st_mtime_ns
    assert qahc("train", THREE_NODE, *small, "--seed", 4, "--out", "runs/a.npz").out == done.out
    assert Path("runs/a.npz").stat().st_mtime_ns == written


def test_a_later_round_that_is_worse_does_not_replace_the_best(small):
    job = small_job("ppo")
    first = train_round(job, Checkpoint(Status(parts=job.parts)), None).checkpoint
    for best_score, best_at_step in ((-1e9, 96), (1e9, 192)):
        status = first.status.model_copy(update={"best_score": best_score})
        second = train_round(job, Checkpoint(status, first.best, first.learner), None).checkpoint
        assert second.status.best_at_step == best_at_step
        assert np.array_equal(second.best["weight_0"], first.best["weight_0"]) == (best_at_step == 96)


def test_rounds_are_screened_on_a_few_episodes_and_the_best_and_the_last_compared_on_all(small):
    Path("small.toml").write_text(SMALL.replace("48, screening_share = 1", "96, screening_share = 0.25"))
    job = small_job("ppo")
    first = train_round(job, Checkpoint(Status(parts=job.parts)), None).checkpoint
    scores = validated(job, first.best, 4).scores
    assert first.status.best_score == pytest.approx(scores[0]) != scores.mean()

    stopped = first.best | {"bias_1": np.full(1, -9, np.float32)}  # never pumps, yet is said to have screened best
    status = first.status.model_copy(update={"steps": 192, "best_score": -1e9})
    last = train_round(job, Checkpoint(status, stopped, first.learner), None).checkpoint
    assert last.status.best_at_step == 288
    assert last.status.best_score == pytest.approx(validated(job, last.best, 4).scores.mean())


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_an_agent_trains_with_a_valve_at_a_shorter_step(algorithm, qahc, small):
    Path("q.toml").write_text(
        'network = "epyt:networks/asce-tf-wdst/Net1.inp"\nhours = 6\nstep = 900\nvalves.controlled = ["12"]'
    )
    assert qahc("train", "q.toml", "--algo", algorithm, *small, "--out", "a.npz").code == 0
    content = qahc("run", "q.toml", "--policy", "a.npz", "--json").json
    assert len(content["speed"]["9"]) == len(content["valve"]["12"]) == 24
    assert read_weights("a.npz").record.steps == 288


def test_the_default_run_beats_the_rules_by_a_tenth(qahc):
    assert qahc("train", NET1, "--algo", "ppo", "--steps", 80_000, "--seed", 11, "--out", "a.npz").code == 0
    rows = qahc("benchmark", NET1, "--policies", "a.npz,rules", "--episodes", 30, "--json").json["policies"]
    assert rows["a.npz"]["score"]["mean"] < 0.9 * rows["rules"]["score"]["mean"]


@pytest.fixture(scope="module")
def cluster():
    """Started in another folder than the test's, so that relative paths mean nothing to it."""
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=options
    ) as started:
        yield started


def test_seeds_of_a_users_network_train_alike_here_and_on_a_cluster(cluster, qahc, small):
    shutil.copy(CASES / "boosters.inp", "town.inp")
    command = ("train", "town.inp", *small, "--seeds", 2, "--hours", 6, "--dosing", "agent", "--observe", "level,price")
    assert qahc(*command, "--out", "here.npz").code == 0
    assert qahc(*command, "--out", "there.npz", "--scheduler", cluster.scheduler_address).code == 0
    here, there = ([read_weights(f"{name}-{seed}.npz").digest for seed in (0, 1)] for name in ("here", "there"))
    assert here == there and here[0] != here[1]
    assert qahc("run", "town.inp", "--dosing", "agent", "--policy", "there-1.npz").code == 0


@pytest.mark.parametrize(
    ("files", "arguments", "cause"),
    [
        ({}, ("--algo", "pp0"), "'ppo'"),
        ({}, ("--out", "agent.zip"), "must end in .npz"),
        ({"taken": ""}, ("--out", "taken/a.npz"), "cannot be written"),
        ({"a.npz": "someone's data"}, (), "not replaced"),
        ({"a.checkpoint.npz": "PK"}, (), "Delete it"),
        ({"s.toml": "[ppo]\nlearnig_rate = 1"}, ("--settings", "s.toml"), "s.toml: ppo.learnig_rate: this key"),
        ({"s.toml": "[ppo]\ngamma = 2"}, ("--settings", "s.toml"), "s.toml: ppo.gamma"),
        ({"s.toml": "[ppo"}, ("--settings", "s.toml"), "not valid TOML"),
    ],
)
def test_bad_input_exits_2_and_loses_nothing(files, arguments, cause, qahc):
    for name, text in files.items():
        Path(name).write_text(text)
    done = qahc("train", THREE_NODE, "--out", "a.npz", *arguments)
    assert done.code == 2 and cause in done.err
    assert {name: Path(name).read_text() for name in files} == files


def test_the_checkpoint_of_another_run_is_refused(qahc, small):
    Checkpoint(Status(parts=small_job("sac").parts)).save(Path("a.checkpoint.npz"))
    done = qahc("train", THREE_NODE, *small, "--out", "a.npz")
    assert done.code == 2 and "a.checkpoint.npz: this checkpoint is of another run: it differs in --algo" in done.err


def test_training_twice_to_one_name_leaves_the_first_agent_and_its_log(qahc, small):
    def files():
        return {path: path.read_bytes() for path in Path("runs").rglob("*") if path.is_file()}

    assert qahc("train", THREE_NODE, *small).code == 0
    first, scores = files(), logged("runs/agent.tensorboard")
    for other, cause in (((NET1,), "the network"), ((THREE_NODE, "--seed", 1), "--seed (was 0, now 1)")):
        done = qahc("train", *other, *small)
        assert done.code == 2 and cause in done.err and files() == first
    Path("runs/agent.npz").rename("kept.npz")
    assert qahc("train", THREE_NODE, *small, "--seed", 1).code == 0
    assert logged("runs/agent.tensorboard.1") == scores != logged("runs/agent.tensorboard")


def test_training_goes_on_with_one_message_where_its_log_cannot_be_written(qahc, small):
    Path("a.tensorboard").write_text("in the way")
    done = qahc("train", THREE_NODE, *small, "--out", "a.npz")
    assert (
        done.code == 0 and done.err.count("goes on without its log") == 1 and read_weights("a.npz").record.steps == 288
    )


@pytest.mark.parametrize(("algorithm", "module"), [("ppo", "threadpoolctl"), ("sac", "stable_baselines3")])
def test_a_missing_extra_is_named(algorithm, module, qahc, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    done = qahc("train", THREE_NODE, "--algo", algorithm)
    assert done.code == 2 and "'agents' extra" in done.err


def run_example(name, size, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, str(size)])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / name), run_name="__main__")
    return capsys.readouterr().out.replace(",", "").split()


def test_the_example_algorithm_learns_to_beat_the_rules(monkeypatch, capsys):
    words = run_example("own_algorithm.py", 6, monkeypatch, capsys)
    assert float(words[words.index("mine:") + 2]) < float(words[words.index("rules:") + 2])


def test_the_constrained_example_raises_its_multiplier_while_over_budget(monkeypatch, capsys):
    words = run_example("constrained.py", 3000, monkeypatch, capsys)
    assert float(words[words.index("multiplier:") + 1]) > 1
