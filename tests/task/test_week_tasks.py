"""The continuing tasks: their end, their score, and what a user's own file comes to."""

import gymnasium as gym
import numpy as np
import pytest
import wntr
from hypothesis import given, settings
from hypothesis import strategies as st

import qahc_env
from episodes import CASES, CUSTOM_WEEK, NET1, NET1_WEEK, NET3_WEEK, WEEK_TASKS, play, random_actions
from qahc_cli.policies import play as play_policy
from qahc_env import InputError, Notice
from qahc_env.formats.epanet.library import package_folder
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.series import PRICE_SHAPE
from qahc_env.task.fingerprint import fingerprint

OPERATION = CASES / "faults" / "operation"
TOWN = OPERATION / "town.inp"
QUICK = {"chlorine": {"warm_up": 0}}

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


@pytest.mark.parametrize("task", WEEK_TASKS)
def test_a_week_is_truncated_after_168_hours_and_its_end_is_not_observed(task):
    env, longer = gym.make(task), gym.make(task, hours=200)
    actions = random_actions(longer, 0)[:168]
    env.reset(seed=3)
    steps = [env.step(action) for action in actions]
    assert [step[2:4] for step in steps] == [(False, False)] * 167 + [(False, True)]
    # Nothing tells this week from the start of a longer episode. Its score is for each hour of that.
    played = play(longer, actions, seed=3)
    np.testing.assert_allclose([step[0] for step in steps], played.observations[1:], atol=1e-6)
    energy = [step[4]["energy_cost"] for step in steps]
    np.testing.assert_allclose(energy, played.info["energy_cost"])
    day_names = set(gym.make(NET1).unwrapped.observation_names)
    assert {"price:+3h", "clock:sin", "demand:last"} <= day_names & set(env.unwrapped.observation_names)


def test_a_batch_plays_the_weeks_of_single_environments_and_truncates_them():
    keywords = {"split": "faults", "hours": 30}
    envs = gym.make_vec(NET3_WEEK, 3, autoreset_mode="SameStep", threads=2, **keywords)
    actions = np.random.default_rng(0).uniform(-1, 1, (30, *envs.action_space.shape))
    envs.reset(seed=5)
    _, rewards, terminated, truncated, infos = zip(*map(envs.step, actions), strict=True)
    assert not np.any(terminated) and np.all(truncated[-1]) and not np.any(truncated[:-1])
    for copy in range(3):
        alone = play(gym.make(NET3_WEEK, **keywords), actions[:, copy], seed=5 + copy)
        np.testing.assert_array_equal(np.array(rewards)[:, copy], alone.rewards)
        np.testing.assert_array_equal(infos[-1]["final_obs"][copy], alone.observations[-1])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(-0.1, 0.5), min_size=30, max_size=30), st.lists(st.booleans(), min_size=6, max_size=6))
def test_at_every_hour_the_water_lost_so_far_is_valued_at_the_prices_in_view(prices, is_on):
    env = gym.make(NET1_WEEK, hours=6, settings={"tanks": {"water_price": 0.15}}).unwrapped  # 1.5 times the mean
    scenario, area, settled = env.scenario, np.pi * (50.5 * 0.3048) ** 2 / 4, 0
    env.reset(seed=0, options={"prices": prices})
    at_start = env.physics().levels[0]
    for hour, on in enumerate(is_on, 1):
        settled += env.step(env.action_for([on]))[4]["score_settlement"] * scenario.reference_cost
        lost_kwh = (at_start - env.physics().levels[0]) * area * scenario.tank_energy[0]
        price = max(np.mean(prices[hour : hour + 24]), 0) * 0.15 / (0.1 * PRICE_SHAPE.mean())
        assert settled == pytest.approx(lost_kwh * price, abs=1e-9)


@pytest.mark.parametrize(("demand", "markup"), [(0.8, 0.5), (1, 1), (1.04, 2 ** (np.log(1.04) / 0.08)), (1.3, 2)])
def test_a_range_of_markups_follows_the_load(demand, markup):
    def settlement(water_markup):
        env = gym.make(NET1_WEEK, split="nominal", settings={"tanks": {"water_markup": water_markup}})
        env.reset(options={"demand_factors": demand})
        return sum(env.step(np.ones(1))[4]["score_settlement"] for _ in range(168))

    assert settlement([0.5, 2]) / settlement(1) == pytest.approx(markup, rel=1e-3)


