"""Files that EPANET's getters misreport, that EPANET misreads, or that it reads only in part."""

import json
import os
import random
import tempfile

import gymnasium as gym
import numpy as np
import pytest

from episodes import CASES, CUSTOM
from qahc_env import limits
from qahc_env import network as nw
from qahc_env.errors import InputError, Notice
from qahc_env.formats.epanet import scratch
from qahc_env.formats.epanet.library import Project
from qahc_env.formats.epanet.read import read_network
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.epanet.write import network_text
from qahc_env.physics.as_written import simulate, simulate_hydraulics
from qahc_env.verification import verify_file
from qahc_env.verification.replay import replay_plainly
from qahc_env.verification.verdict import level_error
from towns import read, rule, town

FAULTS = CASES / "faults" / "networks"
WITH_VALUES = ("ug_chemical", "gpv_closed", "speed0", "speed0_then_on", "rule_1_06")
GPV = {"VALVES": "V C D 150 GPV loss", "curves": "loss 0 0\nloss 5 1\nloss 20 9"}
CLOSE_PUMP = "PUMP P STATUS IS CLOSED"


def assert_levels_are_epanets(text, hours=6):
    """For the file, and for our export of it."""
    network = read(text)
    ours = simulate_hydraulics(network, hours)
    for written in (text, network_text(network)):
        assert level_error(ours, replay_plainly(InpText("town.inp", written), network, hours)) < 0.001


def line_of(text, line):
    return text.splitlines().index(line) + 1


@pytest.mark.parametrize("name", WITH_VALUES)
def test_a_case_gives_epanets_values_and_so_does_the_referee(name):
    stored, verdict = json.loads((FAULTS / f"{name}.json").read_text()), verify_file(FAULTS / f"{name}.inp")
    for run in (verdict.ours.to_json(), verdict.epanet.to_json()):
        assert run["tank_level_m"]["T"] == pytest.approx(stored["tank_level_m"]["T"], abs=0.02)
        assert run["energy_kwh"] == pytest.approx(stored["energy_kwh"], rel=0.005)
        errors = [np.subtract(run["chlorine_mg_l"][node], row) for node, row in stored["chlorine_mg_l"].items()]
        assert np.abs(errors).mean() < 0.02


@pytest.mark.parametrize(
    "changes",
    [
        {"controls": "LINK V CLOSED AT TIME 1\nLINK P 1 AT TIME 1 DISABLED\nlink V open at time 4"},
        {"controls": "LINK V Closed IF NODE T ABOVE 3.1"},
        {"status": "V CLOSED", "controls": "LINK V OPEN AT CLOCKTIME 3 AM"},
        {"rules": rule("SYSTEM TIME < 3", "VALVE V STATUS IS CLOSED\nELSE VALVE V STATUS IS OPEN")},
    ],
)
def test_a_gpv_closes_and_opens(changes):
    text = town(**GPV, **changes)
    assert_levels_are_epanets(text)
    assert level_error(simulate_hydraulics(read(text), 6), simulate_hydraulics(read(town(**GPV)), 6)) > 0.003


def test_a_pressure_control_closes_a_gpv_though_epanet_ignores_it():
    verdict = verify_file(InpText("town.inp", town(**GPV, controls="LINK V CLOSED IF NODE E BELOW 99")), 3)
    assert level_error(verdict.ours, simulate(read(town(**GPV, status="V CLOSED")), 3)) < 1e-6
    assert "gpv_control" in [known.key for known in verdict.known_differences]


@pytest.mark.parametrize(
    "changes",
    [
        {"PUMPS": "P R A HEAD lift SPEED 0"},
        {"PUMPS": "P R A speed 0.00 head lift"},
        {"status": "P 0"},
        {"controls": "LINK P 0 AT TIME 0"},
        {"PUMPS": "P R A HEAD lift SPEED 0 PATTERN off", "patterns": "off 0"},
    ],
)
def test_a_pump_at_speed_0_is_closed(changes):
    rules = rule("PUMP P STATUS IS CLOSED\nAND SYSTEM TIME = 2", "PIPE BE STATUS IS CLOSED")
    ours, closed = (simulate_hydraulics(read(town(**how, rules=rules)), 4) for how in (changes, {"status": "P CLOSED"}))
    assert level_error(ours, closed) < 1e-6
    assert ours.energy_kwh == 0
    assert_levels_are_epanets(town(**changes, rules=rule("SYSTEM TIME = 2", "PUMP P STATUS IS OPEN")), 4)


