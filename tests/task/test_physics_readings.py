"""`physics()`, the sensors that read it, and the traces of the command."""

import csv
import dataclasses
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.error import ResetNeeded
from hypothesis import given, settings
from hypothesis import strategies as st

from episodes import CUSTOM, NET1, RICHMOND, TASKS, play, random_actions
from qahc_env import InputError, Notice, Physics
from qahc_env.formats.epanet.codes import Count, Link, Node, Option, Time
from qahc_env.formats.epanet.library import open_project
from qahc_env.formats.epanet.read import file_units
from qahc_env.formats.epanet.text import InpText
from towns import NET1_FILE, town

NET3_FILE = NET1_FILE.with_name("Net3.inp")
ARRAYS = [
    field.name for field in dataclasses.fields(Physics) if not field.name.endswith(("_ids", "_scenario", "_state"))
]
DEMAND_MULTIPLIER = 4  # EPANET's code for that option

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


def epanet_hours(path, hours, at_whole_hour=lambda project, hour: None, speeds=None):
    """EPANET's solution of a file at each whole hour, by id and in SI.

    With `speeds`, by pump id and hour, the pumps' controls go. Each hour is read first, and then gets its speeds.
    """
    with open_project(InpText.read(Path(path))) as project:
        units, rows = file_units(project), []
        nodes = [project.call("getnodeid", at, returns="s") for at in project.indices(Count.NODES)]
        links = [project.call("getlinkid", at, returns="s") for at in project.indices(Count.LINKS)]
        for control in reversed(project.indices(Count.CONTROLS)):
            if links[project.call("getcontrol", control, returns="iidid")[1] - 1] in (speeds or {}):
                project.call("deletecontrol", control)
        project.set_time(Time.DURATION, hours * 3600)
        project.call("setoption", Option.ACCURACY, 1e-5)
        project.call("openH")
        project.call("initH", 0)
        time = 0
        while True:
            hour, is_whole = time // 3600, time % 3600 == 0
            if is_whole:
                at_whole_hour(project, hour)
            project.call("runH", returns="l")
            if is_whole:
                head = project.values(Node.HEAD) * units.length
                by_node = {
                    "head": head,
                    "pressure": head - project.values(Node.ELEVATION) * units.length,
                    "delivered": project.values(Node.DELIVERED_DEMAND) * units.flow,
                }
                by_link = {"flow": project.values(Link.FLOW) * units.flow, "power": project.values(Link.POWER_USED)}
                rows.append(
                    {key: dict(zip(nodes, values, strict=True)) for key, values in by_node.items()}
                    | {key: dict(zip(links, values, strict=True)) for key, values in by_link.items()}
                )
                if speeds and hour < hours:
                    for pump, hourly in speeds.items():
                        project.call("setlinkvalue", links.index(pump) + 1, Link.SETTING, float(hourly[hour]))
                    project.call("runH", returns="l")
            if not (step := project.call("nextH", returns="l")):
                return rows
            time += step


DESIGN_KW = {"9": 94.25, "10": 46.24, "335": 277.47}  # at the middle point of each curve, and 75 %


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("path", [NET1_FILE, NET3_FILE], ids=lambda path: path.stem)
def test_it_agrees_with_epanet_on_the_original_file(path, seed):
    """EPANET is handed the speeds and the demand factors that the test draws, and nothing that we compute."""
    env = gym.make(CUSTOM, network=path, settings={"pumps": {"min_speed": 0.7}}).unwrapped
    random = np.random.default_rng(seed)
    factors = random.uniform(0.8, 1.2, 25)
    env.reset(seed=seed, options={"demand_factors": factors})
    snapshots = [env.physics()]
    pumps = snapshots[0].pump_ids
    speeds = random.choice([0, 0.9, 0.95, 1], (24, len(pumps)), p=[0.2, 0.3, 0.3, 0.2])
    for hourly in speeds:
        env.step(env.action_for(hourly))
        snapshots.append(env.physics())

    def set_demand(project, hour):
        project.call("setoption", DEMAND_MULTIPLIER, factors[hour])

    reference = epanet_hours(path, 24, set_demand, dict(zip(pumps, speeds.T, strict=True)))
    for ours, theirs in zip(snapshots, reference, strict=True):
        consumers = [node for node, requested in zip(ours.node_ids, ours.requested, strict=True) if requested]
        for key, ids, tolerance in (
            ("pressure", ours.node_ids, 0.01),
            ("head", ours.node_ids, 0.01),
            ("flow", ours.link_ids, 1e-4),
        ):
            assert getattr(ours, key) == pytest.approx([theirs[key][name] for name in ids], abs=tolerance), key
        least = 0.4 * np.array([DESIGN_KW[pump] for pump in pumps]) * ours.speed**3  # EPANET has no such floor
        assert ours.power == pytest.approx(np.maximum([theirs["power"][pump] for pump in pumps], least), abs=0.1)
        assert ours.delivered[ours.requested > 0] == pytest.approx(
            [theirs["delivered"][n] for n in consumers], abs=1e-6
        )
        assert ours.levels == pytest.approx([theirs["pressure"][tank] for tank in ours.tank_ids], abs=0.01)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 10**6), st.floats(-2, 1))
