"""The score of a user's network always counts its energy."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episodes import CASES, CUSTOM, play
from qahc_env import InputError, Notice
from qahc_env.scenario.load import load_scenario
from towns import SHIPPED, rule, town

FAULTS = CASES / "faults" / "networks"
REVALUED = "valued as the network runs"


def kwh_of_lift(metres, efficiency):
    return 9.80 * metres / 3600 / efficiency


def scenario_of(text, folder):
    (folder / "town.inp").write_text(text)
    return load_scenario(folder / "town.inp")


@pytest.mark.parametrize(("name", "cost"), [("score_main_opened_by_rule", 33), ("score_pump_short_of_top", 32)])
def test_energy_counts_where_topping_up_moves_no_water(name, cost):
    with pytest.warns(Notice, match=REVALUED):
        env = gym.make(CUSTOM, network=FAULTS / f"{name}.inp")
    scenario = env.unwrapped.scenario
    assert scenario.reference_cost == pytest.approx(cost, rel=0.05)
    assert scenario.tank_energy[0] > kwh_of_lift(45.5 - 10, 0.72)
    assert 0.5 < play(env, np.ones((24, 1))).info["score_energy"].sum() < 3


def test_a_high_zone_is_valued_at_its_own_lift_and_the_low_one_as_before():
    with pytest.warns(Notice, match="tank T2 at 0.45"):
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


def test_a_survey_that_reaches_everything_is_kept_in_silence(tmp_path):
    assert not any(REVALUED in notice for notice in scenario_of(town(), tmp_path).notices)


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


def test_a_pump_that_can_never_run_leaves_a_notice(tmp_path):
    assert "No pump can move water" in scenario_of(town(**TRANSFER, status="AB CLOSED"), tmp_path).notices[-1]


def test_a_value_from_a_dead_headed_pump_gets_a_notice():
    with pytest.warns(Notice, match="runs against a shut link"):
        load_scenario(settings={"chlorine": {"cells": 4}}, network=next(SHIPPED.rglob("ky14.inp")))