@pytest.mark.filterwarnings("ignore::qahc_env.errors.Notice")
@pytest.mark.parametrize("name", ["speed0", "speed0_then_on"])
def test_a_task_with_a_pump_at_speed_0_is_the_task_with_it_closed(name, tmp_path):
    closed = (FAULTS / f"{name}.inp").read_text().replace(" SPEED 0", "\n[STATUS]\nPU CLOSED")
    (tmp_path / "closed.inp").write_text(closed)
    rewards = []
    for path in (FAULTS / f"{name}.inp", tmp_path / "closed.inp"):
        env = gym.make(CUSTOM, network=path)
        env.reset(seed=0)
        env.action_space.seed(0)
        rewards.append([env.step(env.action_space.sample())[1] for _ in range(24)])
    assert np.isfinite(rewards).all()
    assert rewards[0] == rewards[1]


# In floating point, 1:06 comes to a little over 3,960 s, and 4:06 to a little under 14,760 s.
@pytest.mark.parametrize("time", ["1:06", "4:06", "1.10001"])
@pytest.mark.parametrize("premise", ["TIME =", "TIME >=", "TIME >", "CLOCKTIME =", "CLOCKTIME <=", "TIME <"])
def test_a_rule_acts_at_the_second_at_which_epanets_does(premise, time):
    actions = "PUMP P STATUS IS OPEN\nELSE " * ("<" in premise) + CLOSE_PUMP
    assert_levels_are_epanets(town(rules=rule(f"SYSTEM {premise} {time}", actions)), 5)


def test_every_time_survives_an_export():
    times = np.arange(0, nw.DAY, 41)
    for kind in (nw.AT_TIME, nw.AT_CLOCK_TIME):
        network = read(town(controls="LINK P OPEN AT TIME 1\n" * len(times)))
        exported = read(network_text(network.changed("controls", kind=kind, threshold=times)))
        assert exported.controls.threshold.tolist() == times.tolist()


@pytest.mark.filterwarnings("ignore")
def test_wntr_reads_the_times_that_are_respelled_for_epanet(tmp_path):
    import wntr

    controls = "LINK P OPEN AT TIME 4.10001\nLINK P OPEN AT CLOCKTIME 4.10001"
    text = network_text(read(town(controls=controls, rules=rule("SYSTEM TIME = 4:06", CLOSE_PUMP))))
    (tmp_path / "export.inp").write_text(text)
    model = wntr.network.WaterNetworkModel(str(tmp_path / "export.inp"))
    assert [int(control.condition._threshold) for _, control in model.controls()] == [14760] * 3


def test_a_tcv_that_a_rule_gives_a_setting_counts_as_open():
    assert_levels_are_epanets((FAULTS / "tcv_status.inp").read_text(), 24)


@pytest.mark.parametrize("valve", ["TCV 2", "PBV 0.2", "PCV 50 3"])
@pytest.mark.parametrize("status", ["V CLOSED", "V OPEN", ""])
def test_rules_see_a_valve_as_epanets_do(valve, status):
    rules = (
        rule("SYSTEM TIME = 1", f"VALVE V SETTING IS {0.5 if 'PBV' in valve else 30}"),
        rule(
            "VALVE V STATUS IS OPEN\nAND VALVE V SETTING > 0.1", "PUMP P SETTING IS 0.9\nELSE PUMP P SETTING IS 1", "2"
        ),
    )
    changes = {"VALVES": f"V C D 150 {valve}", "controls": "LINK V 0.3 AT TIME 4" * ("PCV" not in valve)}
    text = town(**changes, status=status, rules="\n".join(rules))
    assert_levels_are_epanets(text)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"PUMPS": "P R A 42 28"}, {}),
        ({"PUMPS": "P R A 12"}, {"PUMPS": "P R A POWER 12"}),
        ({"PUMPS": "P R A 60 45 25 15 50"}, {"CURVES": "lift 0 60\nlift 25 45\nlift 50 15"}),
        ({"demands": "MULTIPLY 1.5"}, {"options": "DEMAND MULTIPLIER 1.5"}),
    ],
)
def test_an_older_form_reads_as_its_successor(old, new):
    assert read(town(**old)).digest() == read(town(**new)).digest()


def test_the_old_pump_line_is_the_curve_beside_it():
    text = (FAULTS / "old_pump_line.inp").read_text()
    assert read(text).digest() == read(text.replace("P S D 58 40", "P S D HEAD K")).digest()


