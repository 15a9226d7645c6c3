"""What an episode draws and hides: physics, districts, sensors' errors and faults."""

import gymnasium as gym
import numpy as np
import pytest

import qahc_baselines
from episodes import CASES, CUSTOM_WEEK, NET1_WEEK, NET3_WEEK, RICHMOND_WEEK, play, random_actions
from qahc_cli.policies import play as play_policy
from qahc_env import InputError
from qahc_env.formats.epanet.library import package_folder
from qahc_env.formats.export import inp_text
from qahc_env.scenario.load import load_scenario
from qahc_env.task.hidden import EXTRA_DRAW, OUTAGE, STUCK_SENSOR
from qahc_env.verification import Tolerances, verify_operation

WIDE = {
    "physics": {"decay": [1.5, 2], "roughness": [1.2, 1.3], "efficiency": [0.7, 0.8], "district_demand": [0.7, 1.3]}
}
CLOSE = Tolerances(level_m=0.02, energy=0.005, cost=0.005, chlorine_mean_mg_l=0.01, chlorine_p95_mg_l=0.04)

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


def assert_epanet_agrees(scenario, policy="rules", split="faults"):
    """EPANET is handed the exported file, with the drawn factors written into its pipes, curves and patterns."""
    recording = play_policy(scenario, policy, split, seed=0).recording
    verdict = verify_operation(recording.operation(), recording.trace)
    assert verdict.within(CLOSE), verdict.errors


@pytest.mark.parametrize("task", [NET1_WEEK, NET3_WEEK, RICHMOND_WEEK])
def test_epanet_repeats_an_episode_with_its_physics_districts_and_faults(task):
    assert_epanet_agrees(load_scenario(task, hours=48 if task == NET1_WEEK else 12))


@pytest.mark.parametrize(("formula", "roughness"), [("H-W", "100"), ("D-W", "5"), ("C-M", "0.012")])
def test_and_under_each_formula_for_head_loss(formula, roughness, tmp_path):
    text = (package_folder("wntr") / "library/networks/Net1.inp").read_text().replace("H-W", formula)
    (tmp_path / "net.inp").write_text(text.replace("\t100         \t0 ", f"\t{roughness} \t0 "))
    scenario = load_scenario(tmp_path / "net.inp", continuing=True, hours=24, settings=WIDE)
    assert_epanet_agrees(scenario)


def test_and_with_an_efficiency_curve():
    assert_epanet_agrees(load_scenario(CASES / "speed_efficiency.inp", continuing=True, hours=12, settings=WIDE))


def test_an_outage_under_the_files_controls_is_not_exported_wrongly():
    recording = play_policy(load_scenario(NET1_WEEK, hours=24), "file-controls", "faults", seed=0).recording
    with pytest.raises(InputError, match="pump 9 fails while the file's controls run it"):
        inp_text(recording.operation())


def test_the_trace_of_pressures_has_the_faults_too():
    scenario = load_scenario(NET1_WEEK, hours=24)
    played = play_policy(scenario, "constant@speeds=[0.9]", "faults", seed=0)
    env = gym.make(NET1_WEEK, hours=24, split="faults").unwrapped
    env.reset(seed=0)
    pressures = [(env.step(action), env.physics().pressure)[1] for action in played.actions]
    running = played.recording.speeds[1:, 0] > 0
    traced = played.recording.pressures_and_flows()[0][1:-1]
    np.testing.assert_allclose(traced[running], np.array(pressures)[:-1][running], atol=1e-4)


def test_the_factors_fill_their_ranges_and_the_districts_correlate_as_measured():
    envs = gym.make_vec(NET1_WEEK, 300, observe=["clock"])
    envs.reset(seed=0)
    episode, ranges = envs._batch.states.episode, envs.scenario.settings.physics
    for name in ("decay", "roughness", "efficiency"):
        drawn, (low, high) = getattr(episode.hidden, f"{name}_factor"), getattr(ranges, name)
        assert np.quantile(drawn, [0, 0.5, 1]) == pytest.approx([low, (low + high) / 2, high], abs=0.08 * (high - low))
    days = (episode.demand_factors[..., None] * episode.hidden.district_factors)[:, :168].reshape(-1, 24, 3)
    noise = (days / days.mean(axis=1, keepdims=True) - 1).reshape(-1, 3)
    assert np.corrcoef(noise.T)[0, 1] == pytest.approx(0.12, abs=0.02)
    assert noise.std() == pytest.approx(0.063, rel=0.1)


