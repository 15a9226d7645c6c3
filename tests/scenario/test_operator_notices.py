"""What an operator is told where a default or a file would mislead."""

import re
import warnings

import gymnasium as gym
import pytest

import qahc_baselines
from episodes import CASES, CUSTOM, RICHMOND
from qahc_cli import output
from qahc_env import Notice
from qahc_env.scenario.load import load_scenario
from towns import town

OPERATION = CASES / "faults" / "operation"


@pytest.mark.parametrize(
    ("file", "notice", "answer"),
    [
        ("closed_pump.toml", "closed in the file.*: BROKEN\\.", {"pumps": {"controlled": ["P"]}}),
        ("fire.inp", r"below the required 14 m, down to 8\.8\d m at C", {"required_pressure": 14}),
    ],
)
def test_a_notice_is_given_wherever_the_task_is_run_until_a_key_answers_it(qahc, file, notice, answer):
    with pytest.warns(Notice, match=notice):
        gym.make(CUSTOM, scenario=OPERATION / file)
    assert re.search(notice, qahc("run", OPERATION / file, "--policy", "file-controls").err)
    assert re.search(notice, qahc("benchmark", OPERATION / file, "--policies", "rules", "--episodes", 1).err)
    assert not re.search(notice, " ".join(load_scenario(OPERATION / file, settings=answer).notices))


@pytest.mark.parametrize(
    ("controls", "keys", "speeds"),
    [
        ("", {}, (1, 1)),
        ("LINK P 0.9 AT TIME 1\nLINK P 1.1 AT TIME 2", {}, (0.9, 1.1)),
        ("", {"min_speed": 0.7}, (0.7, 1)),
    ],
)
def test_a_day_task_varies_a_speed_only_where_the_file_or_a_key_does(tmp_path, controls, keys, speeds):
    (tmp_path / "town.inp").write_text(town(controls=controls))
    scenario = load_scenario(tmp_path / "town.inp", settings={"pumps": keys})
    assert (*scenario.min_speed, *scenario.max_speed) == speeds


def test_the_oracle_cannot_slow_a_pump_of_one_speed(qahc):
    run = qahc(
        "run", CASES / "defaults/fixed_speed/day.toml", "--policy", "oracle", "--split", "nominal", "--json"
    ).json
    assert set(run["speed"]["P"]) == {0, 1}
    assert run["summary"]["net_cost"] - run["idle_cost"] == pytest.approx(76.6, abs=0.05)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("qahc_baselines.planning.economic_mpc._MOST_DAY_WORK", 0)
    with pytest.warns(Notice, match=r"cuts its search to \d\.\d%"):
        qahc_baselines.make("economic-mpc", gym.make(CUSTOM, scenario=OPERATION / "zones.toml"))
    with warnings.catch_warnings(action="error", category=Notice):
        qahc_baselines.make("economic-mpc", gym.make(RICHMOND, hours=6), effort=0.1)


def test_run_shows_clock_times(qahc):
    rows = re.findall(r"^ +(\d+) +(\d\d:\d\d) ", qahc("run", OPERATION / "clock7.inp").out, re.MULTILINE)
    assert rows == [(str(hour + 1), f"{(7 + hour) % 24:02}:00") for hour in range(24)]


@pytest.mark.parametrize("width", [60, 240])
def test_run_shows_every_pump_and_tank(qahc, monkeypatch, width):
    monkeypatch.setattr(output, "_PIPE_WIDTH", width)
    words = qahc("run", OPERATION / "zones.toml", "--hours", 2).out.split()
    assert {f"P{zone}{unit}" for zone in range(5) for unit in "ab"} | {f"T{zone}" for zone in range(5)} <= set(words)


def test_simulate_warns_of_negative_pressure_with_node_and_hour(qahc):
    done = qahc("simulate", CASES / "faults" / "networks" / "fire_negative.inp", "--json")
    assert re.search(r"negative pressure in 2 of 24 hours, down to -462\.\d m at node C in hour 6", done.err)
    assert min(done.json["pressure_m"]["C"]) < 0
    assert "negative" not in qahc("simulate", OPERATION / "town.inp").err


def test_simulate_says_when_an_inflow_is_cut(qahc, tmp_path):
    (tmp_path / "town.inp").write_text(town(demands="C -60", TANKS="T 45 3 0.5 3.2 16 0"))
    assert "has nowhere to send its water" in qahc("simulate", "town.inp").err