def test_a_level_counts_from_the_bottom_of_a_tank_without_a_diameter():
    network = read(
        town(TANKS="T 45 3 0 8 0", controls="LINK P 0 IF NODE T ABOVE 2", rules=rule("TANK T LEVEL > 2", CLOSE_PUMP))
    )
    assert network.controls.threshold[0] == pytest.approx(47)
    assert network.nodes.elevation[-1] + network.premises.value[0] == pytest.approx(47)


def test_a_task_warns_of_another_chemical():
    with pytest.warns(Notice) as notices:
        gym.make(CUSTOM, network=FAULTS / "fluoride.inp")
    assert any("Fluoride" in str(notice.message) for notice in notices)


@pytest.mark.parametrize("name", ["Compound G", "Compound (g)", "Compound NG", "Ethylene Glycol", "Total Glyphosate"])
@pytest.mark.parametrize(("unit", "milligrams"), [("", 1), ("ug", 0.001), ("g/L", 1000)])
def test_a_name_that_starts_like_a_unit_is_a_name(name, unit, milligrams):
    network = read(town(options=f"QUALITY {name} {unit}"))
    assert f"is {name}, not chlorine" in network.notices[0]
    assert network.nodes.chlorine.max() == pytest.approx(milligrams)


@pytest.mark.parametrize("name", ["Chlorine", "CL2 mg/l", "Free_Chlorine ppm", "Cloro (mg/L)"])
def test_chlorine_gets_none(name):
    assert read(town(options=f"QUALITY {name}")).notices == ()


@pytest.mark.parametrize(
    ("section", "line", "words"),
    [
        ("options", "SPECIFIC VISCOSITY 1", "read as SPECIFIC GRAVITY"),
        ("options", "DEMAND MULTIPLIER", "incomplete"),
        ("options", "REQUIRED PRESSURE 20 psi", "after the first 3"),
        ("options", "PATTERN night", "no such pattern"),
        ("demands", "T 5", "only a junction"),
        ("emitters", "R 5", "only a junction"),
        ("leakage", "V 1 1", "only a pipe"),
        ("mixing", "A FIFO", "only a tank"),
        ("reactions", "BULK XY -1", "no such pipe"),
        ("reactions", "TANK A -1", "no such tank"),
        ("reactions", "GLOBAL -1", "incomplete"),
        ("quality", "A 0.5 0.7", "range"),
        ("status", "BE 0", "OPEN or CLOSED"),
        ("curves", "spare 0 60 25 45", "after the first 3"),
        ("pumps", "Q R A HEAD lift SPEED", "after the first 5"),
        ("pumps", "Q R A HEAD lift POWER 3", "POWER is not read"),
        ("controls", "LINK P OPEN IF NODE T BELOW 3 AND NODE A ABOVE 1", "after the first 8"),
        ("energy", "PUMP P PRICE 0", "global price"),
        ("sources", "A MASS 1\nA SETPOINT 1", "one source"),
        ("TANKS", "T 45 3 0 8 0", "is a reservoir"),
        ("roughness_", "AB 90", "does not read this section"),
    ],
)
def test_what_epanet_passes_over_gets_a_notice(section, line, words):
    text = town(**{section: line}).replace("[ROUGHNESS_]", "[ROUGHNESS]")
    (notice,) = read(text).notices
    assert notice.startswith(f"Line {line_of(text, line.splitlines()[0])}")
    assert words in notice


def test_the_order_of_a_reaction_that_no_tank_has_is_no_obstacle():
    assert read(town(reactions="ORDER TANK 0\nTANK T 0")).digest() == read(town(reactions="TANK T 0")).digest()


def test_an_action_that_does_nothing_gets_a_notice():
    assert "does nothing" in read(town(rules=rule("SYSTEM TIME > 1", "VALVE V STATUS IS ACTIVE"))).notices[0]


