"""Exported episodes: in EPANET, in wntr and in our own reader."""

import dataclasses
import json
import re

import numpy as np
import pytest

from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.formats.epanet.from_wntr import wntr_text
from qahc_env.formats.epanet.library import open_project
from qahc_env.formats.epanet.read import read_network
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.epanet.write import network_text
from qahc_env.formats.export import inp_text
from qahc_env.physics.as_written import simulate, simulate_hydraulics, with_default_chlorine
from qahc_env.physics.hydraulics.controls import set_speed
from qahc_env.physics.loop import run_step
from qahc_env.physics.params_and_state import build_simulator, simulator_state, simulator_work
from qahc_env.physics.trace import Trace
from qahc_env.physics.transport.grid import cell_counts
from qahc_env.verification import Tolerances, verify_file, verify_operation
from qahc_env.verification.replay import replay, replay_plainly
from qahc_env.verification.verdict import EPISODE_TOLERANCES, energy_error, level_error
from simulators import hydraulic_run
from towns import FEATURES, RICHMOND_FILE, SHIPPED, in_wntr, operation, read, rule, town

HOURS = 8
SPEEDS = [[1], [0.9], [0], [0], [1.05], [0.95], [0], [1]]
PRICES = np.array([1, -0.5, 2, 0, 0, 3, 1, -0.2])
TIGHT = Tolerances(level_m=0.002, energy=5e-4, cost=5e-4, chlorine_mean_mg_l=0.01, chlorine_p95_mg_l=0.04)
BEYOND_WNTR = ("leakage", "rule_on_system_demand")


def play(episode):
    """The episode on our simulator, driven as an environment drives it and so without any of the export."""
    network, (pump, *boosters) = episode.network, episode.courses
    doses = np.transpose([booster.values for booster in boosters]).reshape(HOURS, -1, len(boosters))
    cells = cell_counts(network, hydraulic_run(network, HOURS).peak_flow, 10, 128)
    simulator = build_simulator(network, cells, [each.node for each in boosters], boosters[0].kind == nw.SETPOINT)
    state, work, trace = simulator_state(network, simulator, doses.shape[1]), simulator_work(simulator), Trace(network)
    water = state.hydraulics
    water.commanded[pump.link] = True
    trace.record(state)
    for hour, speed in enumerate(pump.values):
        water.demand_factor, water.price_factor = episode.demand_factors[hour], episode.price_factors[hour]
        state.doses = doses[hour]
        set_speed(water, pump.link, speed)
        run_step(simulator, state, work, None)
        trace.record(state)
    return trace


def busy_episode(network, parts=1, **fields):
    random = np.random.default_rng(0)
    doses = random.uniform(1.0, 1.3, (HOURS, parts, 2)) - (not fields.get("tops_up", True))
    busy = {"demand_factors": random.uniform(0.7, 1.3, HOURS), "price_factors": PRICES, "pumps": np.array([0])}
    return operation(network, SPEEDS, boosters=np.array([0, 3]), doses=doses, **busy | fields)


@pytest.mark.parametrize("feature", FEATURES)
def test_an_export_keeps_a_feature_and_opens_everywhere(feature, tmp_path):
    network = read(FEATURES[feature])
    text, ours = network_text(network), simulate(network, HOURS)
    again = simulate(read(text), HOURS)
    assert level_error(again, ours) < 1e-4
    assert again.energy_cost == pytest.approx(ours.energy_cost, rel=1e-4)
    chlorine = again.to_json()["chlorine_mg_l"]
    taps = network.node_ids[: network.junction_count]
    assert np.abs([chlorine[node] for node in taps] - np.transpose(ours.chlorine)[: len(taps)]).mean() < 1e-3
    if feature not in BEYOND_WNTR:
        model = in_wntr(text, tmp_path)
        assert set(model.node_name_list) >= set(network.node_ids)
        assert set(model.link_name_list) >= set(network.link_ids)


@pytest.mark.parametrize(
    "feature",
    ["pump_tariffs", "negative_demand", "head_pattern", "check_valve", "constant_power_pump", "speed_pattern",
     "level_controls", "rule_priority", "valve_statuses", "demand_charge", "demand_categories"],
)  # fmt: skip
def test_epanet_alone_repeats_an_episode(feature):
    episode = busy_episode(read(FEATURES[feature]))
    ours = play(episode)
    verdict = verify_operation(episode, ours)
    assert verdict.within(TIGHT), verdict.errors
    alone = replay_plainly(InpText("export", inp_text(episode)), episode.network, HOURS)
    assert alone.energy_cost == pytest.approx(ours.energy_cost, rel=5e-4)


