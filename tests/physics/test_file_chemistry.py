"""The tank models, reaction laws and water age of a file, on our solver and in EPANET."""

import csv
from pathlib import Path

import numpy as np
import pytest

from episodes import NET1
from qahc_cli.policies import play
from qahc_env.errors import InputError, Notice
from qahc_env.formats.epanet.from_wntr import wntr_text
from qahc_env.formats.epanet.read import read_network
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.epanet.write import network_text
from qahc_env.formats.export import inp_text
from qahc_env.physics.as_written import simulate, with_default_chlorine
from qahc_env.scenario.load import load_scenario
from qahc_env.verification import verify_file, verify_operation
from qahc_env.verification.verdict import FILE_TOLERANCES, compare
from towns import in_wntr, read, town

HOURS = 8
MODELS = ("2COMP 0.2", "FIFO", "LIFO")
# Each tank is renewed within the run, and the pump stops twice.
_STOPS = {"PUMPS": "P R A HEAD lift PATTERN on", "patterns": "on 1.2 1.2 0 1.2 1.2 0 0 1.2", "EMITTERS": ""}
TANKS = {
    "cycling": _STOPS | {"TANKS": "T 40 2 0.5 12 8 0"},
    "overflowing": _STOPS | {"TANKS": "T 40 3 0.5 4 9 0 * YES"},
    "emptying": _STOPS | {"TANKS": "T 62 2 0 12 4 0", "options": "DEMAND MODEL PDA"},
    "with_an_outlet": _STOPS | {"TANKS": "T 40 2 0.5 12 8 0", "pipes": "TD T D 200 150 110"},
}
LAWS = {
    "order_0": "ORDER BULK 0\nORDER TANK 0\nGLOBAL BULK -12",  # the tank runs out
    "order_0.5": "ORDER BULK 0.5\nORDER TANK 0.5\nGLOBAL BULK -12",
    "order_2": "ORDER BULK 2\nORDER TANK 2\nGLOBAL BULK -20\nGLOBAL WALL -0.1",
    "orders_that_differ": "ORDER BULK 3\nORDER TANK 0\nGLOBAL BULK -20\nTANK T -1",
    "limited_decay": "GLOBAL BULK -20\nLIMITING POTENTIAL 0.6",
    "limited_growth": "GLOBAL BULK 6\nLIMITING POTENTIAL 2",
    "limited_order_2": "ORDER BULK 2\nORDER TANK 2\nGLOBAL BULK -20\nLIMITING POTENTIAL 0.4",
    "michaelis_menten_decay": "ORDER BULK -1\nORDER TANK -1\nGLOBAL BULK -15\nLIMITING POTENTIAL 4",
    "michaelis_menten_growth": "ORDER BULK -1\nORDER TANK -1\nGLOBAL BULK 3\nLIMITING POTENTIAL 2",
    "wall_order_0": "ORDER WALL 0\nGLOBAL WALL -200",
    "wall_order_0_short_of_transfer": "ORDER WALL 0\nGLOBAL WALL -2500",
}
# The town's figures as feet and GPM make a town of their own.
_US = {"PIPES": "AB A B 900 5 110\nBT B T 900 4 110\nBC B C 900 3 110\nDE D E 900 2 110\nBE B E 900 2 110"}
_UG = {"QUALITY": "R 1000\nT 500\nC 500", "options": "QUALITY Chlorine ug/L"}
IN_OTHER_UNITS = {
    "us_wall": town(**_US, options="UNITS GPM", REACTIONS="ORDER WALL 0\nGLOBAL WALL -5"),
    "ug_wall": town(**_UG, REACTIONS="ORDER WALL 0\nGLOBAL WALL -200000"),
    "ug_orders": town(**_UG, REACTIONS="ORDER BULK 2\nORDER TANK 0\nGLOBAL BULK -0.02\nTANK T -900"),
    "ug_limit": town(**_UG, REACTIONS="ORDER BULK -1\nGLOBAL BULK -15000\nTANK T -1\nLIMITING POTENTIAL 4000"),
}
REACTING = {name: town(REACTIONS=lines, QUALITY="R 3\nT 1") for name, lines in LAWS.items()} | IN_OTHER_UNITS
_PLAIN = "[REACTIONS]\nORDER BULK 1\nORDER TANK 1\nORDER WALL 1\nLIMITING POTENTIAL 0\n[MIXING]\nT MIXED\n[END]"


