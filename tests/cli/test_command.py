import json
import shutil
from pathlib import Path

import minari
import numpy as np
import pytest

from episodes import CASES, NET1, RICHMOND, THREE_NODE, reference_data

BROKEN = {
    "undefined_node": ("line", "P3", "J9"),
    "duplicate_id": ("line", "J2", "twice"),
    "disconnected_junction": ("line", "J3", "no link"),
    "pump_without_curve": ("line", "PU1", "curve"),
    "truncated": ("line", "[PIPES]", "P2", "truncated"),
    "no_source": ("no reservoir or tank",),
}


@pytest.fixture
def town(qahc):
    return shutil.copy(CASES / "speed_efficiency.inp", "town.inp")


def test_benchmark_prints_the_documented_json_alone(qahc):
    done = qahc("benchmark", NET1, "--policies", "random,rules,ppo", "--episodes", 4, "--out", "runs", "--json")
    assert list(done.json["policies"]) == ["ppo", "rules", "random"]
    for row in done.json["policies"].values():
        assert row["seconds_per_episode"] > 0
        for key in ("score", "energy_cost", "compliance", "served"):
            assert row[key]["low"] <= row[key]["mean"] <= row[key]["high"]
    assert len(list(Path("runs").iterdir())) == 3


def test_a_benchmarks_episode_is_the_run_of_that_seed(qahc):
    row = qahc("benchmark", NET1, "--policies", "rules", "--episodes", 1, "--seed", 7, "--json").json["policies"][
        "rules"
    ]
    run = qahc("run", NET1, "--seed", 7, "--json").json
    for key in ("score", "energy_cost", "compliance", "served", "chlorine_kg"):
        assert run["summary"][key] == pytest.approx(row[key]["mean"])
    assert run["hours"] == list(range(25))
    assert (len(run["speed"]["9"]), len(run["tank_level_m"]["2"]), len(run["chlorine_mg_l"]["32"])) == (24, 25, 25)


def test_an_inp_needs_nothing_else(qahc, town):
    done = qahc("benchmark", town, "--episodes", 1, "--hours", 3)
    assert done.code == 0
    for word in ("rules", "constant", "miqcqp", "coupled-energy", "file-controls", "Compliance", "inside the hour"):
        assert word in done.out
    assert "failed" not in done.out


def test_a_policy_of_ones_own_is_scored_and_a_changed_one_is_not_resumed(qahc):
    Path("own_policy.py").write_text("def make(env):\n    return lambda observation: [1.0]")
    command = ("benchmark", NET1, "--policies", "own_policy:make", "--episodes", 1, "--out", "runs")
    assert qahc(*command, "--json").json["policies"]["own_policy:make"]["compliance"]["mean"] == 1
    Path("own_policy.py").write_text("def make(env):\n    return lambda observation: [0.0]")
    assert "another policy" in qahc(*command).err


def write_policy(path, action, head=""):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(f"{head}\ndef make(env):\n    return lambda observation: [{action}]")


def test_each_policy_file_is_itself_whatever_its_name(qahc):
    actions = {"on/policy.py": 1, "off/policy.py": -1, "random.py": -1, "on/policy.v2.py": 1}
    for path, action in actions.items():
        write_policy(path, action)
    names = "on/policy.py:make,off/policy.py:make,random:make,on/policy.v2.py:make"
    rows = qahc("benchmark", NET1, "--policies", names, "--episodes", 1, "--hours", 2, "--json").json["policies"]
    assert [rows[name]["energy_kwh"]["mean"] > 0 for name in names.split(",")] == [True, False, False, True]


def test_a_policy_is_not_given_anothers_neighbour(qahc):
    for folder, action in (("on", 1), ("off", -1)):
        write_policy(f"{folder}/policy.py", "ACTION", "from namesake import ACTION")
        Path(folder, "namesake.py").write_text(f"ACTION = {action}")
    done = qahc("benchmark", NET1, "--policies", "on/policy.py:make,off/policy.py:make")
    assert (done.code, done.err.count("namesake.py")) == (2, 2)


