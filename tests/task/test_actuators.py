"""Pumps, boosters, valves and pipes as commands: what an action does, and EPANET's run of the same."""

import gymnasium as gym
import numpy as np
import pytest

import qahc_baselines
import qahc_env
from episodes import CUSTOM, NET3_WEEK, play, random_actions
from qahc_agents.weights import Interface
from qahc_cli import policies
from qahc_env import InputError
from qahc_env.formats.epanet.codes import Count, Link, Node, Time
from qahc_env.formats.epanet.library import open_project, package_folder
from qahc_env.formats.epanet.text import InpText
from qahc_env.scenario.load import load_scenario
from qahc_env.task.actuators import ACTUATORS
from qahc_env.task.fingerprint import fingerprint
from qahc_env.verification import verify_operation
from qahc_env.verification.verdict import EPISODE_TOLERANCES, FILE_TOLERANCES
from towns import SHIPPED, rule, town

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")

NET3_FILE, L_TOWN = package_folder("wntr") / "library/networks/Net3.inp", SHIPPED / "L-TOWN.inp"
STATUS = 11  # EPANET's EN_STATUS
PRV = {"controlled": ["PRV-1"], "setting": {"PRV-1": [25, 45]}}


@pytest.fixture
def town_file(tmp_path):
    def write(**changes):
        (tmp_path / "town.inp").write_text(town(**changes))
        return tmp_path / "town.inp"

    return write


def random_episode(task, seed=0, **keywords):
    return policies.play(load_scenario(task, **keywords), "random", "test", seed).recording


@pytest.mark.parametrize(
    ("valve", "setting"),
    [
        ("PRV 30", None), ("PRV 30", [20, 45]), ("PSV 34", [30, 38]), ("FCV 6", [0.002, 0.012]), ("TCV 2", None),
        ("TCV 2", [0, 400]), ("PBV 1", [0.2, 2]), ("PCV 50 3", [5, 100]),
    ],
)  # fmt: skip
def test_epanet_repeats_the_export_of_every_kind_of_actuator(valve, setting, town_file):
    valves = {"controlled": ["V", "BT"], "setting": {"V": setting} if setting else {}}
    path = town_file(VALVES=f"V C D 150 {valve}", controls="LINK V CLOSED AT TIME 1\nLINK BT CLOSED AT TIME 2")
    keys = {"step": 1200, "valves": valves, "pumps": {"min_speed": 0.9}, "chlorine": {"max_dose": 0.3}}
    recording = random_episode(path, hours=4, dosing="agent", settings=keys)
    assert set(recording.commands.kinds) == set(ACTUATORS.names) - {"setpoint"}  # which only a plan has
    assert np.ptp(recording.values, axis=0).all()
    verdict = verify_operation(recording.operation(), recording.trace)
    assert verdict.within(FILE_TOLERANCES), verdict.errors


@pytest.mark.parametrize(
    ("task", "keys", "hours"),
    [
        (L_TOWN, {"valves": PRV, "step": 900}, 1),
        (NET3_FILE, {"valves": {"controlled": "330"}}, 8),
        (NET3_WEEK, {"valves": {"controlled": "330"}, "step": 1800}, 6),
    ],
)
def test_epanet_agrees_on_real_networks(task, keys, hours):
    recording = random_episode(task, hours=hours, settings=keys)
    verdict = verify_operation(recording.operation(), recording.trace)
    assert np.ptp(recording.values[:, -1]) and verdict.within(EPISODE_TOLERANCES), verdict.errors


