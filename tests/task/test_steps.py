"""The key `step`: the same physics, and scores on the same scale, at any time between decisions."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qahc_agents
import qahc_baselines
import qahc_env
from episodes import NET1, NET1_WEEK, NET3_WEEK, RICHMOND_WEEK, TASKS, WEEK_TASKS, play, random_actions
from qahc_env import InputError
from qahc_env.network.clock import Clock
from qahc_env.network.clock_spans import parse_span
from qahc_env.scenario import BUILT_IN

QUARTERS = {"step": 900}


def held(task, step, hydraulic_step, **keywords):
    """Six random hours, and the same with each action held over shorter steps."""
    hourly, fine = (
        gym.make(task, hours=6, settings={"step": each, "hydraulic_step": hydraulic_step}, **keywords).unwrapped
        for each in (3600, step)
    )
    actions = random_actions(hourly, 0) + 0.4
    return hourly, play(hourly, actions), fine, play(fine, actions.repeat(3600 // step, axis=0))


@pytest.mark.parametrize(
    ("task", "step", "hydraulic_step", "dosing"),
    [
        *((task, 900, 900, None) for task in TASKS + WEEK_TASKS),
        (RICHMOND_WEEK, 900, 300, None),
        (NET3_WEEK, 400, 200, "agent"),
        (NET1, 300, 300, "mpc"),
        (NET1, 1200, 3600, "mpc"),
    ],
)
def test_an_action_that_is_held_gives_the_hours_physics(task, step, hydraulic_step, dosing):
    hourly, by_hour, fine, by_step = held(task, step, hydraulic_step, dosing=dosing, split="faults")
    for name in ("levels", "chlorine", "flow", "pressure", "starts"):
        assert getattr(fine.physics(), name) == pytest.approx(getattr(hourly.physics(), name), abs=1e-9), name
    for key in ("energy_cost", "chlorine_kg", "requested_m3", "score_noncompliant", "score_unserved", "pump_starts"):
        assert by_step.info[key].reshape(6, -1).sum(axis=1) == pytest.approx(by_hour.info[key], abs=1e-9), key
    # Levels and consumers' shares are sampled at each step.
    assert by_step.rewards.sum() == pytest.approx(by_hour.rewards.sum(), rel=0.05)


@pytest.mark.parametrize("task", [NET1, NET1_WEEK])
def test_an_observation_keeps_its_meaning(task):
    _, by_hour, fine, by_step = held(task, 900, 900, split="nominal")
    is_compared = [not name.startswith("gramian:") for name in fine.observation_names]
    assert by_step.observations[::4, is_compared] == pytest.approx(by_hour.observations[:, is_compared], abs=1e-6)
    quarter = fine.decode(by_step.observations[1])
    assert quarter["clock:sin"] == pytest.approx(np.sin(2 * np.pi / 96), abs=1e-6)
    assert quarter.get("clock:hours_left", 5.75) == pytest.approx(5.75)


@pytest.mark.parametrize("step", [300, 1800, 3600])
def test_a_tank_that_stays_low_costs_the_same_at_any_step(step):
    keys = {"step": step, "tanks": {"safe_level": 45.72, "initial_level": 30.48}}
    env = gym.make(NET1, hours=2, settings=keys)
    assert play(env, -np.ones((7200 // step, 1))).info["score_low_level"].sum() == pytest.approx(2, abs=1e-6)


def test_starts_count_for_24_hours_and_carry_over_to_another_step():
    env = gym.make(NET1_WEEK, hours=26, settings={"step": 300}).unwrapped
    actions = np.where(np.arange(312) % 2, 1.0, -1.0)[:, None]
    played, starts = play(env, actions), np.arange(312) % 2
    in_a_day = np.convolve(starts, np.ones(288))[:312]
    assert played.info["pump_starts"].tolist() == starts.tolist()
    assert (played.info["score_excess_starts"] > 0).tolist() == ((in_a_day > 4) & (starts > 0)).tolist()
    assert env.decode(played.observations[:60])["starts:9"] == pytest.approx([0, *in_a_day[:59]], abs=1e-4)

    play(env, actions[:7])
    hourly = gym.make(NET1_WEEK).unwrapped
    seen = [hourly.reset(options={"start_from": env.physics()})[0], *(hourly.step([-1])[0] for _ in range(23))]
    assert hourly.decode(np.array(seen))["starts:9"] == pytest.approx([3] * 23 + [0], abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"step": 60}, "greater than or equal to 300"),
        ({"step": 7200}, "less than or equal to 3600"),
        ({"step": 1000}, "does not divide an hour"),
        ({"step": 720, "chlorine": {"dosing": "mpc"}}, "multiple of a dose's 300 s"),
    ],
)
def test_a_bad_step_is_refused(keys, cause):
    with pytest.raises(InputError, match=f"step: .*{cause}"):
        gym.make(NET1, settings=keys)


@pytest.mark.parametrize("name", [*(name for name in qahc_baselines.NAMES if name not in ("random", "rules")), "ppo"])
def test_a_policy_scores_about_the_same_at_a_shorter_step(name):
    def make_policy(env):
        return qahc_agents.load(name, env) if name == "ppo" else qahc_baselines.make(name, env)

    hourly, fine = (
        qahc_env.evaluate(make_policy, NET1, 1, "train", hours=6, settings={"step": step}) for step in (3600, 900)
    )
    assert fine.episodes["score"] == pytest.approx(hourly.episodes["score"], rel=0.1)
    assert (fine.day.step, fine.day.hours, len(fine.day.speed["9"])) == (900, 6, 24)


def test_rules_that_are_judged_more_often_come_nearer_to_the_files_controls():
    def score(name, step):
        keys = {"step": step, "hydraulic_step": 300}
        return qahc_env.evaluate(lambda env: qahc_baselines.make(name, env), NET1, 3, settings=keys).episodes["score"]

    hourly, fine = (np.abs(np.subtract(score("rules", step), score("file-controls", step))) for step in (3600, 300))
    assert fine.sum() < hourly.sum() / 4


def test_the_planners_keep_a_run_of_part_of_an_hour():
    keys = QUARTERS | {"pumps": {"min_run": 1.25, "min_rest": 0.75, "min_speed": 1}}
    prices = {"prices": np.tile([0.0, 0.5], 12)}
    with pytest.warns(qahc_env.Notice):
        results = qahc_env.evaluate(
            lambda env: qahc_baselines.make("economic-mpc", env), NET1, 1, hours=8, settings=keys | prices
        )
    is_on = np.array(results.day.speed["9"]) > 0
    switches = np.flatnonzero(np.diff(is_on)) + 1
    assert len(switches) > 2 and (np.diff(switches) >= np.where(is_on[switches[:-1]], 5, 3)).all()


def test_the_command_shows_exports_and_verifies_each_step(qahc, tmp_path):
    (tmp_path / "q.toml").write_text(
        BUILT_IN[NET1].read_text().replace("hours = 24\nstep = 3600", "hours = 3\nstep = 900")
    )
    content = qahc("run", "q.toml", "--policy", "random", "--json", "--plot", "q.png", "--export", "q.inp").json
    assert content["hours"] == [step / 4 for step in range(13)] and len(set(content["speed"]["9"])) > 6
    assert len(content["pressure_m"]["32"]) == len(content["tank_level_m"]["2"]) == 13
    again = qahc("simulate", "q.inp", "--json").json
    assert again["tank_level_m"]["2"] == pytest.approx(content["tank_level_m"]["2"][::4], abs=1e-5)
    assert "02:45" in qahc("run", "q.toml").out
    verdict = qahc("verify", "q.toml", "--policy", "random", "--json").json
    assert verdict["passed"] and verdict["hours"] == 3


def test_a_picture_and_a_report_run_by_the_hour(qahc):
    env = gym.make(NET1, render_mode="ansi", settings=QUARTERS)
    play(env, np.ones((9, 1)))
    assert "hour 2.25 of 24 (02:15)" in env.render() and "|###  " in env.render()
    results = qahc_env.evaluate(lambda env: qahc_baselines.make("random", env), NET1, 1, hours=2, settings=QUARTERS)
    page = results.save("results").with_name("report.html")
    assert qahc("report", "results").code == 0 and "H1.75V" in page.read_text()


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.sampled_from([300, 400, 900, 3600]), *[st.integers(0, 1439)] * 3)
def test_a_span_touches_the_steps_that_hold_one_of_its_seconds(step, start, first, end):
    span = parse_span(f"{first // 60}:{first % 60:02}-{end // 60}:{end % 60:02}")
    is_inside = (60 * (start - first) + np.arange(30 * 3600)) % 86400 < 60 * span.minutes
    assert Clock(60 * start, 30, step).touched_by(span).tolist() == is_inside.reshape(-1, step).any(axis=1).tolist()