def test_a_script_that_exits_is_not_a_success(qahc):
    write_policy("script.py", 1, "raise SystemExit(0)")
    done = qahc("run", NET1, "--policy", "script:make")
    assert (done.code, "cannot be imported" in done.err) == (2, True)


def test_a_cause_that_all_policies_share_is_said_once(qahc):
    done = qahc("benchmark", NET1, "--policies", "rules,economic-mpc", "--observe", "price")
    assert (done.code, done.err.count("'level' group")) == (2, 1)


def test_verify_plays_an_episode_of_a_file_as_a_week_task(qahc, town):
    assert "test episode 0" in qahc("verify", town, "--week", "--hours", 2).out


def test_verify_says_which_options_a_file_as_written_does_not_use(qahc, town):
    assert "--split" in qahc("verify", town, "--hours", 1, "--split", "shift").err


def test_an_export_never_replaces_a_series(qahc, town):
    prices = "time,Price EUR/MWh\n" + "".join(f"2024-01-13 {hour:02}:00,50\n" for hour in range(24))
    Path("prices.csv").write_text(prices)
    Path("town.toml").write_text("network = 'town.inp'\n[prices]\nfile = 'prices.csv'")
    done = qahc("run", "town.toml", "--export", "prices.csv")
    assert ("one of the inputs" in done.err, Path("prices.csv").read_text()) == (True, prices)


def test_run_exports_and_plots(qahc):
    done = qahc("run", THREE_NODE, "--hours", 5, "--export", "out/day.inp", "--plot", "out/day.png", "--json")
    again = qahc("simulate", "out/day.inp", "--json").json
    assert again["energy_cost"] == pytest.approx(done.json["energy_cost"], rel=1e-4)
    assert again["tank_level_m"]["TK1"] == pytest.approx(done.json["tank_level_m"]["TK1"], abs=1e-4)
    assert Path("out/day.png").read_bytes().startswith(b"\x89PNG")


def test_an_export_never_replaces_its_own_network(qahc, town):
    done = qahc("run", town, "--export", "./town.inp")
    assert (done.code, Path(town).read_bytes()) == (2, (CASES / "speed_efficiency.inp").read_bytes())


def test_simulate_gives_a_cases_trace(qahc, town):
    ours, expected = qahc("simulate", town, "--hours", 24, "--json").json, (CASES / "speed_efficiency.json").read_text()
    for key, value in json.loads(expected).items():
        for name in value if isinstance(value, dict) else ():
            assert ours[key][name] == pytest.approx(value[name], abs=0.005)
    assert ours["energy_cost"] == pytest.approx(json.loads(expected)["energy_cost"], rel=1e-4)


def test_verify_exits_1_beyond_the_tolerances(qahc, town):
    assert qahc("verify", town).code == qahc("verify", NET1).code == 0
    Path("coarse.toml").write_text(
        'network = "wntr:library/networks/Net1.inp"\n[chlorine]\ncells = 4\nsetpoint = 4\nboosters = ["10", "22"]'
        '\ntransport = "upwind"'
    )
    done = qahc("verify", "coarse.toml", "--json")
    assert done.code == 1
    assert "chlorine_mean_mg_l" in done.json["exceeded"]


def test_inspect_says_what_was_read_and_assumed(qahc, town):
    facts = qahc("inspect", RICHMOND, "--json").json
    assert [facts["counts"][key] for key in ("junctions", "tanks", "pumps", "pipes")] == [41, 6, 7, 44]
    assert (len(facts["boosters"]), len(facts["sensors"])) == (4, 3)
    assert "chlorine.boosters" in qahc("inspect", town).out


def test_inspect_gives_the_statistics_of_a_price_file(qahc, town):
    prices = reference_data("smard_day_ahead_2024.csv")
    Path("town.toml").write_text(f"network = 'town.inp'\n[prices]\nfile = '{prices}'\ncolumn = 'Deutschland'")
    found = qahc("inspect", "town.toml", "--json").json["prices"]
    assert [found[key] for key in ("hours", "mean", "min", "max")] == pytest.approx(
        [8784, 0.0785, -0.13545, 0.93628], abs=5e-5
    )
    assert "8,784 hours" in qahc("inspect", "town.toml").out


