import contextlib
import random
import shutil

import gymnasium as gym
import numpy as np
import pytest

from episodes import CASES, CUSTOM, NET1, RICHMOND, TASKS, play, random_actions, reference_data
from qahc_env import InputError, Notice, place_boosters
from qahc_env.scenario import BUILT_IN
from qahc_env.scenario.load import load_scenario
from qahc_env.task.fingerprint import fingerprint
from towns import NET1_FILE, RICHMOND_FILE, SHIPPED
from towns import town as small_town

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")

HEAD = 'format = 1\nnetwork = "town.inp"\n'


@pytest.fixture
def town(tmp_path):
    """Writes a scenario file beside a copy of Net1."""
    shutil.copy(NET1_FILE, tmp_path / "town.inp")

    def write(text="", head=HEAD, encoding="utf-8"):
        (tmp_path / "town.toml").write_bytes((head + text).encode(encoding))
        return tmp_path / "town.toml"

    return write


def write_series(path, days, header="time,Price EUR/MWh"):
    times = np.datetime64("2024-01-01T00:00") + np.arange(np.size(days)) * np.timedelta64(1, "h")
    path.write_text("\n".join([header, *(f"{t},{v}" for t, v in zip(times, np.ravel(days), strict=True))]))


@pytest.mark.parametrize("task", TASKS)
def test_a_built_in_task_is_a_scenario_file_like_any_other(task, recwarn):
    built_in, custom = gym.make(task), gym.make(CUSTOM, scenario=BUILT_IN[task])
    actions = random_actions(built_in, 0)
    np.testing.assert_equal(play(custom, actions), play(built_in, actions))
    assert not recwarn.list


def test_a_built_in_task_refuses_an_edited_network(tmp_path):
    edited = tmp_path / "Net1.inp"
    edited.write_text(NET1_FILE.read_text().replace("10530", "10531"))
    with pytest.raises(InputError, match="not the network that this scenario was made for"):
        gym.make(NET1, network=edited)


def test_an_inp_alone_gets_stated_defaults():
    with pytest.warns(Notice, match="no prices"):
        scenario = gym.make(CUSTOM, network=NET1_FILE).unwrapped.scenario
    assert (scenario.min_speed, scenario.max_speed) == (1.0, 1.0)
    assert scenario.safe_levels == pytest.approx(105 * 0.3048)
    assert scenario.node_ids(scenario.boosters) == ["10"]
    assert scenario.node_ids(scenario.sensors) == ["22", "11", "12", "2"]
    assert (scenario.network.options.pressure_driven, scenario.network.options.required_pressure) == (True, 14)


def test_a_wntr_model_gives_what_its_file_gives():
    import wntr

    from_model = gym.make(CUSTOM, network=wntr.network.WaterNetworkModel(str(NET1_FILE)))
    from_file = gym.make(CUSTOM, network=NET1_FILE)
    actions = random_actions(from_file, 0)
    assert play(from_model, actions).rewards == pytest.approx(play(from_file, actions).rewards, abs=1e-4)


@pytest.mark.parametrize(
    "network",
    [
        *sorted(CASES.glob("*.inp")),
        *(
            SHIPPED / name
            for name in (
                "asce-tf-wdst/Net3.inp",
                "asce-tf-wdst/ky3.inp",
                "L-TOWN.inp",
            )
        ),
    ],
    ids=lambda path: path.stem,
)
def test_networks_run_as_environments_under_random_actions(network):
    env = gym.make(CUSTOM, network=network)
    played = play(env, random_actions(env, 0))
    assert np.isfinite(played.rewards).all()
    assert all(observation in env.observation_space for observation in played.observations)
    assert (played.info["compliance"] >= 0).all() and (played.info["served"] <= 1).all()
    assert env.unwrapped.episode_state.simulator.hydraulics.unconverged == 0
    scenario = env.unwrapped.scenario
    assert 0.01 < scenario.pumping_energy < 2


def test_a_files_own_operation_is_fully_served_where_its_pressure_is_low():
    scenario = load_scenario(RICHMOND)
    relieved = scenario.node_ids(np.flatnonzero(scenario.network.nodes.pressure_relief))
    assert {"312", "325", "1302"} <= set(relieved) and "249" not in relieved
    assert not load_scenario(RICHMOND, settings={"required_pressure": 14}).network.nodes.pressure_relief.any()