@pytest.mark.parametrize("task", [NET1_WEEK, NET3_WEEK])
def test_a_built_in_week_scores_alike_in_another_currency(task):
    in_cents = {"prices": {"mean": 10}, "chlorine": {"price": 200}}
    env, other = gym.make(task, hours=12), gym.make(task, hours=12, settings=in_cents)
    actions = random_actions(env, 0)
    assert play(other, actions).rewards == pytest.approx(play(env, actions).rewards)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.booleans(), min_size=48, max_size=48), st.integers(0, 6))
def test_a_start_is_charged_if_the_last_24_hours_have_too_many(on, limit):
    env = gym.make(NET1_WEEK, hours=48, observe=["starts"], settings={"pumps": {"max_starts": limit}})
    played = play(env, 2.0 * np.c_[on] - 1)
    starts = np.diff(on, prepend=1) > 0  # the file has the pump running
    in_a_day = np.array([starts[max(hour - 23, 0) : hour + 1].sum() for hour in range(48)])
    weight = env.unwrapped.scenario.weight("excess_starts")
    assert played.info["score_excess_starts"] == pytest.approx(weight / 2 * (starts & (in_a_day > limit)))
    seen = env.unwrapped.decode(played.observations[:-1])["starts:9"]
    assert seen == pytest.approx(in_a_day - starts, abs=1e-5)


def test_running_against_a_full_tank_is_charged_by_the_time_that_it_lasts():
    """The pump feeds only the tank, so it idles from when that is full until its hold ends."""
    keys = QUICK | {"pumps": {"min_speed": 0.3, "max_speed": 1}, "tanks": {"initial_level": 3}}
    env = gym.make(CUSTOM_WEEK, network=TOWN, split="nominal", hours=24, settings=keys)
    info = play(env, env.unwrapped.action_for([[1], [0.3], [0]])).info
    assert info["low_flow_hours"].tolist() == [0, 1, 0]
    assert info["score_low_flow"][1] == pytest.approx(env.unwrapped.scenario.weight("low_flow"))


def test_idling_for_an_hour_costs_as_much_as_the_start_that_it_saves():
    for task in WEEK_TASKS:
        scenario = load_scenario(task)
        assert scenario.weight("low_flow") >= scenario.weight("excess_starts") > 0


