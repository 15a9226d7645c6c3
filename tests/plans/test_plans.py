"""`qahc plan`, judged by EPANET on the user's own file and by trying every schedule."""

import csv
import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import qahc_baselines
from planning import BANDS, NET3, OPERATION, PRICES, TOWN, judged, plan
from qahc_baselines.planning import plan_problem
from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_env import InputError, Notice
from qahc_env.evaluation.player import Player
from qahc_env.plans.case import load_case
from qahc_env.plans.clearance import Clearance
from qahc_env.scenario.load import load_scenario
from studies.plan_judge import judge

DATA = Path(__file__).parents[3] / "shared" / "data"


def spells(found, is_on):
    return [len(list(hours)) for on, hours in itertools.groupby(found.speeds.P > 0) if on == is_on]


def test_a_plan_is_the_cheapest_of_all_schedules_that_epanet_finds_within_the_limits():
    prices = np.array([3, 1, 4, 1, 5, 9, 2, 6]) / 10
    found = plan(hours=8, prices=np.tile(prices, 3), pumps={"max_starts": 2}, tanks={"safe_level": 1.8})
    costs = []
    for on in itertools.product((0, 1), repeat=8):
        if np.sum(np.diff(on, prepend=0) > 0) <= 2:
            run = judge(TOWN, {"P": on}, 8, prices)
            costs += [run.cost] * (run.final_level["T"] >= 2 and run.lowest_level["T"] >= 1.8)
    assert found.feasible and found.energy_cost == pytest.approx(min(costs), rel=1e-4)


def test_an_on_off_pump_is_on_or_off_and_the_plan_beats_the_files_controls():
    found = plan(prices={"bands": BANDS})
    run, summary = judged(found), found.summary
    assert set(found.speeds.P) == {0, 1} and run.final_level["T"] >= 2 and run.lowest_level["T"] >= 0.6
    assert list(summary.loc["energy_cost", ["plan", "epanet"]]) == pytest.approx([run.cost] * 2, rel=1e-4)
    assert summary.file_controls.energy_cost == pytest.approx(judge(TOWN, {}, 24, PRICES).cost, rel=1e-3)
    assert run.cost < 0.9 * summary.file_controls.energy_cost
    assert found.pressures.plan["C"] == pytest.approx(run.lowest_pressure["C"], abs=1e-3)


def test_a_variable_speed_is_used_where_the_user_allows_it():
    fixed, variable = plan(hours=8), plan(hours=8, pumps={"min_speed": 0.8})
    assert variable.feasible and judged(variable, prices=None).cost < 0.95 * fixed.energy_cost
    assert all(speed == 0 or 0.8 <= speed == round(speed, 2) <= 1 for speed in variable.speeds.P)


def test_runs_rests_and_outages_are_kept():
    pumps = {"min_run": 4, "min_rest": 3, "out_of_service": {"P": ["01:30-04:00", "2024-05-01 23:00-02:00"]}}
    found = plan(start="2024-05-01", prices={"bands": BANDS}, pumps=pumps)
    assert found.feasible and not found.speeds.P.iloc[[1, 2, 3, 23]].any() and judged(found).final_level["T"] >= 2
    assert min(spells(found, True)[:-1]) >= 4 and min(spells(found, False)[1:-1], default=3) >= 3


def test_a_day_that_repeats_counts_the_start_across_midnight():
    keys = {"prices": {"bands": {"0-12": 0.1, "12-13": 0.2, "13-24": 0.3}}, "pumps": {"max_starts": 0}}
    assert plan(**keys, plan={"running": ["P"]}).speeds.P.iloc[-1] == 0
    assert plan(**keys, plan={"repeats": True}).speeds.P.all()


def test_a_pressure_limit_keeps_the_tank_higher():
    free, held = (judged(plan(prices={"bands": BANDS}, pressure={"minimum": low})) for low in (14, {"C": 36}))
    assert free.lowest_pressure["C"] < 36 <= held.lowest_pressure["C"] and free.cost < held.cost