def verified(text):
    return verify_file(InpText("town.inp", text), HOURS)


def approximated(text):
    """As if each reaction were of first order, at the file's coefficient, and each tank mixed."""
    return simulate(with_default_chlorine(read(text.replace("[END]", _PLAIN))), HOURS)


@pytest.mark.parametrize("law", REACTING)
def test_a_reaction_agrees_with_epanet_and_matters(law):
    verdict = verified(REACTING[law])
    assert verdict.chlorine_mean_mg_l < 0.01
    assert compare(approximated(REACTING[law]), verdict.epanet).chlorine_mean_mg_l > 0.05


@pytest.mark.parametrize("tank", TANKS)
@pytest.mark.parametrize("model", MODELS)
def test_a_tank_model_agrees_with_epanet_and_matters(model, tank):
    text = town(**TANKS[tank], mixing=f"T {model}", QUALITY="R 1", sources="A SETPOINT 4 day", reactions="ORDER TANK 2")
    verdict = verified(text)
    assert verdict.where_delivered["chlorine_mean_mg_l"] < 0.01
    assert np.abs(np.subtract(verdict.ours.chlorine, verdict.epanet.chlorine))[:, -1].mean() < 0.01  # the tank
    # While the town is dry its water stands still, and what a junction then shows is each solver's convention.
    assert verdict.chlorine_mean_mg_l < 0.01 or tank == "emptying"
    assert (np.min(verdict.ours.levels) < 1e-3) == (tank == "emptying")
    assert compare(simulate(read(text).with_chemistry(mixing=()), HOURS), verdict.epanet).chlorine_mean_mg_l > 0.05


@pytest.mark.parametrize("tank", ["cycling", "overflowing"])
@pytest.mark.parametrize("model", ["MIXED", *MODELS])
def test_age_agrees_with_epanet(model, tank):
    text = town(**TANKS[tank], mixing=f"T {model}", OPTIONS="UNITS LPS\nQUALITY AGE", QUALITY="R 2\nT 30\nC 5")
    verdict = verified(text)
    assert verdict.age_mean_h < 0.1
    assert model == "MIXED" or compare(approximated(text), verdict.epanet).age_mean_h > 0.5


@pytest.mark.parametrize(
    "text",
    [
        *REACTING.values(),
        *(town(mixing=f"T {model}", pipes="AC A C 600 150 100 0 CV") for model in MODELS),
        town(mixing="T FIFO", options="QUALITY AGE"),
    ],
    ids=[*REACTING, *MODELS, "age"],
)
def test_an_export_keeps_the_chemistry_and_opens_in_wntr(text, tmp_path):
    network = read(text)
    again = read(export := network_text(network))
    assert again.chemistry.digest() == network.chemistry.digest()
    for rates in (lambda of: of.links.bulk_decay[:5], lambda of: of.links.wall_decay[:5], lambda of: of.tanks.decay):
        assert rates(again) == pytest.approx(rates(network), rel=1e-9)
    assert set(in_wntr(export, tmp_path).node_name_list) >= set(network.node_ids)


def test_age_passes_a_check_valve_pipe_with_its_delay():
    verdict = verified(town(options="QUALITY AGE", pipes="AC A C 3000 250 100 0 CV", quality="C 20"))
    assert "check_valve" in [known.key for known in verdict.known_differences]
    assert verdict.age_mean_h < 0.01


