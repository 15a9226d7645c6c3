"""Both solvers, on networks and actions that are made to break them."""

import json
import math

import numba
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from episodes import CASES, reference_data
from qahc_env.compiled.blocks import WIDTH, block_at
from qahc_env.formats.epanet.read import read_network
from qahc_env.physics.as_written import simulate_hydraulics
from qahc_env.physics.hydraulics.build import build_hydraulics, hydraulic_work, initial_state
from qahc_env.physics.hydraulics.conditions import set_demands, set_links
from qahc_env.physics.hydraulics.elimination import eliminate, empty_system, plan_elimination
from qahc_env.physics.hydraulics.interior_point import solve_by_interior_point
from qahc_env.physics.hydraulics.newton import ACCURACY, solve_by_newton
from qahc_env.physics.hydraulics.power import exp2, log2
from qahc_env.physics.hydraulics.solver import solve_whole
from qahc_env.physics.hydraulics.stepping import solve
from qahc_env.physics.hydraulics.tanks import find_limits
from qahc_env.physics.run import NetworkRun
from qahc_env.verification import verify_file
from studies import stress_hydraulics as stress
from tangles import Tangle
from towns import FEATURES, RICHMOND_FILE, SHIPPED, read, town

FAULTS = CASES / "faults" / "networks"
SEEDS = st.integers(0, 2**32)


def ready_to_solve(network):
    params = build_hydraulics(network)
    state, work = initial_state(network, params), hydraulic_work(params)
    set_demands(params, state, work)
    find_limits(params, state, work)
    set_links(params, state, work)
    return params, state, work


def by_interior_point(params, state, work):
    sure, work.whole.head = state.copy(), state.head
    assert solve_by_interior_point(params.whole, work.whole, params.nodes)
    sure.head, sure.flow = work.whole.head, work.whole.flow
    return sure


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(SEEDS)
@example(73)  # a zone behind a shut PSV
@example(112)  # a GPV on its jump
@example(2437)  # a pump that circulates water in a zone that is cut off
def test_every_element_of_a_tangle_keeps_its_law(seed):
    tangle = Tangle(seed)
    params, state, work = ready_to_solve(tangle.network)
    misfit, imbalance = tangle.worst_misfit(by_interior_point(params, state, work))
    assert misfit < 0.02 and imbalance < 1e-8
    for params.core.is_used in (False, True):
        quick = state.copy()
        solve(params, quick, work)
        misfit, imbalance = tangle.worst_misfit(quick, play=max(1000 * ACCURACY * np.abs(quick.flow).sum(), 1e-3))
        assert quick.unconverged == 0 and misfit < 0.02 and imbalance < 1e-7


def test_the_fallback_takes_over_where_newton_gives_up():
    given_up = 0
    for seed in range(40):
        params, state, work = ready_to_solve(Tangle(seed).network)
        for name in ("head", "flow", "regime"):
            setattr(work.whole, name, getattr(state, name))
        fails = not solve_by_newton(params.whole, work.whole, False)
        solve_whole(params, state, work)
        assert (state.fallbacks, state.unconverged) == (fails, 0)
        given_up += fails
    assert given_up


def test_a_moment_that_neither_solver_can_solve_is_counted():
    params, state, work = ready_to_solve(read(town()))
    state.head[-2] = np.nan
    solve(params, state, work)
    assert state.unconverged == 1 and not state.flow.any()


