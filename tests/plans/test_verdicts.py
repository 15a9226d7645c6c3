"""A plan that is called feasible holds in plain EPANET on the user's own file, at a 1 min step."""

import numpy as np
import pytest

from episodes import CASES
from planning import BANDS, DEFAULTS, NET3, TOWN, judged, plan
from qahc_env.formats.epanet.library import ToolkitError
from qahc_env.formats.epanet.text import InpText
from qahc_env.plans import assessor
from qahc_env.plans.assessor import Assessor
from qahc_env.plans.case import load_case
from studies.plan_judge import judge


def verdict_on(task, speeds, start=None, levels=None, **settings):
    judge = Assessor(load_case(task, start, len(speeds), levels, settings))
    return judge.verdict(judge.commands.action_for(np.reshape(speeds, (len(speeds), -1))))


def missed(verdict):
    return {(miss.limit, miss.id) for miss in verdict.misses}


@pytest.mark.parametrize(("case", "limit"), [("hour_step", 22), ("negative_pressure", 0)])
def test_pressures_hold_between_the_hours_and_at_both_ends_of_the_margin(case, limit):
    found = plan(DEFAULTS / case / "day.toml", effort=0.02)
    assert found.feasible
    for factor in (0.95, 1, 1.05):
        run = judged(found, DEFAULTS / case / "town.inp", demand_factor=factor)
        assert min(run.lowest_pressure[node] for node in "ABC") >= limit and run.lowest_level["T"] > 0.5


def test_a_stated_hydraulic_step_is_the_one_that_judges():
    found = plan(DEFAULTS / "hour_step" / "day.toml", hydraulic_step=3600, plan={"demand_margin": 0})
    coarse, fine = (judged(found, DEFAULTS / "hour_step" / "town.inp", hydraulic_step=step) for step in (3600, 60))
    assert found.feasible and found.pressures.plan["C"] == pytest.approx(coarse.lowest_pressure["C"], abs=1e-3)
    assert fine.lowest_pressure["C"] < 22 <= coarse.lowest_pressure["C"]


def test_a_tank_that_runs_dry_only_with_more_demand_breaks_the_margin():
    """It holds 628 m3, and eight hours draw 576."""
    keys = {"tanks": {"safe_level": 0, "final_level": 0}}
    assert not verdict_on(TOWN, [0] * 8, **keys, plan={"demand_margin": 0.09}).misses
    assert ("plan.demand_margin", "T") in missed(verdict_on(TOWN, [0] * 8, **keys, plan={"demand_margin": 0.1}))


def test_less_demand_is_tried_too(tmp_path):
    """A control shuts the tank's pipe at a level that it reaches only then, and the pump then stops."""
    keys = {"tanks": {"final_level": 0}, "pumps": {"min_flow": 0}}
    top = verdict_on(TOWN, [1, 1], **keys).outcome.levels[-1, 0]
    control = f"LINK p2 CLOSED IF NODE T ABOVE {top + 0.01:.3f}\n[ENERGY]"
    (tmp_path / "town.inp").write_text(TOWN.read_text().replace("[ENERGY]", control))
    misses = verdict_on(tmp_path / "town.inp", [1, 1, 0], **keys).misses
    assert [(miss.limit, miss.id, miss.demand_factor) for miss in misses] == [("plan.demand_margin", "C", 0.95)]


def test_net3_survives_its_margin_though_a_level_control_shuts_its_river_main():
    found = plan(NET3, effort=0.05, prices={"bands": BANDS}, pumps={"max_starts": 4})
    assert found.feasible
    for factor in (0.95, 1.002, 1.05):
        run = judged(found, NET3, demand_factor=factor)
        assert all(run.lowest_level[tank] > floor + 0.001 for tank, floor in run.floor_level.items())


def test_a_pump_may_not_run_against_a_full_tank():
    day = DEFAULTS / "dead_head" / "day.toml"
    assert ("pumps.min_flow", "P") in missed(verdict_on(day, [1] * 24))
    assert not plan(day).feasible
    found = plan(day, pumps={"max_starts": 12})
    assert found.feasible and judged(found, day.with_name("town.inp")).running_flow["P"] > 0.25 * 0.05