@pytest.mark.parametrize(
    ("keys", "limit", "figure", "sign"),
    [
        (
            lambda low: {"chlorine": {"band": [low or 0, 4], "bulk_decay": 2}},
            0.35,
            "lowest_chlorine_mg_l",
            1,
        ),
        (lambda high: {"age": {"limit": high or 99}}, 16, "highest_age_h", -1),
        (lambda high: {"byproducts": {"source_organic_matter": 0.4, "limit": high or 99}}, 9, "highest_thm_ug_l", -1),
    ],
)
def test_a_limit_on_quality_is_kept_at_a_price(keys, limit, figure, sign):
    free, held = (plan(prices={"bands": BANDS}, effort=0.02, **keys(each)) for each in (None, limit))
    assert held.feasible and held.energy_cost > free.energy_cost
    assert sign * free.to_json()[figure] < sign * limit <= sign * held.to_json()[figure]


def test_a_closed_pump_stays_off_unless_it_is_named():
    found = plan(OPERATION / "closed_pump.toml")
    assert list(found.speeds) == ["P"] and any("stay off" in line and "BROKEN" in line for line in found.assumptions)
    assert list(plan(OPERATION / "closed_pump.toml", pumps={"controlled": ["P", "BROKEN"]}).speeds) == ["P", "BROKEN"]


def test_filling_earns_nothing():
    found = plan(OPERATION / "overfill.toml")
    an_hour_of_pumping = found.levels["T"].diff().max() - found.levels["T"].diff().min()
    assert 0 <= found.levels["T"].iloc[-1] - found.levels["T"].iloc[0] < an_hour_of_pumping


def test_a_week_of_prices_is_played_in_order():
    with (OPERATION / "week_prices.csv").open() as file:
        times, prices = zip(*list(csv.reader(file))[1:], strict=True)
    found = plan(OPERATION / "week_prices.toml", "2024-01-15", effort=0.002)
    assert found.hourly.price.to_dict() == dict(zip(times, map(float, prices), strict=True))
    later = load_case(OPERATION / "week_prices.toml", "2024-01-17 22:00", 4, None, None)
    assert later.scenario.step_prices == pytest.approx(list(map(float, prices[70:74])))


def test_a_later_start_moves_the_patterns_and_the_timed_controls_on(tmp_path):
    text = (
        TOWN.read_text().replace("C 10 20", "C 10 20 day").replace("[CONTROLS]", "[PATTERNS]\nday 1 2 0.5\n[CONTROLS]")
    )
    timed = "LINK P CLOSED AT TIME 1\nLINK P OPEN AT TIME 4\n[ENERGY]"
    (tmp_path / "town.inp").write_text(text[: text.index("LINK P")] + timed + text.split("[ENERGY]")[1])
    controls = plan(tmp_path / "town.inp", "02:00", 3).to_json()["file_controls"]
    assert controls["speed"]["P"] == [0, 0, 1]
    drawn = -np.diff(controls["tank_level_m"]["T"])[:2] * np.pi * 10**2 / 3.6
    assert drawn == pytest.approx([20 * 0.5, 20 * 1], rel=1e-4)


@pytest.mark.parametrize(("keys", "days"), [({}, 30), ({"billing_days": 7}, 7)])
def test_a_day_pays_its_share_of_the_demand_charge(keys, days):
    found = plan(OPERATION / "demand_charge.inp", prices=keys)
    charge = found.energy_cost - 0.1 * found.hourly.energy_kwh.sum()
    assert charge == pytest.approx(12 * found.hourly.energy_kwh.max() / days, rel=1e-3)
    assert found.summary.epanet.energy_cost == pytest.approx(found.energy_cost, rel=1e-4)


def test_a_task_takes_bands_and_a_billing_period_too():
    with pytest.warns(Notice, match="24 h pay 3.3%"):
        scenario = load_scenario(
            OPERATION / "demand_charge.inp", settings={"prices": {"bands": BANDS, "billing_days": 30}}
        )
    assert scenario.network.options.demand_charge == pytest.approx(0.4) and scenario.prices.usual == pytest.approx(
        PRICES
    )