def in_epanet(path, commands, step):
    """Heads at each step, from the user's own file. A command is a parameter and its values."""
    with open_project(InpText.read(path)) as project:
        links = {project.call("getlinkindex", name.encode(), returns="i"): own for name, own in commands.items()}
        for control in reversed(project.indices(Count.CONTROLS)):
            if project.call("getcontrol", control, returns="iidid")[1] in links:
                project.call("deletecontrol", control)
        project.set_time(Time.REPORT_STEP, step)
        project.call("openH")
        project.call("initH", 0)
        time, heads = 0, []
        while len(heads) < len(next(iter(links.values()))[1]):
            for link, (parameter, values) in links.items() if time % step == 0 else ():
                project.call("setlinkvalue", link, parameter, float(values[time // step]))
            project.call("runH", returns="l")
            heads += [project.values(Node.HEAD)] if time % step == 0 else []
            time += project.call("nextH", returns="l")
        ids = [project.call("getnodeid", node, returns="s") for node in project.indices(Count.NODES)]
        return dict(zip(ids, np.transpose(heads), strict=True))


@pytest.mark.parametrize(("path", "valves", "metres"), [(L_TOWN, PRV, 1), (NET3_FILE, {"controlled": "330"}, 0.3048)])
def test_the_trace_is_epanets_on_the_users_own_file(path, valves, metres):
    scenario = load_scenario(path, hours=3, settings={"valves": valves, "step": 900, "required_pressure": 0.1})
    recording = policies.play(scenario, "random", "nominal", 0).recording
    by_kind, network = recording.commands.by_id(recording.values), scenario.network
    commands = {name: (Link.SETTING, speeds) for name, speeds in by_kind["speed"].items()}
    commands |= {name: (Link.SETTING if "setting" in valves else STATUS, x) for name, x in by_kind["valve"].items()}
    heads, ours = in_epanet(path, commands, 900), recording.pressures_and_flows()[0][:-1] + network.nodes.elevation
    theirs = metres * np.transpose([heads[name] for name in network.node_ids])
    assert ours[:, network.consumers] == pytest.approx(theirs[:, network.consumers], abs=0.02)
    tanks = network.tanks.node
    assert recording.trace.levels[:-1] == pytest.approx(theirs[:, tanks] - network.nodes.elevation[tanks], abs=0.002)


def test_an_action_has_speeds_then_doses_then_valves(town_file):
    valves = {"controlled": ["BE", "V"], "setting": {"V": [20, 40]}}
    path, groups = town_file(VALVES="V C D 150 PRV 35"), ["valve"]
    env = gym.make(CUSTOM, network=path, dosing="agent", observe=groups, settings={"valves": valves}).unwrapped
    assert env.action_names == ["speed:P", "dose:A", "valve:BE", "valve:V"]
    assert env.observation_elements == [("link", "BE"), ("link", "V")]
    assert env.action_for([1], [0]).tolist() == [1, -1, 1, 0.5]
    assert env.action_for([0], [2], [[0, 20], [1, 40]]).tolist() == [[-1, 1, -1, -1], [-1, 1, 1, 1]]
    env.reset(seed=0)
    for action, pressure in ((env.action_for([1], [0], [0, 25]), 25), ([1, 0, -0.01, -7], 20)):
        assert env.decode(env.step(action)[0]) == pytest.approx({"valve:BE": 0, "valve:V": pressure})
        physics = env.physics()
        assert physics.pressure[physics.node_ids.index("D")] == pytest.approx(pressure, abs=1e-4)
        assert physics.flow[physics.link_ids.index("BE")] == 0
    for values in ([0.5, 30], [1, 0], [1, 41]):
        with pytest.raises(InputError, match=r"valves: [\d.]+ is out of range for valve"):
            env.action_for([1], [0], values)


def test_a_valves_range_is_part_of_the_task(town_file):
    path, ranges = town_file(VALVES="V C D 150 PRV 35"), ({}, {"V": [20, 40]}, {"V": [20, 41]})
    scenarios = [load_scenario(path, settings={"valves": {"controlled": "V", "setting": each}}) for each in ranges]
    assert len(set(map(fingerprint, scenarios))) == 3
    assert "(valves.setting sets that)" in Interface.of(scenarios[1]).misfit(Interface.of(scenarios[2]))


@pytest.mark.parametrize("status", ["", "V CLOSED"])
def test_a_prv_that_is_opened_holds_its_pressure_again(status, town_file):
    path = town_file(VALVES="V C D 150 PRV 30", status=status)
    env = gym.make(CUSTOM, network=path, settings={"valves": {"controlled": ["V", "BE"]}}).unwrapped
    play(env, [env.action_for([1], valves=[0, 1]), env.action_for([1], valves=[1, 0])])
    assert env.physics().pressure[env.physics().node_ids.index("D")] == pytest.approx(30, abs=1e-4)


@pytest.mark.parametrize(
    ("valves", "cause"),
    [
        ({"controlled": "P"}, "valves.controlled: the network has no valve or pipe 'P'"),
        ({"controlled": "AB", "setting": {"AB": [1, 2]}}, "valves.setting: pipe AB has no setting"),
        ({"controlled": "AB", "setting": {"V": [1, 2]}}, "valves.setting: the network has no controlled valve 'V'"),
        ({"controlled": "V", "setting": {"V": [2, 1]}}, "valves.setting.V: .* nor a range"),
    ],
)
def test_a_valve_that_cannot_be_worked_is_refused(valves, cause, town_file):
    with pytest.raises(InputError, match=cause):
        gym.make(CUSTOM, network=town_file(), settings={"valves": valves})


@pytest.mark.parametrize("name", sorted(set(qahc_baselines.NAMES) - {"random", "price-rule", "economic-mpc", "oracle"}))
def test_a_baseline_that_sets_only_pumps_leaves_the_valves_to_the_file(name, town_file):
    path = town_file(controls="LINK BE CLOSED AT TIME 1\nLINK BE OPEN AT TIME 3\nLINK V 200 AT TIME 2")
    valves = {"controlled": ["BE", "V"], "setting": {"V": [0, 400]}}
    without, with_valves = (
        policies.play(load_scenario(path, hours=4, settings=keys), name, "test", 0) for keys in ({}, {"valves": valves})
    )
    assert pytest.approx(np.array([[1, 0, 0, 1], [2, 2, 200, 200]]), abs=1e-4) == with_valves.recording.values[:, 1:].T
    assert with_valves.figures["score"] == pytest.approx(without.figures["score"], rel=1e-5)


def test_the_price_rule_keeps_its_tuning_beside_a_valve():
    without, with_valve = (
        policies.play(load_scenario(NET3_WEEK, hours=12, settings=keys), "price-rule", "test", 0)
        for keys in ({}, {"valves": {"controlled": "330"}})
    )
    assert with_valve.figures["score"] == pytest.approx(without.figures["score"])


def test_the_files_rule_opens_a_valve_in_the_step_in_which_its_pump_starts(town_file):
    rules = rule("PUMP P SETTING > 0.5", "PIPE AB STATUS IS OPEN\nELSE PIPE AB STATUS IS CLOSED")
    scenario = load_scenario(
        town_file(rules=rules, TANKS="T 45 7.9 0.5 8 8 0"), hours=8, settings={"valves": {"controlled": "AB"}}
    )
    speeds, valve = policies.play(scenario, "rules", "test", 0).recording.values.T
    assert np.ptp(speeds) and valve.tolist() == speeds.tolist()


@pytest.mark.parametrize(("link", "keys"), [("P", {}), ("AB", {"valves": {"controlled": "AB"}})])
def test_the_rules_go_on_from_another_episode_as_they_would_have_in_it(link, keys, town_file):
    """The link is shut at a full tank, and stays so while the level falls between its two thresholds."""
    path = town_file(controls=f"LINK {link} CLOSED IF NODE T ABOVE 7.5\nLINK {link} OPEN IF NODE T BELOW 1")
    groups = ["level", "speed", "valve"]
    env = gym.make(CUSTOM, network=path, split="nominal", observe=groups, settings=keys).unwrapped
    policy = qahc_baselines.make("rules", env)
    env.step(policy(env.reset(seed=0, options={"tank_levels": 7.51})[0]))
    assert env.physics().levels[0] < 7.5
    observation, _ = env.reset(options={"start_from": env.physics()})
    policy.reset()
    assert policy(observation)[-1] == -1


@pytest.mark.parametrize("setting", [None, {"V": [25, 45]}])
def test_a_plan_leaves_a_valve_alone_where_moving_it_saves_nothing(setting, town_file):
    keys = {"valves": {"controlled": "V", "setting": setting}}
    path = town_file(VALVES="W C D 150 TCV 2\nV C X 150 PRV 32.123", junctions="X 5 0")
    found = qahc_baselines.plan(path, settings=keys, effort=0.02)
    assert found.feasible and set(found.valves.V) == {32.1 if setting else 1}


def test_valves_alone_make_a_task(town_file):
    keys = {"valves": {"controlled": "V"}, "pumps": {"controlled": []}}
    scenario = load_scenario(town_file(controls="LINK V CLOSED AT TIME 1"), hours=2, settings=keys)
    for name in ("rules", "constant", "file-controls"):
        assert policies.play(scenario, name, "test", 0).recording.values.tolist() == [[1], [0]]
    assert policies.play(scenario, "economic-mpc", "test", 0).figures["served"] == 1


@pytest.mark.parametrize("name", ["economic-mpc", "oracle"])
@pytest.mark.parametrize("setting", [None, {"V": [0, 5000]}])
def test_the_planners_find_the_valve_that_wastes_water(name, setting, town_file):
    """V drains the pump's outlet back into its reservoir, and the file leaves it open."""
    path = town_file(VALVES="V A X 60 TCV 20", junctions="X 5 0", pipes="CD C D 50 150 {C}\nXR X R 10 150 {C}")
    scenario = load_scenario(path, hours=4, settings={"valves": {"controlled": "V", "setting": setting}})
    planned, as_in_file = (policies.play(scenario, each, "test", 0) for each in (name, "constant"))
    assert planned.figures["score"] < 0.9 * as_in_file.figures["score"]
    speeds, valve = planned.recording.values.T
    assert (valve[speeds > 0] > 1000).all() if setting else not valve[speeds > 0].any()


def test_a_plan_works_a_valve_at_its_own_step(qahc, town_file, tmp_path):
    town_file(VALVES="V A X 60 TCV 20", junctions="X 5 0", pipes="CD C D 50 150 {C}\nXR X R 10 150 {C}")
    (tmp_path / "day.toml").write_text('network = "town.inp"\n[valves]\ncontrolled = ["V"]\n')
    arguments = "--hours", 4, "--step", 1800, "--effort", 0.01, "--csv", "plan.csv", "--plot", "plan.png"
    content = qahc("plan", "day.toml", *arguments, "--json").json
    assert content["feasible"] and content["times"][:2] == ["00:00", "00:30"] and len(content["valve"]["V"]) == 8
    assert any(content["speed"]["P"]) and not np.dot(content["speed"]["P"], content["valve"]["V"])
    assert content["epanet"]["energy_cost"] == pytest.approx(content["energy_cost"], rel=1e-3)
    assert "valve:V" in (tmp_path / "plan.csv").read_text()


def test_pictures_and_on_off_actions_have_the_valves():
    env = gym.make(NET3_WEEK, render_mode="ansi", settings={"valves": {"controlled": "330"}})
    play(env, random_actions(env, 0)[:3])
    assert "valve 330" in env.render()
    assert qahc_env.OnOffActions(env, speeds=[1, 1]).action(0b101).tolist() == [1, -1, 1]
