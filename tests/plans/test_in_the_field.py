"""A plan that is called feasible holds in plain EPANET on the user's own file, and that judge can tell."""

import numpy as np
import pytest

import qahc_baselines
from episodes import CASES
from studies.plan_judge import judge
from studies.plan_judge_water import TrackedWater
from studies.plan_misses import DefaultLimits, clock_jumps, in_the_field
from studies.plan_trial_cases import draw_case, sites_that_ship
from studies.plan_trials import tried

TOWN = CASES / "faults" / "operation" / "town.inp"  # its one consumer draws 20 L/s, and its tank is 20 m across
RULED = CASES / "defaults" / "rules_at_start" / "rule_clock_eq.inp"
TRANSFER = CASES / "defaults" / "timed_controls_dropped" / "town.inp"
HOUR = 3600
FALL_IN_AN_HOUR = 0.02 * HOUR / (np.pi * 10**2)


def test_the_first_trial_of_each_town_and_of_net3_holds_if_it_is_called_feasible():
    records = {site.name: tried(draw_case(site, 0, seed=0)) for site in sites_that_ship()}
    feasible = {name: record for name, record in records.items() if record["feasible"]}
    assert {name: record["broken"] for name, record in feasible.items() if record["broken"]} == {}
    assert max(record["cost_error"] for record in feasible.values()) < 0.002
    assert "Net3" in feasible and len(feasible) > len(records) / 2


KEYS = {
    "prices": {"bands": {"07:00-22:00": 0.3, "22:00-07:00": 0.1}},
    "pumps": {"max_starts": 3, "min_run": 2},
    "tanks": {"initial_chlorine": 0.6},
    "chlorine": {"band": [0.3, 2], "source": 0.1, "initial": 0.6, "bulk_decay": 0.3, "boosters": ["D"]},
}


@pytest.fixture(scope="module")
def broken():
    """The kinds of limit that a feasible plan breaks, once these keys or parts of its JSON are replaced."""
    plan = qahc_baselines.plan(TOWN, settings=KEYS, effort=0.02)
    page, defaults = plan.to_json(), DefaultLimits.of(plan)
    assert page["feasible"] and not page["keeps_file_controls"]
    return lambda keys=None, **parts: set(in_the_field(TOWN, KEYS | (keys or {}), page | parts, defaults).broken)


def test_the_judge_fails_a_doctored_schedule(broken):
    assert broken() == set()
    assert {"level", "dry at margin", "pressure"} <= broken(speed={"P": [0] * 24})
    assert {"starts", "timing"} <= broken(speed={"P": [1, 0] * 12})
    assert "flow" in broken(speed={"P": [0.5] * 24})
    assert broken(setpoint={"D": [0] * 24}) == broken(setpoint={"D": [2.02] * 24}) == {"chlorine"}


@pytest.mark.parametrize(
    ("keys", "kinds"),
    [
        ({"pressure": {"minimum": {"C": 40}}}, {"pressure", "pressure at margin"}),
        ({"plan": {"demand_margin": 0.9}}, {"dry at margin", "pressure at margin"}),
        ({"flow": {"maximum": {"p1": 0.02}}}, {"flow"}),
        ({"flow": {"minimum": {"p2": 0}}}, {"flow"}),
        ({"pumps": {"max_power": 20}}, {"power"}),
        ({"pumps": {"out_of_service": {"P": ["22:30-07:00"]}}}, {"timing"}),
        ({"sources": {"max_volume": {"R": 1700}}}, {"source"}),
        ({"age": {"initial": 10, "limit": 12}}, {"age"}),
    ],
)
def test_the_judge_fails_a_plan_under_a_limit_that_it_was_not_made_for(broken, keys, kinds):
    assert broken(keys) == kinds


def test_the_judge_sets_levels_and_scales_demand():
    run = judge(TOWN, {"P": [0] * 8}, 2, step=900, start=5 * HOUR, levels={"T": 4}, demand_factor=1.1)
    assert run.final_level["T"] == pytest.approx(4 - 2.2 * FALL_IN_AN_HOUR, abs=1e-4)


def test_the_judge_counts_the_chlorine_that_a_booster_adds():
    water = TrackedWater(initial=(0.4, 0.4), source=0.4, bulk_decay=0, setpoints={"D": [0.4, 1.4]})
    run = judge(TOWN, {"P": [1, 1]}, 2, water=water)
    in_second_hour = run.supplied["R"][run.times[:-1] >= HOUR].sum()
    assert run.water.dosed_kg == pytest.approx(in_second_hour / 1000, rel=1e-3)
    assert (run.water.lowest["C"], run.water.highest["C"]) == pytest.approx((0.4, 1.4), abs=1e-3)


def test_the_judge_starts_with_what_a_rule_has_shut_and_takes_a_planned_valve_from_the_rule():
    assert judge(RULED, {}, 2, start=7 * HOUR).highest_flow["MAIN"] == 0
    assert judge(RULED, {}, 2, start=3 * HOUR).lowest_flow["MAIN"] > 0.01
    assert judge(RULED, {}, 2, start=5 * HOUR, valves={"MAIN": [1, 1]}).lowest_flow["MAIN"] > 0.01


def test_the_judge_hands_a_pump_back_to_the_files_controls():
    off = {"P": [0] * 8}
    assert not judge(TOWN, off, 8).is_on["P"].any()
    run = judge(TOWN, off, 8, unplanned_steps=range(4, 8))
    assert run.times[run.is_on["P"].argmax()] == 4 * HOUR


@pytest.mark.parametrize(("after", "open_hours"), [("02:00", 4), ("03:00", 3), ("01:00", 5)])
def test_the_judge_repeats_timed_controls_by_the_wall_clock(after, open_hours):
    """The file opens a transfer to reservoir N from 01:00 to 05:00 of its only day."""
    jumps = clock_jumps(["23:00", "00:00", "01:00", after], HOUR)
    running = {"P": [1] * 8}
    timed = judge(TRANSFER, running, 8, start=23 * HOUR, clock_jumps=jumps)
    transfer = {"X": [0, 0] + [1] * open_hours + [0] * (6 - open_hours)}
    by_hand = judge(TRANSFER, running, 8, start=23 * HOUR, clock_jumps=jumps, valves=transfer)
    assert timed.highest_flow["X"] > 0.01 and timed.final_level == pytest.approx(by_hand.final_level, abs=1e-4)