def test_controls_that_no_hourly_schedule_matches_are_the_plan(tmp_path):
    """The pump fills the tank's 47 m3 in half an hour, and a whole hour would be dearer."""
    text = TOWN.read_text().replace("T ABOVE 3", "T ABOVE 2.15").replace("T BELOW 1.5", "T BELOW 0.5")
    (tmp_path / "town.inp").write_text(text.replace("C 10 20", "C 10 1"))
    found = plan(tmp_path / "town.inp", hours=3)
    assert found.keeps_file_controls and found.feasible and 0 < found.speeds.P.iloc[0] < 1
    assert found.energy_cost == pytest.approx(judge(tmp_path / "town.inp", {}, 3).cost, rel=2e-3)


def test_impossible_limits_say_what_fails_where_when_and_by_how_much(qahc):
    Path("t.toml").write_text(f"network = {json.dumps(str(TOWN))}\n[tanks]\nfinal_level = 5.9\n")
    done = qahc("plan", "t.toml", "--hours", 3, "--start", "06:00", "--effort", 0.01, "--json")
    (violation,), highest = done.json["violations"], judge(TOWN, {"P": [1, 1, 1]}, 3).final_level["T"]
    assert done.code == 1 and not done.json["feasible"] and done.json["speed"] == {"P": [1, 1, 1]}
    assert (violation["limit"], violation["id"], violation["when"]) == ("tanks.final_level", "T", "09:00")
    assert violation["by"] == pytest.approx(5.9 - highest, abs=1e-3) and violation["message"] in done.err


def test_a_plan_of_quarter_hours_is_no_dearer_than_one_of_hours():
    keys = {"prices": {"bands": BANDS}, "hydraulic_step": 900, "pumps": {"min_speed": 0.8}}
    hourly, fine = plan(**keys), plan(step=900, **keys)
    assert fine.feasible and len(fine.speeds) == 96 and fine.energy_cost <= hourly.energy_cost


@pytest.mark.parametrize("step", [3600, 900])
def test_an_interrupt_keeps_the_best_plan_so_far(step):
    costs = []

    def stop_soon(share, cost, keeps_limits):
        costs.append(cost)
        if keeps_limits:
            raise KeyboardInterrupt

    found = qahc_baselines.plan(TOWN, settings={"step": step}, effort=1e6, progress=stop_soon)
    assert len(found.speeds) == 86400 // step
    assert found.was_stopped and found.feasible and found.energy_cost == pytest.approx(costs[-1], rel=1e-3)