def test_water_balances_at_each_junction_also_when_it_runs_short(seed, bias):
    env = gym.make(NET1).unwrapped
    play(env, random_actions(env, seed) + bias, seed)
    physics, links = env.physics(), env.scenario.network.links
    arriving = np.bincount(links.end, physics.flow, 11) - np.bincount(links.start, physics.flow, 11)
    assert arriving[:9] == pytest.approx(physics.delivered[:9], abs=1e-7)
    assert (physics.delivered <= physics.requested).all() and not physics.requested[[0, 9, 10]].any()
    assert physics.converged


@pytest.mark.parametrize("task", TASKS)
def test_reading_it_changes_nothing_and_later_steps_do_not_change_it(task):
    read, unread = gym.make(task), gym.make(task)
    actions = random_actions(read, 0)
    read.reset(seed=0)
    first, rewards = read.unwrapped.physics(), []
    kept = {name: np.copy(getattr(first, name)) for name in ARRAYS}
    for action in actions:
        read.unwrapped.physics().chlorine[:] = 0
        rewards.append(read.step(action)[1])
    assert rewards == play(unread, actions).rewards.tolist()
    np.testing.assert_equal({name: getattr(first, name) for name in ARRAYS}, kept)


@pytest.mark.parametrize("copies", [1, 3])
def test_a_batch_has_a_row_for_each_copy(copies):
    species = {"age": {"enabled": True}, "byproducts": {"source_organic_matter": 1}}
    envs, env = gym.make_vec(RICHMOND, copies, settings=species), gym.make(RICHMOND, settings=species)
    for each in (envs, env):
        with pytest.raises(ResetNeeded):
            each.unwrapped.physics()
    actions = np.random.default_rng(0).uniform(-1, 1, (5, copies, 7))
    envs.reset(seed=10)
    for action in actions:
        envs.step(action)
    play(env, actions[:, -1], seed=10 + copies - 1)
    batch, single = envs.physics(), env.unwrapped.physics()
    for name in ARRAYS:
        assert np.shape(getattr(batch, name)) == (copies, *np.shape(getattr(single, name)))
        np.testing.assert_equal(getattr(batch, name)[-1], getattr(single, name))
        np.testing.assert_equal(getattr(envs.call("physics")[-1], name), getattr(single, name))


def test_starts_are_counted_for_each_pump():
    env = gym.make(RICHMOND).unwrapped
    is_on = np.random.default_rng(0).random((24, 7)) < 0.5
    env.reset(seed=0)
    was_on = np.vstack([env.physics().speed > 0, is_on[:-1]])
    played = play(env, np.where(is_on, 1.0, -1.0))
    assert env.physics().starts.tolist() == (is_on & ~was_on).sum(axis=0).tolist()
    assert played.info["pump_starts"].tolist() == (is_on & ~was_on).sum(axis=1).tolist()
    env.reset()
    assert not env.physics().starts.any()


