import itertools
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qahc_baselines
from planning import BANDS, NET3, OPERATION, TOWN, plan
from qahc_baselines.planning.attempt import Attempt
from qahc_baselines.planning.effects import effects_of
from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_baselines.planning.search import Search
from qahc_baselines.planning.spells import within_limits
from qahc_baselines.planning.stations import Station, Ways, stations_of
from qahc_env.network.switching import Switching
from qahc_env.plans.case import load_case
from qahc_env.plans.clearance import Clearance
from qahc_env.task.trials import Trials
from studies import plan_figures
from studies.plan_judge import judge

DATA = Path(__file__).parents[3] / "shared" / "data"
ZONES = OPERATION / "zones.inp"


def problem_of(path, hours, **keys):
    case = load_case(path, None, hours, None, {"hydraulic_step": 900, "plan": {"demand_margin": 0}} | keys)
    return PlanProblem(case, Clearance(case, may_fill=()))


def test_a_trial_is_the_last_step_of_the_schedule_that_ends_with_it():
    problem = problem_of(ZONES, 5)
    actions, others = np.random.default_rng(0).choice([-1.0, 1.0], (2, 5, len(problem.lowest)))
    trials = Trials(np.arange(5), others, np.full(5, -1), np.zeros(5))
    tried = problem.model.run_trials(problem.start.usual, actions, trials)
    for step in range(5):
        for row, last in ((step, actions[step]), (5 + step, others[step])):
            outcomes, ends = problem.model.roll_out(problem.start.usual, np.vstack([actions[:step], last])[None])
            assert tried.outcomes["energy_cost"][row] == pytest.approx(outcomes["energy_cost"][0, -1])
            assert tried.stores[row] == pytest.approx(ends.tank_volumes[0])


@pytest.mark.parametrize("free", [range(8), range(2, 5)])
def test_the_linear_model_foresees_what_a_step_of_a_pump_does_to_the_end(free):
    """On Net3, water that one tank gains goes on to the others, and a source's limit holds for the day."""
    problem = problem_of(NET3, 8, pumps={"bypasses": "330"}, sources={"max_volume": {"River": 60000}})
    actions = np.tile(np.float32([1, 1]), (8, 1))
    own, ways = problem.usual_figures(actions), Ways(stations_of(problem.model, np.eye(2, 3)), problem.lowest)
    variants, tight = ways.variants(actions, free), np.zeros_like(own.slacks)
    source = tight.shape[1] - 1
    effects = effects_of(problem, actions, variants, free, tight, np.arange(tight.shape[1]) == source)
    is_checked = (effects.steps == 7) & np.isin(effects.limits, [0, 1, 2, source])
    assert is_checked.sum() == 4
    for step, way in itertools.product(range(len(free)), range(ways.count)):
        changed = actions.copy()
        changed[free[step]] = variants[step, way]
        found = problem.usual_figures(changed)
        true = (found.slacks - own.slacks)[effects.steps, effects.limits]
        assert effects.costs[step, way] == pytest.approx(found.cost - own.cost, rel=0.02)
        assert effects.slacks[step, way, is_checked] == pytest.approx(true[is_checked], abs=0.02)


def test_the_ways_of_a_large_station_grow_with_its_pumps():
    pumps = np.arange(20)
    ways = Ways([Station(np.zeros(1, int), pumps, tuple(pumps[:, None]), is_on_off=True)], np.zeros(20))
    on = np.random.default_rng(0).random((3, 20)) < 0.5
    variants = ways.variants(np.where(on, 1, -1).astype(np.float32), range(3)) > 0
    assert ways.count <= 4 * len(pumps)
    assert (variants[np.c_[:3], ways.of(on)] == on[:, None]).all()
    assert (variants != on[:, None]).any(axis=1).all()


@pytest.mark.parametrize("seed", range(3))
def test_annealing_alone_finds_the_cheapest_schedule_that_epanet_finds_within_the_limits(seed):
    prices = np.array([3, 1, 4, 1, 5, 9, 2]) / 10
    keys = {"prices": np.resize(prices, 24), "pumps": {"max_starts": 2}, "tanks": {"safe_level": 0}}
    coarse, fine = (problem_of(TOWN, 7, hydraulic_step=step, **keys) for step in (3600, 60))
    search = Search(coarse.model, coarse.gains_by_command(), seed)
    *_, found = search.anneal(coarse, fine, -np.ones((7, 1), np.float32), 2e7 / coarse.step_work)
    schedules = [on for on in itertools.product((0, 1), repeat=7) if np.sum(np.diff(on, prepend=0) > 0) <= 2]
    runs = [judge(TOWN, {"P": on}, 7, prices) for on in schedules]
    cheapest = min(run.cost for run in runs if run.final_level["T"] >= 2)
    assert fine.cost_and_breach(found) == pytest.approx((cheapest, 0), rel=1e-4)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(0, 4), st.integers(0, 5), st.integers(0, 5), st.booleans())