def test_a_network_without_pumps_can_only_be_dosed(town):
    path = town("[pumps]\ncontrolled = []")
    with pytest.raises(InputError, match="no pump to control"):
        gym.make(CUSTOM, scenario=path)
    env = gym.make(CUSTOM, scenario=path, dosing="agent")
    assert env.unwrapped.action_names == ["dose:10"]
    energy = play(env, random_actions(env, 0)).info["energy_kwh"]
    assert energy.min() == 0 < energy[0]  # the file's level controls stay in force


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("huors = 3", r"line 3: huors: unknown key. Did you mean 'hours'"),
        ("setpoint = 1", r"line 3: setpoint: .* belongs under \[chlorine\]"),
        ("[chlorine]\nhours = 3", r"line 4: chlorine.hours: .* at the top"),
        ("[clorine]\nsetpoint = 1", r"line 3: clorine: .* 'chlorine'"),
        ('[chlorine]\n\nboosters = ["1O"]', r"line 5: chlorine.boosters: the network has no junction '1O'"),
        ('[chlorine]\nsensors = ["133"]', r"Did you mean '13'"),
        ('[chlorine]\nboosters = ["2"]', r"2 is a tank or reservoir"),
        ('[chlorine]\nsensors = ["13", 13]', r"'13' is listed twice"),
        ("[chlorine]\nsetpoint = -1", r"line 4: chlorine.setpoint: should be greater than or equal to 0, but is -1"),
        ("[chlorine]\nsetpoint = nan", r"chlorine.setpoint"),
        ("[chlorine]\nsetpoint = true", r"chlorine.setpoint: should be a valid number"),
        ("[chlorine]\nsetpoint = 1,5", r"line 4.*decimal point"),
        ("[chlorine]\ndosing = mpc", r"line 4.*in quotes"),
        ('[chlorine]\ndosing = "mpc"\nboosters = []', r"needs a booster"),
        ("chlorine = 1", r"should be a \[table\]"),
        ("hydraulic_step = 700", r"700 s does not divide an hour"),
        ("[pumps]\nmin_speed = 1.2\nmax_speed = 1", r"line 4: pumps.min_speed: 1.2 is above pump 9's max_speed"),
        ("[pumps.max_speed]\n99 = 1", r"no controlled pump '99'. Did you mean '9'"),
        ("[tanks]\nsafe_level = 110", r"line 4: tanks.safe_level: this is outside tank 2, .* 30.48 to 45.72 m"),
        ("[tanks]\ninitial_level = [40, 35]", r"neither a number nor a range"),
        ("[gramian]\nhorizon = 1000", r"not a whole number of 300 s steps"),
        ("[gramian]\nstep = 1", r"Gramian steps is past the limit"),
        ('[prices]\ncolumn = "x"', r"line 4: prices.column: .* prices.file is not set"),
        ('[prices]\nfile = "town.imp"', r"line 4: prices.file: there is no file .* 'town.inp'"),
        ('[prices]\nfile = "C:\\data\\prices.csv"', r"forward slashes"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(town, text, message):
    with pytest.raises(InputError, match=rf"town\.toml.*{message}"):
        load_scenario(town(text))


@pytest.mark.parametrize(
    ("head", "message"),
    [('format = 2\nnetwork = "town.inp"\nnew = 1', "2 is not a format"), ("", "network: .*missing")],
)
def test_the_format_and_the_network_are_checked_first(town, head, message):
    with pytest.raises(InputError, match=message):
        load_scenario(town(head=head))


@pytest.mark.parametrize(("task", "message"), [("QAHC-Net1", "Did you mean 'QAHC-Net1-v0'"), (CUSTOM, "your files")])
def test_an_unknown_task_is_refused(task, message):
    with pytest.raises(InputError, match=message):
        load_scenario(task)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_scenario_reads_as_people_type_and_save_it(town, encoding):
    plain = fingerprint(load_scenario(town('hours = 12\n[chlorine]\nboosters = ["10", "22"]\nsensors = ["2"]')))
    typed = "network = '.\\town.inp' # Süd\r\nhours = 12.0\r\n[chlorine]\r\nboosters = [10, 22]\r\nsensors = \"2\"\r\n"
    assert fingerprint(load_scenario(town(typed, head="", encoding=encoding))) == plain


def test_mutated_scenarios_give_an_episode_or_a_clear_error(town):
    text, generator, loaded = BUILT_IN[NET1].read_text(), random.Random(0), 0
    junk = [
        "",
        "0",
        "-1",
        "1e308",
        "nan",
        "inf",
        "[]",
        "{}",
        '""',
        "[[1]]",
        "true",
        "2024-01-01",
        "9" * 30,
        "'\0'",
        "[",
    ]
    for _ in range(250):
        lines = text.split("\n")
        at = generator.randrange(len(lines))
        key, _, value = lines[at].partition("=")
        lines[at] = generator.choice([f"{key}= {generator.choice(junk)}"] * 3 + [key, value, "", lines[at - 1]])
        with contextlib.suppress(InputError):
            env = gym.make(CUSTOM, scenario=town("\n".join(lines), head=""))
            assert np.isfinite(play(env, random_actions(env, 0)[:2]).rewards).all()
            loaded += 1
    assert 20 < loaded < 200


def seen_prices(path, split, episodes=60):
    envs = gym.make_vec(CUSTOM, episodes, scenario=path, split=split, hours=30)
    observations = [envs.reset(seed=0)[0], *(envs.step(np.ones((episodes, 1)))[0] for _ in range(30))]
    return np.array([value for name, value in envs.decode(np.array(observations)).items() if "price:+" in name])


@pytest.mark.parametrize("days", [2, 3, 5, 40])
def test_train_and_test_days_never_overlap_even_in_the_prices_ahead(town, tmp_path, days):
    write_series(tmp_path / "prices.csv", np.repeat(np.arange(1, days + 1), 24))
    path = town('[prices]\nfile = "prices.csv"')
    train, test = ({*np.rint(1000 * seen_prices(path, split)).ravel()} for split in ("train", "test"))
    assert train and test and not train & test
    assert train | test == set(range(1, days + 1))


def test_a_days_prices_are_charged_by_the_networks_clock(town, tmp_path):
    write_series(tmp_path / "prices.csv", np.arange(24) - 5)
    (tmp_path / "town.inp").write_text(NET1_FILE.read_text().replace("12 am", "7 am"))
    with pytest.warns(Notice, match="one whole day"):
        env = gym.make(CUSTOM, scenario=town('[prices]\nfile = "prices.csv"'))
    info = play(env, np.ones((24, 1))).info
    assert info["energy_cost"] / info["energy_kwh"] == pytest.approx(np.roll(np.arange(24) - 5, -7) / 1000)
    assert env.unwrapped.scenario.mean_price == pytest.approx(np.abs(np.arange(24) - 5).mean() / 1000)


@pytest.mark.parametrize(("keys", "scale"), [("", 1100 * 0.227124 / 21.5), ('unit = "L/s"\nscale = 2', 7.2)])
def test_a_demand_file_sets_the_total_hour_by_hour(town, tmp_path, keys, scale):
    write_series(tmp_path / "flow.txt", np.arange(10, 34), "time,inflow")
    env = gym.make(CUSTOM, scenario=town(f'[demand]\nfile = "flow.txt"\n{keys}'))
    seen = env.unwrapped.decode(play(env, np.ones((24, 1))).observations)
    assert seen["demand:last"][1:] == pytest.approx(scale * np.arange(10, 34), rel=1e-4)
    assert seen["demand:forecast"][:24] == pytest.approx(seen["demand:last"][1:], rel=1e-4)


def test_a_key_that_a_file_makes_idle_is_refused(town, tmp_path):
    write_series(tmp_path / "prices.csv", np.ones(48))
    with pytest.raises(InputError, match=r"line 5: prices\.mean: this key sets the generator"):
        load_scenario(town('[prices]\nfile = "prices.csv"\nmean = 0.2'))


def test_the_real_exports_load_as_they_are(town):
    prices, demand = reference_data("smard_day_ahead_2024.csv"), reference_data("bwdf_inflow_2022.xlsx")
    keys = f"[prices]\nfile = '{prices}'\ncolumn = 'Deutschland'\n[demand]\nfile = '{demand}'\ncolumn = 'DMA 5'"
    env = gym.make(CUSTOM, scenario=town(keys), split="test")
    assert env.unwrapped.scenario.inputs.prices.by_day().mean == pytest.approx(0.0785, abs=5e-5)
    assert np.isfinite(play(env, random_actions(env, 0)).rewards).all()


def test_richmonds_boosters_are_those_that_greedy_placement_chooses():
    network = RICHMOND_FILE
    assert place_boosters(network, 4) == load_scenario(RICHMOND).settings.chlorine.boosters


def test_settings_take_pythons_own_forms(town, tmp_path):
    write_series(tmp_path / "prices.csv", np.ones(48))
    path = town('observe = ["clock", "level"]\n[prices]\nfile = "prices.csv"\n[tanks]\ninitial_level = {2 = [33, 35]}')
    settings = {"prices": {"file": tmp_path / "prices.csv"}, "tanks": {"initial_level": {2: np.array([33, 35])}}}
    given = load_scenario(tmp_path / "town.inp", observe={"level", "clock"}, settings=settings)
    assert fingerprint(given) == fingerprint(load_scenario(path))


def test_a_network_given_twice_is_refused():
    with pytest.raises(InputError, match="given twice"):
        load_scenario(NET1_FILE, settings={"network": "other.inp"})


@pytest.mark.parametrize(
    ("changes", "chlorine", "notice"),
    [
        ({"pumps": "Q R A HEAD lift", "ENERGY": "PUMP Q PRICE 0.3"}, {}, "for free: P"),
        ({"energy": "DEMAND CHARGE 2.5"}, {}, "whole demand charge"),
        ({"pipes": "RA R A 100 300 110 0 CV", "status": "P CLOSED"}, {}, "no water below 0 m"),
        ({"OPTIONS": "UNITS LPS"}, {"source": 0.6}, "give way to the scenario's chlorine.source"),
    ],
)
def test_what_bends_the_score_gets_a_notice(tmp_path, changes, chlorine, notice):
    path, settings = tmp_path / "town.inp", {"chlorine": chlorine, "pumps": {"min_speed": 0.7}}
    path.write_text(small_town())
    assert not load_scenario(path, settings=settings).notices
    path.write_text(small_town(**changes))
    with pytest.warns(Notice, match=notice):
        load_scenario(path, settings=settings)