@pytest.mark.parametrize("command", ["simulate", "verify", "inspect", "run", "benchmark"])
@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_file_exits_2_with_its_cause(qahc, command, name):
    done = qahc(command, CASES / "broken" / f"{name}.inp")
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert all(word in done.err for word in (f"{name}.inp", *BROKEN[name]))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("benchmark", NET1, "--policies", "rule"), "Did you mean 'rules'"),
        (("benchmark", NET1, "--policies", ","), "names no policy"),
        (("benchmark", NET1, "--policies", "no_such_module:make"), "cannot be imported"),
        (("benchmark", NET1, "--policies", "json:lods"), "Did you mean 'loads'"),
        (("benchmark", NET1, "--policies", "absent.npz"), "absent.npz"),
        (("benchmark", NET1, "--policies", "rules", "--observe", "price"), "'level' group"),
        (("benchmark", NET1, "--policies", "rules", "--out", "town.inp/runs"), "cannot be written"),
        (("benchmark", NET1, "--episodes", 0), "episodes"),
        (("benchmark", NET1, "--split", "tests"), "Did you mean 'test'"),
        (("run", "QAHC-Net2-v0"), "no such task"),
        (("run", "town.inp", "--policy", "ppo"), "qahc train"),
        (("run", NET1, "--hours", 0), "hours"),
        (("run", NET1, "--policy", "mine.py"), "mine.py:make_policy"),
        (("run", NET1, "--policy", "absent/json.py:loads"), "No such file"),
        (("run", NET1, "--policy", "builtins:str"), "policy that can be called"),
        (("verify", "QAHC-Net1-v1"), "Did you mean 'QAHC-Net1-v0'"),
        (("simulate", NET1), "qahc run"),
        (("simulate", "absent.inp"), "absent.inp"),
        (("simulate", "town.inp", "--hours", 10**7), "limit"),
        (("dataset", NET1, "--id", "no version"), "name-v0"),
    ],
)
def test_bad_input_exits_2(qahc, town, arguments, cause):
    done = qahc(*arguments)
    assert (done.code, done.out) == (2, "")
    assert cause in done.err


def test_users_text_is_not_markup_or_terminal_codes(qahc):
    Path("town.inp").write_text((CASES / "speed_efficiency.inp").read_text().replace("T1", "T[/b]\x1bc"))
    for command in ("inspect", "run", "simulate"):
        assert r"T[/b]\x1bc" in qahc(command, "town.inp").out


def test_a_dataset_replays_in_its_recovered_environment(qahc, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    command = ("dataset", NET1, "--id", "qahc/random-v0", "--policy", "random", "--episodes", 2, "--hours", 5)
    assert qahc(*command, "--dosing", "agent", "--seed", 3).code == 0
    dataset = minari.load_dataset("qahc/random-v0")
    env, episode = dataset.recover_environment(), dataset[1]
    assert np.array_equal(env.reset(seed=4)[0], episode.observations[0])
    observations, rewards, ends, _, infos = zip(*(env.step(action) for action in episode.actions), strict=True)
    np.testing.assert_equal(episode.observations[1:], observations)
    np.testing.assert_equal((episode.rewards, episode.terminations), (np.array(rewards), np.array(ends)))
    assert episode.infos["cost"][1:].tolist() == [info["cost"] for info in infos]
    assert "exists already" in qahc(*command).err
    assert "do not explain" in qahc("dataset", NET1, "--id", "qahc/own-v0", "--policy", "file-controls").err


def test_a_week_ends_truncated_in_a_dataset(qahc, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    command = ("dataset", "QAHC-Net1-Week-v0", "--id", "week-v0", "--policy", "random", "--episodes", 1, "--hours", 2)
    assert qahc(*command).code == 0
    episode = minari.load_dataset("week-v0")[0]
    assert (episode.terminations.tolist(), episode.truncations.tolist()) == ([False, False], [False, True])


@pytest.mark.parametrize("words", [("benchmark",), ("dataset", NET1)])
def test_what_is_required_is_asked_for(qahc, words):
    """Some versions of typer and click, taken together, pass None instead."""
    done = qahc(*words)
    assert done.code == 2 and "Missing" in done.err
