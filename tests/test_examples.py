"""The short examples, which use documented names alone."""

import re
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import pytest

import qahc_agents
import qahc_env
from episodes import NET1, NET3_WEEK

EXAMPLES = Path(__file__).parents[1] / "examples"
PRIVATE = r"\._(?!_)|episode_state|\.scenario|(from|import) qahc_\w+\."
SHORT = ("pressure_reward.py", "privileged_critic.py", "dqn.py", "sensor_noise.py", "next_day.py")


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__"), capsys.readouterr().out

    return run


@pytest.mark.parametrize("name", SHORT)
def test_it_is_short_and_reaches_for_nothing_private(name):
    text = (EXAMPLES / name).read_text()
    assert len(text.splitlines()) < 20
    assert not re.search(PRIVATE, text)
    assert name in (EXAMPLES.parent / "docs/training.md").read_text()


def test_a_reward_with_a_pressure_term(run):
    names, _ = run("pressure_reward.py")
    plain = gym.make(NET1)
    plain.reset(seed=0)
    reward, physics = plain.step([1.0])[1], plain.unwrapped.physics()
    consumers = [physics.node_ids.index(node) for node in ("11", "12", "13", "21", "22", "23", "31", "32")]
    excess = sum(max(physics.pressure[node] - 80, 0) for node in consumers)
    assert excess > 1
    assert names["reward"] == pytest.approx(reward - 0.001 * excess)


def test_a_critic_that_sees_every_nodes_chlorine(run):
    names, printed = run("privileged_critic.py")
    single = gym.make(NET1)
    single.reset(seed=255)
    assert names["inputs"][255, -12:-1].tolist() == single.unwrapped.physics().chlorine.tolist()
    assert int(re.search(r"(\d+)%", printed)[1]) > 50


def test_dqn_on_an_on_off_pump(run):
    names, _ = run("dqn.py", 2000)
    idle = qahc_env.evaluate(lambda env: lambda observation: 0, NET1, 10, wrappers=[qahc_env.OnOffActions])
    assert names["results"].wrappers == ["OnOffActions"]
    assert names["results"].summary()["score"]["mean"] < idle.summary()["score"]["mean"] / 2


def test_an_evaluation_under_sensor_noise(run):
    names, printed = run("sensor_noise.py")
    exact, noisy = map(float, re.findall(r"score ([\d.]+)", printed))
    assert exact != noisy and names["results"].privilege is None


def test_a_day_that_starts_from_yesterdays_end(run):
    levels = re.findall(r"([\d.]+) m", run("next_day.py")[1])
    assert levels[0] == "41.500" and levels[1:-1:2] == levels[2::2] and len(set(levels)) == 4


def test_a_look_ahead_on_the_public_model_beats_ppo_on_net3(run):
    text = (EXAMPLES / "look_ahead.py").read_text()
    assert len(text.splitlines()) < 40 and not re.search(PRIVATE, text)
    results = run("look_ahead.py", 2)[0]["results"]
    ppo = qahc_env.evaluate(lambda env: qahc_agents.load("ppo", env), NET3_WEEK, 2)
    assert results.privilege is None and results.summary()["score"]["mean"] < ppo.summary()["score"]["mean"]