def test_pressures_and_flows_are_observed_only_on_request():
    sensors = {"pressure": {"sensors": ["32", "2"]}, "flow": {"sensors": ["9", "110"]}}
    env, plain = gym.make(NET1, observe=["flow", "level", "pressure"], settings=sensors).unwrapped, gym.make(NET1)
    assert env.observation_names[2:] == ["pressure:32", "pressure:2", "flow:9", "flow:110"]
    assert not any(name.startswith(("pressure", "flow")) for name in plain.unwrapped.observation_names)
    actions = random_actions(env, 0)[:7]
    played = play(env, actions)
    assert played.rewards.tolist() == play(plain, actions).rewards.tolist()
    seen, physics = env.decode(played.observations[-1]), env.physics()
    for node in ("32", "2"):
        assert seen[f"pressure:{node}"] == pytest.approx(physics.pressure[physics.node_ids.index(node)], abs=1e-4)
    for link in ("9", "110"):
        assert seen[f"flow:{link}"] == pytest.approx(physics.flow[physics.link_ids.index(link)], abs=1e-7)
    assert np.abs(played.observations).max() < 1.5


def test_the_default_sensors_are_the_critical_points_and_the_pumps():
    lowest = pd.DataFrame(hour["pressure"] for hour in epanet_hours(NET1_FILE, 24)).min().drop(["9", "2", "10"])
    expected = [*(f"pressure:{node}" for node in lowest.nsmallest(3).index), "flow:9"]
    assert gym.make(NET1, observe=["pressure", "flow"]).unwrapped.observation_names == expected


def test_a_sensor_is_checked_and_one_that_is_not_observed_gets_a_notice():
    with pytest.raises(InputError, match=r"flow.sensors: the network has no link '99'"):
        gym.make(NET1, settings={"flow": {"sensors": ["99"]}})
    with pytest.warns(Notice, match="pressure.sensors are not observed"):
        gym.make(NET1, settings={"pressure": {"sensors": ["11"]}})


def assert_trace_agrees(trace, reference):
    for key, theirs, tolerance in (("pressure_m", "pressure", 0.01), ("flow_m3_s", "flow", 1e-4)):
        assert set(trace[key]) == set(reference[0][theirs])
        for name, series in trace[key].items():
            assert series[: len(reference)] == pytest.approx([row[theirs][name] for row in reference], abs=tolerance)


@pytest.mark.parametrize("path", [NET1_FILE, NET3_FILE], ids=lambda path: path.stem)
def test_simulate_gives_epanets_pressures_and_flows(qahc, path):
    assert_trace_agrees(qahc("simulate", path, "--hours", 24, "--json").json, epanet_hours(path, 24))


@pytest.mark.parametrize("policy", ["ppo", "file-controls"])
def test_run_gives_the_pressures_and_flows_of_its_export(qahc, policy):
    """EPANET is handed the export: the episode's demands and our speeds. Its patterns start again at hour 24."""
    trace = qahc("run", NET1, "--policy", policy, "--export", "day.inp", "--json").json
    assert len(trace["pressure_m"]["32"]) == 25
    assert_trace_agrees(trace, epanet_hours("day.inp", 24)[:24])


@pytest.mark.parametrize("command", ["simulate", "run"])
def test_the_csv_has_the_trace_and_keeps_ids_as_text(qahc, command):
    Path("town.inp").write_text(town().replace("BE B E", "=SUM(1,é) B E"), "utf-8")
    trace = qahc(command, "town.inp", "--hours", 3, "--csv", "out/trace.csv", "--json").json
    table = pd.read_csv("out/trace.csv")
    expected = {"hour": trace["hours"]}
    for key in ("tank_level_m", "chlorine_mg_l", "pressure_m", "flow_m3_s", *["speed"] * (command == "run")):
        expected |= {f"{key}:{name}": series for name, series in trace[key].items()}
    assert list(table) == list(expected)
    for name, column in table.items():
        assert column.dropna().tolist() == pytest.approx(expected[name], rel=1e-12)
    headers = next(csv.reader(Path("out/trace.csv").read_text("utf-8-sig").splitlines()))
    assert "flow_m3_s:=SUM(1,é)" in headers and all(header[0].isalpha() for header in headers)
    assert "one of the inputs" in qahc(command, "town.inp", "--csv", "town.inp").err


def test_run_does_not_write_one_output_over_another(qahc):
    assert "a file of their own" in qahc("run", NET1, "--csv", "day.txt", "--export", "./day.txt").err
    assert not Path("day.txt").exists()