def test_each_consumer_counts_alike_however_little_it_draws():
    """Without decay or dosing, and in an hour too short for other water to arrive, node 32 alone lacks chlorine."""
    chlorine = {"bulk_decay": 0, "wall_decay": 0, "boosters": []}
    env = gym.make(NET1_WEEK, hours=1, split="nominal", settings={"chlorine": chlorine}).unwrapped

    class Stale(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            fresh = dict.fromkeys(env.scenario.network.node_ids, 1.0)
            return super().reset(seed=seed, options={"chlorine": fresh | {"32": 0.0}})

    keywords = {"hours": 1, "split": "nominal", "settings": {"chlorine": chlorine}}
    found = qahc_env.evaluate(lambda _: lambda _: np.ones(1), NET1_WEEK, 1, wrappers=[Stale], **keywords).episodes
    assert found["worst_consumer"] == [0]
    assert found["compliance"] == pytest.approx([1 - 100 / 1100])
    assert found["score_consumers"] == pytest.approx([env.scenario.weight("consumers") / 8])


def test_the_net_cost_is_the_energy_and_the_water_that_the_tanks_lost():
    played = play_policy(load_scenario(NET1_WEEK, hours=24), "rules", "nominal", 0)
    scenario, levels = played.recording.scenario, played.recording.trace.levels
    lost = (levels[0][0] - levels[-1][0]) * np.pi * (50.5 * 0.3048) ** 2 / 4
    worth = lost * scenario.tank_energy[0] * scenario.water_price
    assert played.figures["net_cost"] == pytest.approx(played.figures["energy_cost"] + worth)


def test_a_users_pumps_are_on_or_off_and_a_retired_one_stays_off():
    with pytest.warns(Notice, match="stay off.*BROKEN"):
        env = gym.make(CUSTOM_WEEK, scenario=OPERATION / "closed_pump.toml").unwrapped
    scenario = env.scenario
    assert (env.action_names, scenario.hours, scenario.transport) == (["speed:P"], 168, "plug_flow")
    assert not [notice for notice in scenario.notices if "Not used" in notice or "does not count" in notice]
    assert scenario.min_speed.tolist() == scenario.max_speed.tolist() == [1]


def test_every_way_to_name_a_users_week_gives_the_same_one(tmp_path):
    (tmp_path / "week.toml").write_text(f"network = {str(TOWN)!r}\ncontinuing = true\n")
    expected = fingerprint(gym.make(CUSTOM_WEEK, network=TOWN).unwrapped.scenario)
    assert fingerprint(load_scenario(tmp_path / "week.toml")) == expected != fingerprint(load_scenario(TOWN))
    assert fingerprint(gym.make_vec(CUSTOM_WEEK, 2, scenario=TOWN).scenario) == expected
    assert qahc_env.evaluate(lambda _: lambda _: np.ones(1), CUSTOM_WEEK, 1, scenario=TOWN).fingerprint == expected


def test_each_station_has_one_booster_that_all_its_pumps_pass():
    scenario = load_scenario(OPERATION / "zones.inp", continuing=True, settings=QUICK)
    assert len(scenario.boosters) == 5
    richmond = package_folder("epyt") / "networks/exeter-benchmarks/Richmond_skeleton.inp"
    scenario = load_scenario(richmond, continuing=True, settings=QUICK)
    # 1A and 2A stand side by side, and their outlets 766 and 768 meet at 768.
    assert sorted(scenario.node_ids(scenario.boosters)) == ["1125", "186", "353", "636", "753", "768"]


def test_a_users_week_starts_from_the_chlorine_that_epanet_sustains(tmp_path):
    path = package_folder("wntr") / "library/networks/Net1.inp"
    scenario = load_scenario(path, continuing=True, settings={"chlorine": {"boosters": []}})
    model = wntr.network.WaterNetworkModel(str(path))
    model.options.time.duration, model.options.quality.tolerance = 336 * 3600, 1e-4
    quality = wntr.sim.EpanetSimulator(model).run_sim(str(tmp_path / "run")).node["quality"]
    expected = 1000 * quality.iloc[169:].mean()[list(scenario.network.node_ids)]
    assert scenario.start_chlorine.mean(axis=1) == pytest.approx(expected.to_numpy(), abs=0.02)


@pytest.mark.parametrize(
    ("keys", "notice"),
    [
        ({"physics": {"efficiency": [1, 1.4]}}, "past 100 %"),
        ({"physics": {"efficiency": [1, 1.3]}}, None),
    ],
)
def test_a_change_that_has_a_side_effect_gets_a_notice(keys, notice):
    added = set(load_scenario(NET1_WEEK, settings=keys).notices) - set(load_scenario(NET1_WEEK).notices)
    assert [notice in each for each in added] == [True] * bool(notice)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"demand": {"districts": {"a": ["11"], "b": ["11"]}}}, "11 is in two districts"),
        ({"demand": {"districts": {"a": ["10"]}}}, "no consumer '10'"),
        ({"demand": {"districts": 0}}, "neither a count"),
        ({"demand": {"district_sd": 0.1}}, "there are no districts"),
        ({"physics": {"decay": [2, 1]}}, "physics.decay"),
        ({"sensor_noise": {"age": 1}}, "sensor_noise.age: unknown key\\. "),
        ({"faults": {"splits": "nominal"}}, "faults.splits"),
        ({"tanks": {"water_price": 0.1}}, "only a continuing task"),
        ({"pumps": {"bypasses": "9"}}, "no pipe '9'"),
    ],
)
def test_a_bad_key_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load_scenario(NET1, settings=keys)