def test_where_idling_is_allowed_it_is_paid_for():
    """At no flow the pump draws 18.7 kW, and a kWh costs 0.18."""
    day = DEFAULTS / "dead_head" / "day.toml"
    verdict = verdict_on(day, [1] * 6, pumps={"min_flow": 0})
    run = judge(day.with_name("town.inp"), {"P": [1] * 6}, 6, [0.18] * 6)
    idle_hours = np.diff(run.times)[run.supplied["R"] < 1e-3].sum() / 3600
    assert not verdict.misses and idle_hours > 3
    assert verdict.outcome.idle_cost.sum() == pytest.approx(18.7 * 0.18 * idle_hours, rel=0.1)


def test_a_pump_keeps_no_start_by_running_against_a_stopped_one():
    day = DEFAULTS / "stopped_series" / "day.toml"
    assert not plan(day).feasible
    found = plan(day, pumps={"max_starts": 2})
    assert found.feasible and found.speeds.A.tolist() == found.speeds.B.tolist()


def test_a_pump_may_not_circulate_round_its_open_bypass():
    levels = {"1": 5.79, "2": 7.79, "3": 10.08}
    verdict = verdict_on(NET3, [[1, 1], [1, 1]], "08:00", levels, tanks={"final_level": 0})
    assert [(miss.kind, miss.id, miss.value) for miss in verdict.misses] == [("circulating", "335", 60)]
    assert not verdict_on(NET3, [[1, 0], [1, 0]], "08:00", levels, tanks={"final_level": 0}).misses


def test_a_plan_that_epanet_cannot_run_is_not_feasible(monkeypatch):
    def refuse(*_, **__):
        raise ToolkitError(110)

    monkeypatch.setattr(assessor, "hydraulics_in_epanet", refuse)
    found = plan(hours=4)
    assert not found.feasible and list(found.violations.limit) == ["epanet"] and found.to_json()["epanet"] is None


@pytest.mark.parametrize(("error", "is_mended"), [(0.2, True), (5, False)])
def test_a_limit_that_only_epanet_finds_missed_is_searched_for_again(error, is_mended, monkeypatch):
    replayed = assessor.hydraulics_in_epanet

    def lower(*arguments, **keywords):
        found = replayed(*arguments, **keywords)
        found.outcome.levels[-1] -= error
        return found

    monkeypatch.setattr(assessor, "hydraulics_in_epanet", lower)
    found = plan(hours=4)
    assert found.feasible == is_mended == (found.levels["T"].iloc[-1] >= 2 + error)
    assert list(found.violations.limit) == ([] if is_mended else ["tanks.final_level"])


def test_a_known_fault_of_epanet_that_is_in_the_way_is_compensated_and_named(monkeypatch, tmp_path):
    """It runs a pump of constant power at 1.34 times that power, if the file is metric."""
    (path := tmp_path / "town.inp").write_text(TOWN.read_text().replace("HEAD K", "POWER 20"))
    monkeypatch.setattr("qahc_env.plans.confirmation._text", lambda network: InpText.read(path))  # the file as it is
    verdict = verdict_on(path, [1], pumps={"max_power": 30})
    assert judge(path, {"P": [1]}, 1).peak_power > 30
    assert not verdict.misses and {fault.key for fault in verdict.replayed.faults} == {"metric_power"}


def test_a_tank_that_never_fills_under_the_files_controls_is_not_filled_to_save_money():
    path = CASES / "exports" / "town.inp"
    found, allowed = (plan(path, prices={"bands": BANDS}, tanks=keys) for keys in ({}, {"may_fill": True}))
    run = judged(found, path)
    assert found.feasible and allowed.outcome.filled_tanks and allowed.cost < found.cost
    assert all(run.highest_level[tank] < top for tank, top in run.top_level.items())


def test_the_files_controls_are_no_plan_if_they_leave_a_stated_range(tmp_path):
    case = load_case(TOWN, None, 8, {"T": 1}, {"pumps": {"min_speed": 0.5, "max_speed": 0.9}})
    assert ("pumps.max_speed", "P") in missed(Assessor(case).file_controls)
    valve = "[JUNCTIONS]\nE 0 1\n[VALVES]\nV C E 100 PRV 20\n[ENERGY]"
    (tmp_path / "town.inp").write_text(TOWN.read_text().replace("[ENERGY]", valve))
    for setting, is_missed in (([15, 25], False), ([21, 25], True)):
        case = load_case(tmp_path / "town.inp", None, 2, None, {"valves": {"controlled": "V", "setting": setting}})
        assert (("valves.setting", "V") in missed(Assessor(case).file_controls)) == is_missed