def test_standing_water_ages_by_the_clock_however_short_the_steps():
    dead_end = {
        "junctions": "X 5 0\nY 5 0",
        "pipes": "EX E X 500 300 100\nXY X Y 500 300 100",
        "QUALITY": "X 700\nY 700",
    }
    network = with_default_chlorine(read(town(options="QUALITY AGE", times="HYDRAULIC TIMESTEP 0:00:10", **dead_end)))
    assert simulate(network, 6).age[-1][network.node_ids.index("Y")] == pytest.approx(706, abs=0.001)


@pytest.mark.parametrize("source", ["B FLOWPACED -0.3", "B MASS -200", "R FLOWPACED -0.3"])
def test_a_negative_source_takes_chlorine_away_as_in_epanet(source):
    verdict = verify_file(InpText("town.inp", town(sources=source)), 2)
    assert verdict.chlorine_mean_mg_l < 0.002 and verdict.ours.chlorine[2][1] < 0.9


def test_a_negative_source_takes_no_more_than_there_is():
    assert np.min(simulate(read(town(sources="B FLOWPACED -3")), 2).chlorine) == 0


def test_a_wntr_model_keeps_an_order_that_is_no_whole_number(tmp_path):
    model = in_wntr(town(REACTIONS="ORDER BULK 2\nORDER TANK 2\nGLOBAL BULK -0.6"), tmp_path)
    model.options.reaction.bulk_order, model.options.reaction.tank_order = 1.5, 0.5
    network = read_network(wntr_text(model))
    assert (network.chemistry.bulk_order, network.chemistry.tank_order) == (1.5, 0.5)
    assert network.links.bulk_decay[0] * 86400 == pytest.approx(0.6)


def test_chlorine_that_reaches_the_pole_of_its_law_is_refused():
    with pytest.raises(InputError, match=r"town.inp: chlorine reaches .* at node A .* Michaelis-Menten"):
        simulate(read(town(REACTIONS=LAWS["michaelis_menten_decay"], sources="A MASS 9000")), 1)


def test_the_commands_give_the_age_of_a_file_that_asks_for_it(qahc):
    Path("age.inp").write_text(town(OPTIONS="UNITS LPS\nQUALITY AGE", QUALITY="T 30", mixing="T FIFO"))
    trace = qahc("simulate", "age.inp", "--hours", 2, "--json", "--csv", "age.csv").json
    assert trace["age_h"]["T"] == pytest.approx([30, 31, 32], abs=0.01)
    assert "age_h:T" in next(csv.reader(Path("age.csv").read_text().splitlines()))
    assert "highest water age is 32.0 h, at node T at hour 2" in qahc("simulate", "age.inp", "--hours", 2).out
    found = qahc("verify", "age.inp", "--hours", 2, "--json").json
    assert found["errors"]["age_mean_h"] < found["tolerances"]["age_mean_h"] == 0.1


def test_an_episode_of_a_file_without_a_chemical_keeps_its_tank_model(tmp_path):
    (file := tmp_path / "age.inp").write_text(town(**TANKS["cycling"], options="QUALITY AGE", mixing="T FIFO"))
    with pytest.warns(Notice):
        recording = play(load_scenario(str(file), hours=HOURS), "rules", "test", 0).recording
    verdict = verify_operation(recording.operation(), recording.trace)
    assert verdict.within(FILE_TOLERANCES) and verdict.age_mean_h is not None, verdict.errors
    assert "FIFO" in inp_text(recording.operation())


def test_an_episode_with_byproducts_is_exported_and_verified_without_chlorine():
    scenario = load_scenario(NET1, hours=2, settings={"byproducts": {"source_organic_matter": 1.5}})
    recording = play(scenario, "rules", "test", 0).recording
    with pytest.warns(Notice, match="the export has no chlorine"):
        assert not read(inp_text(recording.operation())).options.has_chlorine
    assert list(verify_operation(recording.operation(), recording.trace).errors) == ["level_m", "energy", "cost"]
    assert np.shape(recording.trace.to_json()["thm_ug_l"]["2"]) == (3,)