@pytest.mark.parametrize("tops_up", [True, False])
def test_doses_in_parts_of_an_hour_are_exported(tops_up):
    episode = busy_episode(read(town()).with_options(report_step=900), parts=4, tops_up=tops_up)
    verdict = verify_operation(episode, play(episode))
    assert verdict.within(TIGHT), verdict.errors


def test_patterns_that_do_not_fit_the_hours_are_exported():
    episode = busy_episode(read(FEATURES["pattern_start"]))
    verdict = verify_operation(episode, play(episode))
    assert verdict.within(EPISODE_TOLERANCES), verdict.errors
    assert "pattern_step" in [known.key for known in verdict.known_differences]


def test_pressure_relief_is_exported_without_moving_a_node(tmp_path):
    network = read(town(emitters="C 0.8", options="DEMAND MODEL PDA\nMINIMUM PRESSURE 20\nREQUIRED PRESSURE 50"))
    episode = busy_episode(network.changed("nodes", pressure_relief=[0, 0, 8, 5, 30, 0, 0]))
    ours = play(episode)
    verdict = verify_operation(episode, ours)
    assert verdict.within(TIGHT), verdict.errors
    assert ours.served == pytest.approx(verdict.epanet.served, abs=1e-4)
    assert play(busy_episode(network)).served + 0.05 < ours.served < 1
    assert in_wntr(inp_text(episode), tmp_path).get_node("C").elevation == 12


def test_a_rule_keeps_its_else_when_its_then_is_commanded(tmp_path):
    rules = rule("SYSTEM TIME < 3", "PUMP P STATUS IS CLOSED\nELSE VALVE V STATUS IS CLOSED")
    episode = busy_episode(read(town(rules=rules)))
    verdict = verify_operation(episode, play(episode))
    assert verdict.within(TIGHT), verdict.errors
    assert "ELSE VALVE V STATUS IS CLOSED" in inp_text(episode)
    assert len(in_wntr(inp_text(episode), tmp_path).control_name_list) == 1


def test_epanets_own_report_gives_the_cost_at_negative_prices(tmp_path):
    episode = busy_episode(read(town()))
    with open_project(InpText("export", inp_text(episode))) as project:
        for function, *inputs in (("setreport", b"ENERGY YES"), ("solveH",), ("saveH",), ("report",)):
            project.call(function, *inputs)
        project.call("copyreport", bytes(tmp_path / "report"))
    a_day = float(re.search(r"Total Cost: +(\S+)", (tmp_path / "report").read_text())[1])
    assert a_day * HOURS / 24 == pytest.approx(play(episode).energy_cost, abs=0.01)


def test_richmond_under_level_switches_replays():
    network = with_default_chlorine(read_network(RICHMOND_FILE))
    episode = operation(network, np.zeros((24, 0)), pumps=np.zeros(0, int))
    ours, alone = simulate_hydraulics(network, 24), replay_plainly(InpText("export", inp_text(episode)), network, 24)
    assert level_error(ours, alone) < 0.05
    assert alone.energy_cost == pytest.approx(12118.08, rel=1e-3)


def test_names_stay_text(tmp_path):
    long_name = "é" * 31  # fits EPANET in Latin-1, but not in UTF-8
    text = town(junctions=f"{long_name} 5 1\nx~cv 5 1", pipes=f"x E {long_name} 9 99 99 0 CV\n<b>& E x~cv 9 99 99")
    network = dataclasses.replace(read(text), name="a\n[JUNCTIONS]\nZ 1 1\r;.inp")
    episode = busy_episode(network)
    model = in_wntr(inp_text(episode), tmp_path)
    assert "Z" not in model.node_name_list
    assert {"x", "<b>&"} < set(model.link_name_list)
    assert max(len(name.encode()) for name in model.node_name_list) <= 31
    assert model.get_node("B").coordinates == (2.5, -1)
    verdict = verify_operation(episode, play(episode))
    assert verdict.within(TIGHT), verdict.errors


def test_ids_with_spaces_are_read_and_exported():
    network = read(town(junctions='"High Street" 5 1', pipes='"old main" E "High Street" 9 99 99'))
    assert (network.node_ids[5], network.link_ids[5]) == ("High Street", "old main")
    episode = busy_episode(network)
    assert verify_operation(episode, play(episode)).within(TIGHT)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"RESERVOIRS": "R 10 tide", "controls": "LINK P 0.9 IF NODE R ABOVE 1"}, "reservoir_control"),
        ({"junctions": "H 60 1", "pipes": "CH C H 100 100 100", "emitters": "H 0.1"}, "backflow"),
    ],
)
def test_a_difference_that_cannot_be_compensated_is_listed_beside_its_error(changes, key):
    verdict = verify_file(InpText("town.inp", town(**changes)), HOURS)
    assert (key, False) in [(known.key, known.compensated) for known in verdict.known_differences]
    assert not verdict.within(TIGHT)


