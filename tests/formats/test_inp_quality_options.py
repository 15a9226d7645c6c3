"""What of a file's water quality is chlorine's, when the file asks for age, a trace, nothing or another chemical."""

from pathlib import Path

import numpy as np
import pytest

from qahc_cli.policies import play
from qahc_env import InputError
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.export import inp_text
from qahc_env.physics.as_written import simulate, with_default_chlorine
from qahc_env.scenario.load import load_scenario
from qahc_env.stored.scenarios import as_first_read
from qahc_env.verification import verify_file
from qahc_env.verification.replay import replay
from qahc_env.verification.verdict import FILE_TOLERANCES
from towns import read, town

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")

CASES = (Path(__file__).parents[1] / "cases") / "defaults"
NO_CHEMICAL = ["Age", "Trace R", "None"]
REACTIONS = [
    "GLOBAL BULK -1.2\nGLOBAL WALL -0.6",
    "ORDER BULK 2\nORDER TANK 0\nGLOBAL BULK -9\nTANK T -1\nLIMITING POTENTIAL 0.2",
    "ORDER WALL 0\nWALL BC -200",
    "ROUGHNESS CORRELATION -60",
]
OF_ANOTHER = {"QUALITY": "R 25\nT 48", "sources": "B SETPOINT 30"}


def played_as_written(path):
    return play(load_scenario(path), "file-controls", "nominal", 0)


def simulated(**sections):
    return np.array(simulate(with_default_chlorine(read(town(**sections))), 4).chlorine)


def test_a_task_and_its_export_keep_the_tank_model_of_a_file_that_asks_for_age():
    recording = played_as_written(CASES / "tank_mixed.inp").recording
    network = recording.trace.network
    at = network.node_ids.index("A")
    epanet, _ = replay(InpText("the export", inp_text(recording.operation())), network, 6)
    assert [recording.trace.chlorine[6][at], epanet.chlorine[6][at]] == pytest.approx([0.945, 0.945], abs=0.002)


@pytest.mark.parametrize("quality", NO_CHEMICAL)
def test_a_task_keeps_the_rates_of_a_file_without_a_chemical(quality, tmp_path):
    text = (CASES / "rates_dropped/town.inp").read_text().replace("Quality Age", f"Quality {quality}")
    (tmp_path / "town.inp").write_text(text)
    assert played_as_written(tmp_path / "town.inp").figures["compliance"] == pytest.approx(0.791, abs=0.002)


@pytest.mark.parametrize("quality", NO_CHEMICAL)
@pytest.mark.parametrize("reactions", REACTIONS)
def test_its_rates_are_chlorines_but_not_its_initial_quality_or_its_sources(quality, reactions):
    found = simulated(options=f"QUALITY {quality}", REACTIONS=reactions, **OF_ANOTHER)
    twin = town(REACTIONS=reactions)
    epanet, _ = replay(InpText("twin.inp", twin), read(twin), 4)
    assert np.abs(found - epanet.chlorine).mean() < 0.002


@pytest.mark.parametrize("reactions", ["", "GLOBAL BULK 1\nGLOBAL WALL -1\nLIMITING POTENTIAL 100", "GLOBAL BULK 99"])
def test_no_rates_and_rates_of_growth_give_the_assumed_decay(reactions):
    assert np.array_equal(simulated(options="QUALITY AGE", REACTIONS=reactions), simulated(REACTIONS="GLOBAL BULK -.5"))


@pytest.mark.parametrize(
    "chemical",
    ["Nitrate mg/L", "Chloride", "Cl- mg/L", "Chlorine Dioxide", "Chemical Arsenic ug/L", "THM umol/L", "Tracer %",
     "Chemical CFU/mL", "Agent ug/L"],
)  # fmt: skip
def test_another_chemical_gives_way_to_assumed_chlorine(chemical):
    sections = OF_ANOTHER | {"options": f"QUALITY {chemical}", "reactions": "ORDER BULK 2\nGLOBAL WALL -3"}
    assert "not chlorine" in read(town(**sections)).notices[0]
    assert np.array_equal(simulated(**sections), simulated(REACTIONS="GLOBAL BULK -0.5"))


def test_nitrate_is_neither_scored_nor_verified_as_chlorine():
    assert played_as_written(CASES / "not_chlorine.inp").figures["compliance"] == pytest.approx(1)
    verdict = verify_file(CASES / "not_chlorine.inp", 3)
    assert verdict.within(FILE_TOLERANCES) and np.max(verdict.epanet.chlorine) == pytest.approx(1)


@pytest.mark.parametrize(
    "name", ["Cloro libre", "Chlorine_Decay", "Chlorine conc mg/L", "Хлор", "余氯", "Monochloramine", "Chlorine1"]
)
def test_chlorine_is_known_by_its_other_names(name):
    assert read(town(options=f"QUALITY {name}")).digest() == read(town()).digest()


@pytest.mark.parametrize(
    ("unit", "milligrams"),
    [("umol/L", 0.070906), ("µM", 0.070906), ("mmol/m3", 0.070906), ("mM", 70.906), ("mol/m3", 70.906)],
)
def test_moles_are_converted(unit, milligrams):
    """In a closed tank, decay of order 2 gives c / (1 + k c t)."""
    sections = {"QUALITY": "T 0.02", "REACTIONS": "ORDER TANK 2\nTANK T -300", "status": "BT CLOSED"}
    found = simulated(options=f"QUALITY Chlorine {unit}", **sections)
    assert found[4, -1] == pytest.approx(milligrams * 0.02 / (1 + 300 * 0.02 * 4 / 24), rel=1e-3)


@pytest.mark.parametrize("unit", ["%", "mg/gal", "lb/MG", "grains"])
def test_chlorine_in_an_unknown_unit_is_refused(unit):
    with pytest.raises(InputError, match=rf"line \d+ in \[OPTIONS\]: {unit} is no known unit"):
        read(town(options=f"QUALITY Chlorine {unit}"))


@pytest.mark.parametrize("chemical", ["Nitrate mg/L", "Chlorine umol/L", "THM umol/L", "Tracer %"])
@pytest.mark.parametrize("reactions", REACTIONS)
def test_a_stored_digest_is_of_the_chemical_taken_as_chlorine_in_milligrams(chemical, reactions):
    sections = OF_ANOTHER | {"REACTIONS": reactions}
    network = as_first_read(read(town(options=f"QUALITY {chemical}", **sections)))
    assert network.file_digest() == read(town(**sections)).file_digest()
