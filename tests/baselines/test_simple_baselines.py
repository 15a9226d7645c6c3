import gymnasium as gym
import numpy as np
import pytest

import qahc_baselines
import qahc_env
from episodes import CASES, CUSTOM, NET1, RICHMOND
from qahc_baselines.estimation.belief import Belief
from qahc_env.evaluation.player import Player
from qahc_env.scenario.load import load_scenario
from towns import NET1_FILE, RICHMOND_FILE, town

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")

FOOT = 0.3048
NET1_TEXT = NET1_FILE.read_text()


def recording(policy, task, split="test", seed=0, **keywords):
    return (
        Player(lambda env: qahc_baselines.make(policy, env), load_scenario(task, **keywords), split)
        .play(seed)
        .recording
    )


def net1_with(tmp_path, controls, rules=""):
    kept = "\n".join(line for line in NET1_TEXT.split("\n") if "LINK 9" not in line)
    path = tmp_path / "town.inp"
    path.write_text(kept.replace("[CONTROLS]", f"[CONTROLS]\n{controls}").replace("[RULES]", f"[RULES]\n{rules}"))
    return path


def switched(levels, on_below, off_above):
    running, speeds = True, []
    for (level,) in levels[:-1]:
        running = level < on_below or (running and level <= off_above)
        speeds.append(float(running))
    assert 0 < sum(speeds) < len(speeds)
    return speeds


@pytest.mark.parametrize("seed", range(3))
def test_rules_are_the_files_level_switches_judged_hourly(seed):
    played = recording("rules", NET1, seed=seed, hours=72)
    assert played.speeds[:, 0].tolist() == switched(played.trace.levels, 110 * FOOT, 140 * FOOT)


def test_rules_follow_a_files_rules_section(tmp_path):
    rules = (
        "RULE 1\nIF TANK 2 LEVEL BELOW 115\nTHEN PUMP 9 STATUS IS OPEN\n"
        "RULE 2\nIF TANK 2 LEVEL ABOVE 130\nTHEN PUMP 9 STATUS IS CLOSED"
    )
    played = recording("rules", net1_with(tmp_path, "", rules), hours=48)
    assert played.speeds[:, 0].tolist() == switched(played.trace.levels, 115 * FOOT, 130 * FOOT)


def test_a_timed_control_acts_from_the_next_whole_hour(tmp_path):
    controls = "LINK 9 CLOSED AT TIME 1:30\nLINK 9 0.8 AT CLOCKTIME 4 AM\nLINK 9 OPEN AT CLOCKTIME 5:10 AM"
    played = recording("rules", net1_with(tmp_path, controls), hours=7)
    assert played.speeds[:, 0] == pytest.approx([1, 1, 0, 0, 0.8, 0.8, 1])


def test_a_file_without_controls_gets_level_switches(tmp_path):
    played = recording("rules", net1_with(tmp_path, ""), hours=72)
    assert played.speeds[:, 0].tolist() == switched(played.trace.levels, (105 + 0.35 * 45) * FOOT, 143.25 * FOOT)


def test_a_blank_speed_pattern_is_no_control(tmp_path):
    (tmp_path / "plain.inp").write_text(town())
    (tmp_path / "blank.inp").write_text(town(PUMPS="P R A HEAD lift PATTERN blank", patterns="blank 0 0"))
    plain, blank = (recording("rules", tmp_path / name).speeds for name in ("plain.inp", "blank.inp"))
    assert blank.any() and np.array_equal(blank, plain)


def test_file_controls_act_inside_the_hour():
    hourly, inside = (recording(policy, NET1, "nominal") for policy in ("rules", "file-controls"))
    assert np.max(inside.trace.levels) <= 140 * FOOT + 1e-3 < np.max(hourly.trace.levels)


def test_richmond_under_its_own_controls_costs_the_published_figure():
    network = RICHMOND_FILE
    summary = recording("file-controls", network, "nominal").summary()
    assert summary["energy_cost"] == pytest.approx(12118.08, rel=0.005)
    assert summary["served"] == pytest.approx(1)


def test_constant_is_the_best_fixed_speed_on_other_train_days():
    def score(**options):
        results = qahc_env.evaluate(lambda env: qahc_baselines.make("constant", env, **options), NET1, 60, "train")
        return results.summary()["score"]["mean"]

    assert score() < min(score(speeds=[speed]) for speed in (0, 0.7, 0.8, 0.85, 0.9, 1)) + 0.005


def test_random_fills_the_box_and_repeats_an_episode():
    first, again, other = (recording("random", RICHMOND, seed=seed).speeds for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert 0.1 < np.mean(first == 0) < 0.6


@pytest.mark.parametrize("policy", ["random", "constant", "rules", "file-controls"])
@pytest.mark.parametrize("dosing", ["agent", "mpc"])
def test_they_run_with_every_dosing(policy, dosing):
    summary = recording(policy, NET1, dosing=dosing, hours=3, settings={"chlorine": {"initial": 0.1}}).summary()
    assert summary["chlorine_kg"] > 0


def test_a_belief_foresees_an_episode_without_noise():
    env = gym.make(CUSTOM, network=CASES / "speed_efficiency.inp", split="nominal").unwrapped
    belief, (observation, _) = Belief(env.scenario, tracks_chlorine=True), env.reset(seed=0)
    actions, last = np.random.default_rng(0).uniform(-1, 1, (24, 1)), None
    for action in actions[:5]:
        belief.update(observation, last)
        observation, last = env.step(action)[0], action
    foreseen = belief.model.roll_out(belief.update(observation, last), actions[None, 5:]).outcomes["reward"]
    assert foreseen == pytest.approx(env.look_ahead(actions[None, 5:])["reward"], abs=1e-4)


def test_what_a_policy_lacks_is_named():
    with pytest.raises(qahc_env.InputError, match="needs the 'level' group"):
        qahc_baselines.make("rules", gym.make(NET1, observe=["price"]))
    with pytest.raises(qahc_env.InputError, match="Did you mean 'rules'"):
        qahc_baselines.make("rule", gym.make(NET1))
    envs = gym.make_vec(NET1, 2)
    with pytest.raises(qahc_env.InputError, match="one observation at a time"):
        qahc_baselines.make("rules", envs)(envs.reset()[0])