def test_a_sensor_has_noise_by_the_hour_and_a_bias_for_the_episode():
    envs = gym.make_vec(NET1_WEEK, 200, observe=["chlorine"], hours=50)
    envs.reset(seed=0)
    tank, errors = envs.scenario.network.node_ids.index("2"), []
    for _ in range(50):
        observations = envs.step(np.zeros((200, 1)))[0]
        errors.append(envs.decode(observations)["chlorine:2"] - envs.physics().chlorine[:, tank])
    keys, biases = envs.scenario.settings, np.mean(errors, axis=0)
    assert np.std(errors - biases) == pytest.approx(keys.sensor_noise.chlorine, rel=0.03)
    assert biases.std() == pytest.approx(keys.sensor_bias.chlorine / 3**0.5, rel=0.1)


def test_a_sensor_reads_the_same_whatever_else_is_observed_and_exactly_in_the_nominal_split():
    envs = [gym.make(NET1_WEEK, observe=groups).unwrapped for groups in (["chlorine"], ["level", "chlorine", "flow"])]
    first, second = (env.decode(env.reset(seed=4)[0])["chlorine:13"] for env in envs)
    assert first == second
    env = gym.make(NET1_WEEK, split="nominal").unwrapped
    assert env.decode(env.reset(seed=4)[0])["level:2"] == pytest.approx(env.physics().levels[0], abs=1e-5)


def test_the_gramian_does_not_give_the_decay_away():
    def traces(task, **keys):
        env = gym.make(task, hours=6, settings=keys)
        return play(env, np.ones((6, 1))).info["gramian_trace"]

    spread, fixed = (traces(NET1_WEEK, physics={"decay": bounds}) for bounds in ([0.5, 1.5], 1))
    np.testing.assert_array_equal(spread, fixed)
    assert not np.allclose(fixed, traces(NET1_WEEK, physics={"decay": 1.5}))


@pytest.mark.parametrize("seed", range(3))
def test_each_fault_shows_in_its_own_hours_and_in_no_other_split(seed):
    quiet = {"demand": dict.fromkeys(("daily_sd", "hourly_sd", "district_sd"), 0), "physics": {"district_demand": 1}}
    env = gym.make(NET1_WEEK, split="faults", hours=48, settings=quiet).unwrapped
    played = play(env, np.zeros((48, 1)), seed)
    faults, seen = env.episode_state.episode.hidden.faults, env.decode(played.observations)

    def hours_of(kind):
        return list(range(faults[kind].start, faults[kind].end))

    assert np.flatnonzero(seen["speed:9"][1:] < 0.1).tolist() == hours_of(OUTAGE) != []
    extra = played.info["requested_m3"] - env.scenario.nominal_demand[:48]
    assert np.flatnonzero(extra > 1e-6).tolist() == hours_of(EXTRA_DRAW) != []
    assert extra.max() == pytest.approx(3600 * faults[EXTRA_DRAW].flow)
    sensors = [name for name in seen if name.startswith(("level", "chlorine"))]
    repeats = [hour + 1 for name in sensors for hour in np.flatnonzero(np.diff(seen[name]) == 0)]
    assert repeats == hours_of(STUCK_SENSOR)[1:] != []
    other = gym.make(NET1_WEEK, split="test", hours=48, settings=quiet).unwrapped
    assert play(other, np.zeros((48, 1)), seed).info["requested_m3"] == pytest.approx(env.scenario.nominal_demand[:48])


def test_a_user_may_train_under_faults():
    keys = {"faults": {"splits": "train", "outage_hours": 24}, "chlorine": {"warm_up": 0}}
    env = gym.make(CUSTOM_WEEK, network=CASES / "faults/operation/town.inp", hours=24, settings=keys)
    assert not play(env, np.abs(random_actions(env, 0))).info["energy_kwh"].any()


def test_the_mpc_finds_the_roughness_from_the_tanks_and_sees_a_stuck_sensor():
    env = gym.make(NET3_WEEK, split="faults", hours=48, settings={"faults": {"draw_hours": 0}}).unwrapped
    policy, (observation, _) = qahc_baselines.make("economic-mpc", env, effort=0.01), env.reset(seed=1)
    hidden, stuck = env.episode_state.episode.hidden, []
    for hour in range(48):
        action = policy(observation)
        stuck += [hour] * any(np.isnan(values).any() for values in policy._model.belief.readings.values())
        observation = env.step(action)[0]
    assert abs(hidden.roughness_factor - 1) > 0.03
    assert policy._model._calibration.factors[0] == pytest.approx(hidden.roughness_factor, abs=0.015)
    assert stuck == list(range(hidden.faults[STUCK_SENSOR].start + 1, hidden.faults[STUCK_SENSOR].end))
