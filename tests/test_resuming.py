"""Saved episodes are reused only while the policy still plays them."""

import json
from pathlib import Path

import pytest

from episodes import NET1
from qahc_env import Results

LOADS_A_MODEL = """
def make(env):
    speed = float(open("model.txt").read())
    return lambda observation: [speed]
"""
RANDOM = {
    "as it acts": "import random\nmake = lambda env: lambda observation: [random.random()]",
    "as it is made": "import random\nmake = lambda env: lambda observation, speed=random.random(): [speed]",
    "from a generator that runs on": (
        "import random\nmake = lambda env: lambda observation, own=random.Random(0): [own.random()]"
    ),
}


@pytest.fixture
def benchmark(qahc):
    Path("own.py").write_text(LOADS_A_MODEL)
    Path("model.txt").write_text("0.5")
    return lambda *flags: qahc("benchmark", NET1, "--hours", 3, "--out", "runs", "--policies", "own.py:make", *flags)


def test_it_says_how_many_episodes_are_reused(benchmark):
    assert "reused" not in benchmark("--episodes", 3).err
    done = benchmark("--episodes", 4, "--seed", 1, "--json")
    assert "own.py:make: reused 2 of 4 episodes" in done.err and "Episode 1 was played again, and matches" in done.err
    assert done.json["policies"]["own.py:make"]["episodes"] == 4


@pytest.mark.parametrize("flags", [("--episodes", 2), ("--episodes", 3), ("--episodes", 1, "--seed", 7)])
def test_a_retrained_model_neither_gets_its_old_score_nor_adds_to_it(benchmark, flags):
    benchmark("--episodes", 2)
    before = Results.load("runs")
    Path("model.txt").write_text("0.51")
    done = benchmark(*flags)
    assert done.code == 2 and "of another policy: episode 0 was played again, and its score is" in done.err
    assert Results.load("runs") == before


def test_a_replay_that_fails_leaves_the_saved_episodes_alone(benchmark):
    benchmark("--episodes", 2)
    before = Results.load("runs")
    Path("model.txt").unlink()
    done = benchmark("--episodes", 2)
    assert done.code == 2 and "FileNotFoundError" in done.err
    assert Results.load("runs") == before


def test_rounding_is_no_change(benchmark):
    benchmark("--episodes", 1)
    (path,) = Path("runs").iterdir()
    content = json.loads(path.read_text())
    content["episodes"]["score"][0] *= 1 + 1e-6
    path.write_text(json.dumps(content))
    assert "and matches" in benchmark("--episodes", 1).err


@pytest.mark.parametrize("kind", RANDOM)
def test_a_policy_that_is_random_by_itself_resumes_and_is_told_that_it_is_unchecked(benchmark, kind):
    Path("own.py").write_text(RANDOM[kind])
    benchmark("--episodes", 2)
    done = benchmark("--episodes", 2, "--seed", 1)
    assert done.code == 0 and "reused 1 of 2 episodes" in done.err and "cannot be checked" in done.err
    assert Results.load("runs")[0].seeds == [0, 1, 2]


@pytest.mark.parametrize("state", ["random.Random(0).random", "itertools.count(0, 0.1).__next__"])
def test_a_policy_that_carries_state_resumes_until_it_is_retrained(benchmark, state):
    Path("own.py").write_text(
        "import itertools, random\n"
        "def make(env):\n"
        f"    speed, draw = float(open('model.txt').read()), {state}\n"
        "    return lambda observation: [speed + 0.02 * draw()]"
    )
    benchmark("--episodes", 2)
    assert "and matches" in benchmark("--episodes", 3).err
    assert benchmark("--episodes", 2, "--seed", 2).code == 0
    before = Results.load("runs")
    Path("model.txt").write_text("0.3")
    done = benchmark("--episodes", 5)
    assert done.code == 2 and "of another policy: episode 0 was played again" in done.err
    assert Results.load("runs") == before


def test_a_policy_that_carries_state_resumes_after_its_episodes_were_played_out_of_order(benchmark, monkeypatch):
    Path("own.py").write_text(RANDOM["from a generator that runs on"])
    with monkeypatch.context() as patch:
        patch.setattr("qahc_env.evaluation.benchmark._Run._missing_seeds", lambda run: [2, 1, 0])
        benchmark("--episodes", 3)
    done = benchmark("--episodes", 4)
    assert done.code == 0 and "cannot be checked" in done.err
