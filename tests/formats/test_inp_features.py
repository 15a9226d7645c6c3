"""Each feature of the .inp format, on our solver and in EPANET."""

import json

import numpy as np
import pytest

from episodes import CASES, reference_data
from qahc_env.formats.epanet.codes import Option
from qahc_env.formats.epanet.library import open_project
from qahc_env.formats.epanet.read import read_network
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.epanet.units import LPS, METRES, PSI
from qahc_env.physics.as_written import simulate, simulate_hydraulics
from qahc_env.verification import Tolerances, verify_file
from qahc_env.verification.verdict import compare
from towns import FEATURES, RICHMOND_FILE, read, town

HOURS = 8
TIGHT = Tolerances(level_m=0.001, energy=5e-4, cost=5e-4, chlorine_mean_mg_l=0.006, chlorine_p95_mg_l=0.04)
FLOW_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD", "LPS", "LPM", "MLD", "CMH", "CMD", "CMS")


@pytest.fixture(scope="module")
def plain():
    return simulate(read(town()), HOURS)


@pytest.mark.parametrize("feature", FEATURES)
def test_a_feature_agrees_with_epanet_and_matters(feature, plain):
    verdict = verify_file(InpText(feature, FEATURES[feature]), HOURS)
    assert verdict.within(TIGHT), verdict.errors
    assert verdict.ours.unconverged == 0
    assert verdict.ours.served == pytest.approx(verdict.epanet.served, abs=1e-4)
    if len(verdict.ours.chlorine[0]) == len(plain.chlorine[0]):
        assert not compare(verdict.ours, plain).within(TIGHT), "the test would pass without the feature"


@pytest.mark.parametrize("path", sorted(CASES.glob("*.inp")), ids=lambda path: path.stem)
def test_a_stored_case_agrees(path):
    stored, ours = json.loads(path.with_suffix(".json").read_text()), simulate(read_network(path), 24).to_json()
    assert ours["hours"] == stored["hours"]
    for tank, levels in stored["tank_level_m"].items():
        assert ours["tank_level_m"][tank] == pytest.approx(levels, abs=0.002)
    errors = np.abs([np.subtract(ours["chlorine_mg_l"][node], row) for node, row in stored["chlorine_mg_l"].items()])
    assert errors.mean() < 0.002
    assert np.percentile(errors, 95) < 0.008
    for total in ("energy_kwh", "energy_cost"):
        assert ours[total] == pytest.approx(stored[total], rel=5e-4)


@pytest.mark.parametrize("units", FLOW_UNITS)
def test_a_file_that_epanet_saves_in_other_units_gives_the_same_result(units, tmp_path):
    text = town(
        VALVES="V C D 150 PRV 36",
        emitters="C 0.8",
        controls="LINK P 0.9 IF NODE T ABOVE 3.05",
        pipes="AC A C 600 150 100 25",
    )
    with open_project(InpText("town.inp", text)) as project:
        project.call("setflowunits", FLOW_UNITS.index(units))
        project.call("setoption", Option.PRESSURE_UNITS, float(PSI if FLOW_UNITS.index(units) < LPS else METRES))
        project.call("saveinpfile", bytes(tmp_path / "saved.inp"))
    assert f" {units}" in (tmp_path / "saved.inp").read_text()
    verdict = compare(simulate(read_network(tmp_path / "saved.inp"), HOURS), simulate(read(text), HOURS))
    assert verdict.within(Tolerances(level_m=0.003, energy=1e-3, cost=1e-3)), verdict.errors


def test_a_constant_power_pump_gives_its_power_in_a_metric_file():
    trace = simulate_hydraulics(read(FEATURES["constant_power_pump"]), HOURS)
    assert trace.energy_kwh == pytest.approx(12 * HOURS / 0.75, rel=1e-4)


def test_richmond_costs_what_its_own_controls_cost_in_epanet():
    assert simulate_hydraulics(read_network(RICHMOND_FILE), 24).energy_cost == pytest.approx(12118.08, rel=5e-4)


def test_anytown_costs_the_published_figure():
    schedule = {"PMP111": "111111110011111111000110", "PMP222": "010100000011111010000100"}
    lines = reference_data("anytown_modified.inp").read_text().splitlines()
    text = "\n".join(line for line in lines if (line.split() or [""])[0] not in schedule)
    patterns = "".join(f"\n{name} {' '.join(hours)}" for name, hours in schedule.items())
    cents = simulate_hydraulics(read(text.replace("[PATTERNS]", "[PATTERNS]" + patterns)), 24).energy_cost
    assert cents / 100 == pytest.approx(3578.66, abs=0.1)