def test_the_command_writes_a_table_a_plot_and_a_file_that_epanet_runs_alike(qahc, monkeypatch):
    monkeypatch.setattr("qahc_cli.output._SECONDS_BETWEEN_LINES", 0)
    flags = ("--levels", "T=3.5", "--effort", 0.01, "--csv", "p.csv", "--plot", "p.png", "--export", "p.inp")
    done = qahc("plan", OPERATION / "clock7.inp", *flags)
    with open("p.csv") as file:
        rows = list(csv.DictReader(file))
    cost, run = sum(float(row["energy_cost"]) for row in rows[:-1]), judge(Path("p.inp"), {}, 24)
    assert done.code == 0 and f"costs {cost:.2f}" in done.out and "best cost" in done.err
    assert [row["time"] for row in rows] == [*(f"{(7 + hour) % 24:02}:00" for hour in range(24)), "day 2 07:00"]
    assert (run.cost, run.final_level["T"]) == pytest.approx((cost, float(rows[-1]["tank_level_m:T"])), rel=1e-4)
    assert float(rows[0]["tank_level_m:T"]) == 3.5 <= run.final_level["T"]
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "12.03.2024"}, "start: '12.03.2024' is none of"),
        (
            {"task": OPERATION / "week_prices.toml", "start": "2024-01-16"},
            "needs a value for 2024-01-22 00:00.* 2024-01-15 00:00 to 2024-01-22 00:00",
        ),
        ({"tank_levels": {"X": 1}}, "no tank 'X'"),
        ({"tank_levels": {"T": 7}}, "outside tank T"),
        ({"settings": {"tanks": {"final_level": "full"}}}, 'neither "start" nor a level'),
        ({"settings": {"tanks": {"final_level": 7}}}, "above the top of tank T"),
        ({"settings": {"pressure": {"minimum": {"T": 7}}}}, "no junction 'T'"),
        ({"settings": {"pumps": {"out_of_service": {"P": "2024-01-01 08:00-09:00"}}}}, "start needs one"),
        ({"settings": {"plan": {"repeats": True}}, "hours": 30}, "only whole days"),
        ({"settings": {"pumps": {"controlled": []}}}, "no pump to plan"),
        ({"settings": {"prices": {"bands": BANDS, "values": [1] * 24}}}, "not both"),
        ({"effort": 0}, "effort"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        qahc_baselines.plan(**{"task": TOWN} | arguments)


def test_districts_with_twin_pumps_are_planned_within_their_starts():
    found = plan(OPERATION / "zones.inp", effort=0.03, prices={"bands": BANDS}, pumps={"max_starts": 1})
    run = judged(found, OPERATION / "zones.inp")
    assert found.feasible and (found.speeds.diff().fillna(found.speeds) > 0).sum().max() == 1
    assert all(run.final_level[tank] >= level for tank, level in found.levels.iloc[0].items())
    assert run.cost == pytest.approx(found.energy_cost, rel=5e-3)


def test_keys_that_only_episodes_read_are_named():
    found = plan(hours=2, score={"unserved": 3}, chlorine={"sensors": ["C"]})
    assert "These keys are for episodes, and do not change a plan: chlorine.sensors, score." in found.assumptions


def test_chlorine_that_would_grow_past_any_bound_is_refused(tmp_path):
    chemistry = "[QUALITY]\nT 1\n[REACTIONS]\nORDER BULK 2\nGLOBAL BULK 0.5\n[OPTIONS]\nQUALITY Chlorine mg/L\n[ENERGY]"
    (tmp_path / "town.inp").write_text(TOWN.read_text().replace("[ENERGY]", chemistry))
    with pytest.raises(InputError, match="could pass any bound within 72 h"):
        plan(tmp_path / "town.inp", hours=72)


@pytest.mark.skipif(not (DATA / "anytown_modified.inp").exists(), reason="the file is not part of the project")
def test_anytown_comes_within_a_hundredth_of_its_proven_optimum():
    path, minimum = DATA / "anytown_modified.inp", {"55": 42, "90": 51, "170": 30}
    keys = {"pumps": {"max_starts": 1}, "tanks": {"safe_level": 66.53}, "pressure": {"minimum": minimum}}
    found = plan(path, effort=0.1, **keys, plan={"repeats": True, "demand_margin": 0}, hydraulic_step=1800)
    run, on = judged(found, path, None, hydraulic_step=1800), found.speeds.to_numpy() > 0
    assert 390_025 - 5 <= run.cost <= 1.01 * 390_025 and (on & ~np.roll(on, 1, axis=0)).sum(axis=0).max() <= 1
    assert all(run.lowest_pressure[node] >= low for node, low in minimum.items())
    assert min(run.final_level.values()) >= 66.93 and max(run.highest_level.values()) < 71.53


def played(policy, task, **keywords):
    with pytest.warns(Notice):
        scenario = load_scenario(task, **keywords)
    return Player(lambda env: qahc_baselines.make(policy, env), scenario, "nominal").play(0)


def test_the_mpc_is_no_worse_than_the_files_controls_on_a_finely_stepped_network():
    mpc, controls = (played(policy, OPERATION / "zones.toml", hours=8) for policy in ("economic-mpc", "file-controls"))
    assert mpc.figures["score"] <= controls.figures["score"]


@pytest.mark.parametrize("policy", ["economic-mpc", "oracle"])
def test_the_planners_keep_a_limit_on_starts(policy):
    keys = {"prices": np.tile([0.1, 0.1, 0.3, 0.3], 6), "pumps": {"min_speed": 1}}
    free, held = (
        played(policy, TOWN, hours=12, settings=keys | {"pumps": keys["pumps"] | more}).figures
        for more in ({}, {"max_starts": 1})
    )
    assert held["pump_starts"] <= 1 < free["pump_starts"]


@pytest.mark.parametrize("policy", ["economic-mpc", "oracle"])
def test_a_planner_that_is_worse_than_the_files_controls_says_so(policy, tmp_path):
    """The tank holds 20 minutes of demand, so a pump that is set by the hour must run all the time."""
    text = TOWN.read_text().replace("T 45 2 0 6 20 0", "T 45 2 0 6 2.3 0")
    (tmp_path / "town.inp").write_text(text)
    task = {"task": tmp_path / "town.inp", "hours": 4, "settings": {"pumps": {"min_speed": 1}}}
    with pytest.warns(Notice, match=f"{policy} scores .* worse than"):
        own = played(policy, **task)
    assert own.figures["score"] > played("file-controls", **task).figures["score"]


def test_a_limit_on_thm_that_is_not_computed_is_refused():
    with pytest.raises(InputError, match=r"byproducts\.limit: THM is not computed"):
        plan(hours=2, byproducts={"limit": 5})


def test_a_tank_that_must_not_fill_and_does_is_a_violation():
    """To end at its top, it must fill."""
    found = plan(hours=3, tanks={"may_fill": False, "initial_level": 5.9, "final_level": 6})
    assert not found.feasible
    assert {"tanks.may_fill", "tanks.final_level"} & set(found.violations.limit)
    assert ("tanks.may_fill" in set(found.violations.limit)) == (found.levels["T"].max() > 5.999)


def test_a_bypass_that_the_file_switches_with_its_pump_is_named_and_can_follow_it():
    as_written = load_case(NET3, None, 2, {"1": 7}, None)
    assert any("together with a pump" in line and ": 330." in line for line in as_written.assumptions)
    case = load_case(NET3, None, 2, {"1": 7}, {"pumps": {"bypasses": "330"}})
    model, bypass = PlanProblem(case, Clearance(case, may_fill=())).model, case.scenario.network.link_ids.index("330")
    _, ends = model.roll_out(model.start(), model.commands.action_for([[[0, 1]], [[0, 0]]]))
    assert ends.mean_flows.link[0, bypass] == 0 < ends.mean_flows.link[1, bypass]


def test_the_page_has_the_verdict_first_and_the_assumptions_last(qahc):
    Path("p.csv").write_text("time,EUR/MWh\n" + "".join(f"2024-05-01 {hour:02}:00,{hour}0\n" for hour in range(9)))
    Path("t.toml").write_text(f'network = {json.dumps(str(TOWN))}\n[prices]\nfile = "p.csv"\n')
    arguments = "plan", "t.toml", "--hours", 8, "--effort", 0.01
    page, content = qahc(*arguments).out, qahc(*arguments, "--json").json
    stop = content["times"][content["speed"]["P"].index(0)]
    parts = "Feasible", "00:00  Run pump P", f"{stop}  Stop pump P", "Cost, EUR", "Net of", "Nearest", "Assumed:"
    assert page.startswith("Feasible") and sorted(parts, key=page.index) == list(parts)


@pytest.mark.parametrize("source_price", [0, 0.5])
def test_the_saving_is_net_of_the_water_that_is_stored(source_price):
    """A m3 is lifted by about 50 m at 75 %, at a flat price, so no schedule saves much on another."""
    found = plan(hours=8, tanks={"final_level": 4}, sources={"price": source_price})
    gross = found.summary.file_controls.cost - found.cost
    assert gross < -0.2 * found.cost and abs(found.net_saving) < 0.05 * found.cost


@pytest.mark.parametrize(("margin", "models"), [(0, 1), (0.05, 2)])
def test_only_a_margin_on_demand_gets_a_model_of_its_own(margin, models, monkeypatch):
    built, model = [], plan_problem.PredictionModel
    monkeypatch.setattr(plan_problem, "PredictionModel", lambda *keys: built.append(keys) or model(*keys))
    case = load_case(TOWN, None, 4, None, {"plan": {"demand_margin": margin}})
    problem = PlanProblem(case, Clearance(case, may_fill=()))
    assert (len(built), len(problem.start.at_margins)) == (models, models - 1)