@pytest.mark.parametrize(
    ("changes", "line", "cause"),
    [
        ({"options": "EMITTER EXPONENT 1e9"}, "EMITTER EXPONENT 1e9", "emitter exponent must be"),
        ({"TANKS": "T 45 3 0 8 1e-9"}, "T 45 3 0 8 1e-9", "less than 1 mm"),
        ({"reactions": "BULK AB 1e9"}, "BULK AB 1e9", "rate of decay is negative"),
        ({"times": "PATTERN START -1"}, "PATTERN START -1", "out of range"),
        ({"CURVES": "lift 28 42\nloss 9 0\nloss 1 2"}, "loss 9 0", "nonincreasing"),
        ({"energy": "[STATUS\nP CLOSED"}, "[STATUS", "name in brackets"),
        ({"rules": rule("PIPE BE SETTING > 0", CLOSE_PUMP)}, "IF PIPE BE SETTING > 0", "no SETTING"),
        ({"sources": "A MASS"}, "A MASS", "incomplete"),
        ({"pumps": "Q R A 60 45 25"}, "Q R A 60 45 25", "Write 'Q R A HEAD name'"),
        ({"rules": rule("TANK T LEVEL => 4", CLOSE_PUMP)}, "IF TANK T LEVEL => 4", "no relation"),
        ({"rules": rule("TANK T LEVEL IS OPEN", CLOSE_PUMP)}, "IF TANK T LEVEL IS OPEN", "only a link"),
        ({"rules": rule("PUMP P STATUS NOT 1", CLOSE_PUMP)}, "IF PUMP P STATUS NOT 1", "against OPEN"),
        ({"rules": rule("SYSTEM TIME > 1", CLOSE_PUMP, "").replace("RULE ", "RULE")}, "RULE", "incomplete"),
    ],
)
def test_a_line_that_has_no_sound_meaning_is_refused(changes, line, cause):
    text = town(**changes)
    with pytest.raises(InputError, match=rf"town.inp, line {line_of(text, line)}\b.*{cause}"):
        read(text)


def test_a_pressure_exponent_of_0_is_refused_only_where_it_is_used():
    with pytest.raises(InputError, match=r"pexp0.inp, line 43 .* pressure exponent"):
        read_network(FAULTS / "pexp0.inp")
    assert not read(town(options="PRESSURE EXPONENT 0")).options.pressure_driven


@pytest.fixture
def calls(monkeypatch):
    """Every call of the EPANET library."""
    made, call = [], Project.call
    monkeypatch.setattr(Project, "call", lambda self, *args, **how: made.append(args) or call(self, *args, **how))
    return made


@pytest.mark.parametrize(("nodes", "links", "cause"), [(300, 3000, "densely looped"), (2, 10_001, "links at node")])
def test_a_dense_network_is_refused_before_epanet_orders_it(nodes, links, cause, calls, monkeypatch):
    monkeypatch.setattr(limits, "FACTOR_UPDATES", 100_000)
    chance = random.Random(0)
    pipes = ["X{} J{} J{} 99 99 99".format(link, *chance.sample(range(nodes), 2)) for link in range(links)]
    with pytest.raises(InputError, match=f"town.inp: .*{cause}"):
        read(town(junctions="\n".join(f"J{node} 0" for node in range(nodes)), pipes="\n".join(pipes)))
    assert [name for name, *_ in calls] == ["open"]


@pytest.mark.parametrize("code_page", [None, "cp1252"])
@pytest.mark.parametrize("name", ["Łukasz 用户", "a;b", "long" * 58])
def test_epanet_runs_whatever_the_temporary_folder_is_called(name, code_page, calls, tmp_path, monkeypatch):
    (tmp_path / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / name))
    monkeypatch.setattr(scratch, "_CODE_PAGE", code_page or scratch._CODE_PAGE)
    assert verify_file(InpText("town.inp", town()), 1).level_m < 0.001
    assert list(tmp_path.rglob("*")) == [tmp_path / name]
    paths = [path for function, *inputs in calls if function == "open" for path in inputs]
    assert code_page is None or all(path.isascii() for path in paths)


@pytest.mark.skipif(os.name != "posix", reason="links stand in for the other names that Windows gives a folder")
def test_epanet_gets_a_folder_in_the_code_page(calls, tmp_path, monkeypatch):
    name, alias = "Zoë", b"Zo\xeb"
    (tmp_path / name).mkdir()
    (tmp_path / os.fsdecode(alias)).symlink_to(tmp_path / name)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / name))
    monkeypatch.setattr(scratch, "_CODE_PAGE", "cp1252")
    monkeypatch.setattr(scratch, "_system_folders", list)
    assert verify_file(InpText("town.inp", town()), 1).level_m < 0.001
    assert all(alias in path for path in calls[0][1:3])


def test_without_a_usable_folder_the_remedy_is_given(tmp_path, monkeypatch):
    (tmp_path / "a;b").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "a;b"))
    monkeypatch.setattr(scratch, "_system_folders", list)
    with pytest.raises(InputError, match=r"a;b: .* TMPDIR"):
        read(town())
