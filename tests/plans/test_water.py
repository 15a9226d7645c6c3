"""A plan's water: how it starts, what the boosters add, and what it leaves."""

import numpy as np
import pytest

from planning import BANDS, DEFAULTS, NET3, TOWN, judged, plan
from qahc_env.plans.assessor import Assessor
from qahc_env.plans.case import load_case
from studies.plan_judge import judge, settled_levels
from studies.plan_judge_water import TrackedWater

AGEING = DEFAULTS / "age_from_zero" / "town.inp"
DOSED = {"source": 0.3, "bulk_decay": 0.8, "band": [0.2, 4], "boosters": ["J1"], "initial": 0.8}
FRESH = {"initial_chlorine": 0.8}


def in_epanet(found, days, setpoints):
    """The lowest chlorine and the kg dosed, with the plan's pumps run for so many days."""
    water = TrackedWater(initial=(0.8, 0.8), source=0.3, bulk_decay=0.8, setpoints={"J1": list(setpoints) * days})
    drawn = judge(AGEING, {"P": found.speeds.P.tolist() * days}, 24 * days, water=water).water
    return min(drawn.lowest.values()), drawn.dosed_kg


@pytest.fixture(scope="module")
def dosed():
    return plan(AGEING, effort=0.03, prices={"bands": BANDS}, chlorine=DOSED, tanks=FRESH, age={"enabled": False})


def test_set_points_keep_the_floor_for_a_week_and_have_little_to_spare(dosed):
    assert dosed.feasible and dosed.to_json()["setpoint"] == {"J1": dosed.setpoints.J1.tolist()}
    assert in_epanet(dosed, 7, dosed.setpoints.J1)[0] >= 0.2 > in_epanet(dosed, 7, 0.75 * dosed.setpoints.J1)[0]


def test_the_chlorine_that_is_dosed_is_paid_for(dosed):
    kilograms = in_epanet(dosed, 1, dosed.setpoints.J1)[1]
    assert kilograms > 0 and dosed.cost == pytest.approx(dosed.energy_cost + 2 * kilograms, abs=0.02 * kilograms)


def test_a_limit_on_thm_holds_the_set_points_down():
    keys = {"chlorine": DOSED | {"price": 0, "band": [0.3, 4]}, "tanks": FRESH, "age": {"enabled": False}}
    matter = {"source_organic_matter": 0.5, "initial_organic_matter": 0.0, "initial_thm": 0}
    found = plan(AGEING, **keys, byproducts=matter | {"limit": 5})
    assert not found.feasible and {"byproducts.limit", "chlorine.band"} & set(found.violations.limit)
    found = plan(AGEING, **keys, byproducts=matter | {"limit": 40})
    assert found.feasible and 5 < found.to_json()["highest_thm_ug_l"] <= 40


def test_without_a_band_the_boosters_hold_their_set_point():
    found = plan(hours=3, chlorine={"boosters": ["D"], "setpoint": 1.234})
    assert found.setpoints.D.tolist() == [1.234] * 3 and found.to_json()["chlorine_cost"] > 0


def test_age_starts_settled():
    """From 0 it would reach 22 h on the first day."""
    controls = Assessor(load_case(AGEING, None, None, None, {})).file_controls.outcome
    assert 35 < controls.extremes.age.max() < 55
    from_zero = Assessor(load_case(AGEING, None, None, None, {"age": {"initial": 0}})).file_controls.outcome
    assert from_zero.extremes.age.max() <= 24.01


def test_chlorine_starts_settled_and_at_the_files_rates():
    found = plan(DEFAULTS / "rates_dropped" / "day.toml")
    assert not found.feasible and found.to_json()["lowest_chlorine_mg_l"] == pytest.approx(0.04, abs=0.01)


def test_settled_water_is_what_epanet_finds_after_four_weeks():
    """From an assumed 0.5 mg/L, a day would end at 0.303."""
    keys = {"chlorine": {"source": 1, "bulk_decay": 0.5}}
    levels = settled_levels(NET3)
    lowest = Assessor(load_case(NET3, None, None, levels, keys)).file_controls.outcome.extremes.lowest_chlorine.min()
    water = judge(NET3, {}, 24, levels=levels, water=TrackedWater(source=1, bulk_decay=0.5, quality_step=60)).water
    assert lowest == pytest.approx(min(water.lowest.values()), abs=0.01) and lowest < 0.15


def test_water_that_is_good_today_and_bad_tomorrow_is_not_feasible():
    keys = {"source": 0.25, "bulk_decay": 1, "band": [0.2, 4], "initial": 0.4}
    found = plan(AGEING, hours=2, chlorine=keys, tanks={"initial_chlorine": 0.4, "final_level": 0})
    assert not found.feasible and all(miss.is_afterwards for miss in found.verdict.misses)


def test_what_is_stated_stays_and_the_rest_settles():
    case = load_case(AGEING, None, 1, None, {"chlorine": {"source": 1, "bulk_decay": 0.5, "initial": {"B": 3}}})
    start = Assessor(case).file_controls.outcome.recording.trace.chlorine[0]
    by_id = dict(zip(case.scenario.network.node_ids, start, strict=True))
    assert by_id["B"] == 3 and 0.3 < by_id["T"] < 0.9 and by_id["T"] != 0.5


def test_a_file_without_chlorine_data_gets_no_curve():
    for task in (TOWN, AGEING):
        found = plan(task, hours=2)
        assert found.hourly.lowest_chlorine_mg_l.isna().all() and "lowest_chlorine_mg_l" not in found.to_json()
        assert "Chlorine mg/L" not in found.inp and not any("hlorine" in line for line in found.assumptions)


def test_epanet_confirms_the_lowest_chlorine(dosed):
    figures, run = dosed.to_json(), judged(dosed, AGEING)
    lowest = in_epanet(dosed, 1, dosed.setpoints.J1)[0]
    assert [figures["lowest_chlorine_mg_l"], figures["epanet"]["lowest_chlorine_mg_l"]] == pytest.approx(
        [lowest] * 2, abs=0.005
    )
    assert np.isclose(figures["energy_cost"], run.cost, rtol=1e-3)
