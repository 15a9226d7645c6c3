"""Saved episodes are reused only while the policy still plays them."""

import json
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import pytest

import qahc_env
from episodes import CASES, NET1
from qahc_cli import policies
from qahc_env import Results
from qahc_env.evaluation.inputs import FilesRead
from qahc_env.stored.fingerprint import CORRECTIONS

# Only episode 1 depends on the speed. It is neither the first nor the last.
SOMETIMES = """
import os, subprocess, sys
import numpy as np
{}
def make(env):
    {}
    def policy(observation):
        print("acts")
        return [float({}) if observation.tolist() == {} else 0.5]
    return policy
"""
READ = "open('model.txt').read()"
SOURCES = {
    "a file, as it is imported": (f"speed = {READ}", "", "speed"),
    "a file, as it is made": ("", "speed = np.loadtxt('model.txt')", "speed"),
    "a file, in that episode alone": ("", "", READ),
    "a module": ("from resumed_helper import speed", "", "speed"),
    "a module, as it is made": ("", "from resumed_helper import speed", "speed"),
    "a variable": ("", "", "os.environ['SPEED']"),
    "a file that may be there": ("", "", "-1 if os.path.exists('-1.00') else 0.5"),
    "a program": ("", f"speed = subprocess.check_output([sys.executable, '-Sc', {f'print({READ})'!r}])", "speed"),
}
RANDOM = {
    "as it acts": "import random\nmake = lambda env: lambda observation: [random.random()]",
    "as it is made": "import random\nmake = lambda env: lambda observation, speed=random.random(): [speed]",
}


@pytest.fixture
def set_speed(qahc, monkeypatch):
    def set_speed(speed):
        Path("model.txt").write_text(speed)
        Path("resumed_helper.py").write_text(f"speed = {speed}")
        Path(speed).touch()
        monkeypatch.setenv("SPEED", speed)

    set_speed("0.5")
    return set_speed


@pytest.fixture
def benchmark(qahc, set_speed, monkeypatch):
    def run(episodes, *flags, policy="own.py:make", out="runs"):
        for name in [name for name in sys.modules if name.startswith(("policy_file_", "resumed_helper"))]:
            del sys.modules[name]  # as in a new process
        monkeypatch.setattr(policies, "_imports", FilesRead())
        return qahc("benchmark", NET1, "--hours", 1, "--out", out, "--policies", policy, "--episodes", episodes, *flags)

    Path("own.py").write_text(f"def make(env):\n    return lambda observation, speed=float({READ}): [speed]")
    return run


def write_policy(source):
    marked = gym.make(NET1, split="test", hours=1).reset(seed=1)[0]
    Path("own.py").write_text(SOMETIMES.format(*SOURCES[source], marked.tolist()))


def scores(folder="runs"):
    return Results.load(folder)[0].episodes["score"]


def edit_saved(change):
    (path,) = Path("runs").iterdir()
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.parametrize("source", [name for name in SOURCES if name.endswith(("imported", "made", "module"))])
def test_an_unchanged_policy_plays_one_saved_episode_and_the_missing_ones(benchmark, source):
    write_policy(source)
    assert "reused" not in benchmark(4).err
    done = benchmark(4, "--seed", 1, "--json")
    assert "own.py:make: reused 3 of 4 episodes" in done.err and done.err.count("acts") == 2
    assert done.json["policies"]["own.py:make"]["episodes"] == 4


@pytest.mark.parametrize("source", SOURCES)
def test_a_change_that_shows_in_one_episode_is_found(benchmark, set_speed, source):
    write_policy(source)
    assert benchmark(3).code == benchmark(4).code == 0
    before = Results.load("runs")
    set_speed("-1.00")
    done = benchmark(5)
    assert done.code == 2 and "cannot be reused: episode 1 was played again, and its score is" in done.err
    assert Results.load("runs") == before


@pytest.mark.parametrize("flags", [(2,), (3,), (1, "--seed", 7)])
def test_a_slightly_retrained_model_neither_gets_its_old_score_nor_replaces_it(benchmark, set_speed, flags):
    benchmark(2)
    before = Results.load("runs")
    set_speed("0.51")
    assert "cannot be reused" in benchmark(*flags).err and Results.load("runs") == before


def test_nor_does_one_that_is_also_random(benchmark):
    shutil.copytree(CASES / "stale_resume", "case")
    benchmark(3, policy="case/pol.py:make_policy")
    before = Results.load("runs")
    Path("case/speed.txt").write_text("0")
    assert benchmark(3, policy="case/pol.py:make_policy").code == 2 and Results.load("runs") == before


def test_an_installed_package_may_read_anything():
    with (inputs := FilesRead()):
        Path(pytest.__file__).read_bytes()
    assert inputs.digest() is None


def test_a_replay_that_fails_leaves_the_saved_episodes_alone(benchmark):
    benchmark(2)
    before = Results.load("runs")
    Path("model.txt").unlink()
    done = benchmark(2)
    assert done.code == 2 and "FileNotFoundError" in done.err
    assert Results.load("runs") == before


@pytest.mark.parametrize("kind", RANDOM)
def test_a_policy_that_is_random_by_itself_plays_every_episode_again(benchmark, kind):
    Path("own.py").write_text(RANDOM[kind])
    benchmark(2)
    before = scores()
    assert benchmark(3).code == 0 and len(scores()) == 3 and scores()[:2] != before


def test_a_policy_that_carries_state_gets_the_scores_of_a_run_that_was_not_stopped(benchmark):
    Path("own.py").write_text("make = lambda env: lambda observation, hours=iter(range(9)): [0.1 * next(hours)]")
    assert [benchmark(episodes).code for episodes in (1, 2, 4)] == [0, 0, 0]
    benchmark(4, out="whole")
    assert scores() == scores("whole")


@pytest.mark.parametrize("inputs", [{}, {"inputs": None}], ids=["known", "unknown"])
@pytest.mark.parametrize("seed", [0, 3])
def test_another_cpus_rounding_resumes(benchmark, seed, inputs):
    def round_otherwise(content):
        content["episodes"]["score"] = [score * (1 + 1e-6) for score in content["episodes"]["score"]]
        content["episodes"]["score"][seed] *= 1.006
        content.update(inputs)

    benchmark(4, policy="rules")
    before = scores()
    edit_saved(round_otherwise)
    assert benchmark(5, policy="rules").code == 0
    assert len(scores()) == 5 and scores()[:4] == pytest.approx(before, rel=0.0061)


def test_a_new_version_reuses_episodes_but_a_correction_does_not(benchmark, monkeypatch):
    benchmark(3, policy="rules")
    monkeypatch.setattr(qahc_env, "__version__", "99.0")
    assert "reused 3 of 3" in benchmark(3, policy="rules").err
    monkeypatch.setitem(CORRECTIONS, "9.0.0", "pipes age")
    done = benchmark(3, policy="rules")
    assert done.code == 2 and "since qahc 9.0.0, pipes age" in done.err