def test_any_schedule_is_brought_within_the_limits_on_switching(seed, starts, run, rest, repeats):
    generator = np.random.default_rng(seed)
    on, unavailable = generator.random((2, 24, 2)) < np.reshape([0.5, 0.1], (2, 1, 1))
    limits = (np.full(2, each) for each in (starts, run, rest))
    switching = Switching(*limits, np.zeros((1, 2), bool), unavailable, cycle=24 * repeats)
    mended = within_limits(switching, on)
    assert not switching.breaches(mended).any()
    assert (within_limits(switching, mended) == mended).all()


def test_more_effort_never_gives_a_worse_plan():
    costs, works = [], []
    for effort in (0.005, 0.025, 0.06):
        shares = []
        keys = {"prices": {"bands": BANDS}, "pumps": {"min_speed": 0.8}}
        found = qahc_baselines.plan(ZONES, settings=keys, effort=effort, progress=lambda *at: shares.append(at[0]))  # noqa: B023
        costs.append(found.cost if found.feasible else np.inf)
        works.append(len(shares))
    assert np.inf > costs[0] >= costs[1] >= costs[2] and costs[2] < costs[0]
    assert works[0] < works[1] < works[2] and shares == sorted(shares)


def test_an_attempt_that_overruns_is_stopped_at_the_budget(monkeypatch):
    """Here each attempt after the first would go on for ever."""
    made, make = [], Attempt.make

    def endless(attempt):
        made.append(attempt)
        make(attempt)
        while len(made) > 1:
            make(attempt)

    monkeypatch.setattr(Attempt, "make", endless)
    shares, keys = [], {"prices": {"bands": BANDS}, "tanks": {"may_fill": True}}
    found = qahc_baselines.plan(TOWN, settings=keys, effort=0.025, progress=lambda share, *_: shares.append(share))
    assert found.feasible and len(made) == 2 and shares.count(1.0) == 2  # the work that passed it, and the end


def test_where_tanks_must_fill_even_the_first_round_lets_them(monkeypatch):
    told = []

    def attempt(models, start, may_fill, *others):
        told.append(may_fill)
        return Attempt(models, start, may_fill, *others)

    monkeypatch.setattr("qahc_baselines.planning.planner.Attempt", attempt)
    monkeypatch.setattr("qahc_baselines.planning.planner._LEAST_EFFORT", 0)
    found = plan(ZONES, effort=1e-6, prices={"bands": BANDS}, pumps={"min_run": 12})
    assert told == [False, True] and found.feasible and found.outcome.filled_tanks


def test_runs_of_many_short_steps_are_planned_as_well_as_the_same_runs_in_hours():
    keys = {"prices": {"bands": BANDS}, "pumps": {"min_run": 8}, "tanks": {"may_fill": True}}
    hourly, half_hourly = (qahc_baselines.plan(ZONES, settings=keys | {"step": s}, effort=0.025) for s in (3600, 1800))
    assert half_hourly.feasible and half_hourly.cost < 1.05 * hourly.cost


def test_twins_do_not_hand_over_for_no_reason():
    on = plan(ZONES, prices={"bands": BANDS}).speeds > 0
    twins = [(first, second) for first, second in itertools.combinations(on, 2) if first[:-1] == second[:-1]]
    changes = on.astype(int).diff()
    assert twins and not any((changes[first] * changes[second] < 0).any() for first, second in twins)


@pytest.mark.skipif(not (DATA / "poormond").exists(), reason="the files are not part of the project")
def test_poormonds_hardest_day_is_legal_in_epanet_and_near_its_published_best():
    keys = tomllib.loads(Path(plan_figures.__file__).with_name("plan_poormond.toml").read_text())
    row = plan_figures.row(DATA, plan_figures.Challenge("", "poormond/day_4.inp", keys, 139.076, 1), effort=0.1)
    assert row["Within limits"] == "1 of 1" and float(row["Worst, % above"]) < 1