@pytest.mark.parametrize("feature", ["prv", "psv", "fcv", "gpv", "pbv", "leakage", "negative_demand", "darcy_weisbach"])
def test_the_two_solvers_agree(feature):
    params, quick, work = ready_to_solve(read(FEATURES[feature]))
    solve(params, quick, work)
    sure = by_interior_point(params, quick, work)
    assert quick.fallbacks == 0
    assert sure.flow == pytest.approx(quick.flow, abs=1e-7)
    assert sure.head == pytest.approx(quick.head, abs=1e-4)


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(SEEDS)
def test_the_elimination_is_a_dense_solve(seed):
    random, count = np.random.default_rng(seed), 12
    starts, ends = np.nonzero(np.triu(random.random((count, count)) < 0.3, 1))
    one_way = np.flatnonzero(random.random(len(starts)) < random.choice([0, 0.1, 1]))
    plan, entries = plan_elimination("test", count, starts, ends, one_way)
    system = empty_system(plan, count)
    system.grounding, system.surplus = random.random(count), random.normal(size=count)
    matrix, surplus = np.diag(system.grounding), system.surplus.copy()
    for edge, (start, end, entry) in enumerate(zip(starts, ends, entries, strict=True)):
        system.conductance[entry] = both_ways = random.random()
        for node, other in ((start, end), (end, start)):
            further = random.random() * (edge in one_way)
            (system.outward if plan.neighbour[entry] == other else system.inward)[entry] = further
            matrix[[node, other], node] += both_ways + further, -both_ways - further
    eliminate(plan, system)
    assert system.correction == pytest.approx(np.linalg.solve(matrix, surplus))


@numba.njit
def raise_in_blocks(bases, exponents):
    for first in range(0, len(bases), WIDTH):
        bases[block_at(first)] = exp2(exponents[block_at(first)] * log2(bases[block_at(first)]))


def test_powers_of_blocks_are_those_of_the_c_library():
    random = np.random.default_rng(0)
    bases = np.concatenate([2.0 ** random.uniform(-span, span, 8000) for span in (1e-6, 1, 12, 100)])
    bases[:WIDTH] = 0.5 ** np.arange(-1.5, 2.5, 0.5)  # where the exponent's bits change
    exponents = random.uniform(-1, 4, len(bases))
    expected = np.array(list(map(math.pow, bases, exponents)))
    raise_in_blocks(bases, exponents)
    assert (np.abs(bases / expected - 1) <= 3e-16 * (2 + np.abs(np.log2(expected)))).all()


def assert_sound(path, days):
    env = stress.make_env(path)
    for actions, seed in days:
        hours = list(stress.play_day(env, actions, seed))
        assert len(hours) == 24 and all(hour.converged for hour in hours)
        assert max(hour.imbalance for hour in hours) <= 1e-6


@pytest.mark.parametrize("name", ["ky9", "ky10", "ky12", "ky15", RICHMOND_FILE.stem])
def test_rough_days_converge_and_conserve_water(name):
    assert_sound(next(SHIPPED.rglob(f"{name}.inp")), [("random", 8), ("on/off", 1), ("all off", 0)])


def test_so_do_those_of_c_town():
    assert_sound(reference_data("ctown.inp"), [(actions, 0) for actions in stress.ACTIONS])


def test_a_valve_of_a_nominal_bore_starts_from_the_flow_of_its_pipes():
    network = read(town(VALVES="V C D 25400 PRV 36"))
    scale = build_hydraulics(network).laws.scale
    assert scale[network.link_ids.index("V")] == scale[network.link_ids.index("BC")]


def test_a_backflow_preventer_passes_nothing_below_its_cracking_head():
    network = read_network(FAULTS / "gpv_cracking_loss_loop.inp")
    stored = json.loads((FAULTS / "gpv_cracking_loss_loop.json").read_text())
    trace = simulate_hydraulics(network, 24)
    assert trace.unconverged == 0
    assert trace.to_json()["tank_level_m"]["T1"] == pytest.approx(stored["tank_level_m"]["T1"], abs=0.01)
    assert np.abs(NetworkRun(network).pressures_and_flows(24)[1][:, network.link_ids.index("V1")]).max() < 1e-8


@pytest.mark.parametrize("ends", ["C D", "D C"])
def test_above_it_the_valve_follows_its_curve_either_way(ends, tmp_path):
    text = town(VALVES=f"V {ends} 150 GPV loss", curves="loss 0 0.5\nloss 5 1\nloss 20 3")
    (tmp_path / "town.inp").write_text(text)
    verdict = verify_file(tmp_path / "town.inp", 8)
    assert verdict.level_m < 0.001 and verdict.ours.unconverged == 0


def test_a_pressure_breaker_in_reverse_agrees_with_epanet():
    assert verify_file(FAULTS / "pbv_reverse.inp").level_m < 0.02
