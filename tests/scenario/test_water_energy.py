"""The score of a user's network always counts its energy."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episodes import CASES, CUSTOM, play
from qahc_env import InputError
from qahc_env.scenario.load import load_scenario
from towns import SHIPPED, rule, town

FAULTS = CASES / "faults" / "networks"
DEFAULTS = CASES / "defaults"


def kwh_of_lift(metres, efficiency):
    return 9.80 * metres / 3600 / efficiency


def scenario_of(text, folder):
    (folder / "town.inp").write_text(text)
    return load_scenario(folder / "town.inp")


@pytest.mark.parametrize(("name", "cost"), [("score_main_opened_by_rule", 33), ("score_pump_short_of_top", 32)])
def test_energy_counts_where_topping_up_moves_no_water(name, cost):
    env = gym.make(CUSTOM, network=FAULTS / f"{name}.inp")
    scenario = env.unwrapped.scenario
    assert scenario.reference_cost == pytest.approx(cost, rel=0.05)
    assert scenario.tank_energy[0] > kwh_of_lift(45.5 - 10, 0.72)
    assert 0.5 < play(env, np.ones((24, 1))).info["score_energy"].sum() < 3


def test_a_high_zone_is_valued_at_its_own_lift_and_the_low_one_as_before():
    scenario = load_scenario(FAULTS / "score_high_zone_valve.inp")
    low, high = scenario.tank_energy
    assert low == pytest.approx(0.166, abs=0.001)
    assert kwh_of_lift(120.5 - 10, 0.72) < high < 1.15 * kwh_of_lift(120.5 - 10, 0.72)
    assert low < scenario.pumping_energy < high


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(bottom=st.integers(30, 62), opens_at=st.sampled_from([0, 3, 30, 500]), efficiency=st.integers(40, 95))
def test_no_tank_is_valued_below_its_lift(tmp_path_factory, bottom, opens_at, efficiency):
    text = town(
        TANKS=f"T {bottom} 3 0.5 8 16 0",
        status="AB CLOSED",
        controls=f"LINK AB OPEN AT TIME {opens_at}",
        energy=f"GLOBAL EFFIC {efficiency}",
    )
    scenario = scenario_of(text, tmp_path_factory.mktemp("town"))
    assert scenario.tank_energy[0] >= 0.999 * kwh_of_lift(bottom + 0.5 - 10, efficiency / 100)
    assert scenario.reference_cost > 0


# The town draws by gravity from H, and the pump sends water from R to a second reservoir, S.
TRANSFER = {
    "RESERVOIRS": "R 10\nH 70\nS 50",
    "PIPES": "AB A S 400 250 110\nHB H B 100 250 110\nBT B T 300 200 110\nBC B C 500 200 110\nDE D E 300 150 110",
}


def test_the_demand_bears_the_energy_of_water_that_goes_elsewhere(tmp_path):
    scenario = scenario_of(town(**TRANSFER), tmp_path)
    score = play(gym.make(CUSTOM, scenario=scenario, split="nominal"), np.ones((24, 1))).info["score_energy"].sum()
    assert score == pytest.approx(1, rel=0.05)


def test_a_standby_pump_is_valued_although_no_usual_day_runs_it(tmp_path):
    late = town(**TRANSFER, status="AB CLOSED", rules=rule("SYSTEM TIME > 500", "PIPE AB STATUS IS OPEN"))
    assert scenario_of(late, tmp_path).pumping_energy > kwh_of_lift(50 - 10, 0.75)


OPENED_LATER = {"status": "AB CLOSED", "rules": rule("SYSTEM TIME > 1", "PIPE AB STATUS IS OPEN")}


@pytest.mark.parametrize(
    "changes",
    [
        OPENED_LATER | {"reservoirs": "H 70", "pipes": "HB H B 2000 25 110"},
        OPENED_LATER | {"demands": "C -0.1"},
        {
            "reservoirs": "H 70",
            "pipes": "HB H B 100 300 110 0 CLOSED",
            "controls": "LINK HB OPEN IF NODE T BELOW 1\nLINK HB CLOSED IF NODE T ABOVE 2",
        },
        {"RESERVOIRS": "", "tanks": "R 5 5 0 6 100 0"},
    ],
    ids=["a spring", "a well", "an emergency main", "a clearwell for a source"],
)
def test_another_source_does_not_hide_the_lift(changes, tmp_path):
    scenario = scenario_of(town(**changes), tmp_path)
    lift = kwh_of_lift(45.5 - 10, 0.75)
    assert 0.9 * lift < min(scenario.pumping_energy, scenario.tank_energy[0]) < 1.5 * lift


def test_energy_that_cannot_be_valued_is_refused(tmp_path):
    text = town(VALVES="V C D 100 GPV falls\nW D C 100 PBV 40", curves="falls 0 10\nfalls 50 2")
    with pytest.raises(InputError, match=r"town\.inp: energy cannot be valued.*do not converge"):
        scenario_of(text, tmp_path)


def test_where_no_pump_can_move_water_the_costs_are_set_against_that_of_dosing(tmp_path):
    scenario = scenario_of(town(**TRANSFER, status="AB CLOSED"), tmp_path)
    assert scenario.reference_cost == pytest.approx(scenario.nominal_volume / 1000 * 2)  # 1 mg/L, at 2 a kg


@pytest.mark.parametrize("keys", [{}, {"pumps": {"controlled": ["P", "P2"]}}])
def test_a_pump_that_would_strain_against_a_shut_link_adds_nothing(keys):
    scenario = load_scenario(DEFAULTS / "water_value" / "town.inp", settings=keys)
    assert scenario.reference_cost == pytest.approx(34, rel=0.05)


def test_on_ky14_water_is_worth_what_the_files_own_operation_spends(qahc):
    run = qahc("run", next(SHIPPED.rglob("ky14.inp")), "--policy", "file-controls", "--split", "nominal", "--json").json
    assert 0.5 < run["summary"]["net_cost"] / run["summary"]["energy_cost"] < 1


def test_a_network_in_which_only_emitters_draw_is_refused():
    with pytest.raises(InputError, match=r"town\.inp: no junction has a demand"):
        load_scenario(DEFAULTS / "no_demand" / "town.inp")