def test_pumps_that_stall_in_epanet_are_given_their_curves():
    text = InpText.read(SHIPPED / "asce-tf-wdst" / "ky5.inp")
    ours = simulate_hydraulics(read_network(text), 24)
    epanet, known = replay(text, ours.network, 24, quality=False)
    assert "stalled_pump" in [difference.key for difference in known]
    assert level_error(ours, epanet) < 0.01 < 1 < level_error(ours, replay_plainly(text, ours.network, 24))


def test_epanet_loses_water_at_full_tanks_unless_it_is_told_of_our_holds():
    network = read_network(RICHMOND_FILE)
    episode = operation(network.changed("tanks", level=network.tanks.max_level - 0.005), np.ones((1, 7)))
    ours = simulate_hydraulics(episode.as_network(), 1)
    untold, known = replay(InpText("export", network_text(episode.as_network())), network, 1, quality=False)
    assert ("full_tank", False) in [(difference.key, difference.compensated) for difference in known]
    assert untold.energy_kwh > 1.01 * ours.energy_kwh
    told = replay_plainly(InpText("export", inp_text(episode)), network, 1)
    assert told.energy_kwh == pytest.approx(ours.energy_kwh, rel=0.005)
    assert level_error(ours, told) < 0.01


def test_a_known_difference_excuses_no_error():
    episode = busy_episode(read(FEATURES["check_valve"]))
    ours = play(episode)
    ours.levels[3] = ours.levels[3] + 0.03
    ours.chlorine = [row + 0.05 for row in ours.chlorine]
    ours.energy_kwh, ours.energy_cost, ours.compliant = ours.energy_kwh * 1.01, np.nan, ours.compliant / 2
    verdict = verify_operation(episode, ours)
    assert verdict.exceeded(EPISODE_TOLERANCES) == list(verdict.errors)
    printed = json.loads(json.dumps(verdict.to_json(), allow_nan=False))
    assert printed["errors"]["level_m"] == pytest.approx(0.03, abs=1e-3)
    assert ("check_valve", ["AC", "EA"]) in [(known["key"], known["ids"]) for known in printed["known_differences"]]


@pytest.mark.parametrize(
    ("text", "key"),
    [
        (FEATURES["constant_power_pump"], "metric_power"),
        (FEATURES["pattern_start"], "pattern_start"),
        (FEATURES["disabled_control"], "disabled_control"),
        (town(EMITTERS="", controls="LINK V CLOSED AT TIME 2\nLINK BE CLOSED AT TIME 2"), "cut_off"),
        (town(EMITTERS="", TANKS="T 45 0.9 0.5 8 7 0", CURVES="lift 12 42", options="DEMAND MODEL PDA"), "empty_tank"),
    ],
    ids=lambda value: "" if "[" in value else value,
)
def test_a_compensation_is_listed_and_is_needed(text, key):
    verdict = verify_file(InpText("town.inp", text), HOURS)
    assert (key, True) in [(known.key, known.compensated) for known in verdict.known_differences]
    assert max(verdict.level_m, verdict.energy) < 1e-3
    plain = replay_plainly(InpText("town.inp", text), verdict.ours.network, HOURS)
    assert max(level_error(verdict.ours, plain), energy_error(verdict.ours, plain)) > 2e-3


def test_verifying_leaves_no_file(tmp_path, monkeypatch):
    (tmp_path / "town.inp").write_text(town(OPTIONS="UNITS LPS\nQUALITY AGE"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert verify_file("town.inp", HOURS).within(TIGHT)
    assert [path.name for path in tmp_path.iterdir()] == ["town.inp"]


def test_a_wntr_model_is_read_and_left_unchanged(tmp_path, monkeypatch):
    model = in_wntr(FEATURES["level_controls"], tmp_path)
    model.get_node("T").init_level = 2.0
    before = model.to_dict()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    ours = simulate(read_network(wntr_text(model)), HOURS)
    assert level_error(ours, simulate(read(FEATURES["level_controls"].replace("T 45 3", "T 45 2")), HOURS)) < 1e-5
    assert ours.network.nodes.chlorine[ours.network.nodes.kind == nw.RESERVOIR] == pytest.approx(1)
    assert model.to_dict() == before
    assert [path.name for path in tmp_path.iterdir()] == ["export.inp"]


def test_what_wntr_would_drop_is_refused(tmp_path):
    model = in_wntr(town(), tmp_path)
    model.get_node("C").add_leak(model, area=0.01, start_time=0)
    with pytest.raises(InputError, match="leak at node C"):
        wntr_text(model)
    with pytest.raises(InputError, match="not dict"):
        wntr_text({})
